"""The coders and the learner, which validate, call a solver and shape the result."""
