"""Matching the dimensions of a file's arrays to pairs and axes."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from kpde.errors import InputError
from kpde.pairs.options import Options, PairsAxis
from kpde.problem import Problem


@dataclass(frozen=True, eq=False)
class Field:
    """One field of every pair.

    `axes` holds the coordinates under their names in an NPZ file, each of shape (n,) or (pairs, n).
    `values` has the shape (pairs, *axes) on a `grid` and (pairs, n) otherwise, or is None if absent.
    """

    axes: dict[str, np.ndarray]
    grid: bool
    values: np.ndarray | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one pair's values."""
        lengths = tuple(axis.shape[-1] for axis in self.axes.values())
        return lengths if self.grid else lengths[:1]

    def columns(self, pair: int) -> list[np.ndarray]:
        """One pair's coordinates."""
        return [axis[pair] if axis.ndim == 2 else axis for axis in self.axes.values()]


@dataclass(frozen=True, eq=False)
class ArrayLayout:
    """One way to read a file: its fields, and the boundary marks of shape (1 or pairs, *solution)."""

    fields: dict[str, Field]
    boundary: np.ndarray | None
    count: int


class Arranger:
    """Lays out `arrays`, held under the problem's names, with pairs along one end.

    A forcing that does not fit its axis may find its grid among the `spare` vectors.
    """

    def __init__(
        self, problem: Problem, arrays: Mapping[str, np.ndarray], spare: list[np.ndarray], options: Options
    ) -> None:
        self._problem, self._spare, self._options = problem, spare, options
        if options.order is not None and sorted(options.order) != sorted(problem.axes):
            axes = ", ".join(problem.axes)
            raise InputError(f"{options.setting('order')} must list each of the axes once: {axes}.")
        self._arrays = dict(arrays)
        meshed = {name: self._unmesh(name, arrays) for name in problem.fields}
        usual = next(filter(None, map(meshed.get, problem.solution)), None)
        self._orders = {
            name: [axis for axis in options.order or meshed[name] or usual or axes if axis in axes]
            for name, axes in problem.fields.items()
        }

    def layout(self, end: PairsAxis) -> ArrayLayout:
        """The layout with pairs along `end`, or an error that says what does not fit."""
        fields = {name: self._field(name, end) for name in self._problem.fields}
        counts = {name: len(field.values) for name, field in fields.items() if field.values is not None}
        for field in fields.values():
            counts |= {name: len(axis) for name, axis in field.axes.items() if axis.ndim == 2}
        boundary = None
        if "boundary" in self._arrays:
            solution = next(iter(self._problem.solution))
            boundary = self._stack(self._arrays["boundary"], solution, fields[solution], end)
            if boundary is None:
                raise self._misfit("boundary", solution, fields[solution])
            if len(boundary) > 1:
                counts["boundary"] = len(boundary)
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} in '{name}'" for name, count in counts.items())
            raise InputError(f"the numbers of pairs differ: {listed}. Give every field for every pair.")
        return ArrayLayout(fields, boundary, max(counts.values(), default=1))

    def _keys(self, name: str) -> list[str]:
        """The names of the arrays that hold a field's coordinates. A hidden field may borrow another's."""
        lenders = self._problem.measured if name in self._problem.hidden else []
        return [
            next(
                (key for key in (f"{a}_{name}", a, *(f"{a}_{u}" for u in lenders)) if key in self._arrays), a
            )
            for a in self._problem.fields[name]
        ]

    def _unmesh(self, name: str, arrays: Mapping[str, np.ndarray]) -> list[str] | None:
        """Reduce coordinates made by meshgrid to vectors, and give the order of their dimensions."""
        axes, keys = self._problem.fields[name], self._keys(name)
        meshes = [arrays[key] for key in keys if key in arrays]
        if len(meshes) > 1 and all(m.shape == meshes[0].shape and m.ndim == len(axes) for m in meshes):
            varying = [
                [d for d in range(m.ndim) if np.ptp(m, axis=d).max() > 1e-9 * np.ptp(m)] for m in meshes
            ]
            if sorted(varying) == [[d] for d in range(len(axes))]:
                for key, mesh, (d,) in zip(keys, meshes, varying):
                    self._arrays[key] = np.moveaxis(mesh, d, 0).reshape(mesh.shape[d], -1)[:, 0]
                return [axis for _, axis in sorted(zip(varying, axes))]
        return None

    def _field(self, name: str, end: PairsAxis) -> Field:
        axes = {key: self._coordinates(key, name, end) for key in self._keys(name)}
        field = Field(axes, not self._is_cloud(name, axes, end), None)
        if name not in self._arrays:
            return field
        for candidate in (field, *self._on_spare_grid(name, field)):
            if (values := self._stack(self._arrays[name], name, candidate, end)) is not None:
                return Field(candidate.axes, candidate.grid, values)
        raise self._misfit(name, name, field)

    def _coordinates(self, key: str, name: str, end: PairsAxis) -> np.ndarray:
        if key not in self._arrays and self._options.rate is not None:
            timed = [field for field in (name, *self._problem.fields) if self._problem.fields[field]]
            record = next((self._arrays[field] for field in timed if field in self._arrays), np.zeros(1))
            return (
                np.arange(np.atleast_1d(record.squeeze()).shape[-1 if end == "first" else 0])
                / self._options.rate
            )
        array = np.atleast_1d(self._arrays[key].squeeze())
        if array.ndim > 2:
            raise InputError(
                f"the axis '{key}' has the shape {array.shape}. Give a vector, or one for each pair."
            )
        return array if end == "first" else array.T

    def _is_cloud(self, name: str, axes: dict[str, np.ndarray], end: PairsAxis) -> bool:
        """Whether axes of one length list points, rather than span a grid."""
        if len(axes) < 2 or len({axis.shape[-1] for axis in axes.values()}) > 1:
            return False
        lines = [line[~np.isnan(line)] for line in (np.atleast_2d(axis)[0] for axis in axes.values())]
        if all(map(_monotone, lines)):
            return False
        repeats = any(len(np.unique(line)) < len(line) for line in lines)
        alike = [other for other in (name, *self._problem.fields) if set(self._keys(other)) == set(axes)]
        witness = next((other for other in (*alike, "boundary") if other in self._arrays), None)
        if witness is None:
            return repeats or not all(map(_evenly_spaced, lines))
        array = self._arrays[witness]
        as_grid, as_cloud = (self._stack(array, name, Field(axes, grid, None), end) for grid in (True, False))
        if as_grid is None or as_cloud is None:
            return as_grid is None
        if array.ndim > 2 or repeats or self._options.pairs_axis:
            return array.ndim == 2
        raise InputError(
            f"'{witness}', of shape {array.shape}, may be one pair on an unsorted grid or several "
            f"on a cloud. For a grid give it the shape {as_grid.shape}; "
            f"for a cloud set {self._options.setting('pairs_axis')}."
        )

    def _on_spare_grid(self, name: str, field: Field) -> list[Field]:
        """A forcing of one axis on the only spare vector that matches its length and spans the axis."""
        if name not in self._problem.forcing or len(field.axes) != 1:
            return []
        ((key, axis),) = field.axes.items()
        if key not in self._problem.axes or np.isnan(axis).any():
            return []
        lines = [
            line
            for line in self._spare
            if len(line) in self._arrays[name].shape and len(line) != axis.shape[-1] and _monotone(line)
            if max(abs(line.min() - axis.min()), abs(line.max() - axis.max())) <= 0.02 * np.ptp(axis)
        ]
        return [Field({f"{key}_{name}": lines[0]}, True, None)] if len(lines) == 1 else []

    def _stack(self, array: np.ndarray, name: str, field: Field, end: PairsAxis) -> np.ndarray | None:
        """`array` in the shape (pairs, *field.shape), if it fits. Dimensions of length one do not count."""
        axes = self._problem.fields[name]
        order = [axes.index(axis) for axis in self._orders[name]] if field.grid else [0]
        stored = [field.shape[d] for d in order]
        expected, actual = [n for n in stored if n > 1], [n for n in array.shape if n > 1]
        if expected not in (actual, actual[1:] if end == "first" else actual[:-1]):
            return None
        count = array.size // prod(stored)
        stack = (
            array.reshape(count, *stored)
            if end == "first"
            else np.moveaxis(array.reshape(*stored, count), -1, 0)
        )
        return stack.transpose(0, *(1 + order.index(d) for d in range(len(order))))

    def _misfit(self, label: str, name: str, field: Field) -> InputError:
        shape, axes, order = self._arrays[label].shape, self._problem.fields[name], self._orders[name]
        sizes = (
            [f"{field.shape[axes.index(axis)]} of {axis}" for axis in order] if field.grid else field.shape
        )
        last = self._options.pairs_axis == "last"
        expected = ", ".join(map(str, (*sizes, "pairs") if last else ("pairs", *sizes)))
        if not axes:
            remedy = "Give one number for each pair."
        elif not all(n in shape for n in field.shape):
            remedy = f"If it has a grid of its own, give that as '{axes[0]}_{name}'."
        elif len(axes) > 1 and field.grid:
            remedy = f"If its axes are in another order, list them in {self._options.setting('order')}."
        else:
            remedy = f"Check {self._options.setting('pairs_axis')}, and the axes that the problem declares."
        return InputError(f"'{label}' has the shape {shape}, but ({expected}) is expected. {remedy}")


def _monotone(line: np.ndarray) -> bool:
    steps = np.diff(line)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _evenly_spaced(line: np.ndarray) -> bool:
    steps = np.diff(np.sort(line))
    return len(steps) > 0 and bool(np.ptp(steps) <= 0.01 * steps.mean())
