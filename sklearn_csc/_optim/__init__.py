"""Optimisation that knows no model: stopping, results, and general algorithms."""
