"""The largest data that kpde reads."""

from kpde.errors import InputError

ARRAY_BYTES = 2**29  # of a binary file, both as stored and decompressed
ARRAY_VALUES = 50_000_000
TEXT_BYTES = 2**27
TEXT_CELLS = 10_000_000
PAIRS = 100_000


def check_size(count: int, limit: int, unit: str) -> None:
    """Refuse a `count` of `unit` beyond its `limit`."""
    if count > limit:
        raise InputError(f"{count:,} {unit} exceed the limit of {limit:,}. Keep fewer pairs or points.")
