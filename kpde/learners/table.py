"""Where a user's learner imports `Table` from."""

from kpde.library.table import Table

__all__ = ["Table"]
