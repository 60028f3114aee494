"""What the fit asks of a discretisation. None brings a search, a prior or a noise model of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self

import numpy as np

from kpde.fitting.noise import Misfit, NoiseModel
from kpde.fitting.observations import Portion
from kpde.law import Law
from kpde.library.base import Projection, Regressor, finite_columns, without_nuisance
from kpde.library.structure import Structure
from kpde.library.table import Table
from kpde.numerics.minimiser import Linearisation, Minimum, States
from kpde.numerics.noise import Noise
from kpde.numerics.regression import Regression
from kpde.problem import Problem
from kpde.trust.misfit import FittedPath

if TYPE_CHECKING:
    from kpde.fitting.constants.search import Optima

MOST_TRIALS = 8
"""The laws that are fitted in one round, where a fit costs next to nothing."""
FEWEST_POINTS = 4
"""Along each axis: fewer give no cubic spline, and so no derivative worth integrating."""


@dataclass(frozen=True, eq=False)
class EquationRows:
    """One line of the problem on smoothed data.

    Attributes:
        matrix: [J −r], for the residuals r and their Jacobian in θ.
        runs: The run of each row.
        times: The last time that each row looks at.
        count: The effective sample size.
    """

    matrix: np.ndarray
    runs: np.ndarray
    times: np.ndarray
    count: float


class SmoothedData(ABC):
    """Step (i)'s fields, on which a law can be fitted without solving it."""

    def tuned(self, law: Law) -> Self:
        """With the smoothing's own settings chosen, given the named constants of this law."""
        return self

    @property
    def settings(self) -> dict[str, Any]:
        """What to report of those."""
        return {}

    def remarks(self, law: Law) -> tuple[list[str], list[str]]:
        """Notes and warnings on how well a law that was fitted to these data alone satisfies them."""
        return [], []

    def lacks_states(self, problem: Problem) -> bool:
        """Whether some field is only a guess or jumps, so that the smoothed data says little of the law."""
        return bool(problem.hidden or problem.events)

    @abstractmethod
    def tables(self, law: Law) -> list[Table]:
        """One for each unknown function, with `law` standing in for the others and for the constants."""

    @abstractmethod
    def regressors(self, law: Law) -> Iterable[Regressor]: ...

    @abstractmethod
    def equation_rows(self, law: Law, columns: Law, rough: bool = False) -> list[EquationRows]:
        """With the Jacobian in the parameters of `columns`. If `rough`, fewer points will do."""


class JointObjective(ABC, Generic[States]):
    """The readings and the equations under fixed weights, as a function of the states and of `law`'s θ.

    `weights` has 1/σ for each row of the observations, and zero for those that do not count.
    The states are fitted to the noise model's `responses`, which need not be the readings themselves.
    """

    law: Law
    weights: np.ndarray

    @abstractmethod
    def cost(self, states: States, theta: np.ndarray) -> float: ...

    @abstractmethod
    def linearise(self, states: States, theta: np.ndarray) -> Linearisation[States]: ...

    @abstractmethod
    def with_law(self, law: Law) -> Self:
        """For another law under the same weights, so that the two can be compared."""

    @abstractmethod
    def misfit(self, minimum: Minimum[States]) -> Misfit: ...

    @abstractmethod
    def regressors(
        self, states: States, noise: NoiseModel, misfit: Misfit, share: float
    ) -> Iterable[Regressor]:
        """Linearised, with the states eliminated. A reading is worth this `share` of an independent one."""

    @abstractmethod
    def rows(self, states: States, portion: Portion) -> np.ndarray:
        """[A y] for a change in θ, from the readings of this portion alone."""


class SensitivityRegressor:
    """For all unknown functions at once, where the states are solutions and each term costs a sensitivity.

    `rows` gives [∂readings/∂θ, residuals] in the parameters of any law. Formulas come from the smoothed data.
    `numerical` has the least and the most squares that a simulation's own error may account for.
    """

    thorough, exact = False, True

    def __init__(
        self,
        objective: JointObjective,
        rows: Callable[[Law], np.ndarray],
        noise: NoiseModel,
        misfit: Misfit,
        share: float,
        width: int,
        room: int,
        numerical: tuple[float, float] = (0.0, np.inf),
    ) -> None:
        self.names, self.width, self.room = list(noise.observations.problem.unknowns), width, room
        self._law, self._rows, self._count = objective.law, rows, int(np.count_nonzero(objective.weights))
        self._floor = sum(noise.floor(name, misfit, objective.weights) for name in misfit.freedom)
        self._floor += numerical[0]
        self._correlation, self._share, self._ceiling = noise.correlation, share, numerical[1]

    def regression(self, features: Law) -> Regression:
        law, first, count = self._law, len(features.theta), self._count
        rows = self._rows(Law((*features.parts, *law.parts)))
        by_law = rows[:, first:-1]
        rows = np.column_stack([rows[:, :first], by_law[:, law.named], rows[:, -1] + by_law @ law.outer])
        rows = without_nuisance(finite_columns(rows), len(law.named))
        return Regression(
            (rows,), count, self._floor, self._correlation, self._share * count, ceiling=self._ceiling
        )

    def projection(self) -> Projection | None:
        return None


@dataclass(frozen=True)
class Report:
    """What a model keeps of its discretisation. It is solved by the same `scheme`, if one is named."""

    settings: dict[str, Any]
    scheme: str | None = None
    resolution: tuple[int, ...] | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Transcription(ABC, Generic[States]):
    """How the states are represented, on all of the data or on an excerpt.

    Attributes:
        name: Its key in `choice.BUILDERS`.
        level: The penalty on the equations. At a low level the states follow the readings, whatever the
            law. From `top` on they are its solutions.
        gain: A minimisation ends when a step gains less than this share of the cost.
        finest: Where the smoothed data fixes θ to this relative error, the states could not improve on it.
        is_global: Whether the optima that `explored` gives are those of its own objective.
    """

    name: ClassVar[str]
    level: int
    top: int
    gain: float = 3e-4
    finest: float = 0.0
    is_global: bool = False

    @property
    def exact(self) -> bool:
        return self.level >= self.top

    @property
    def has_states(self) -> bool:
        """If not, the law of the smoothed data is the last word."""
        return True

    @property
    def levels(self) -> range:
        """Those among which the evidence is to choose."""
        return range(0)

    def numerical_error(self, noise: NoiseModel) -> float | None:
        """None unless these residuals may be the error of a simulation that made the data.

        It is then the relative misfit below which no term is credited.
        """
        return None

    def most_independent(self, noise: NoiseModel) -> float:
        """A limit on each field's effective sample size, if the residuals do not show all that is smooth."""
        return np.inf

    @property
    def trials(self) -> int:
        """How many fits can be afforded beyond those that are needed, up to `MOST_TRIALS`."""
        return 0

    @abstractmethod
    def smoothed(self, noise: NoiseModel) -> SmoothedData: ...

    def explored(self, first: Structure, noise: NoiseModel) -> tuple["Transcription", "Optima | None"]:
        """What is to fit them, and the optima of the constants beside this structure's terms.

        There are none where solves are too dear to search by.
        """
        return self, None

    def with_variances(self, structure: Structure) -> Structure:
        """With those of the noise, if it fits them as part of θ."""
        return structure

    def sensor_noise(self, law: Law, noise: NoiseModel) -> dict[str, Noise]:
        """What a model keeps of each field's noise."""
        return dict(noise.fields)

    def near(self, structure: Structure, noise: NoiseModel) -> Self:
        """With what it needs to find this structure's states again."""
        return self

    @abstractmethod
    def initial(self, law: Law, noise: NoiseModel, draw: int = 0) -> tuple[Self, States] | None:
        """States from the smoothed data, or None if this law cannot be solved.

        Fields without readings get other values for each `draw`.
        """

    def interpolating(self, law: Law, noise: NoiseModel) -> tuple[Self, States, NoiseModel] | None:
        """States through the readings as they are, at a level below all `levels`. None if there are none."""
        return None

    @property
    def shows_rates(self) -> bool:
        """Whether the readings are close enough in time for the smoothed data to show their rates."""
        return True

    def diffusivities(self) -> dict[tuple[str, int], float]:
        """A stable law to start from, where the smoothed data suggests none.

        For each field and axis of space, it is the diffusivity that would change the field as fast as its
        readings change.
        """
        return {}

    @abstractmethod
    def objective(self, states: States, law: Law, noise: NoiseModel) -> JointObjective[States]:
        """With the weights that these states and this noise give."""

    def for_trial(
        self, objective: JointObjective[States], states: States, law: Law
    ) -> tuple[Self, JointObjective[States]]:
        """What another law is tried with, under the objective's weights."""
        return self, objective.with_law(law)

    @abstractmethod
    def adapted(
        self, objective: JointObjective[States], minimum: Minimum[States], noise: NoiseModel
    ) -> tuple[Self, States] | None:
        """On a mesh that suits this minimum and noise, or None if the law cannot be solved.

        The states are the minimum's own if nothing that matters has changed.
        """

    def at_level(self, level: int) -> Self:
        raise NotImplementedError

    def loosened(self) -> Self:
        """At a level from which a law that is far from the data can be fitted."""
        return self

    def from_first_readings(self) -> tuple[Self, NoiseModel] | None:
        """With each run's initial state as a solve takes it and not fitted, if that is another thing."""
        return None

    def with_conditions(self) -> tuple[Self, int] | None:
        """With the known conditions that it has left free so far, and their number.

        None if there are none.
        """
        return None

    @abstractmethod
    def enlarged(self, states: States, law: Law, noise: NoiseModel) -> tuple[Self, States] | None:
        """On the next larger excerpt. None if the law cannot be solved there."""

    @property
    @abstractmethod
    def is_whole(self) -> bool:
        """Whether it has all of the data."""

    @property
    def searches_further(self) -> bool:
        """Whether the next larger excerpt is still small enough to choose terms on."""
        return False

    @abstractmethod
    def solve_error(self, laws: Sequence[Law], noise: NoiseModel, to_beat: float = np.inf) -> float:
        """A quick measure of how far these laws' solutions are from the readings, to rank first laws by.

        Run i is solved with law i, in rotation. It may be infinite once it cannot be below `to_beat`.
        """

    @abstractmethod
    def arguments(self, states: States, law: Law) -> dict[str, np.ndarray]:
        """Where the states evaluate each unknown function, of shape (arguments, points)."""

    def hidden_values(self, states: States, law: Law) -> list[dict[str, np.ndarray]]:
        """The fields that have no readings, at each pair's points."""
        return []

    def paths(self, objective: JointObjective[States], states: States, root: np.ndarray) -> list[FittedPath]:
        """Smooth curves with their deviations, for the first runs, if the readings are too few to draw by."""
        return []

    def tables(self, states: States, law: Law, noise: NoiseModel) -> list[Table] | None:
        """Along these states, where those tell more than the smoothed data's."""
        return None

    @abstractmethod
    def report(self, states: States | None) -> Report: ...
