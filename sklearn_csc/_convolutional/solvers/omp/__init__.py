"""Orthogonal matching pursuit and its compiled kernels."""
