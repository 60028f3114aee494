"""NetCDF files and xarray's Datasets."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import Variables
from kpde.pairs.io.extras import require
from kpde.pairs.io.hdf5 import check_contained, read_hdf5

_UNWRITTEN = 9.969209968386869e36  # what NetCDF fills floats with, unless a file names another value


def read_netcdf(file: Path) -> Variables:
    xarray = require("xarray", "netcdf")
    with file.open("rb") as stream:
        mark = stream.read(4)
    if mark == b"CDF\x05":
        raise InputError("this is NetCDF's CDF-5 variant. Convert it with 'nccopy -k nc4 IN OUT'.")
    options: dict[str, Any] = {"engine": "scipy"}
    if not mark.startswith(b"CDF"):
        require("h5netcdf", "netcdf")
        check_contained(file)
        options = {"engine": "h5netcdf", "phony_dims": "sort"}
    with (
        warnings.catch_warnings(action="ignore"),
        xarray.open_dataset(file, decode_times=False, decode_timedelta=False, **options) as dataset,
    ):
        if dataset.variables or mark.startswith(b"CDF"):
            return read_dataset(_with_dates(xarray, dataset))
    return read_hdf5(file)  # Its variables are all in groups.


def read_dataset(dataset: Any) -> Variables:
    """A Dataset's or a DataArray's variables, with the names of their dimensions."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "u")
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    limits.check_size(sum(variable.size for variable in variables.values()), limits.ARRAY_VALUES, "values")
    arrays = {name: np.asarray(variable.values) for name, variable in variables.items()}
    for name, array in arrays.items():
        if array.dtype.kind == "f" and array.itemsize > 2 and (unwritten := array == _UNWRITTEN).any():
            arrays[name] = np.where(unwritten, np.nan, array)
    return Variables(arrays, {name: tuple(map(str, variable.dims)) for name, variable in variables.items()})


def _with_dates(xarray: Any, dataset: Any) -> Any:
    """A model's own calendar, such as one of 360 days, has no dates. Its times stay numbers."""
    try:
        dated = xarray.decode_cf(dataset, decode_timedelta=False)
    except (ValueError, ImportError, OverflowError):
        return dataset
    lost = any(v.dtype == object != dataset[name].dtype for name, v in dated.variables.items())
    return dataset if lost else dated
