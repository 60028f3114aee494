"""NetCDF files and xarray's Datasets, under the CF conventions for missing values and for time."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import Variables
from kpde.pairs.io.extras import require
from kpde.pairs.io.hdf5 import check_contained, read_hdf5
from kpde.pairs.options import SECONDS, seconds_in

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
            groups = _read_groups(file) if check_contained(file) else groups
        with xarray.open_dataset(file, decode_times=False, decode_timedelta=False, **options) as dataset:
            root = read_dataset(dataset)
    arrays, dimensions = {**groups.arrays, **root.arrays}, {**groups.dimensions, **root.dimensions}
    seconds = {**groups.seconds, **root.seconds}
    return Variables(arrays, dimensions, seconds=seconds, zoned=True, units=root.units)


def read_dataset(dataset: Any) -> Variables:
    """A Dataset's or a DataArray's variables, with the names of their dimensions."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "u")
    variables = {str(name): dataset.variables[name] for name in (*dataset.coords, *dataset.data_vars)}
    limits.check_size(sum(variable.size for variable in variables.values()), limits.ARRAY_VALUES, "values")
    return Variables(
        {name: _values(variable) for name, variable in variables.items()},
        {name: tuple(map(str, variable.dims)) for name, variable in variables.items()},
        seconds={name: s for name, v in variables.items() if (s := _unit_length(_clock(v)))},
        units={name: str(v.attrs["units"]) for name, v in variables.items() if "units" in v.attrs},
    )


def _read_groups(file: Path) -> Variables:
    """The variables of every group, with each unit of time as long as their calendar has it."""
    lengths = {}

    def decode(array: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
        variable = _decoded(array, attributes, decode_times=False)
        if "calendar" in (clock := _clock(variable)):
            lengths[seconds_in(clock.get("units"))] = _unit_length(clock)
        return _values(variable)

    groups = read_hdf5(file, decode=decode)
    return replace(groups, seconds={name: lengths.get(s) or s for name, s in groups.seconds.items()})


def _clock(variable: Any) -> dict[str, str]:
    """A variable's `units` and `calendar`. Where xarray has made dates of it, they are in its encoding."""
    stated = variable.encoding if _has_calendar_dates(variable) else variable.attrs
    return {key: str(stated[key]) for key in ("units", "calendar") if key in stated}


def _has_calendar_dates(variable: Any) -> bool:
    return variable.dtype == object and variable.size > 0 and hasattr(variable.values.flat[0], "calendar")


def _unit_length(clock: Mapping[str, str]) -> float | None:
    """The seconds in a unit of time. A month has 30 days in the calendar of 360."""
    seconds = seconds_in(clock.get("units"))
    if seconds == seconds_in("months") and clock.get("calendar", "").lower() == "360_day":
        return 30 * SECONDS["days"]
    return seconds


def _counts_months_or_years(clock: Mapping[str, str]) -> bool:
    return (_unit_length(clock) or 0) > SECONDS["weeks"]


def _decoded(array: np.ndarray, attributes: Mapping[str, Any], decode_times: bool) -> Any:
    import xarray

    dataset = xarray.Dataset({"values": (list(map(str, range(array.ndim))), array, attributes)})
    return xarray.decode_cf(dataset, decode_times=decode_times, decode_timedelta=False).variables["values"]


def _values(variable: Any) -> np.ndarray:
    """The valid values of an unpacked variable. Dates under any calendar keep the time between them.

    Months and years since a date are numbers in that unit, even under a calendar that can make dates of them.
    """
    array, clock = np.asarray(variable.values), _clock(variable)
    if array.dtype.kind in "iuf":
        array = np.where(invalid, np.nan, array) if (invalid := _invalid(array, variable)).any() else array
        dated = " since " in clock.get("units", "") and not _counts_months_or_years(clock)
        if dated and (given := ~np.isnan(array)).any():
            with suppress(ValueError, ImportError, OverflowError), warnings.catch_warnings(action="ignore"):
                dates = _values(_decoded(np.where(given, array, array[given][0]), clock, decode_times=True))
                return np.where(given, dates, np.datetime64("NaT", "s"))
    elif _has_calendar_dates(variable):
        date2num = require("cftime", "netcdf").date2num
        if _counts_months_or_years(clock):
            with suppress(ValueError):  # The dates were converted to a calendar without this unit.
                return np.asarray(date2num(array, clock["units"]), float)
        return np.asarray(date2num(array, "microseconds since 1970-01-01"), np.int64).astype("M8[us]")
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
