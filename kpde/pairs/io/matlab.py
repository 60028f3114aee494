"""MATLAB files. A struct's fields are `struct.field`, and the cells of a cell or struct array are runs.

Versions 5 to 7 are parsed here with every length checked, since `scipy.io.loadmat` can crash the
interpreter on a damaged file and decompresses without a bound. Version 7.3 is HDF5.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import RUNS, Variables, stacked_runs
from kpde.pairs.io.hdf5 import read_hdf5

Members = dict[str, np.ndarray | None]
"""The arrays within a value, by the rest of their names: nothing for the value itself, or `.field`."""

_HEADER_BYTES = 128
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL_CLASS, _STRUCT_CLASS, _NUMBER_CLASSES, _OPAQUE_CLASS = 1, 2, range(6, 16), 17
_COMPLEX_FLAG = 0x800
_DEPTH = 3


def read_matlab(file: Path) -> Variables:
    """Every variable of the file in MATLAB's shape."""
    with file.open("rb") as stream:
        mark = stream.read(_HEADER_BYTES)[-4:]
    if mark in (b"\x00\x01IM", b"\x01\x00MI"):
        return _version_5(memoryview(file.read_bytes()), "<" if mark.endswith(b"IM") else ">")
    import h5py

    if not h5py.is_hdf5(file):
        raise InputError("this is not a MATLAB file of version 5 to 7.3. Save it with save(..., '-v7').")
    return read_hdf5(file, matlab=True)


def _version_5(data: memoryview, endian: str) -> Variables:
    arrays: Members = {}
    dimensions, total = {}, 0
    for kind, body in _elements(data[_HEADER_BYTES:], endian):
        if kind == _COMPRESSED:
            kind, size = struct.unpack(f"{endian}II", zlib.decompressobj().decompress(body[:4096], 8))
            total += size
            limits.check_size(total, limits.ARRAY_BYTES, "decompressed bytes")
            inflater = zlib.decompressobj()
            body = memoryview(inflater.decompress(body, size + 16))[8:]
            # Some writers leave out the stream's end marker. It must then hold just what it announced.
            if not inflater.eof and len(body) != size:
                raise ValueError("a compressed variable does not end")
            body = body[:size]
        if kind != _MATRIX:
            raise ValueError("an element is not a variable")
        name, members, runs = _matrix(body, endian, 0)
        for rest, array in members.items():
            arrays[name + rest] = array
            if rest in runs and array is not None:
                dimensions[name + rest] = (RUNS, *[""] * (array.ndim - 1))
        values = sum(array.size for array in arrays.values() if array is not None)
        limits.check_size(values, limits.ARRAY_VALUES, "values")
    return Variables(arrays, dimensions, customary=False)


def _elements(data: memoryview, endian: str) -> Iterator[tuple[int, memoryview]]:
    """The type and bytes of each tagged element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{endian}II", data, at)
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(at, len(data)):
            raise ValueError("it ends early")
        yield kind, data[start : start + size]


def _matrix(data: memoryview, endian: str, depth: int) -> tuple[str, Members, set[str]]:
    """A value's name, its members, and those of them that have runs along their first dimension."""
    if not data:
        return "", {}, set()
    parts = _elements(data, endian)

    def numbers() -> np.ndarray:
        kind, body = next(parts)
        return np.frombuffer(body, endian + _NUMBERS[kind])

    flags = int(numbers()[0])
    kind = flags & 0xFF
    shape = [] if kind == _OPAQUE_CLASS else numbers().tolist()
    name = bytes(next(parts)[1]).decode("latin-1")
    if kind in _NUMBER_CLASSES:
        limits.check_size(prod(shape), limits.ARRAY_VALUES, "values")
        array = numbers() + 1j * numbers() if flags & _COMPLEX_FLAG else numbers()
        return name, {"": array.reshape(shape, order="F")}, set()
    if kind not in (_CELL_CLASS, _STRUCT_CLASS) or depth >= _DEPTH or not 0 < prod(shape) <= limits.PAIRS:
        return name, {"": None}, set()
    keys = [""]
    if kind == _STRUCT_CLASS:
        width, names = max(int(numbers()[0]), 1), bytes(next(parts)[1]).decode("latin-1")
        keys = ["." + names[at : at + width].split("\0")[0] for at in range(0, len(names), width)]
    cells: list[Members] = [{} for _ in range(prod(shape))]
    runs = set()
    for cell in cells:
        for key, (_, body) in zip(keys, parts):
            _, members, inner = _matrix(body, endian, depth + 1)
            cell |= {key + rest: array for rest, array in members.items()}
            runs |= {key + rest for rest in inner}
    if len(cells) == 1:
        return name, cells[0], runs
    stacks = stacked_runs([cell for cell in cells if any(a is None or a.size for a in cell.values())])
    return name, stacks or {"": None}, set(stacks)
