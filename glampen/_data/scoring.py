"""The loss of a prediction in cells that were hidden from the fit."""

from __future__ import annotations

import math

import numpy as np

from glampen._base import Array, cached_property
from glampen._data.cells import Cells
from glampen._families.unit_loss import CellFunction, UnitLoss

_MOST_LOSS = 1e100  # stands for one that overflowed; its square is still finite


class Scorer:
    """The hidden cells of one block, as vectors, and the weighted loss of a prediction in each.

    `cells` has weight zero in all but the hidden cells.
    """

    def __init__(self, cells: Cells, unit: UnitLoss) -> None:
        self._unit = unit
        self._places = np.flatnonzero(cells.observed)
        self.y = self.pick(cells.y)
        self.weights = np.ones(len(self.y)) if cells.weights is None else self.pick(cells.weights)

    def pick(self, values: Array) -> Array:
        """From a value for each cell of the block, those of the hidden cells."""
        return values.ravel()[self._places]

    def losses(self, loss: CellFunction, eta: Array) -> Array:
        """The weight times ``loss(y, eta)``, where `eta` is for the hidden cells."""
        with np.errstate(all="ignore"):
            return np.fmin(self.weights * loss(self.y, eta), _MOST_LOSS)

    def deviances(self, eta: Array, unit: UnitLoss | None = None) -> Array:
        """The weighted unit deviances of the hidden cells.

        A fit that has estimated a parameter of the family passes its own `unit`. Its deviances are
        then put on the same scale of log-likelihood as the others.
        """
        fitted = unit or self._unit

        def deviance(y: Array, eta: Array) -> Array:
            result = 2 * (fitted.derivatives(y, eta).loss + self._constant)
            if fitted.family is not self._unit.family:
                result += fitted.saturated(y) - self._saturated
            return result

        return self.losses(deviance, eta)

    @cached_property
    def _constant(self) -> Array | float:
        return self._unit.constant(self.y)

    @cached_property
    def _saturated(self) -> Array | float:
        return self._unit.saturated(self.y)


def is_clear_gain(gain: float, squares: float, count: int, margin: float) -> bool:
    """A paired comparison of losses: whether the gain exceeds its standard error and a margin.

    There are `count` differences of losses. `gain` is their sum, and `squares` their sum of
    squares.
    """
    standard_error = math.sqrt(max(squares - gain**2 / count, 0))
    return bool(gain > max(standard_error, margin))
