"""Partial Fourier measurements."""

__all__: list[str] = []
