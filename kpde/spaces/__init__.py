"""Bases of functions, with their derivatives."""
