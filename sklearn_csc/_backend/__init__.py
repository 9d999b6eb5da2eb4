"""Layer 4: array namespaces, argument checks, memory limits and parallel execution."""
