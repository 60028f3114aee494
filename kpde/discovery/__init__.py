"""From data alone to a problem: which of its labels are axes, fields and runs, and which equation to try."""
