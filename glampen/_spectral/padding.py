"""The lattice with a margin around it: the nodes on which the spectrum's waves are laid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from glampen._base import Array
from glampen._spectral.lattice import LatticeAxis
from glampen._tensor.selection import Selection
from glampen._tensor.transforms import AxisTransform, Cosines, Fourier, Transform, fast_length

# Cosines force a flat edge, so a long axis gets a margin of missing cells. On a short axis a
# margin gains nothing, and slows the solver.
_MARGIN = 0.06
_MARGIN_LEAST_LENGTH = 100
_MARGIN_MOST = 500
_MOST_WIDENING, _WIDENED_NODES = 4, 100_000


def _with_margin(axis: LatticeAxis) -> int:
    if axis.kind != "ordered" or axis.length < _MARGIN_LEAST_LENGTH:
        return axis.length
    return fast_length(axis.length + 2 * min(round(_MARGIN * axis.length), _MARGIN_MOST))


def waves(kind: str, length: int) -> AxisTransform:
    """The transform for an axis of this kind.

    For categories, the cosines are just a mean and some contrasts.
    """
    return Fourier(length) if kind == "cyclic" else Cosines(length)


def wave_frequencies(kind: str, length: int) -> Array:
    """In radians for each step; zero where the axis has no order."""
    return np.zeros(length) if kind == "categorical" else waves(kind, length).frequencies


class PaddedLattice:
    """A lattice and its margins. `inside` is where the lattice's own nodes lie."""

    def __init__(self, axes: Sequence[LatticeAxis], learned_shape: Sequence[int] = ()) -> None:
        """A piece of the lattice of `learned_shape` gets wider margins, while that is cheap.

        With few waves across it, a cycle would be blurred and bent by the flat edges.
        """
        self.axes = list(axes)
        shape = list(map(_with_margin, axes))
        for number, learned in enumerate(learned_shape):
            room = int(shape[number] * min(_MOST_WIDENING, _WIDENED_NODES / math.prod(shape)))
            if axes[number].kind == "ordered" and shape[number] < min(learned, room):
                shape[number] = min(learned, fast_length(room))
        self.shape = tuple(shape)
        starts = [(padded - axis.length + 1) // 2 for padded, axis in zip(self.shape, axes)]
        self.inside = tuple(slice(start, start + axis.length) for start, axis in zip(starts, axes))

    def transform(self, bases: Sequence[Array | None]) -> Transform:
        """Waves along each axis, or the rows of the basis that was learned for it."""
        return Transform(
            [
                waves(axis.kind, length) if basis is None else AxisTransform(basis)
                for axis, length, basis in zip(self.axes, self.shape, bases)
            ]
        )

    def selection(self) -> Selection:
        """The map from the padded nodes to the cells."""
        nodes = [axis.node + inside.start for axis, inside in zip(self.axes, self.inside)]
        return Selection(nodes, self.shape)
