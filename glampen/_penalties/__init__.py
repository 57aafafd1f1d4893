"""Penalties: a shape on a linear map, with its value, prox and quadratic weights."""
