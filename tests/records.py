"""Generated records with holes, for the tests of filling."""

import numpy as np
import pandas as pd
from scipy import ndimage

NAMES = ["ph", "pressure", "temperature", "conductivity"]
CENTRES, DEVIATIONS = np.array([7.2, 101_300, 15, 450]), np.array([0.2, 800, 4, 60])


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


def slow(rng, shape, widths):
    """A smooth Gaussian field of variance one."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape), widths, mode="wrap")
    return field / field.std()


def runs(rng, shape, count, longest):
    """So many runs along the first axis, in each series."""
    holes = np.zeros(shape, bool)
    for series in holes.reshape(shape[0], -1).T:
        for start in rng.integers(1, shape[0] - longest - 1, count):
            series[start : start + rng.integers(1, longest + 1)] = True
    return holes


def station(length=400, seed=0):
    """The truth and the holes of four related variables in very different units."""
    rng = np.random.default_rng(seed)
    shared = slow(rng, (length, 1), (6, 0)) * [1, -1, 1, 0]
    signal = 0.8 * shared + 0.6 * slow(rng, (length, 4), (10, 0))
    truth = CENTRES + DEVIATIONS * (signal + 0.05 * rng.standard_normal((length, 4)))
    return truth, runs(rng, truth.shape, length // 60, 10)


def hourly(values, columns=NAMES, start="2024-01-01"):
    return pd.DataFrame(values, pd.date_range(start, periods=len(values), freq="h"), columns)
