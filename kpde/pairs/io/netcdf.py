"""NetCDF files and xarray's Datasets, under the CF conventions for missing values and for time."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import Variables
from kpde.pairs.io.extras import require
from kpde.pairs.io.hdf5 import check_contained, read_hdf5
from kpde.pairs.options import seconds_in

# What the library fills each type with, unless a file names another value. Bytes have none.
_UNWRITTEN = {"i2": -(2**15) + 1, "u2": 2**16 - 1, "i4": -(2**31) + 1, "u4": 2**32 - 1}
_UNWRITTEN |= {"i8": -(2**63) + 2, "u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}


def read_netcdf(file: Path) -> Variables:
    xarray = require("xarray", "netcdf")
    with file.open("rb") as stream:
        mark = stream.read(4)
    if mark == b"CDF\x05":
        raise InputError("this is NetCDF's CDF-5 variant. Convert it with 'nccopy -k nc4 IN OUT'.")
    options: dict[str, Any] = {"engine": "scipy"}
    with warnings.catch_warnings(action="ignore"):
        groups = Variables({})
        if not mark.startswith(b"CDF"):
            require("h5netcdf", "netcdf")
            options = {"engine": "h5netcdf", "phony_dims": "sort"}
            groups = read_hdf5(file, decode=_in_group) if check_contained(file) else groups
        with xarray.open_dataset(file, decode_times=False, decode_timedelta=False, **options) as dataset:
            root = read_dataset(dataset)
    arrays, dimensions = {**groups.arrays, **root.arrays}, {**groups.dimensions, **root.dimensions}
    return Variables(arrays, dimensions, seconds={**groups.seconds, **root.seconds}, zoned=True)


def read_dataset(dataset: Any) -> Variables:
    """A Dataset's or a DataArray's variables, with the names of their dimensions."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "u")
    variables = {str(name): dataset.variables[name] for name in (*dataset.coords, *dataset.data_vars)}
    limits.check_size(sum(variable.size for variable in variables.values()), limits.ARRAY_VALUES, "values")
    return Variables(
        {name: _values(variable) for name, variable in variables.items()},
        {name: tuple(map(str, variable.dims)) for name, variable in variables.items()},
        seconds={name: s for name, v in variables.items() if (s := seconds_in(v.attrs.get("units")))},
    )


def _in_group(array: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    return _values(_decoded(array, attributes, decode_times=False))


def _decoded(array: np.ndarray, attributes: Mapping[str, Any], decode_times: bool) -> Any:
    import xarray

    dataset = xarray.Dataset({"values": (list(map(str, range(array.ndim))), array, attributes)})
    return xarray.decode_cf(dataset, decode_times=decode_times, decode_timedelta=False).variables["values"]


def _values(variable: Any) -> np.ndarray:
    """The valid values of an unpacked variable. Dates under any calendar keep the time between them."""
    array = np.asarray(variable.values)
    if array.dtype.kind in "iuf":
        array = np.where(invalid, np.nan, array) if (invalid := _invalid(array, variable)).any() else array
        if " since " in str(variable.attrs.get("units")) and (given := ~np.isnan(array)).any():
            clock = {key: variable.attrs[key] for key in variable.attrs.keys() & {"units", "calendar"}}
            # Months and years since a date give no dates. They stay numbers in that unit.
            with suppress(ValueError, ImportError, OverflowError), warnings.catch_warnings(action="ignore"):
                dates = _values(_decoded(np.where(given, array, array[given][0]), clock, decode_times=True))
                return np.where(given, dates, np.datetime64("NaT", "s"))
    elif array.size and hasattr(array.flat[0], "calendar"):
        counts = require("cftime", "netcdf").date2num(array, "microseconds since 1970-01-01")
        return np.asarray(counts, np.int64).astype("M8[us]")
    return array


def _invalid(array: np.ndarray, variable: Any) -> np.ndarray:
    """Where values were never written, or lie outside the valid range. Both refer to the packed values."""
    attributes, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", array.dtype))
    packed = (array - encoding.get("add_offset", 0.0)) / encoding.get("scale_factor", 1.0)
    packed = packed if stored.kind == "f" else packed.round()
    own_fill = stored.kind != "f" and "_FillValue" in encoding
    invalid = packed == float(np.nan if own_fill else _UNWRITTEN.get(stored.str[1:], np.nan))
    ends = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    for end, beyond in zip(np.ravel(np.array(ends, object)), (np.less, np.greater)):
        if isinstance(end, int | np.integer) and "_Unsigned" in encoding:
            end = int(end) % 256**stored.itemsize
        if isinstance(end, int | float | np.number):
            # A fraction cannot be a packed integer, so that file states the range of the unpacked values.
            invalid |= beyond(
                array if stored.kind != "f" and isinstance(end, float | np.floating) else packed, end
            )
    return invalid
