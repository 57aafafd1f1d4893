"""Channels in their own units, and standardized as the candidates see them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glampen._base import Array, CellValues
from glampen._fill.panel import Panel, take
from glampen._fill.protocol import Prediction
from glampen._fill.scales import Scales, estimate_scales
from glampen._storable import storable


@storable("channels")
@dataclass(eq=False)
class Channels:
    """The levels of the axis of variables, each with its own centre and scale.

    Only the `modelled` ones reach the candidates. A constant one is filled with its value,
    and one without any value stays empty.
    """

    scales: Scales
    modelled: Array  # their numbers

    @classmethod
    def learn(cls, data: Panel, sample: Panel | None = None, keep_all: bool = False) -> Channels:
        assert data.variable_axis is not None
        scales = estimate_scales(data, data.variable_axis, sample)
        varies = scales.deviations > 0
        return cls(scales, np.flatnonzero(varies | keep_all | (not varies.any())))

    @property
    def is_empty(self) -> Array:
        return np.isnan(self.scales.centres)

    def encode(self, data: Panel) -> Panel:
        axis = self.scales.axis
        return self.scales.standardize(data).rows(axis, self.modelled).with_variables(axis)

    def among_all(self, values: CellValues) -> CellValues:
        """The values of the modelled channels, spread to all channels.

        A channel that is not modelled gets a neighbour's values. Its deviation is zero or NaN, so
        they vanish in decoding.
        """
        axis, count = self.scales.axis, len(self.scales.centres)
        if values.shape[axis] != len(self.modelled):  # it broadcasts
            return values
        nearest = np.searchsorted(self.modelled, np.arange(count))
        return take(values, axis, np.minimum(nearest, len(self.modelled) - 1))

    def decode(self, prediction: Prediction, data: Panel) -> Prediction:
        """A prediction for the encoding of `data`, in their own units."""
        axis = self.scales.axis
        centres, deviations = self.scales.centres, self.scales.deviations
        decoded = prediction.transformed(
            data.along(axis, centres), data.along(axis, deviations), self.among_all
        )
        if (discounted := decoded.report.discounted) is None:
            return decoded
        is_modelled = data.along(axis, np.isin(np.arange(len(centres)), self.modelled))
        report = decoded.report._replace(discounted=self.among_all(discounted) & is_modelled)
        return decoded._replace(report=report)
