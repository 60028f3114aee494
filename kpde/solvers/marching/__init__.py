"""Marching through an initial-value problem by Radau collocation, with error control."""
