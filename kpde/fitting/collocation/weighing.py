"""The objective's weights: each field's noise, the readings to set aside, and the slack of the equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpde.fitting.collocation.objective import Linearised, Response, Weights, Whitening
from kpde.fitting.collocation.screening import outliers
from kpde.law import Law
from kpde.numerics.linalg import rms
from kpde.numerics.noise import Noise, correlation, estimate_noise
from kpde.numerics.regression import Regression, by_fold
from kpde.smoothing.cases import TrainingCase

_LEAST_NOISE = 1e-11
"""The relative accuracy of a solve in double precision."""
_COARSE = 1e-3
"""The least noise under a loose penalty, where the resolution follows the data no better."""
_MULTIPLES = np.logspace(-4, 10, 281)
"""Of the first guess at the noise, which may be off by many decades on clean data."""
_NEAR = 0.05
"""This near the data, in relative terms, a solution is about linear in the law, and the penalty is tight."""
_FIXED = 1e-4
"""A reading that the law moves by less than this share of the most is fixed by a condition."""
_HARMLESS = 1e-4
"""The least relative spread against which a reading is judged wild. Rounding errors have heavy tails."""
_LINEARISATION_ERROR = 0.02
"""The share of the present misfit that a linearised step cannot be trusted to explain."""
_LEAST_EFFECT = 1e-9
"""No feature is chosen for a relative effect below this, where rounding in the data begins to show."""


@dataclass(frozen=True, eq=False)
class Weighed:
    """A linearisation under the weights that it suggests.

    Attributes:
        noise: Each measured field's, for a pair of the typical size.
        level: The typical deviation, relative to the readings.
        correlation: The share of the misfit that is smooth.
        count: The readings that tell of the law or of the noise.
    """

    linear: Linearised
    noise: dict[str, Noise]
    level: float
    correlation: float
    count: int

    def floor(self, solver_error: float) -> float:
        """The squares that no feature is credited for: the errors of the solver and of linearising.

        Nor is there anything to gain from fitting the readings better than the inputs are known.
        """
        pairs = self.linear.pairs
        spent = sum(np.sum(1 - 1 / (1 + pair.singular**2)) for pair in pairs)
        passed = self.count * max(1 - spent / sum(len(pair.sigma) for pair in pairs), 0)
        solver, least = (passed * (error / self.level) ** 2 for error in (solver_error, _LEAST_EFFECT))
        return (
            min(solver, self.squares)
            + least
            + _LINEARISATION_ERROR**2 * self.squares
            + max(spent - self.squares, 0)
        )

    def regression(self, floor: float = 0.0) -> Regression:
        """For the parameters of the features."""
        pairs = self.linear.pairs
        rows = [p(np.column_stack([p.response.by_law, p.response.miss + p.response.present])) for p in pairs]
        return Regression(by_fold(rows), self.count, floor, self.correlation)

    @cached_property
    def squares(self) -> float:
        return sum(float(np.sum(pair(pair.response.miss) ** 2)) for pair in self.linear.pairs)


def is_near(responses: Sequence[Response]) -> bool:
    """Whether the law's exact solutions are near enough to the data, noise apart, for a tight penalty."""
    excess = []
    for response in responses:
        case, state, tangent = response.case, response.state, response.tangent
        step = tangent.step(tangent.defect(state.state[0], state.coefficients))
        doubt = (
            rms(case.roughness / case.sizes) ** 2
            + rms(np.linalg.norm(response.by_inputs, axis=1) / case.sizes) ** 2
        )
        far = rms(response.miss / case.sizes) ** 2 - min(doubt, 4 * rms(case.roughness / case.sizes) ** 2)
        excess.append(max(far, (state.system.collocation.norm(step, state.coefficients) / 4) ** 2))
    return bool(np.mean(excess) < _NEAR**2)


def loosely(responses: Sequence[Response], features: Law) -> Weighed:
    """The noise as the smoother found it, and the slack under which the misses are then likeliest."""
    sigmas, shares = [_smoothers_noise(response.case) for response in responses], _shares(responses)
    slack = rms(np.array([rms(r.tangent.defect(r.state.state[0], r.state.coefficients)) for r in responses]))
    pairs = [Whitening(*pair) for pair in zip(responses, sigmas, slack * shares)]
    multiples = np.logspace(-3, 3, 25)
    slack *= multiples[np.argmin(sum(_surprise(pair, multiples, np.ones(len(multiples))) for pair in pairs))]
    return _weighed(responses, features, Weights(sigmas, (slack * shares).tolist(), False), {})


def plainly(responses: Sequence[Response]) -> Weights:
    """A tight penalty with the smoother's noise, under which different laws can be compared."""
    sigmas = [_smoothers_noise(response.case) for response in responses]
    return Weights(sigmas, list(map(_unseen_slack, responses, sigmas)), True)


def _smoothers_noise(case: TrainingCase) -> np.ndarray:
    noises = [np.full(seen.values.size, case.smoothed[name].noise) for name, seen in case.observed.items()]
    return np.concatenate(noises) + _COARSE * case.sizes


def tightly(responses: Sequence[Response], features: Law, level: float) -> Weighed:
    """The noise under which the misses of exact solutions are likeliest. `level` is a first guess at it."""
    cases, level = [response.case for response in responses], max(level, _LEAST_NOISE)
    pairs = [Whitening(response, level * response.case.sizes, 0.0) for response in responses]
    multiples = np.maximum(_MULTIPLES, _LEAST_NOISE / level)
    multiple = multiples[
        np.argmin(sum(_surprise(pair, np.ones(len(multiples)), multiples) for pair in pairs))
    ]
    misses = [_left(pair, multiple) for pair in pairs]
    spent = sum(np.sum(pair.singular**2 / (multiple**2 + pair.singular**2)) for pair in pairs)
    freedom = max(1 - spent / sum(map(len, misses)), 0.05)
    sigmas, noise = _by_field(cases, misses, _telling(responses), freedom, multiple * level)
    slacks = [_unseen_slack(response, sigma) for response, sigma in zip(responses, sigmas)]
    return _weighed(responses, features, Weights(sigmas, slacks, True), noise)


def _weighed(
    responses: Sequence[Response], features: Law, weights: Weights, noise: dict[str, Noise]
) -> Weighed:
    linear = Linearised(responses, features, weights)
    relative = np.concatenate([pair.sigma / pair.response.case.sizes for pair in linear.pairs])
    used = _telling(responses) & np.isfinite(relative)
    smooth = correlation(np.concatenate([pair(pair.response.miss) for pair in linear.pairs])[used])
    return Weighed(linear, noise, rms(relative[used]), smooth, int(used.sum()))


def _telling(responses: Sequence[Response]) -> np.ndarray:
    """The readings that the law moves. One that a condition fixes counts only if it is noisy."""
    sizes = np.concatenate([response.case.sizes for response in responses])
    reach = np.vstack([response.by_law for response in responses]) / sizes[:, None]
    reach = np.linalg.norm(reach / (np.linalg.norm(reach, axis=0) + 1e-300), axis=1)
    moved = reach >= _FIXED * reach.max()
    misses = abs(np.concatenate([response.miss for response in responses])) / sizes
    return moved | (misses > 0.1 * np.median(misses[moved]))


def _shares(responses: Sequence[Response]) -> np.ndarray:
    """Each pair's size among the others."""
    sizes = np.array([[r.case.smoothed[name].size for name in r.case.observed] for r in responses])
    return np.maximum(np.mean(sizes / (np.sqrt(np.mean(sizes**2, axis=0)) + 1e-300), axis=1), 0.01)


def _surprise(pair: Whitening, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Twice the miss's negative log likelihood, for each multiple of the inputs' spread and of σ."""
    scaled = pair.response.miss / pair.sigma
    along, spectrum = pair.left.T @ scaled, np.outer(inputs, pair.singular) ** 2 + noise[:, None] ** 2
    across = np.sum((scaled - pair.left @ along) ** 2) / noise**2 + (len(scaled) - len(along)) * 2 * np.log(
        noise
    )
    return np.sum(along**2 / spectrum + np.log(spectrum), axis=1) + across


def _left(pair: Whitening, multiple: float) -> np.ndarray:
    """What inputs and defect leave of the miss, were σ this multiple of itself."""
    scaled, squares = pair.response.miss / pair.sigma, pair.singular**2
    return pair.sigma * (scaled - pair.left @ (squares / (multiple**2 + squares) * (pair.left.T @ scaled)))


def _by_field(
    cases: Sequence[TrainingCase],
    misses: Sequence[np.ndarray],
    telling: np.ndarray,
    freedom: float,
    level: float,
) -> tuple[list[np.ndarray], dict[str, Noise]]:
    """Each reading's deviation. It follows its pair's size or is the same for all, whichever is likelier."""
    values, miss = np.concatenate([case.readings for case in cases]), np.concatenate(misses)
    sizes, rough = (np.concatenate(part) for part in zip(*((case.sizes, case.roughness) for case in cases)))
    fields = np.concatenate(
        [np.repeat(list(c.observed), [s.values.size for s in c.observed.values()]) for c in cases]
    )
    sigma, noises = np.empty(len(values)), {}
    for name in cases[0].observed:
        own = fields == name
        free = own & telling if telling[own].any() else own
        # Where the smoother follows a reading, its miss is the law's or the solver's.
        aside = free & (abs(rough) > 0.3 * abs(miss))
        aside[free] &= outliers(miss[free], (values - miss)[free], sizes[free], _HARMLESS)
        used, typical = free & ~aside, rms(sizes[own])
        options = [np.maximum(sizes / typical, 0.01), np.ones(len(values))]
        scale = min(
            options, key=lambda s: np.log(rms(miss[used] / s[used]) + 1e-300) + np.log(s[used]).mean()
        )
        least = max(_LEAST_NOISE, 1e-3 * level) * typical
        noise = estimate_noise((values - miss)[used] / scale[used], (miss / scale)[used], least, freedom)
        if noise.correlation > 0.5:  # Model error does not vanish where the solution does.
            noise = Noise(rms(noise.deviations(values[used] / scale[used])), 0.0, noise.correlation)
        sigma[own] = np.where(aside, np.inf, scale * noise.deviations((values - miss) / scale))[own]
        noises[name] = noise
    return np.split(sigma, np.cumsum([len(m) for m in misses])[:-1]), noises


def _unseen_slack(response: Response, sigma: np.ndarray) -> float:
    """The slack at which a random defect moves all of a pair's readings by a third of one's deviation."""
    state = response.state
    probes = np.random.default_rng(0).standard_normal((len(state.coefficients), 4))
    moved = state.read(response.case, response.tangent.step(probes)) / sigma[:, None]
    return max(0.3 / (float(np.nan_to_num(np.linalg.norm(moved))) / 2 or 1.0), 1e-13)
