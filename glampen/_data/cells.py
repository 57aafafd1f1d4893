"""A block of cells: checking it, marking what is missing, and summing it up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, Slices, reals, warn
from glampen._families.family import Family, disallowed
from glampen._families.unit_loss import unit_loss
from glampen._phrases import quantity


class Cells(NamedTuple):
    """A block of checked cells. A missing one has weight zero, and harmless `y` and `offset`."""

    y: Array
    weights: Array | None  # None if all are one
    offset: Array | None
    origin: tuple[int, ...]  # the block's first index in the whole array

    @property
    def slices(self) -> Slices:
        return tuple(slice(start, start + n) for start, n in zip(self.origin, self.y.shape))

    @property
    def observed(self) -> Array:
        return np.ones(self.y.shape, bool) if self.weights is None else self.weights > 0

    def total(self, values: Array | float) -> Array:
        """The weighted sum of an array of cells, or of each in a stack of them."""
        values = np.asarray(values)
        if values.ndim == 0:
            return values * (self.y.size if self.weights is None else self.weights.sum())
        values = values.reshape(*values.shape[: values.ndim - self.y.ndim], -1)
        return values.sum(axis=-1) if self.weights is None else values @ self.weights.ravel()

    def scaled(self, by: Array) -> Cells:
        """The same cells with their weights multiplied."""
        weights = by * (1.0 if self.weights is None else self.weights)
        return self._replace(weights=np.ascontiguousarray(np.broadcast_to(weights, self.y.shape)))


class Faults(dict[str, tuple[int, tuple[int, ...]]]):
    """For each kind of bad cell: how many there are, and the index of the first."""

    def note(self, kind: str, bad: Array, origin: tuple[int, ...]) -> None:
        """Record the cells marked `bad`, in a block that begins at `origin`."""
        if count := np.count_nonzero(bad):
            first = np.unravel_index(bad.argmax(), bad.shape)
            self[kind] = (int(count), tuple(int(a + b) for a, b in zip(origin, first)))

    def __add__(self, other: Faults) -> Faults:
        merged = Faults({**self, **other})
        for kind in self.keys() & other.keys():
            merged[kind] = (self[kind][0] + other[kind][0], min(self[kind][1], other[kind][1]))
        return merged

    def report(self) -> None:
        """Raise an error for the first kind of fault, or warn if it only leaves cells out."""
        for kind in sorted(self, key=lambda kind: (kind == _LEFT_OUT, kind)):
            count, first = self[kind]
            where = f"{quantity(str(count), 'cells')}, the first at index {first}"
            if kind != _LEFT_OUT:
                raise ValueError(f"{kind} ({where})")
            warn(f"{kind}: {where}")


NOTHING_OBSERVED = "no cell is observed: each is NaN or has zero weight or exposure"
_LEFT_OUT = "cells with a positive y but zero exposure were left out"
FILL = 0.5  # a response that every built-in family allows


class RawCells(NamedTuple):
    """The arrays as the user gave them, or a chunk of each."""

    y: ArrayLike
    weights: ArrayLike | None
    offset: ArrayLike | None
    exposure: ArrayLike | None


class Cleaned(NamedTuple):
    """A block of cells with the missing ones marked, and what is wrong with the rest."""

    cells: Cells
    faults: Faults


def clean(raw: RawCells, family: Family, origin: tuple[int, ...]) -> Cleaned:
    """Copy the input into the one form that the rest expects. Nothing given is written to."""
    faults = Faults()
    y = np.array(reals("y", raw.y), order="C")
    missing = np.isnan(y)

    def spread(name: str, values: ArrayLike) -> Array:
        return np.broadcast_to(reals(name, values), y.shape)

    def check(kind: str, bad: Array) -> None:
        faults.note(kind, bad & ~missing, origin)

    weights = offset = exposure = None
    if raw.weights is not None:
        masked = np.ma.is_masked(raw.weights)
        weights = spread("weights", np.ma.filled(raw.weights, 0) if masked else raw.weights)
        # A cell that a table lacks has neither a value nor a weight.
        good = (np.isfinite(weights) & (weights >= 0)) | (missing & np.isnan(weights))
        faults.note("weights has negative, NaN or infinite values", ~good, origin)
        missing |= ~good | (weights == 0)
    if raw.exposure is not None:
        exposure = spread("exposure", raw.exposure)
        check(_LEFT_OUT, (exposure == 0) & (y > 0))
        missing |= exposure == 0
        good = np.isfinite(exposure) & (exposure > 0)
        check("exposure has negative, NaN or infinite values where y is observed", ~good)
        exposure = np.log(np.where(good, exposure, 1.0))
    if raw.offset is not None:
        offset = spread("offset", raw.offset)
        good = np.isfinite(offset)
        check(
            "offset is not finite where y is observed; for the log of a zero pass `exposure`", ~good
        )
        offset = np.where(good, offset, 0.0)
    if exposure is not None:
        offset = exposure if offset is None else offset + exposure
    infinite = np.isinf(y)
    check("y has infinite values; mark missing cells with NaN", infinite)
    check(f"y has {disallowed(family)}", ~(family.allows(y) | infinite))

    if missing.any() or weights is not None:
        weights = np.ascontiguousarray(np.where(missing, 0.0, 1.0 if weights is None else weights))
        y[missing] = FILL if family.allows(np.array(FILL)) else y.flat[missing.argmin()]
    if offset is not None:
        offset = np.ascontiguousarray(np.where(missing, 0.0, offset))
    return Cleaned(Cells(y, weights, offset, origin), faults)


class Summary(NamedTuple):
    """Counts and weighted sums over the observed cells. Those of several blocks add up."""

    observed: int  # the number of such cells
    weight: float
    response: float  # this and what follows are weighted sums
    offset: float
    exposure: float  # of exp(offset)
    constant: float  # of the part of the loss that is free of eta
    not_unit: int  # observed cells whose weight is not one
    not_binary: int  # observed cells where y is neither 0 nor 1


def summarize(cells: Cells, family: Family) -> Summary:
    y, weights, offset, _ = cells
    observed: bool | Array = True if weights is None else weights > 0
    with np.errstate(all="ignore"):
        return Summary(
            y.size if weights is None else int(np.count_nonzero(observed)),
            float(cells.total(1.0)),
            float(cells.total(y)),
            float(cells.total(0.0 if offset is None else offset)),
            float(cells.total(1.0 if offset is None else np.exp(offset))),
            float(cells.total(unit_loss(family).constant(y))),
            0 if weights is None else int(np.count_nonzero(observed & (weights != 1))),
            int(np.count_nonzero(observed & (y != 0) & (y != 1))) if family.fixed_dispersion else 1,
        )
