"""Solvers for the cosparse analysis model, and the linear algebra that they share."""
