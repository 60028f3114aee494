"""States that a time stepper gives from the start of each window, for fields that evolve."""
