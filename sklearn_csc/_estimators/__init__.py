"""Layer 1: estimators, which validate, reshape, call a solver and store its result."""
