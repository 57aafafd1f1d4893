"""The nearest observed cells on either side of each cell, along one axis."""

from __future__ import annotations

import numpy as np

from glampen._base import Array


def observed_neighbours(observed: Array) -> tuple[Array, Array]:
    """The indices of the nearest observed cells before and after each cell, along the last axis.

    An observed cell is its own neighbour on both sides. Where there is none before, the index is
    -1, and where there is none after, it is the length of the axis.
    """
    length = observed.shape[-1]
    index = np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(observed, index, -1), axis=-1)
    backward = np.where(observed, index, length)[..., ::-1]
    after = np.minimum.accumulate(backward, axis=-1)[..., ::-1]
    return before, after
