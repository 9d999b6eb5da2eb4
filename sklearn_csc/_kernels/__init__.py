"""Layer 3: compiled CPU kernels."""
