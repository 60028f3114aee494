"""Refusing, before any work, records whose fit would not fit in memory."""

from kpde.fitting.memory import require_memory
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
    require_memory(needed, source)
