"""A reader for each format. None runs code from a file, and each refuses a size beyond `limits` at once."""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.files import checked_file
from kpde.pairs import limits
from kpde.pairs.cells import with_complex, with_patterned_times
from kpde.pairs.content import Content, DataTable, Variables, real_parts
from kpde.pairs.io.excel import read_excel
from kpde.pairs.io.frames import has_zone, read_frame
from kpde.pairs.io.hdf5 import read_hdf5
from kpde.pairs.io.matlab import read_matlab
from kpde.pairs.io.netcdf import read_dataset, read_netcdf
from kpde.pairs.io.npz import read_array, read_npy, read_npz
from kpde.pairs.io.parquet import read_parquet
from kpde.pairs.io.text import read_delimited
from kpde.pairs.options import Options

_BINARY: dict[str, Callable[[Path], Content]] = {
    ".npz": read_npz,
    ".npy": read_npy,
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
}
_EXCEL = (".xlsx", ".xlsm", ".xls")
_UNREAD = {
    **dict.fromkeys((".pkl", ".pickle", ".joblib", ".pt"), "It could run code. Save it as CSV or NPZ."),
    **dict.fromkeys((".ods", ".xlsb", ".numbers"), "Save it as .xlsx or CSV."),
    **dict.fromkeys((".json", ".xml", ".feather", ".rds", ".rdata"), "Save it as CSV, NPZ or Parquet."),
}


def source_name(source: object) -> str:
    """What messages call a source. A missing file, or one beyond the limit, is refused here."""
    if isinstance(source, str | PathLike):
        suffix = Path(source).suffix.lower()
        checked_file(source, limits.ARRAY_BYTES if suffix in _BINARY else limits.TEXT_BYTES)
        return str(source)
    if _is(source, "pandas", "DataFrame", "Series") or _is(source, "xarray", "Dataset", "DataArray"):
        return f"the {type(source).__name__}"
    if isinstance(source, Mapping | np.ndarray):
        return "the arrays"
    raise InputError(
        f"The data has the type {type(source).__name__}. Give the path of a file, a DataFrame, "
        "an xarray Dataset, or a dict of arrays."
    )


def read(source: Any, expected: Collection[str], options: Options) -> Content:
    """The content of a file or an object, with real numbers only. A header has the `expected` labels."""
    content = _read(source, expected, options)
    if isinstance(content, DataTable):
        return with_complex(with_patterned_times(content, options))
    arrays: dict[str, np.ndarray | None] = {}
    dimensions = dict(content.dimensions)
    for name, array in content.arrays.items():
        if array is None:
            arrays[name] = None
            continue
        members = {f"{name}.{key}": array[key] for key in array.dtype.names or ()} or {name: array}
        parts = {key: part for item in members.items() for key, part in real_parts(*item).items()}
        arrays |= parts
        dimensions |= dict.fromkeys(parts, dimensions[name]) if name in dimensions else {}
    return replace(content, arrays=arrays, dimensions=dimensions)


def _read(source: Any, expected: Collection[str], options: Options) -> Content:
    if _is(source, "pandas", "DataFrame", "Series"):
        return read_frame(source)
    if _is(source, "xarray", "Dataset", "DataArray"):
        return read_dataset(source)
    if isinstance(source, np.ndarray):
        return read_array(_unmasked(source))
    if isinstance(source, Mapping):
        zoned = any(has_zone(getattr(array, "dtype", None)) for array in source.values())
        return Variables({str(name): _as_array(array) for name, array in source.items()}, zoned=zoned)
    file = Path(source).expanduser()
    suffix = file.suffix.lower()
    if suffix in _UNREAD:
        raise InputError(f"kpde does not read this kind of file. {_UNREAD[suffix]}")
    try:
        if suffix in _BINARY:
            return _BINARY[suffix](file)
        return read_excel(file, expected, options) if suffix in _EXCEL else read_delimited(file, expected)
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError("the file cannot be read. Check its permissions.") from None
    except Exception as error:  # Each library fails in many ways on damaged bytes.
        raise InputError(f"the file is damaged, or is not a {suffix} file. Save or copy it again.") from error


def _is(source: object, library: str, *kinds: str) -> bool:
    """An object of a library's cannot exist before the library is imported."""
    return library in sys.modules and isinstance(
        source, tuple(getattr(sys.modules[library], k) for k in kinds)
    )


def _as_array(given: Any) -> np.ndarray | None:
    if _is(given, "pandas", "Series", "Index"):
        return read_frame(sys.modules["pandas"].Series(given).rename("values")).columns[-1]
    try:
        return _unmasked(np.asanyarray(given))
    except ValueError:
        return None


def _unmasked(array: np.ndarray) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biufc":
        array = np.ma.filled(array.astype(np.result_type(array.dtype, float)), np.nan)
    return np.asarray(array)
