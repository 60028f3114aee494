"""Refusing, before any work, records whose fit would not fit in memory."""

from kpde.errors import InputError
from kpde.fitting.memory import available
from kpde.paths.records import Records
from kpde.spaces.elements import POINTS

_BASE = 0.5e9
_COPIES = 8
"""Of an element's square block: in the Jacobian, the band, its factor and their workspace, for two steps."""
_COLUMNS = 300
"""Of the regressions for the terms, each with a row for every reading and collocation point."""


def check_size(records: Records, source: str) -> None:
    elements, fields = len(records.first_mesh()), len(records.lines.orders)
    width = POINTS * fields + sum(records.lines.orders)
    needed = _BASE + 8 * (elements * _COPIES * width**2 + _COLUMNS * (records.count + elements * POINTS))
    if needed > (limit := available()):
        raise InputError(
            f"{source}: fitting would take about {needed / 2**30:.1f} GiB, and there are "
            f"{limit / 2**30:.1f}. Train on less, through data.train_pairs, data.train_rows or data.n_train."
        )
