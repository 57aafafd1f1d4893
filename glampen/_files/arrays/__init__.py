"""Formats that hold arrays: NumPy's, NetCDF and Zarr, TIFF, ASCII grids and NIfTI."""
