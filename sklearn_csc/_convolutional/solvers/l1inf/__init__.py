"""The l1,inf problem of Rey-Otero, Sulam and Elad, "Variations on the CSC model"."""
