"""The even lattice that the spectrum lives on, and the node of each row of the data."""

from __future__ import annotations

import dataclasses
import math
import zlib
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from glampen._axes.coordinates import (
    Coordinates,
    Period,
    as_labels,
    as_period,
    like_axis,
)
from glampen._axes.steps import MOST_STEPS_PER_ROW, in_steps_of, usual_step, whole_steps
from glampen._base import Array
from glampen._designs.basis import Basis, IndicatorBasis, indicator_basis, read_axis, read_domain
from glampen._designs.interpolating import InterpolatingBasis
from glampen._designs.spacing import is_even, is_graded, spread_points, steps_between
from glampen._runtime import require_memory

_ROUNDING = 1e-6  # of a step
_BYTES_PER_NODE = 100.0  # of an axis, for its coordinates and its basis
_NODES_PER_RANDOM_GAP = 2  # so that moving a row to its node is a small part of a gap


@dataclass(frozen=True, eq=False)
class LatticeAxis:
    """The nodes along one axis, and where the rows of the data lie among them."""

    basis: Basis  # from values at the nodes to values at any coordinates
    node: Array  # of each row
    length: int
    kind: str  # "ordered", "cyclic" or "categorical"
    step: float | None = None  # in the units of the coordinates; None where nodes are ranks
    is_exact: bool = True  # whether each row lies on its node, and was not moved there

    @property
    def has_neighbours(self) -> bool:
        """Whether a node has others next to it: the axis is ordered or cyclic, and not one node."""
        return self.kind != "categorical" and self.length > 1

    @property
    def unit(self) -> str:
        """The unit of lengths along it: "days", "steps", or nothing for the user's own numbers."""
        if self.step is None:
            return "steps"
        return "days" if getattr(self.basis, "origin", None) else ""

    @property
    def nodes(self) -> Array:
        """The nodes' coordinates, with dates counted in days; for categories, their numbers."""
        is_placed = isinstance(self.basis, InterpolatingBasis)
        return cast(InterpolatingBasis, self.basis).nodes if is_placed else np.arange(self.length)

    def node_coordinates(self) -> Array:
        """The nodes as the user would write them: numbers, dates or labels."""
        if isinstance(self.basis, IndicatorBasis):
            return self.basis.levels
        return like_axis(self.nodes, getattr(self.basis, "origin", None))

    @property
    def extent(self) -> str:
        """A short text that tells this stretch of an axis, or these levels, from others."""
        if isinstance(self.basis, IndicatorBasis):
            return f"levels {zlib.crc32(repr(self.basis.levels.tolist()).encode())}"
        origin = getattr(self.basis, "origin", None)
        return f"{self.length} from {self.nodes[0]:.10g} to {self.nodes[-1]:.10g} since {origin}"

    def part(self, nodes: slice, rows: Array) -> LatticeAxis:
        """Some consecutive nodes of an ordered axis, and the rows that lie among them."""
        assert isinstance(self.basis, InterpolatingBasis)
        basis = InterpolatingBasis(self.basis.x[rows], self.basis.origin, self.nodes[nodes], None)
        length = nodes.stop - nodes.start
        node = np.clip(self.node[rows] - nodes.start, 0, length - 1)
        return dataclasses.replace(self, basis=basis, node=node, length=length)


class _Placement(NamedTuple):
    """Nodes, and the node of each distinct coordinate."""

    nodes: Array  # their coordinates
    node: Array  # of each distinct coordinate
    step: float | None
    is_exact: bool


def _has_breaks(x: Array) -> bool:
    return bool(steps_between(x, MOST_STEPS_PER_ROW).max() == MOST_STEPS_PER_ROW)


def _fine_step(gaps: Array) -> float:
    return float(max(np.median(gaps) / _NODES_PER_RANDOM_GAP, gaps.mean() / MOST_STEPS_PER_ROW))


def _in_whole_steps(x: Array, counts: Array) -> _Placement:
    node = np.append(0, np.cumsum(counts))
    require_memory(
        _BYTES_PER_NODE * node[-1], "an axis with so many absent rows", "fill its parts in turn"
    )
    return _Placement(np.interp(np.arange(node[-1] + 1), node, x), node, np.ptp(x) / node[-1], True)


def _on_fine_steps(x: Array, step: float) -> _Placement:
    count = max(round(np.ptp(x) / step), 1) + 1
    require_memory(_BYTES_PER_NODE * count, "an axis with such long gaps", "fill its parts in turn")
    nodes = np.linspace(x[0], x[-1], count)
    step = nodes[1] - nodes[0]
    return _Placement(nodes, np.round((x - x[0]) / step).astype(int), step, False)


def _on_line(x: Array, step: float | None) -> _Placement:
    """The nodes for distinct, ascending coordinates.

    An even axis keeps its step, a graded one has a node for each row, and any other gets fine nodes
    to which its rows are moved.
    """
    gaps = np.diff(x)
    if len(x) == 1:
        return _Placement(x, np.zeros(1, int), step or 1.0, True)
    if (counts := whole_steps(gaps) if step is None else in_steps_of(gaps, step)) is not None:
        return _in_whole_steps(x, counts)
    if step is not None:
        return _on_fine_steps(x, step)
    if is_graded(gaps) and not _has_breaks(x):  # such an axis is fine where the data change fast
        return _Placement(x, np.arange(len(x)), None, True)
    if not is_even(x):
        steps = round(steps_between(x, MOST_STEPS_PER_ROW).sum())
        nodes = spread_points(x, _NODES_PER_RANDOM_GAP * steps + 1, MOST_STEPS_PER_ROW)
        return _Placement(nodes, np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x), None, False)
    return _on_fine_steps(x, _fine_step(gaps))


def _nodes_on_cycle(x: Array, period: float) -> int:
    gaps = np.diff(x) if len(x) > 1 else np.array([period])
    step = _fine_step(gaps) if whole_steps(gaps) is None else usual_step(gaps)
    return min(max(round(period / step), 1), MOST_STEPS_PER_ROW * len(x))


def _on_cycle(x: Array, period: float, step: float | None) -> _Placement:
    """Evenly spaced nodes around one period."""
    length = _nodes_on_cycle(x, period) if step is None else round(period / step)
    step = period / length
    places = (x - x[0]) / step
    is_exact = bool(np.allclose(places, np.round(places), rtol=0, atol=_ROUNDING))
    node = np.round(places).astype(int) % length
    return _Placement(x[0] + step * np.arange(length), node, step, is_exact)


def _widened(placement: _Placement, low: float, high: float) -> _Placement:
    """The placement with nodes out to the ends of a domain, spaced like the last ones."""
    nodes = placement.nodes
    first_gap, last_gap = np.diff(nodes)[[0, -1]] if len(nodes) > 1 else [high - low] * 2
    before = math.ceil((nodes[0] - low) / first_gap - 1e-9)
    after = math.ceil((high - nodes[-1]) / last_gap - 1e-9)
    require_memory(_BYTES_PER_NODE * (before + after), "this domain", "make it narrower")
    below = nodes[0] - first_gap * np.arange(before, 0, -1)
    above = nodes[-1] + last_gap * np.arange(1, after + 1)
    nodes = np.concatenate([below, nodes, above])
    return placement._replace(nodes=nodes, node=placement.node + before)


def lattice_axis(
    coords: Coordinates,
    period: Period | None,
    domain: Coordinates | None,
    step: float | None = None,
) -> LatticeAxis:
    """The lattice for these coordinates. By default its `step` is read from them."""
    labels = as_labels(coords)
    if labels.dtype.kind in "US":
        if period is not None or domain is not None:
            raise ValueError("an axis of text is categorical, and takes no period or domain")
        levels, node = np.unique(labels, return_inverse=True)
        return LatticeAxis(indicator_basis(labels), node, len(levels), "categorical")
    x, origin = read_axis(coords)
    distinct, which = np.unique(x, return_inverse=True)
    cycle = None if period is None else as_period(period)
    placement = _on_line(distinct, step) if cycle is None else _on_cycle(distinct, cycle, step)
    if domain is not None:
        if cycle is not None:
            raise ValueError("give either domain or period: a cyclic axis covers every coordinate")
        placement = _widened(placement, *read_domain(domain, x, origin))
    basis = InterpolatingBasis(x, origin, placement.nodes, cycle)
    kind = "ordered" if cycle is None else "cyclic"
    node, length = placement.node[which], len(placement.nodes)
    return LatticeAxis(basis, node, length, kind, placement.step, placement.is_exact)
