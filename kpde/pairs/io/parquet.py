"""Parquet files."""

from pathlib import Path

from kpde.pairs import limits
from kpde.pairs.content import DataTable
from kpde.pairs.io.extras import require
from kpde.pairs.io.frames import read_frame


def read_parquet(file: Path) -> DataTable:
    parquet = require("pyarrow.parquet", "parquet")
    with parquet.ParquetFile(file) as source:
        groups = [source.metadata.row_group(at) for at in range(source.metadata.num_row_groups)]
        values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        limits.check_size(values, limits.ARRAY_VALUES, "values")
        size = sum(group.total_byte_size for group in groups)
        limits.check_size(size, limits.ARRAY_BYTES, "decompressed bytes")
        return read_frame(source.read(use_threads=False).to_pandas(use_threads=False))
