"""Carrying a learned spectrum over to an axis of another length, or to other levels.

In an orthonormal basis, the variance of a coefficient is the spectral density at its frequency,
whatever the length of the axis. So the variances on a new axis are local means of the old ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glampen._base import Array, Matrix, Sparse
from glampen._spectral.padding import wave_frequencies, waves
from glampen._storable import storable
from glampen._tensor.kronecker import along_axis


@storable("spectral_axis")
@dataclass(eq=False)
class LearnedAxis:
    """One axis of the lattice on which a spectrum was learned."""

    kind: str
    length: int  # with its margins
    extent: str  # tells this stretch of the axis, or these levels, from others
    basis: Array | None  # in rows, if principal components took the place of the waves


def _local_means(old: Array, new: Array) -> Sparse:
    """The map from `old` frequencies to `new`: means under a triangle of the coarser spacing."""
    spacings = [np.diff(np.unique(grid)).min(initial=np.pi) for grid in (old, new)]
    width = max(spacings)
    centres = np.minimum(new, old[-1])
    first = np.searchsorted(old, centres - width)
    reach = int((np.searchsorted(old, centres + width) - first).max())
    columns = first[:, None] + np.arange(reach)
    exists = columns < len(old)
    columns = np.minimum(columns, len(old) - 1)
    weights = exists * np.maximum(1 - np.abs(old[columns] - centres[:, None]) / width, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = reach * np.arange(len(new) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(new), len(old)))


def _exchangeable(old: int, new: int) -> Matrix:
    """The map to other levels: the mean keeps its variance, and all contrasts get their average."""
    matrix = np.zeros((2, old))
    matrix[0, 0] = 1
    matrix[1, min(1, old - 1) :] = 1 / max(old - 1, 1)
    return sparse.csr_array(matrix)[np.minimum(np.arange(new), 1)]


def transferred(variances: Array, axis: int, learned: LearnedAxis, length: int) -> Array:
    """The variances by frequency, for `length` other nodes along one axis."""
    if learned.basis is not None:  # what was learned of these levels says nothing of others
        in_waves = waves(learned.kind, learned.length).apply(learned.basis.T, 0, inverse=False)
        variances = along_axis(in_waves**2, variances, axis)
    if learned.kind == "categorical":
        return along_axis(_exchangeable(learned.length, length), variances, axis)
    # Centred data seem to have no variance at frequency zero, but another stretch has its own mean.
    by_frequency = np.moveaxis(variances, axis, 0).copy()
    by_frequency[0] = by_frequency[:2].max(axis=0)
    old, new = (wave_frequencies(learned.kind, n) for n in (learned.length, length))
    return along_axis(_local_means(old, new), np.moveaxis(by_frequency, 0, axis), axis)
