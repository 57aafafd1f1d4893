"""The even lattice that the spectrum lives on, and the node of each row of the data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._axes.coordinates import Coordinates, Period, as_labels, as_numbers, as_period
from glampen._axes.steps import MOST_STEPS_PER_ROW, whole_steps
from glampen._base import Array
from glampen._designs.basis import Basis, indicator_basis, read_axis
from glampen._designs.interpolating import InterpolatingBasis
from glampen._designs.spacing import is_even, is_graded, spread_points, steps_between
from glampen._runtime import require_memory

_NODES_PER_RANDOM_GAP = 2  # so that moving a row to its node is a small part of a gap


@dataclass(frozen=True, eq=False)
class LatticeAxis:
    basis: Basis  # from values at the nodes to values at any coordinates
    node: Array  # of each row
    length: int
    kind: str  # "ordered", "cyclic" or "categorical"
    step: float | None = None  # in the units of the coordinates; None where nodes are ranks


class _Placement(NamedTuple):
    nodes: Array  # their coordinates
    node: Array  # of each distinct coordinate
    step: float | None


def _has_breaks(x: Array) -> bool:
    return bool(steps_between(x, MOST_STEPS_PER_ROW).max() == MOST_STEPS_PER_ROW)


def _fine_step(gaps: Array) -> float:
    return float(max(np.median(gaps) / _NODES_PER_RANDOM_GAP, gaps.mean() / MOST_STEPS_PER_ROW))


def _on_line(x: Array) -> _Placement:
    """For distinct, ascending coordinates."""
    gaps = np.diff(x)
    if len(x) == 1:
        return _Placement(x, np.zeros(1, int), 1.0)
    if (counts := whole_steps(gaps)) is not None:
        node = np.append(0, np.cumsum(counts))
        return _Placement(np.interp(np.arange(node[-1] + 1), node, x), node, np.ptp(x) / node[-1])
    if is_graded(gaps) and not _has_breaks(x):  # such an axis is fine where the data change fast
        return _Placement(x, np.arange(len(x)), None)
    if not is_even(x):
        steps = round(steps_between(x, MOST_STEPS_PER_ROW).sum())
        nodes = spread_points(x, _NODES_PER_RANDOM_GAP * steps + 1, MOST_STEPS_PER_ROW)
        return _Placement(nodes, np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x), None)
    nodes = np.linspace(x[0], x[-1], round(np.ptp(x) / _fine_step(gaps)) + 1)
    step = nodes[1] - nodes[0]
    return _Placement(nodes, np.round((x - x[0]) / step).astype(int), step)


def _on_cycle(x: Array, period: float) -> _Placement:
    gaps = np.diff(x) if len(x) > 1 else np.array([period])
    counts = whole_steps(gaps)
    step = _fine_step(gaps) if counts is None else gaps.sum() / counts.sum()
    length = min(max(round(period / step), 1), MOST_STEPS_PER_ROW * len(x))
    step = period / length
    node = np.round((x - x[0]) / step).astype(int) % length
    return _Placement(x[0] + step * np.arange(length), node, step)


def _widened(placement: _Placement, low: float, high: float) -> _Placement:
    """With nodes out to the ends of a domain, spaced like the last ones."""
    nodes = placement.nodes
    first_gap, last_gap = np.diff(nodes)[[0, -1]] if len(nodes) > 1 else [high - low] * 2
    before = math.ceil((nodes[0] - low) / first_gap - 1e-9)
    after = math.ceil((high - nodes[-1]) / last_gap - 1e-9)
    require_memory(100.0 * (before + after), "this domain", "make it narrower")
    below = nodes[0] - first_gap * np.arange(before, 0, -1)
    above = nodes[-1] + last_gap * np.arange(1, after + 1)
    return _Placement(
        np.concatenate([below, nodes, above]), placement.node + before, placement.step
    )


def lattice_axis(
    coords: Coordinates, period: Period | None, domain: Coordinates | None
) -> LatticeAxis:
    labels = as_labels(coords)
    if labels.dtype.kind in "US":
        if period is not None or domain is not None:
            raise ValueError("an axis of text is categorical, and takes no period or domain")
        levels, node = np.unique(labels, return_inverse=True)
        return LatticeAxis(indicator_basis(labels), node, len(levels), "categorical")
    x, origin = read_axis(coords)
    distinct, which = np.unique(x, return_inverse=True)
    cycle = None if period is None else as_period(period)
    placement = _on_line(distinct) if cycle is None else _on_cycle(distinct, cycle)
    if domain is not None:
        if cycle is not None:
            raise ValueError("give either domain or period: a cyclic axis covers every coordinate")
        limits = np.sort(as_numbers("domain", domain, origin))
        if len(limits) != 2 or limits[0] == limits[1] or x.min() < limits[0] or x.max() > limits[1]:
            raise ValueError(f"domain must be (low, high) and cover every coordinate; got {domain}")
        placement = _widened(placement, *limits)
    basis = InterpolatingBasis(x, origin, placement.nodes, cycle)
    kind = "ordered" if cycle is None else "cyclic"
    return LatticeAxis(basis, placement.node[which], len(placement.nodes), kind, placement.step)
