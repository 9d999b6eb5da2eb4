"""Circulant and Toeplitz matrices, applied by FFT."""

__all__: list[str] = []
