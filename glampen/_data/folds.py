"""Which cells each fold of a cross-validation holds out."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import (
    Array,
    Axes,
    CellValues,
    PerAxis,
    Slices,
    axis_numbers,
    check_shape,
    integer,
    is_lazy,
    per_axis,
)
from glampen._data.data import Data
from glampen._data.hashing import block_numbers, random_bits

Folds: TypeAlias = int | Iterable[ArrayLike]  # their number, or the mask of each

_DEALT = 200_000  # units, up to which the folds are made exactly equal


def _labels(
    slices: Slices, shape: Sequence[int], block: Sequence[int], count: int, seed: int
) -> Array:
    """The folds of the cells of one chunk."""
    numbers = block_numbers(slices, shape, block)
    blocks = math.prod(math.ceil(length / side) for length, side in zip(shape, block))
    if blocks <= _DEALT:
        return np.random.default_rng(seed).permutation(blocks)[numbers] % count
    return (random_bits(numbers, seed) % np.uint64(count)).astype(np.int32)


def fold_labels(data: Data, block: Sequence[int], count: int, seed: int) -> CellValues:
    """A fold for each cell, the same throughout each block."""
    labels = functools.partial(_labels, shape=data.shape, block=block, count=count, seed=seed)
    return data.cellwise(labels, np.int64)


def _stratified(observed: Array, strata: list[Array], count: int, seed: int) -> Array:
    """Folds for the rows of a table, such that each level stays in every training set.

    A row that no fold can spare gets -1.
    """
    rng = np.random.default_rng(seed)
    strata = sorted(strata, key=lambda codes: codes.max())
    order = np.lexsort([rng.random(len(observed)), *strata, ~observed])
    labels = np.empty(len(order), int)
    labels[order] = np.arange(len(order)) % count
    rows = np.flatnonzero(observed)
    for codes in strata:
        for level in np.unique(codes[rows]):
            members = rows[codes[rows] == level]
            if (labels[members] == labels[members[0]]).all():
                labels[members[0]] = -1
    return labels


def held_out_masks(
    data: Data,
    folds: Folds,
    block: PerAxis[int] | None,
    axis: Axes | None,
    seed: int,
    names: Sequence[str],
    strata: list[Array],
) -> list[CellValues]:
    """For each fold, an array that is True in the cells it holds out."""
    d = len(data.shape)
    if isinstance(folds, Iterable):
        if block is not None or axis is not None:
            raise ValueError("give either your own masks as `folds`, or `block` and `axis`")
        masks = [mask if is_lazy(mask) else np.asarray(mask) for mask in folds]
        if not masks or any(mask.dtype != bool or mask.ndim != d for mask in masks):
            raise ValueError(
                f"folds must be a number, or a list of boolean arrays with {d} axes, each True "
                "in the cells that its fold holds out"
            )
        for mask in masks:
            check_shape("a mask in folds", mask.shape, data.shape)
        return masks
    count = integer("folds", folds, 2)
    sizes = [integer("block", b, 1) for b in per_axis("block", block, d, names, 1)]
    for whole in axis_numbers(axis, d, names):
        sizes[whole] = max(data.shape)
    units = math.prod(math.ceil(n / b) for n, b in zip(data.shape, sizes))
    if units < count:
        raise ValueError(
            f"{count} folds need as many cells, blocks or fibres, and there are {units}"
        )
    if strata and sizes == [1] and data.chunks is None:
        labels = _stratified(data.observed, strata, count, seed)
    else:
        labels = fold_labels(data, sizes, count, seed)
    return [labels == fold for fold in range(count)]
