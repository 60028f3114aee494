"""NumPy's NPZ and NPY files, without pickle."""

import zipfile
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import DataTable, Variables, texts


def read_npz(file: Path) -> Variables:
    arrays: dict[str, np.ndarray | None] = {}
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check_size(
            sum(member.file_size for member in members), limits.ARRAY_BYTES, "decompressed bytes"
        )
        sizes = {}
        for member in members:
            with archive.open(member) as stream:
                sizes[member] = _announced(stream)
        limits.check_size(sum(size or 0 for size in sizes.values()), limits.ARRAY_VALUES, "values")
        for member, size in sizes.items():
            with archive.open(member) as stream:
                arrays[member.filename.removesuffix(".npy")] = None if size is None else _array(stream)
    return Variables(arrays)


def read_npy(file: Path) -> DataTable:
    with file.open("rb") as stream:
        if _announced(stream) is None:
            raise InputError(
                "it holds pickled objects, which could run code. Save them with np.savez(file, **arrays)."
            )
        stream.seek(0)
        return read_array(_array(stream))


def read_array(array: np.ndarray) -> DataTable:
    """One array as a table: its named fields, or the columns that run along its longer dimension."""
    array = np.atleast_1d(array.squeeze())
    limits.check_size(array.size, limits.ARRAY_VALUES, "values")
    if array.ndim > (1 if array.dtype.names else 2) or not array.size:
        raise InputError(
            f"one array of shape {array.shape} does not say where its points are. "
            "Save it with its axes, as in np.savez(file, x=x, t=t, u=u)."
        )
    if array.dtype.names:
        columns = {name: array[name] for name in array.dtype.names if array[name].ndim == 1}
    else:
        array = np.atleast_2d(array)
        limits.check_size(min(array.shape), 10_000, "columns")
        array = array.T if array.shape[0] >= array.shape[1] else array
        columns = {str(at + 1): line for at, line in enumerate(array)}
    cells = [c if c.dtype.kind in "biufcMm" else texts(c.astype(str).tolist()) for c in columns.values()]
    return DataTable(list(columns), cells, np.arange(len(cells[0])) + 1, headed=bool(array.dtype.names))


def _announced(stream: IO[bytes]) -> int | None:
    """The count of values that an array's header announces, or None if they are pickled."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return None
    limits.check_size(abs(prod(shape)), limits.ARRAY_VALUES, "values")
    limits.check_size(abs(prod(shape)) * dtype.itemsize, limits.ARRAY_BYTES, "decompressed bytes")
    return abs(prod(shape))


def _array(stream: IO[bytes]) -> np.ndarray:
    array = np.lib.format.read_array(stream, allow_pickle=False)
    if stream.read(1):  # reaching the end also verifies an archive's checksum
        raise ValueError("an array is longer than its header says")
    return array
