"""From what the user asked for to a basis, orders and lambdas. The data are sorted once, here."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._axes.coordinates import as_labels
from glampen._base import Array, CellValues, PerAxis, integer, number, per_axis
from glampen._data.data import Data
from glampen._data.folds import Folds, held_out_masks
from glampen._data.observations import Observations
from glampen._families.unit_loss import unit_loss
from glampen._psplines.axes import Axis, AxisOptions, spline_axes
from glampen._psplines.blocks import cross_validated
from glampen._psplines.constraints import Constraints, check_monotone
from glampen._psplines.quantile import tune_quantile, without_wild_values
from glampen._psplines.reml import Estimate
from glampen._psplines.robust import robustly
from glampen._psplines.sizes import Budget, shrunk
from glampen._psplines.tuning import Search, at_lambdas, tune
from glampen._runtime import Tick

_BLOCKS_PER_AXIS = 10


class Blocks(NamedTuple):
    """The folds of select="cv"."""

    folds: Folds
    block: PerAxis[int] | None


class SplineRequest(NamedTuple):
    """What the user asked of a P-spline smooth."""

    options: Sequence[AxisOptions]
    order: PerAxis[int] | None = None
    lam: PerAxis[float] | None = None
    constraints: Constraints = Constraints((), None)
    robust: bool = False
    quantile: float | None = None
    stiffen: bool = True
    blocks: Blocks | None = None  # for select="cv"
    is_rival: bool = False  # of the spectrum, which sees to fine detail
    seed: int = 0


class Sorting:
    """The permutations that sort every axis, so that no choice depends on the order of storage."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._orders = {}
        for axis in axes:
            order = np.argsort(as_labels(axis.coords), kind="stable")
            if axis.kind != "separate" and (np.diff(order) < 0).any():
                self._orders[axis.number] = order

    def axis(self, axis: Axis) -> Axis:
        if axis.number not in self._orders:
            return axis
        return dataclasses.replace(axis, coords=as_labels(axis.coords)[self._orders[axis.number]])

    def data(self, data: Data) -> Data:
        for axis, order in self._orders.items():
            data = data.reordered(axis, order)
        return data

    def cells(self, values: CellValues, undo: bool = False) -> CellValues:
        for axis, order in self._orders.items():
            if values.shape[axis] > 1:
                values = values[(slice(None),) * axis + (np.argsort(order) if undo else order,)]
        return values


class Choice(NamedTuple):
    """What the search chose."""

    estimate: Estimate  # on the sorted data; for a quantile, that of its working problem
    lambdas: Array
    data: Data  # sorted, and with the discounts in its weights
    given_axes: list[Axis]  # as chosen, with the coordinates in the user's order
    search: Search
    discounts: Array | None  # in the user's order


def _first_axes(
    given: Observations, request: SplineRequest, lambdas: Array, budget: Budget
) -> list[Axis]:
    """The axes with their orders, and the range of their sizes."""
    options = request.options
    if not np.isnan(lambdas).all():  # a lambda means something only on a known basis
        standard = shrunk(spline_axes(options, standard=True), budget.allows_standard)
        axes = [axis.fixed() for axis in standard]
    else:
        axes = spline_axes(options)
        if request.blocks is not None or request.is_rival:  # neither is there for fine detail
            limits = shrunk(spline_axes(options, standard=True), budget.allows_standard)
            sizes = (
                axis.resized(limit.size) if limit.degree == axis.degree else axis
                for axis, limit in zip(axes, limits)
            )
            axes = [
                dataclasses.replace(axis, most=axis.size, may_be_cellwise=False) for axis in sizes
            ]
    for axis, monotone in zip(axes, request.constraints.monotone):
        if monotone is not None:
            check_monotone(monotone, axis)
    orders = per_axis("order", request.order, len(axes), given.names)
    return [
        axis if order is None else dataclasses.replace(axis, order=integer("order", order, 1))
        for axis, order in zip(request.constraints.held_beyond(axes), orders)
    ]


def fold_masks(
    data: Data, blocks: Blocks, seed: int, names: Sequence[str], sorting: Sorting
) -> list[CellValues]:
    """The cells that each fold holds out of the sorted data."""
    masks = held_out_masks(data, blocks.folds, blocks.block, None, seed, names, [])
    return masks if isinstance(blocks.folds, numbers.Integral) else list(map(sorting.cells, masks))


def _with_usual_block(blocks: Blocks, axes: Sequence[Axis], shape: Sequence[int]) -> Blocks:
    if blocks.block is not None or not isinstance(blocks.folds, numbers.Integral):
        return blocks
    pairs = zip(axes, shape)
    sizes = [1 if axis.kind == "separate" else math.ceil(n / _BLOCKS_PER_AXIS) for axis, n in pairs]
    return blocks._replace(block=sizes)


def choose_splines(given: Observations, request: SplineRequest, tick: Tick) -> Choice:
    """Choose all that the request leaves open: plainly, robustly, or for a quantile."""
    d = len(given.shape)
    lams = per_axis("lam", request.lam, d, given.names)
    lambdas = np.array([np.nan if lam is None else number("lam", lam) for lam in lams])
    is_factored = request.quantile is not None or not request.constraints.is_free
    budget = Budget(given.lazy, unit_loss(given.family).is_quadratic, is_factored)
    axes = _first_axes(given, request, lambdas, budget)
    if not np.isnan(lambdas).all():
        lambdas[[axis.kind == "separate" for axis in axes]] = 0
    # A forecast into a domain needs the trend, which first differences would drop.
    open_orders = [
        order is None and lam is None and axis.is_spline and axis.domain is None and axis.most > 2
        for axis, order, lam in zip(axes, per_axis("order", request.order, d, given.names), lams)
    ]
    search = Search(lambdas, open_orders, request.stiffen, budget, request.seed, tick)
    sorting = Sorting(axes)
    data, sorted_axes = sorting.data(given.data), list(map(sorting.axis, axes))
    masks = None
    if request.blocks is not None:
        blocks = _with_usual_block(request.blocks, axes, data.shape)
        masks = fold_masks(data, blocks, request.seed, given.names, sorting)

    def choose(data: Data) -> Estimate:
        if masks is None:
            return tune(search, data, sorted_axes)
        return cross_validated(search, data, sorted_axes, masks)

    discounts = None
    if request.robust:
        estimate, weights = robustly(search, data, choose)
        data, discounts = data.scaled(weights), sorting.cells(weights, undo=True)
        moved = dataclasses.replace(estimate, smoother=estimate.smoother.with_data(data))
        estimate = dataclasses.replace(at_lambdas(search, moved), at_edge=estimate.at_edge)
        chosen = estimate.lambdas
    elif request.quantile is not None and np.isnan(lambdas).any():
        if not np.isnan(lambdas).all():
            raise ValueError("with `quantile`, give `lam` for every axis or for none")
        estimate, chosen = tune_quantile(data, request.quantile, choose)
    else:
        estimate = choose(data if request.quantile is None else without_wild_values(data))
        chosen = estimate.lambdas
    pairs = zip(estimate.smoother.axes, axes)
    given_axes = [
        new if new.coords is old.coords else dataclasses.replace(new, coords=old.coords)
        for new, old in pairs
    ]
    return Choice(
        estimate, np.where(np.isnan(lambdas), chosen, lambdas), data, given_axes, search, discounts
    )
