"""Solvers for the cosparse model, one algorithm to a file."""
