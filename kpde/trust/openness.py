"""Laws that the data leaves open: others would fit it as well, and predict otherwise."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.fft import dctn

from kpde.law import Law
from kpde.law.combinations import open_combinations
from kpde.law.sites import memory_of
from kpde.numerics.linalg import spaced
from kpde.pairs.data import Pairs, Samples
from kpde.pairs.geometry import Domain
from kpde.problem import Problem
from kpde.trust.readings import roughness
from kpde.trust.texts import percent
from kpde.trust.unseen import monomials
from kpde.trust.verdict import Finding

_EXACT = 1e-3
"""A dependence that holds to this share is exact even in clean data, whose derivatives are no better."""
_AVERAGED = 8.0
"""n readings show a smooth change of this many times their noise over √n: a few modes, each at 3 sigma."""
_APART = 0.25
"""Laws differ if they are this far apart, relative to their variation, over the range of their arguments."""


def tied_arguments(
    problem: Problem, arguments: Mapping[str, np.ndarray], resolution: Mapping[str, float]
) -> list[Finding]:
    """Arguments that are constant, or linear in one another, to within what the readings can show.

    `resolution` is each measured field's relative noise, over the root of the number of its readings.
    """
    ties: dict[str, list[str]] = {}
    for unknown, values in arguments.items():
        labels = problem.unknowns[unknown]
        fields = [{problem.slots[n].field for n in label.names() if n in problem.slots} for label in labels]
        moving = [a for a, names in enumerate(fields) if names]
        varied = [a for a in moving if values[a].std() > 1e-9 * abs(values[a]).max()]
        tied = [a for a in moving if a not in varied]
        if 1 < len(varied) < values.shape[1] and np.isfinite(values).all():
            blur = np.array([_AVERAGED * max(resolution.get(n, 0.0) for n in fields[a]) for a in varied])
            blur = np.clip(blur, _EXACT, 0.1)
            centred = values[varied] - values[varied].mean(axis=1, keepdims=True)
            scaled = centred.T / (centred.std(axis=1) * blur * values.shape[1] ** 0.5)
            _, singular, rotation = np.linalg.svd(scaled, full_matrices=False)
            if singular[-1] < 1:
                shares = abs(rotation[-1]) / blur
                tied += [a for a, share in zip(varied, shares) if share > 0.05 * shares.max()]
        if tied:
            ties.setdefault(", ".join(str(labels[a]) for a in sorted(tied)), []).append(unknown)
    return [
        Finding(
            "doubtful",
            "open_law",
            f"The data cannot tell the features of {', '.join(unknowns)} apart: "
            f"it leaves no freedom in {names}.",
            "Add more varied pairs, or remove an argument.",
        )
        for names, unknowns in ties.items()
    ]


def twin_laws(problem: Problem, law: Law, arguments: Mapping[str, np.ndarray]) -> list[Finding]:
    """A field's law that equals two monomials in other arguments on the data, as on a single soliton.

    On one axis a record is only a curve, on which many formulas agree. There the alternatives speak instead.
    """
    for unknown, values in arguments.items() if len(problem.axes) > 1 else ():
        (target, slopes), terms = law.evaluate(unknown, list(values)), monomials(values)[0]
        unused = [not np.any(slope) for slope in slopes]
        columns = np.column_stack([terms.features(list(values)), target])
        columns /= np.linalg.norm(columns, axis=0) + 1e-300
        overlaps, gram = columns[:, :-1].T @ columns[:, -1], columns[:, :-1].T @ columns[:, :-1]
        # Row j is what a second term adds to the share of the target that term j explains.
        alone = overlaps[:, None] ** 2
        added = (overlaps - gram * overlaps[:, None]) ** 2 / np.maximum(1 - gram**2, _EXACT**2)
        new = terms.index[:, unused].sum(axis=1) > 0
        twins = (alone + added > 1 - _EXACT**2) & new[:, None]
        if (twins & (added > _EXACT) & (added.T > _EXACT)).any():
            reason = f"On this data {unknown} equals a sum of other terms, as it does on one travelling wave."
            return [Finding("doubtful", "open_law", reason, "Add a run of another shape or size.")]
    return []


def too_few(problem: Problem, law: Law, pairs: Pairs, domains: Sequence[Domain]) -> list[Finding]:
    """With as many free numbers as it leaves readings to spare, a law fits noise as well as it does truth.

    After a start from the data no equation holds the readings of the first lag, so each is a free number too.
    """
    starts = sum("data" in condition.names for condition in problem.conditions) * len(pairs)
    lag = memory_of(problem, law) if starts else 0.0
    readings = past = 0
    for pair, domain in zip(pairs, domains):
        for name in problem.measured:
            samples = pair.fields[name]
            if name in problem.noise:
                places = samples.entries.places[np.isfinite(samples.entries.values)]
            else:
                places = np.flatnonzero(np.isfinite(samples.values))
            readings += len(places)
            if lag:
                past += int(np.count_nonzero(samples.points.columns[0][places] < domain.lower[0] + lag))
    numbers = int(np.isinf(law.prior).sum()) + starts + past
    reason = f"The fit takes {numbers} numbers from {readings} readings, which leaves too few to test it."
    if past:
        reason += f" {past} of them are the readings of the first lag, which are not held to the equation."
    advice = "Add readings, or write the law with named constants."
    return [Finding("doubtful", "too_few", reason, advice)] if 2 * numbers > readings else []


def open_runs(by_run: Mapping[str, Sequence[float]], labels: Sequence[str]) -> list[Finding]:
    """`by_run` has each constant's value in each run, with NaN where the run leaves it open."""
    findings = []
    for name, values in by_run.items():
        if runs := [label for label, value in zip(labels, values) if np.isnan(value)]:
            listed = ", ".join(runs[:5]) + (" and more" if len(runs) > 5 else "")
            reason = f"No reading tells the value of {name} in run {listed}. The mean is that of the others."
            advice = "Add readings, remove the run, or write 'per_run: pooled'."
            findings.append(Finding("doubtful", "open_law", reason, advice))
    return findings


def open_constants(law: Law, covariance_root: np.ndarray) -> list[Finding]:
    advice = "Write a known value into the equation, or measure another field."
    return [Finding("doubtful", "open_law", text, advice) for text in open_combinations(law, covariance_root)]


def other_optima(problem: Problem, law: Law, alternatives: Sequence[tuple[Law, float]]) -> list[Finding]:
    """Where only constants are unknown, an alternative is another optimum, which no standard error shows."""
    if problem.unknowns or not alternatives:
        return []
    other = alternatives[0][0]
    moved = {
        n: other.theta[k]
        for n, k in law.constants.items()
        if not np.isclose(other.theta[k], law.theta[k], 0.1, 0)
    }
    values = ", ".join(f"{name} = {value:.3g}" for name, value in list(moved.items())[:6])
    reason = f"Other constants fit about as well, and are outside the standard errors: {values or 'nearby'}."
    return [
        Finding("doubtful", "other_optima", reason, "See model.alternatives(), and rule one out with bounds.")
    ]


def one_shape(problem: Problem, pairs: Pairs) -> list[Finding]:
    """Forced pairs that are all multiples of one. A record in time is exempt: it varies along its length."""
    forcing = [name for name, axes in problem.forcing.items() if axes]
    if len(pairs) < 2 or not forcing or (len(problem.axes) == 1 and problem.start_axis is not None):
        return []
    given = any("data" in condition.names for condition in problem.conditions)
    if not any(_are_multiples(pairs, names) for names in [problem.measured, *[forcing] * (not given)]):
        return []
    reason = "The training pairs are all multiples of one, so the data cannot tell the features apart."
    return [Finding("doubtful", "open_law", reason, "Add pairs with forcing of another shape.")]


def _are_multiples(pairs: Pairs, names: Sequence[str]) -> bool:
    for name in names:
        records = [pairs[i].fields[name] for i in spaced(len(pairs), 30).tolist()]
        if any(not all(map(np.array_equal, r.points.columns, records[0].points.columns)) for r in records):
            return False
        shapes = _whole_columns(np.array([record.values for record in records]))
        if shapes.shape[1] < 2 * len(shapes) or not _has_one_shape(shapes, records):
            return False
    return True


def one_profile(problem: Problem, readings: Mapping[str, Sequence[Samples]]) -> list[Finding]:
    """Unforced fields that only grow or fade, as one mode does, so that u and u_xx are multiples."""
    time = problem.start_axis
    slots = [
        {problem.slots[name] for label in labels for name in label.names() if name in problem.slots}
        for labels in problem.unknowns.values()
    ]
    if time is None or len(problem.axes) < 2 or problem.forcing:
        return []
    if all(len({slot.orders for slot in field_slots}) < 2 for field_slots in slots):
        return []
    for name, records in readings.items():
        axes, first = problem.axes_of(name), records[0].points
        if time not in axes or any(not r.points.grid or r.points.shape != first.shape for r in records):
            return []
        frames = [np.moveaxis(r.values.reshape(first.shape), axes.index(time), 0) for r in records]
        profiles = np.vstack([frame.reshape(len(frame), -1) for frame in frames])
        shapes = _whole_columns(profiles[spaced(len(profiles), 30)])
        if min(shapes.shape) < 4 or not _has_one_shape(shapes, records):
            return []
        # The slow cosine modes keep a smooth second shape, and shed most of the noise that hides it.
        whole = _whole_columns(profiles)
        if whole.shape[1] >= 4 and _shows_second_shape(dctn(whole, norm="ortho")[:8, :32], records):
            return []
    reason = "Every profile in the data is a multiple of one, so it cannot tell a field from its derivatives."
    return [Finding("doubtful", "open_law", reason, "Add a run that starts from another shape.")]


def _whole_columns(shapes: np.ndarray) -> np.ndarray:
    return shapes[:, np.isfinite(shapes).all(axis=0)]


def _two_largest(shapes: np.ndarray) -> np.ndarray:
    return np.sqrt(abs(np.linalg.eigvalsh(shapes @ shapes.T)))[::-1][:2]


def _has_one_shape(shapes: np.ndarray, records: Sequence[Samples]) -> bool:
    """Whether the rows are multiples of one, to within the noise of the records that they come from."""
    first, second = _two_largest(shapes)
    return bool(second <= 0.1 * first) and not _shows_second_shape(shapes, records)


def _shows_second_shape(shapes: np.ndarray, records: Sequence[Samples]) -> bool:
    first, second = _two_largest(shapes)
    # The largest singular value of pure noise.
    noise = roughness(records).level * sum(np.sqrt(shapes.shape))
    return bool(second > 1e-6 * first + 2 * noise)


def alternative_laws(
    law: Law, alternatives: Sequence[tuple[Law, float]], arguments: Mapping[str, np.ndarray]
) -> list[Finding]:
    """Alternative laws that together are likelier than not, and differ from the law within the
    data's own ranges."""
    rng, differ = np.random.default_rng(0), np.zeros(len(alternatives), bool)
    unknowns = []
    for unknown, values in arguments.items() if alternatives else ():
        mixed = list(rng.permuted(values, axis=1))
        with np.errstate(all="ignore"):
            chosen = law.evaluate(unknown, mixed)[0]
            gaps = [
                np.mean(abs(alternative.evaluate(unknown, mixed)[0] - chosen))
                for alternative, _ in alternatives
            ]
            apart = np.array(gaps) > _APART * np.mean(abs(chosen))
        differ |= apart
        unknowns += [unknown] * bool(apart.any())
    weight = sum(weight for (_, weight), apart in zip(alternatives, differ) if apart)
    if weight < 0.5:
        return []
    reason = (
        f"Other forms of {', '.join(unknowns)} fit about as well, and have {percent(weight)} of the "
        "probability. They agree only near the data."
    )
    return [Finding("doubtful", "open_law", reason, "See model.alternatives(), and add a pair unlike these.")]
