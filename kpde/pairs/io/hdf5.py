"""HDF5 files, and so MATLAB's version 7.3. Links and storage outside the file are never followed."""

import re
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import RUNS, Variables, stacked_runs
from kpde.pairs.options import seconds_in
from kpde.pairs.words import timeliness

_DEPTH = 6
_MOST_ITEMS = 200_000
_INTERNAL = ("DIMENSION_LIST", "REFERENCE_LIST")

Decoder = Callable[[np.ndarray, dict[str, Any]], np.ndarray]
"""NetCDF's reading of a dataset's numbers, given its attributes."""


def read_hdf5(file: Path, matlab: bool = False, decode: Decoder | None = None) -> Variables:
    """Every dataset as `group.name`. Groups that differ only by a number, and MATLAB's cells, are runs."""
    import h5py

    with h5py.File(file, "r") as root:
        reader = _Reader(root, matlab, decode)
        return Variables(reader.group(root, ()), reader.dimensions, not matlab, seconds=reader.seconds)


def check_contained(file: Path) -> bool:
    """Refuse a file that is too large or that refers to other files, and tell whether it has groups."""
    import h5py

    with h5py.File(file, "r") as root:
        reader = _Reader(root, False, None)
        for key in root:
            item = _stored(root, key)
            if item is None:
                raise InputError(f"'{key}' is a link or is stored in another file. Save a full copy.")
            if isinstance(item, h5py.Dataset):
                reader.count(item)
        return any(isinstance(item, h5py.Group) for item in root.values())


def _stored(group: Any, key: str) -> Any:
    """A member that lies in the file itself, or None."""
    import h5py

    return _own(group[key]) if isinstance(group.get(key, getlink=True), h5py.HardLink) else None


def _own(item: Any) -> Any:
    return None if getattr(item, "is_virtual", False) or getattr(item, "external", None) else item


class _Reader:
    """Reads groups, and counts their size as it goes."""

    def __init__(self, root: Any, matlab: bool, decode: Decoder | None) -> None:
        self._root, self._matlab, self._decode = root, matlab, decode
        self._values = self._bytes = self._items = 0
        self.dimensions: dict[str, tuple[str, ...]] = {}
        self.seconds: dict[str, float] = {}

    def count(self, dataset: Any) -> None:
        self._values += dataset.size or 0
        self._bytes += max(dataset.size or 0, prod(dataset.chunks or ())) * dataset.dtype.itemsize
        limits.check_size(self._values, limits.ARRAY_VALUES, "values")
        limits.check_size(self._bytes, limits.ARRAY_BYTES, "decompressed bytes")

    def group(self, group: Any, path: tuple[str, ...]) -> dict[str, np.ndarray | None]:
        members = {key: self._item(_stored(group, key), (*path, key)) for key in group if key[0] != "#"}
        arrays = {name: array for member in members.values() for name, array in member.items()}
        numbered = [key for key in members if re.search(r"\d", key) and ".".join((*path, key)) not in arrays]
        if len(numbered) > 1 and len({re.sub(r"\d+", "", key) for key in numbered}) == 1:
            numbered.sort(key=lambda key: [int(number) for number in re.findall(r"\d+", key)])
            runs = [_within(members[key], (*path, key)) for key in numbered]
            for key, run in zip(numbered, runs):
                stated = {n: np.asarray(v) for n, v in group[key].attrs.items() if timeliness(n) == 3}
                run |= {name: value for name, value in stated.items() if value.dtype.kind in "iuf"}
            arrays = self._stacked(runs, path) | arrays
            self.seconds |= {n.replace(f"{numbered[0]}.", "", 1): unit for n, unit in self.seconds.items()}
        return arrays

    def _item(self, item: Any, path: tuple[str, ...]) -> dict[str, np.ndarray | None]:
        import h5py

        name = ".".join(path)
        self._items += 1
        limits.check_size(self._items, _MOST_ITEMS, "groups and datasets")
        if item is None or len(path) > _DEPTH or "MATLAB_sparse" in item.attrs:
            return {name: None}
        if isinstance(item, h5py.Group):
            return self.group(item, path)
        coded = "MATLAB_empty" in item.attrs or "MATLAB_object_decode" in item.attrs
        if coded or _text(item.attrs.get("MATLAB_class")) == "char" or not getattr(item, "size", 0):
            return {name: None}
        if str(_text(item.attrs.get("NAME"))).startswith("This is a netCDF dimension but not"):
            return {}
        self.count(item)
        if self._matlab and h5py.check_ref_dtype(item.dtype):
            cells = (self._item(_own(self._root[cell]), (*path, "cell")) for cell in item[()].ravel())
            return self._stacked([_within(cell, (*path, "cell")) for cell in cells], path)
        if unit := seconds_in(_text(item.attrs.get("units"))):
            self.seconds[name] = unit
        if any(labels := (name,) if self._decode and item.is_scale else tuple(_labels(item))):
            self.dimensions[name] = labels
        return {name: self._array(item)}

    def _array(self, dataset: Any) -> np.ndarray | None:
        import h5py

        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr(errors="replace")[()], object)
        if dataset.dtype.hasobject:
            return None
        array = np.asarray(dataset[()])
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        if array.dtype.kind in "iuf" and self._decode:
            return self._decode(
                array, {k: _text(dataset.attrs[k]) for k in dataset.attrs if k not in _INTERNAL}
            )
        if array.dtype.kind in "iuf":
            for key in {"_FillValue", "missing_value"} & set(dataset.attrs):
                array = np.where(np.isin(array, dataset.attrs[key]), np.nan, array)
            if {"scale_factor", "add_offset"} & set(dataset.attrs):
                array = array * dataset.attrs.get("scale_factor", 1.0) + dataset.attrs.get("add_offset", 0.0)
        # MATLAB stores columns first, so HDF5 sees the dimensions in reverse.
        return array.T if self._matlab else array

    def _stacked(
        self, runs: list[dict[str, np.ndarray | None]], path: tuple[str, ...]
    ) -> dict[str, np.ndarray | None]:
        stacks = {".".join(filter(None, (*path, key))): array for key, array in stacked_runs(runs).items()}
        # With one time each, and no two the same, they are snapshots of one run.
        clocks = [n for n, a in stacks.items() if a is not None and a.ndim == 1 and timeliness(n) == 3]
        along = next((n for n in clocks if len(np.unique(stacks[n])) == len(runs)), RUNS)  # type: ignore[arg-type]
        along = along if len(clocks) == sum(timeliness(name) == 3 for name in stacks) else RUNS
        self.dimensions |= {n: (along, *[""] * (a.ndim - 1)) for n, a in stacks.items() if a is not None}
        return stacks


def _within(arrays: dict[str, np.ndarray | None], path: tuple[str, ...]) -> dict[str, np.ndarray | None]:
    return {name[len(".".join(path)) + 1 :]: array for name, array in arrays.items()}


def _text(value: Any) -> Any:
    value = value[0] if np.shape(value) == (1,) else value
    return value.decode("latin-1") if isinstance(value, bytes) else value


def _labels(dataset: Any) -> Iterator[str]:
    """The names of a dataset's dimensions: of the scales attached to them, or their labels."""
    for dimension in dataset.dims:
        yield dimension[0].name.strip("/").replace("/", ".") if len(dimension) else dimension.label
