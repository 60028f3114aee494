"""Linear dynamics with a few nonlinear functions, for systems that inputs drive."""
