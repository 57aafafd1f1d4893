"""File formats, and pandas and xarray in and out."""
