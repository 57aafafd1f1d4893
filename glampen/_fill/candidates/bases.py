"""Another candidate, with a basis learned for some short axes in place of their cosines.

The basis is the principal components of the levels, so the model is one of low rank. That suits
bands, stations or days whose neighbours are not the most alike.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction, Predictor, Wrapper, learned
from glampen._storable import storable


def _unordered(data: Panel, axes: tuple[int, ...]) -> Panel:
    """The data, with these axes taken for categories."""
    lattice = tuple(
        dataclasses.replace(axis, kind="categorical") if number in axes else axis
        for number, axis in enumerate(data.lattice)
    )
    return data.once((_unordered, axes), lambda: data.replace(lattice=lattice))


@storable("bases_predictor")
@dataclass(eq=False)
class BasesPredictor(Wrapper):
    """The inner predictor, with the levels of these `axes` treated as unordered."""

    axes: list[int]
    inner: Predictor

    @property
    def label(self) -> str:
        return f"{self.inner.label} in learned bases"

    def predict(self, data: Panel) -> Prediction:
        return self.inner.predict(_unordered(data, tuple(self.axes)))


@dataclass(frozen=True)
class LearnedBases(Candidate):
    """The inner candidate, with a learned basis along these `axes`."""

    inner: Candidate
    axes: tuple[int, ...]

    def learn(self, data: Panel, start: BasesPredictor | None = None) -> Predictor | None:
        inner = learned(self.inner, _unordered(data, self.axes), start and start.inner)
        return inner and BasesPredictor(list(self.axes), inner)
