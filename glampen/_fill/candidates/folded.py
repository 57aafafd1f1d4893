"""Another candidate, on an axis that is folded into cycles by phase.

A series becomes an array with a row for each cycle. Each cycle can then have a level and a shape of
its own, and still borrow from the same phase of its neighbours. Rows overlap a little, so that a
hole at the end of one is not cut off from the start of the next.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, Wrapper, learned
from glampen._spectral.lattice import lattice_axis
from glampen._storable import storable

_OVERLAP = 1 / 8  # of a cycle, on either side


class _Fold:
    """The data on their nodes, folded into cycles. The period need not be a whole number."""

    def __init__(self, data: Panel, axis: int, period: float) -> None:
        self._axis, self._length = axis, data.shape[axis]
        overlap = math.ceil(_OVERLAP * period)
        starts = np.round(np.arange(0, self._length - 0.5, period)).astype(int)
        self._nodes = starts[:, None] + np.arange(-overlap, math.ceil(period) + overlap)
        self._cycle = np.searchsorted(starts, np.arange(self._length), "right") - 1
        self._phase = np.arange(self._length) - starts[self._cycle] + overlap
        self.data = self._folded_panel(data)

    def _folded(self, array: Array) -> Array:
        if array.shape[self._axis] < self._length:  # it broadcasts
            return np.expand_dims(array, self._axis)
        return array.take(self._nodes, self._axis, mode="clip")

    def _folded_panel(self, data: Panel) -> Panel:
        axis = self._axis
        # Another stretch begins at another phase, so what was learned of these phases must not
        # pass for its own. Coordinates that differ see to that.
        start = round(data.lattice[axis].nodes[0] / (data.lattice[axis].step or 1.0)) + self._length
        coords = [start + np.arange(length) for length in self._nodes.shape]
        options = [data.axes[axis]._replace(coords=x, domain=None) for x in coords]
        variables = data.variable_axis
        folded = data.map(self._folded).replace(
            axes=(*data.axes[:axis], *options, *data.axes[axis + 1 :]),
            lattice=(
                *data.lattice[:axis],
                *(lattice_axis(x, None, None) for x in coords),
                *data.lattice[axis + 1 :],
            ),
            names=(),
            variable_axis=None if variables is None else variables + (variables > axis),
        )
        is_outside = (self._nodes < 0) | (self._nodes >= self._length)
        later_axes = (1,) * (len(data.shape) - axis - 1)
        return folded.without(is_outside.reshape(is_outside.shape + later_axes))

    def unfolded(self, array: Array) -> Array:
        at = (slice(None),) * self._axis + (self._cycle, self._phase)
        return np.broadcast_to(array, self.data.shape)[at]


def _fold(data: Panel, axis: int, period: float) -> _Fold:
    return data.once((_Fold, axis, period), lambda: _Fold(data.on_nodes, axis, period))


@storable("folded_predictor")
@dataclass(eq=False)
class FoldedPredictor(Wrapper):
    """The inner predictor, applied to the folded array and unfolded again."""

    axis: int
    period: float
    inner: Predictor

    @property
    def label(self) -> str:
        is_folded_again = isinstance(self.inner, FoldedPredictor)
        return self.inner.label + (", twice" if is_folded_again else " by cycle and phase")

    def predict(self, data: Panel) -> Prediction:
        fold = _fold(data, self.axis, self.period)
        return self.inner.predict(fold.data).transformed(0.0, 1.0, fold.unfolded).from_nodes(data)


@dataclass(frozen=True)
class Folded(Candidate):
    """The inner candidate, with one axis folded at a `period`."""

    inner: Candidate
    axis: int
    period: float  # in steps of the lattice

    def learn(self, data: Panel, start: FoldedPredictor | None = None) -> Predictor | None:
        inner = learned(self.inner, _fold(data, self.axis, self.period).data, start and start.inner)
        return inner and FoldedPredictor(self.axis, self.period, inner)
