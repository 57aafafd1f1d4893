"""The compiled pass over the cells, tied to a design and to data in memory."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glampen._base import Array, cached_property
from glampen._data.cells import Cells
from glampen._designs.envelope import Envelope
from glampen._families.cell_pass import CellArrays, CellPass, PassSums
from glampen._families.vector_losses import PoissonCells, VectorLoss
from glampen._tensor.kronecker import flat


class _Sufficient(NamedTuple):
    """The weighted sums of y times each part of eta."""

    columns: Array  # in the envelope
    intercept: float
    offset: float


class CompiledPass:
    """A `CellPass` for the envelope of a design, on these cells."""

    def __init__(self, cells: Cells, envelope: Envelope) -> None:
        self._cells = cells
        self._envelope = envelope
        self._run = CellPass(envelope.x)

    @cached_property
    def _sufficient(self) -> _Sufficient:
        cells = self._cells
        weighted = cells.y if cells.weights is None else cells.weights * cells.y
        offset = 0.0 if cells.offset is None else float((weighted * cells.offset).sum())
        columns = self._envelope.x.adjoint(weighted).ravel()
        return _Sufficient(columns, float(weighted.sum()), offset)

    def _less_y_eta(self, sums: PassSums, coef: Array, intercept: float, scale: float) -> PassSums:
        """The sums with the Poisson loss's term -y eta added, which needs no pass."""
        known = self._sufficient
        term = scale * (float(known.columns @ coef) + known.intercept * intercept + known.offset)
        gradient = sums.gradient - scale * known.columns
        return PassSums(sums.value - term, gradient, sums.score - scale * known.intercept, term)

    def sums(
        self, loss: VectorLoss, coef: Array, intercept: float, scale: float, curvature: Array | None
    ) -> PassSums | None:
        """The loss and its gradient, or None if they are not finite.

        It writes the working weights into `curvature`, if that is given.
        """
        cells, embedded = self._cells, self._envelope.embed(coef)
        arrays = (cells.y, cells.weights, cells.offset, curvature)
        flats = CellArrays(*(np.zeros(0) if array is None else flat(array) for array in arrays))
        with np.errstate(all="ignore"):
            sums = self._run(loss, flats, embedded, intercept, scale)
            if isinstance(loss, PoissonCells):
                sums = self._less_y_eta(sums, embedded, intercept, scale)
            if not math.isfinite(sums.value + sums.gradient.sum()):
                return None
        return sums._replace(gradient=self._envelope.pull_back(sums.gradient))
