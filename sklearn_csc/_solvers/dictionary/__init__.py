"""Solvers that learn or design convolutional atoms."""
