"""The words that options take. It imports nothing, so that the command line's help is quick."""

FAMILY_NAMES = (
    "gaussian",
    "poisson",
    "binomial",
    "gamma",
    "negative_binomial",
    "tweedie",
    "inverse_gaussian",
)
PENALTIES = ("pspline", "spectral", "auto", "lasso", "scad")  # of a smooth
KINDS = ("continuous", "count", "class", "angle", "degrees", "radians", "hours", "cumulative")
REPEATS = ("error", "sum", "mean")  # what to do with several rows for one cell
FORMATS_READ = "text, .xlsx, Parquet, .npy, .npz, NetCDF, Zarr, TIFF, ASCII grids and NIfTI"
RESULT_ENDINGS = (".csv", ".tsv", ".parquet", ".npz", ".nc", ".zarr", ".npy", ".tif", ".nii")
LEVEL = 0.95  # of the command line's intervals
