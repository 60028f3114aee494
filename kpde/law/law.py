"""All of a problem's unknown functions, as sums of blocks of features."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpde.law.blocks import Arguments, Block, Constant, Evaluator, Term, Variance
from kpde.law.effects import Effects
from kpde.problem.expression import Expr, Value


@dataclass(frozen=True, eq=False)
class Part:
    """A summand of the function `unknown`, or the constant of that name, or its effects, or a variance of
    the field of that name.

    `prior` is θ's standard deviation before the data, and may be infinite.
    """

    unknown: str
    block: Block | Term | Constant | Effects
    theta: np.ndarray
    prior: np.ndarray


@dataclass(frozen=True, eq=False)
class Law:
    parts: tuple[Part, ...] = ()
    _evaluators: dict[Hashable, list[Evaluator]] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[type, tuple]:
        """For pickle, which cannot take the evaluators."""
        return Law, (self.parts,)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each part's parameters lie in `theta`."""
        return spans([part.block.size for part in self.parts])

    @cached_property
    def theta(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(part.theta for part in self.parts)])

    @cached_property
    def prior(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(part.prior for part in self.parts)])

    @cached_property
    def constants(self) -> dict[str, int]:
        """Where each named constant lies in `theta`."""
        return {p.unknown: s.start for p, s in zip(self.parts, self.spans) if type(p.block) is Constant}

    @cached_property
    def variances(self) -> dict[int, tuple[str, Variance]]:
        """The field and the kind of each variance, by its place in `theta`."""
        found = zip(self.parts, self.spans)
        return {s.start: (p.unknown, p.block) for p, s in found if isinstance(p.block, Variance)}

    @property
    def disturbed(self) -> list[str]:
        """The fields whose process noise has its size in `theta`."""
        return list(dict.fromkeys(name for name, block in self.variances.values() if block.process))

    @property
    def is_calibrated(self) -> bool:
        return any(block.calibrated for _, block in self.variances.values())

    def without_variances(self) -> "Law":
        return Law(tuple(part for part in self.parts if not isinstance(part.block, Variance)))

    @cached_property
    def effects(self) -> dict[str, tuple[Effects, slice]]:
        """For each constant that differs between runs, where the runs' effects lie in `theta`."""
        return {
            p.unknown: (p.block, s) for p, s in zip(self.parts, self.spans) if isinstance(p.block, Effects)
        }

    @cached_property
    def named(self) -> list[int]:
        """Where all named constants, their effects and the variances lie."""
        spans = (s for p, s in zip(self.parts, self.spans) if isinstance(p.block, Constant | Effects))
        return [k for span in spans for k in range(span.start, span.stop)]

    def in_runs(self, name: str, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A constant that has effects, in these runs, and its derivatives in its centre and in
        their effects."""
        block, span = self.effects[name]
        return block.values(self.theta[self.constants[name]], self.theta[span][runs])

    def without_effects(self) -> "Law":
        return Law(tuple(p for p in self.parts if not isinstance(p.block, Effects))) if self.effects else self

    def in_run(self, run: int | None) -> tuple["Law", np.ndarray]:
        """Without effects and with this run's own constants, and the Jacobian of its θ in this law's.

        For no run, the constants are the centres.
        """
        law = self.without_effects()
        kept = np.flatnonzero([not isinstance(p.block, Effects) for p in self.parts for _ in p.theta])
        theta, jacobian = law.theta.copy(), np.zeros((len(kept), len(self.theta)))
        jacobian[np.arange(len(kept)), kept] = 1
        for name, (_, span) in self.effects.items() if run is not None else ():
            row = law.constants[name]
            theta[row], *slopes = self.in_runs(name, np.array(run))
            jacobian[row, [self.constants[name], span.start + run]] = slopes
        return law.with_theta(theta), jacobian

    @cached_property
    def outer(self) -> np.ndarray:
        """θ with zeros for the inner constants of formulas, so that ∂P/∂θ times it is P."""
        theta = self.theta.copy()
        for part, span in zip(self.parts, self.spans):
            if isinstance(part.block, Term):
                theta[span.start + 1 : span.stop] = 0
        return theta

    def lag(self, lag: Expr | None) -> float:
        """The value of a slot's lag, which is a number or a named constant."""
        if lag is None:
            return 0.0
        return max(float(self.theta[self.constants[lag.name]]), 0.0) if lag.name else lag.number

    def only_constants(self) -> "Law":
        return Law(tuple(part for part in self.parts if isinstance(part.block, Constant | Effects)))

    def with_theta(self, theta: np.ndarray) -> "Law":
        return Law(tuple(replace(p, theta=theta[s]) for p, s in zip(self.parts, self.spans)))

    def with_prior(self, prior: np.ndarray) -> "Law":
        return Law(tuple(replace(p, prior=prior[s]) for p, s in zip(self.parts, self.spans)))

    def pruned(self) -> "Law":
        """The law without the features whose prior is zero."""
        kept = ((part, np.flatnonzero(part.prior)) for part in self.parts)
        return Law(
            tuple(Part(p.unknown, p.block.subset(k), p.theta[k], p.prior[k]) for p, k in kept if len(k))
        )

    def features(self, unknown: str, arguments: Arguments) -> np.ndarray:
        """∂P̄/∂θ, of shape (points, all parameters)."""
        matrix = np.zeros((len(arguments[0]), len(self.theta)), order="F")
        for part, span in zip(self.parts, self.spans):
            if part.unknown == unknown and isinstance(part.block, Term):
                matrix[:, span] = part.block.sensitivities(part.theta, arguments)
            elif part.unknown == unknown and not isinstance(part.block, Term | Constant | Effects):
                matrix[:, span] = part.block.features(arguments)
        return matrix

    def evaluate(
        self, unknown: str, arguments: Arguments, fixed: Sequence[bool] | None = None
    ) -> tuple[np.ndarray, list[Value]]:
        """P̄(s) and its slope in each argument; zero in those that are `fixed`, whose work is kept."""
        fixed = fixed or [False] * len(arguments)
        key = (
            unknown,
            len(arguments[0]),
            *(s.tobytes() if still else None for s, still in zip(arguments, fixed)),
        )
        if key not in self._evaluators:
            if len(self._evaluators) > 32:
                self._evaluators.clear()
            parts = [part for part in self.parts if part.unknown == unknown and part.theta.any()]
            self._evaluators[key] = [
                p.block.evaluator(p.theta, arguments, fixed)
                for p in parts
                if not isinstance(p.block, Constant | Effects)
            ]
        total = np.zeros(len(arguments[0]))
        slopes: list[Value] = [0.0] * len(arguments)
        for evaluator in self._evaluators[key]:
            value, partials = evaluator(arguments)
            total += value
            for a, partial in partials.items():
                slopes[a] = slopes[a] + partial
        return total, slopes


def constant_parts(values: Mapping[str, float]) -> tuple[Part, ...]:
    """Named constants at these values, with no prior."""
    return tuple(Part(n, Constant(), np.array([float(v)]), np.array([np.inf])) for n, v in values.items())


def spans(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in zip(ends, ends[1:])]  # noqa: RUF007
