"""Coordinates along an axis: numbers, dates in any calendar, and labels."""
