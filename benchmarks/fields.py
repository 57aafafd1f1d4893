"""Smooth noisy fields of any size, with a quarter of their cells missing in blobs."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_NOISE, _MISSING = 0.1, 0.25
_FIELD_WIDTH, _BLOB_WIDTH = 8.0, 4.0  # of the Gaussian filters, in cells


def smooth_field(shape: tuple[int, ...], seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The field with its holes, and whole."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), _FIELD_WIDTH, mode="wrap")
    whole = field / field.std() + _NOISE * rng.standard_normal(shape)
    blobs = ndimage.gaussian_filter(rng.standard_normal(shape), _BLOB_WIDTH, mode="wrap")
    return np.where(blobs < np.quantile(blobs, _MISSING), np.nan, whole), whole
