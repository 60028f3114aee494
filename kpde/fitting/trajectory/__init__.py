"""The fit of an initial-value problem to records of its states."""
