"""Designs and bases: X theta, X' u and X' W X."""
