"""Solvers and networks for block-sparse recovery."""
