"""`smooth` and its choices."""
