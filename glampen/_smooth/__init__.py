"""The choices of a P-spline smooth."""
