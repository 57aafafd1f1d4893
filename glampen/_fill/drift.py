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
    """For an array whose first axis is a stack, and whose second is the frames."""
    from scipy import ndimage  # slow to import

    widths = (0, frames, *[cells] * (array.ndim - 2))
    return ndimage.gaussian_filter(array, widths, mode="nearest", truncate=2.5)


def _common_shift(values: Array, observed: Array) -> Array:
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
    places = np.indices(frames.shape[1:], np.float32)
    places[1:] += shifts
    for channel, result in zip(frames, moved):
        # Each frame is read by itself, so that the holes of the next do not reach into it.
        for frame, at, out in zip(channel, np.moveaxis(places[1:], 1, 0), result):
            ndimage.map_coordinates(frame, at, out, order=1, cval=np.nan)
    return moved


def _refined(frames: Array, velocity: Array) -> tuple[Array, float] | None:
    """The next estimate, and the share of the change between frames that the last one left."""
    earlier, later = _moved(frames[:, :-1], -velocity / 2), _moved(frames[:, 1:], velocity / 2)
    axes = range(2, frames.ndim)
    slopes = np.array([np.gradient((earlier + later) / 2, axis=axis) for axis in axes])
    changes, unmoved = earlier - later, frames[:, :-1] - frames[:, 1:]
    is_known = np.isfinite(changes + unmoved + slopes.sum(axis=0))
    total = float(np.sum(unmoved**2, where=is_known))
    slopes = np.where(is_known, slopes, 0)
    if total == 0 or not slopes.any():
        return None
    responses = np.where(is_known, changes, 0) + (slopes * velocity[:, None]).sum(axis=0)
    grams = np.array(
        [blurred((slopes * s).sum(axis=1), _WINDOW_CELLS, _WINDOW_FRAMES) for s in slopes]
    )
    rights = blurred((slopes * responses).sum(axis=1), _WINDOW_CELLS, _WINDOW_FRAMES)
    grams, rights = np.moveaxis(grams, (0, 1), (-2, -1)), np.moveaxis(rights, 0, -1)[..., None]
    cells = tuple(range(frames.ndim - 1))
    mean_gram = grams.mean(axis=cells)
    ridge = _RIDGE * mean_gram.diagonal().mean() * np.eye(len(slopes))
    before = velocity.mean(axis=tuple(range(1, velocity.ndim)))[:, None]
    mean = np.linalg.solve(mean_gram + ridge, rights.mean(axis=cells) + ridge @ before)
    solved = np.linalg.solve(grams + ridge, rights + ridge @ mean)[..., 0]
    return np.moveaxis(solved, -1, 0).astype(np.float32), float(
        np.sum(changes**2, where=is_known)
    ) / total


def estimate_velocity(completed: Array, observed: Array) -> Array | None:
    """In cells for each step, shaped (space axes, frames - 1, *space). None if nothing moves."""
    values = ((completed - completed.mean()) / (completed.std() or 1.0)).astype(np.float32)
    shift = _common_shift(values, observed)
    shape = (len(shift), values.shape[1] - 1, *values.shape[2:])
    velocity = np.broadcast_to(np.expand_dims(shift, tuple(range(1, len(shape)))), shape).astype(
        np.float32
    )
    for step, blur in enumerate(_BLURS):
        refined = _refined(np.where(observed, blurred(values, blur), np.nan), velocity)
        if refined is None or (step == 1 and refined[1] > _MOST_UNEXPLAINED):
            return None
        velocity = refined[0]
    return velocity
