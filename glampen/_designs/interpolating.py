"""A basis whose coefficients are its values at some nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from glampen._base import Array, Sparse
from glampen._designs.basis import Basis, extend
from glampen._storable import storable

# On [0, 1], the cubics that carry the value at 0, the value at 1, the slope at 0 and that at 1.
_HERMITE = np.array([[1, 0, -3, 2], [0, 0, 3, -2], [0, 1, -2, 1], [0, 0, -1, 1]], float).T
_ROUNDING = 1e-13


@storable("interpolating")
@dataclass(eq=False, repr=False)
class InterpolatingBasis(Basis):
    """Cubic Hermite interpolation between nodes.

    The slope at a node is that of the parabola through it and its neighbours. So a point between
    nodes needs four coefficients, and a point on a node needs one.
    """

    x: Array
    origin: str | None
    nodes: Array  # ascending
    period: float | None
    extrapolate: str = "constant"

    @property
    def _cyclic(self) -> bool:
        return self.period is not None

    def _overlap(self) -> Sparse:
        count, reach = len(self.nodes), np.arange(-3, 4)
        columns = np.arange(count)[:, None] + reach
        columns = columns % count if self._cyclic else np.clip(columns, 0, count - 1)
        rows = np.repeat(np.arange(count), len(reach))
        return sparse.csr_array((np.ones(columns.size), (rows, columns.ravel())))

    def _evaluate(self, x: Array, derivative: int) -> Sparse:
        count = len(self.nodes)
        if count == 1:
            return sparse.csr_array(np.full((len(x), 1), float(derivative == 0)))
        if self.period is None:
            ends = self.nodes[[0, -1]]
            matrix = extend(
                lambda inside, order: _hermite(inside, self.nodes, order),
                x,
                derivative,
                ends,
                self.extrapolate,
            )
        else:
            turns, node = np.divmod(np.arange(-1, count + 2), count)
            folded = self.nodes[0] + (x - self.nodes[0]) % self.period
            unrolled = _hermite(folded, self.nodes[node] + turns * self.period, derivative)
            matrix = unrolled @ sparse.eye_array(count, format="csr")[node]
        result = sparse.csr_array(matrix)
        if derivative == 0:  # a coordinate on a node, but for rounding, needs only that node
            result.data[np.abs(result.data) < _ROUNDING] = 0
        result.eliminate_zeros()
        return result


def _slopes(nodes: Array) -> Sparse:
    """The matrix from values at the nodes to slopes there, one-sided at the ends."""
    count = len(nodes)
    gaps = np.diff(nodes)
    secants = sparse.diags_array([-1 / gaps, 1 / gaps], offsets=[0, 1], shape=(count - 1, count))
    of_next = np.append(1.0, gaps[:-1] / (gaps[:-1] + gaps[1:]))
    of_previous = np.append(1 - of_next[1:], 1.0)
    mix = sparse.diags_array([of_previous, of_next], offsets=[-1, 0], shape=(count, count - 1))
    return sparse.csr_array(mix @ secants)


def _hermite(x: Array, nodes: Array, derivative: int) -> Sparse:
    """The matrix from values at the nodes to a derivative of their interpolant at x."""
    left = np.clip(np.searchsorted(nodes, x, "right") - 1, 0, len(nodes) - 2)
    gap = nodes[left + 1] - nodes[left]
    cubics = polynomial.polyder(_HERMITE, derivative)
    weights = polynomial.polyval((x - nodes[left]) / gap, cubics) / gap**derivative

    def on_both_ends(pair: Array) -> Sparse:
        columns = np.column_stack([left, left + 1]).ravel()
        starts = 2 * np.arange(len(x) + 1)
        return sparse.csr_array((pair.T.ravel(), columns, starts), shape=(len(x), len(nodes)))

    return on_both_ends(weights[:2]) + on_both_ends(weights[2:] * gap) @ _slopes(nodes)
