"""Where the named constants are: their likely sizes, and the global search for those of an ODE."""
