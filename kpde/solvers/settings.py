"""The settings of step (iii)."""

from collections.abc import Sequence
from dataclasses import dataclass

from kpde.errors import InputError
from kpde.kernels import check_kernel
from kpde.settings import check_choice, check_flag, check_given, check_number, plain_numbers

CUTS = ("factors", "products", "reactions")


@dataclass(frozen=True)
class Solver:
    """Settings of step (iii). Whatever is None is chosen from the problem.

    Attributes:
        space: chebyshev, a kernel's name, or auto: Chebyshev on a box and the Gaussian kernel on a cloud.
        method: gauss_newton or lbfgs.
        points: Collocation points along each axis. None grows them until the solution stops changing.
        length: The kernel's length scale in the axes' units.
        penalty: The paper's λ_P, relative to the size of the equation's rows.
        boundary_penalty: The paper's λ_B, likewise.
        tolerance: The relative accuracy that a solve aims for.
        max_steps: The most Gauss–Newton steps in one solve. L-BFGS gets 80 times as many.
        threads: BLAS threads. The matrices are small, and a second thread on a busy machine costs dearly.
        scheme: collocation over the whole domain at once, stepping through time, finite volumes, or auto.
        band: Whether a prediction has standard deviations. Without them it is far quicker.
        cutoff: With `points` on periodic space, the share of the Fourier modes that nonlinear terms see.
            It mimics a pseudospectral code that is dealiased, as by the two-thirds rule.
        cut: What is cut off: the nonlinear terms' factors; those and their products; or those and every
            term that has no derivative, which is a reaction.
    """

    space: str = "auto"
    method: str = "gauss_newton"
    points: int | Sequence[int] | None = None
    length: float | Sequence[float] | None = None
    penalty: float = 1e-11
    boundary_penalty: float = 1e-12
    tolerance: float | None = None
    max_steps: int = 50
    threads: int = 1
    scheme: str = "auto"
    band: bool = True
    cutoff: float | None = None
    cut: str = "factors"

    @property
    def collocates(self) -> bool:
        """Whether the user has asked for collocation, by its name or by one of its own settings."""
        customised = self.space != "auto" or self.method != "gauss_newton" or self.length is not None
        return self.scheme == "collocation" or (self.scheme == "auto" and customised)

    def __post_init__(self) -> None:
        plain_numbers(self)
        if self.space not in ("auto", "chebyshev"):
            check_kernel(self.space, "solver.space (auto, chebyshev or a kernel)")
        check_choice("solver.method", self.method, ("gauss_newton", "lbfgs"))
        check_choice("solver.scheme", self.scheme, ("auto", "collocation", "stepping", "volumes"))
        check_flag("solver.band", self.band)
        check_choice("solver.cut", self.cut, CUTS)
        check_number("solver.cutoff", self.cutoff, 0.01, 1)
        if self.cutoff and not (self.points and self.scheme == "stepping"):
            raise InputError(
                "solver.cutoff needs solver.points and solver.scheme=stepping. Set those, or no cutoff."
            )
        check_given("solver", penalty=self.penalty, boundary_penalty=self.boundary_penalty)
        check_given("solver", max_steps=self.max_steps, threads=self.threads)
        check_number("solver.points", self.points, 2, 4000, whole=True, several=True)
        check_number("solver.length", self.length, 1e-30, 1e30, several=True)
        check_number("solver.penalty", self.penalty, 1e-16, 1e3)
        check_number("solver.boundary_penalty", self.boundary_penalty, 1e-16, 1e3)
        check_number("solver.tolerance", self.tolerance, 1e-14, 1)
        check_number("solver.max_steps", self.max_steps, 1, 10_000, whole=True)
        check_number("solver.threads", self.threads, 1, 1024, whole=True)
