"""Solvers that code signals with given convolutional atoms."""
