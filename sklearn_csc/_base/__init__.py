"""What every estimator shares: its base class, input validation and stored state."""
