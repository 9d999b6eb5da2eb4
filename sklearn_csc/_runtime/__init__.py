"""Array libraries and devices, memory limits, parallel execution and compilation."""
