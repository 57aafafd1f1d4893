"""Arrays as users hold them: NumPy, pandas, xarray and Dask, on the way in and out."""
