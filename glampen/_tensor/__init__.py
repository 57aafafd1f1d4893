"""Products of arrays with Kronecker factors. Knows nothing of statistics."""
