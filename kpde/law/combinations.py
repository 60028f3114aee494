"""Named constants that the data does not fix one by one, and the combinations of them that it does fix."""

import numpy as np

from kpde.law.law import Law
from kpde.numerics.linalg import robust_svd

_OPEN = 0.5
"""A constant is open if its standard error is this share of its value: not even its sign is sure."""
_TIGHT = 0.05
"""A combination is fixed if its standard error is below this share of its members'."""
_IDLE = 1e6
"""No reading depends on a constant whose error is this many times its value. A mere zero is far less."""


def open_combinations(law: Law, root: np.ndarray) -> list[str]:
    """A sentence for each group of constants left open. `root` is a square root of θ's covariance."""
    stds = np.linalg.norm(root, axis=1)
    loose = {name: j for name, j in law.constants.items() if stds[j] > _OPEN * abs(law.theta[j])}
    if not loose:
        return []
    names, places = np.array(list(loose)), np.array(list(loose.values()))
    fixed = _fixed_directions(root[places] / stds[places, None])
    groups: list[tuple[set[int], list[str]]] = []
    for row in fixed:
        involved, weights = np.flatnonzero(abs(row) > _TIGHT), row / stds[places]
        std = float(np.linalg.norm(weights @ root[places]))
        members, texts = (
            set(involved.tolist()),
            [_combination(names[involved], law.theta[places[involved]], weights[involved], std)],
        )
        for group in [group for group in groups if group[0] & members]:
            groups.remove(group)
            members, texts = members | group[0], group[1] + texts
        groups.append((members, texts))
    sentences = [
        f"The data fixes only {_listed(texts)}, and not {_listed(list(names[sorted(members)]))} separately."
        for members, texts in groups
    ]
    for k in sorted(set(range(len(names))).difference(*(members for members, _ in groups))):
        if std_alone(root, places[k]) < _TIGHT * stds[places[k]] and len(law.theta) > len(law.named):
            sentences.append(f"The data cannot tell {names[k]} apart from the terms of an unknown function.")
        elif stds[places[k]] > _IDLE * abs(law.theta[places[k]]) > 0:
            sentences.append(unconstrained(names[k]))
    return sentences


def unconstrained(name: str) -> str:
    return f"The data says nothing of {name}."


def std_alone(root: np.ndarray, j: int) -> float:
    """The standard error of θⱼ if all the other parameters were known."""
    return float(np.linalg.norm(given(root[[j]], np.delete(root, j, axis=0))))


def given(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What is left of these rows of a covariance's root when those that are `known` are held."""
    stds = np.linalg.norm(known, axis=1)
    others = (known / np.where(stds > 0, stds, 1.0)[:, None]).T
    return rows - (others @ np.linalg.lstsq(others, rows.T, rcond=None)[0]).T


def _fixed_directions(unit: np.ndarray) -> np.ndarray:
    """The combinations of these rows of norm 1 that nearly vanish, in reduced echelon form to be sparse."""
    directions, singular, _ = robust_svd(np.hstack([unit, np.zeros((len(unit),) * 2)]))
    rows, done = directions.T[singular < _TIGHT], 0
    for column in range(len(unit)):
        if done < len(rows) and abs(rows[done:, column]).max() > _TIGHT:
            best = done + int(np.argmax(abs(rows[done:, column])))
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done], done = pivot, done + 1
    return rows


def _combination(names: np.ndarray, values: np.ndarray, weights: np.ndarray, std: float) -> str:
    """Σ weights · δθ, whose standard error is `std`, as a product of powers or else as a sum."""
    logarithmic = weights * values
    # The weights make each member's own error about 1, so `std` also says how sharp their proportions are.
    slack = 1e-4 + 3 * std
    powers, plain = _simple(logarithmic, slack), _simple(weights, slack)
    # Where two constants are equal, a*b and a + b have the same slopes. Products are the commoner.
    if powers is not None and np.all((values > 0) | (powers % 1 == 0)):
        value = float(np.prod(values**powers))
        pieces = (f"{'*/'[int(p < 0)]}{n}" + f"^{abs(p):g}" * int(abs(p) != 1) for n, p in zip(names, powers))
        return f"{''.join(pieces)[1:]} = {value:.4g} +- {abs(std * value * powers[0] / logarithmic[0]):.2g}"
    sizes = weights / weights[0] if plain is None else plain
    terms = (f" {'+-'[int(w < 0)]} " + f"{abs(w):.3g}*" * int(abs(w) != 1) + n for n, w in zip(names, sizes))
    text = f"{''.join(terms)[3:]} = {sizes @ values:.4g} +- {abs(std * sizes[0] / weights[0]):.2g}"
    return text + " (near these values)" * (plain is None)


def _simple(weights: np.ndarray, slack: float) -> np.ndarray | None:
    """Whole numbers up to 4 in these proportions, the first positive, if there are any."""
    if not weights.all():
        return None
    ratios = weights / weights[0]
    for first in (1, 2, 3):
        whole = np.round(first * ratios)
        if np.allclose(first * ratios, whole, rtol=slack, atol=0) and abs(whole).max() <= 4:
            return whole
    return None


def _listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]
