"""Solvers that code signals with given atoms, one algorithm to a file."""
