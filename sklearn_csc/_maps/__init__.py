"""Layer 3: private linear maps and proximal maps."""
