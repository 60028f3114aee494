"""States on finite elements in time, for ordinary differential equations from a start."""
