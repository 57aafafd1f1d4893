"""Designs from the columns of a table."""
