"""pandas DataFrames."""

from typing import Any

import numpy as np

from kpde.errors import InputError
from kpde.pairs import limits
from kpde.pairs.content import DataTable, texts, unnamed


def read_frame(frame: Any) -> DataTable:
    """A DataFrame or a Series as a table. Its index gives the first columns, unless it only counts rows."""
    import pandas as pd

    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if frame.empty:
        raise InputError("there are no rows of numbers. Give a row for each point.")
    limits.check_size(frame.size, limits.ARRAY_VALUES, "values")
    index, header, columns = frame.index, [], []
    for level, name in enumerate(index.names):
        if name not in frame.columns and (name is not None or not isinstance(index, pd.RangeIndex)):
            header.append(unnamed(level) if name is None else str(name))
            columns.append(_column(index.get_level_values(level).to_series()))
    headed = bool(header) or not isinstance(frame.columns, pd.RangeIndex)
    for label, series in frame.items():
        header.append(_label(label, frame.columns.names) if headed else str(len(header) + 1))
        columns.append(_column(series))
    zoned = any(map(has_zone, [*frame.dtypes, *index[:0].to_frame().dtypes]))
    return DataTable(header, columns, np.arange(len(frame)) + 1, headed=headed, zoned=zoned)


def has_zone(dtype: Any) -> bool:
    return getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None) is not None


def _label(label: Any, levels: list[Any]) -> str:
    """A pivoted frame's labels become `u @ x=0.5`."""
    parts = list(zip(levels, label if isinstance(label, tuple) else (label,)))
    places = [f"{level}={part}" for level, part in parts if level and not isinstance(part, str)]
    stem = " ".join(str(part) for level, part in parts if not level or isinstance(part, str)).strip()
    return f"{stem} @ {', '.join(places)}".strip() if places else stem


def _column(series: Any) -> np.ndarray:
    import pandas as pd

    if isinstance(series.dtype, pd.ArrowDtype):
        series = series.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        local = series.dt.tz_localize(None)
        series = local if local.equals(local.dt.normalize()) else series.dt.tz_convert(None)
    if series.dtype.kind in "Mmc":
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return texts(["" if absent else str(cell) for cell, absent in zip(series, series.isna())])
