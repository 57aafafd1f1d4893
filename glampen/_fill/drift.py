"""The velocity at which a pattern moves from each frame to the next.

One shift for the whole array comes from the cross-correlation of neighbouring frames. Local least
squares on the linearized frames then bend it (Lucas and Kanade), at finer and finer scales. The
windows reach over several frames, so a lost frame gets the velocity of those around it.

Arrays are shaped (channels, frames, *space), and all channels move together.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from glampen._base import Array

_BLURS = (2.0, 1.0, 1.0, 0.7)  # in cells, one for each step
_BACKGROUND = 4.0  # a blur whose removal leaves a sharp peak in the cross-correlation
_WINDOW_FRAMES, _WINDOW_CELLS = 2.0, 8.0
_RIDGE = 0.05  # toward the mean velocity, where the frames are flat
_FASTEST = 0.25  # of the frame's size, in one step
_MOST_UNEXPLAINED = 0.7  # of the squared changes between frames, if a pattern is to count as moving


def blurred(array: Array, cells: float, frames: float = 0.0) -> Array:
    """A Gaussian blur in space and over frames, of an array whose first axis is a stack."""
    from scipy import ndimage  # slow to import

    widths = (0, frames, *[cells] * (array.ndim - 2))
    return ndimage.gaussian_filter(array, widths, mode="nearest", truncate=2.5)


def _common_shift(values: Array, observed: Array) -> Array:
    """The whole number of cells by which all frames move, from their cross-correlation."""
    detail = (values - blurred(values, _BACKGROUND)) * observed
    space = np.array(values.shape[2:])
    padded = [fft.next_fast_len(int(n * (1 + _FASTEST)) + 1, real=True) for n in space]
    spectra = fft.rfftn(detail, padded, axes=range(2, values.ndim))
    correlation = fft.irfftn((spectra[:, 1:] * spectra[:, :-1].conj()).sum(axis=(0, 1)), padded)
    reach = (_FASTEST * space).astype(int)
    near = correlation[np.ix_(*(np.arange(-n, n + 1) for n in reach))]
    return np.unravel_index(near.argmax(), near.shape) - reach


def _moved(frames: Array, shifts: Array) -> Array:
    """The values at each cell plus its shift; NaN near a hole or outside."""
    from scipy import ndimage  # slow to import

    moved = np.empty(frames.shape, np.float32)
    places = np.indices(frames.shape[2:], np.float32) + np.moveaxis(shifts, 1, 0)
    for channel, result in zip(frames, moved):
        # Each frame is read by itself, so that the holes of the next do not reach into it.
        for frame, at, out in zip(channel, places, result):
            ndimage.map_coordinates(frame, at, out, order=1, cval=np.nan)
    return moved


class _Linearized:
    """The changes between frames, as linear in the velocity near a given one.

    That is responses = slopes . velocity. Both are zero where a frame has a hole.
    """

    def __init__(self, frames: Array, velocity: Array) -> None:
        earlier, later = _moved(frames[:, :-1], -velocity / 2), _moved(frames[:, 1:], velocity / 2)
        middle = (earlier + later) / 2
        slopes = np.array([np.gradient(middle, axis=axis) for axis in range(2, frames.ndim)])
        changes, unmoved = earlier - later, frames[:, :-1] - frames[:, 1:]
        is_known = np.isfinite(changes + unmoved + slopes.sum(axis=0))
        self.slopes = np.where(is_known, slopes, 0)
        self._responses = np.where(is_known, changes, 0) + (self.slopes * velocity[:, None]).sum(0)
        self._mean_velocity = velocity.reshape(len(velocity), -1).mean(axis=1, keepdims=True)
        self.squared_change = float(np.sum(unmoved**2, where=is_known))
        self.unexplained = float(np.sum(changes**2, where=is_known))

    def _local_products(self, values: Array) -> Array:
        """The local sums of the values times each of the slopes, on a last axis."""
        sums = blurred((self.slopes * values).sum(axis=1), _WINDOW_CELLS, _WINDOW_FRAMES)
        return np.moveaxis(sums, 0, -1)

    def least_squares(self) -> Array:
        """The velocity in the window around each cell."""
        grams = np.stack(list(map(self._local_products, self.slopes)), axis=-1)
        rights = self._local_products(self._responses)[..., None]
        cells = tuple(range(grams.ndim - 2))
        mean_gram, mean_right = grams.mean(axis=cells), rights.mean(axis=cells)
        ridge = _RIDGE * mean_gram.diagonal().mean() * np.eye(len(self.slopes))
        common = np.linalg.solve(mean_gram + ridge, mean_right + ridge @ self._mean_velocity)
        local = np.linalg.solve(grams + ridge, rights + ridge @ common)[..., 0]
        return np.moveaxis(local, -1, 0).astype(np.float32)


def estimate_velocity(completed: Array, observed: Array) -> Array | None:
    """The velocity in cells per frame, shaped (space axes, frames - 1, *space); None if still."""
    values = ((completed - completed.mean()) / (completed.std() or 1.0)).astype(np.float32)
    pairs = np.ones((values.shape[1] - 1, *values.shape[2:]), np.float32)
    velocity = np.multiply.outer(_common_shift(values, observed).astype(np.float32), pairs)
    for step, blur in enumerate(_BLURS):
        here = _Linearized(np.where(observed, blurred(values, blur), np.nan), velocity)
        # After one step, a pattern that moves has shown it.
        is_still = step == 1 and here.unexplained > _MOST_UNEXPLAINED * here.squared_change
        if is_still or not (here.squared_change and here.slopes.any()):
            return None
        velocity = here.least_squares()
    return velocity
