"""Layer 2: one algorithm to a file, on validated arrays."""
