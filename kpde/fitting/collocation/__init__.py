"""Fitting with states in a global basis: boundary-value problems, clouds, and small boxes."""
