"""The cosparse analysis model of Nam, Davies, Elad and Gribonval."""
