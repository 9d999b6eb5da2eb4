"""The patch-constrained problem of Rey-Otero, Sulam and Elad."""
