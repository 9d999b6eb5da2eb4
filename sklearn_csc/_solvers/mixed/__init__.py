"""The mixed-norm problems of Rey-Otero, Sulam and Elad, "Variations on the CSC model"."""
