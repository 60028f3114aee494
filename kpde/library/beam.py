"""Beam search for the subsets of columns that best explain a regression."""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from kpde.budget import checkpoint

Subset = tuple[int, ...]

RESOLVED = 1e-13
"""The share of a column's squares below which inner products no longer tell it from the others' span."""
_PATIENCE = 3
"""Sizes past the best that are still tried, since terms may help only together."""


@dataclass(frozen=True)
class Ranked:
    """`cost` is minus the log evidence, up to a constant. `share` of the target's squares is left."""

    cost: float
    columns: Subset
    share: float


def beam_search(
    rows: np.ndarray,
    count: float,
    penalties: np.ndarray,
    *,
    floor: float = 0.0,
    starts: Iterable[Subset] = (),
    width: int = 16,
    most: int = 12,
) -> list[Ranked]:
    """The best `width` subsets of each size for the rows [A y], the likeliest first.

    A subset costs count/2 · log(share + floor) plus the `penalties` of its columns. `count` is the number
    of independent rows, and `floor` the share of y's squares that is known to be error.
    Each subset in the beam is both grown and pruned by one column
    until the beam stops changing. The `starts` are pruned too, whatever their size.
    """
    gram = _Gram(rows)
    levels: dict[int, dict[Subset, Ranked]] = {}
    done: set[Subset] = set()

    def cost(share: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        return count / 2 * np.log(np.maximum(share, 10 * RESOLVED) + floor) + penalty

    def offer(subset: Subset, share: float, value: float) -> None:
        levels.setdefault(len(subset), {}).setdefault(subset, Ranked(value, subset, max(share, 0.0)))

    def leaders(size: int) -> list[Ranked]:
        best = sorted(levels.get(size, {}).values(), key=attrgetter("cost"))
        levels[size] = {ranked.columns: ranked for ranked in best[: 2 * width]}
        return best[:width]

    def expand(size: int, grow: bool, keep: int = width) -> bool:
        fresh = [ranked.columns for ranked in leaders(size)[:keep] if ranked.columns not in done]
        if not fresh:
            return False
        checkpoint()
        done.update(fresh)
        index = np.array(fresh, dtype=int).reshape(len(fresh), size)
        shares, added, dropped = _neighbours(gram, index)
        penalty = penalties[index].sum(axis=1)
        for subset, share, value in zip(fresh, shares.tolist(), cost(shares, penalty).tolist()):
            levels[size][subset] = Ranked(value, subset, max(share, 0.0))
        costs = cost(dropped, penalty[:, None] - penalties[index])
        for i, j in _least(costs, 2 * width):
            offer(fresh[i][:j] + fresh[i][j + 1 :], dropped[i, j], costs[i, j])
        costs = cost(added, penalty[:, None] + penalties)
        # No parent fills the beam alone with near copies of one column.
        for i, j in _least(costs, 3 * width, width if size < 1 else max(width // 3, 2)) if grow else ():
            offer(tuple(sorted((*fresh[i], j))), added[i, j], costs[i, j])
        return True

    for start in {(), *(tuple(sorted(set(start))) for start in starts)}:
        offer(start, 1.0, -np.inf)
    for size in range(max(levels), 0, -1):
        expand(size, False, max(width // 4, 2))
    done.clear()
    changed, most = True, min(most, max(int(count) - 2, 1))
    while changed:
        changed, best, at = False, np.inf, 0
        for size in range(most + 1):
            changed |= expand(size, size < most)
            if (top := leaders(size)) and top[0].cost < best:
                best, at = top[0].cost, size
            if size >= at + _PATIENCE:
                break
    found = (ranked for size in list(levels) for ranked in leaders(size) if np.isfinite(ranked.cost))
    return sorted(found, key=lambda ranked: ranked.cost)


class _Gram:
    """Inner products of the normalised columns, for those few that a subset has held."""

    def __init__(self, rows: np.ndarray) -> None:
        sizes = np.sqrt(np.einsum("rc,rc->c", rows, rows))
        self._rows, self._scales = rows, 1 / np.where(sizes > 0, sizes, np.inf)
        self._products, self._known = np.empty((len(sizes), len(sizes))), np.zeros(len(sizes), dtype=bool)
        self.diagonal = 1.0 * (sizes > 0)

    def __getitem__(self, index: np.ndarray) -> np.ndarray:
        if len(fresh := np.unique(index[~self._known[index]])):
            self._products[fresh] = (self._rows[:, fresh] * self._scales[fresh]).T @ self._rows * self._scales
            self._known[fresh] = True
        return self._products[index]


def _neighbours(gram: _Gram, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share left by each subset, by it with each column added, and by it with each member dropped."""
    products = gram[index]
    inner = np.take_along_axis(products, index[:, None, :], axis=2) + RESOLVED / 10 * np.eye(index.shape[1])
    values, vectors = np.linalg.eigh(inner)
    root = vectors / np.sqrt(np.maximum(values, RESOLVED / 10))[:, None, :]
    along = root.transpose(0, 2, 1) @ products
    across = gram.diagonal - np.einsum("skc,skc->sc", along, along)
    shares, free = across[:, -1], across[:, :-1]
    overlap = gram[np.array([-1])][0, :-1] - np.einsum("sk,skc->sc", along[:, :, -1], along[:, :, :-1])
    added = np.where(free > 10 * RESOLVED, shares[:, None] - overlap**2 / np.maximum(free, RESOLVED), np.inf)
    np.put_along_axis(added, index, np.inf, axis=1)
    theta = np.einsum("sjk,sk->sj", root, along[:, :, -1])
    return shares, added, shares[:, None] + theta**2 / np.sum(root**2, axis=2)


def _least(costs: np.ndarray, count: int, each: int | None = None) -> list[tuple[int, int]]:
    """Where the `count` least finite entries are, with at most `each` from one row."""
    if each is not None and each < costs.shape[1]:
        costs = np.where(costs <= np.partition(costs, each - 1, axis=1)[:, each - 1 : each], costs, np.inf)
    flat = costs.ravel()
    order = np.argpartition(flat, count)[:count] if flat.size > count else np.arange(flat.size)
    return [divmod(k, costs.shape[1]) for k in order[np.isfinite(flat[order])].tolist()]
