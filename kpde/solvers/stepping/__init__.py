"""Solving a field that evolves, one time step after another."""
