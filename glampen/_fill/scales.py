"""A centre and a scale for each level of one axis, so that their units do not meet.

For Gaussian data a level is standardized: z = (y - offset - centre) / deviation. Under the log link
its centre joins the offset. Other links have no units to remove.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array, CellValues, is_lazy, optional
from glampen._families.links import Log
from glampen._fill.panel import Panel
from glampen._storable import storable

_SHORT_RECORD = 0.9  # of a neighbour's number of values
_LEAST_SHARED_CELLS = 5
_LEAST_VARIANCE_RATIO = 0.25  # of a record's own; a neighbour may not explain all of it away
_HALF_A_COUNT = 0.5  # stands for a total of zero, whose logarithm is not finite


@storable("scales")
@dataclass(eq=False)
class Scales:
    """The centre and the deviation of each level along one axis."""

    axis: int
    centres: Array  # on the scale of the link; NaN for a level without a value
    deviations: Array  # zero for a constant level

    def standardize(self, data: Panel) -> Panel:
        centres = data.along(self.axis, self.centres)
        return standardized(data, centres, data.along(self.axis, self.deviations))


def standardized(data: Panel, centres: Array, deviations: Array) -> Panel:
    """The data without these centres and deviations, which broadcast against the cells."""
    offset = 0.0 if data.offset is None else data.offset
    if data.is_gaussian:
        z = (data.y - offset - centres) / np.where(deviations > 0, deviations, 1.0)
        return data.replace(y=z, offset=None)
    centres = np.nan_to_num(centres)
    return data.replace(offset=offset + centres) if centres.any() else data


def computed(*arrays: CellValues) -> tuple[Array, ...]:
    """Small results of Dask arrays, in one pass."""
    return optional("dask", "dask").compute(*arrays) if any(map(is_lazy, arrays)) else arrays


def other_axes(data: Panel, axis: int | None) -> tuple[int, ...]:
    return tuple(number for number in range(len(data.shape)) if number != axis)


def _usable(data: Panel) -> CellValues:
    """The observed cells. Lazy data are not yet checked, and still hold values at weight zero."""
    usable = np.isfinite(data.y)
    for factor in (data.weights, data.exposure):
        if factor is not None:
            usable = usable & (factor > 0)
    return usable


def _ratio(sums: Array, totals: Array) -> Array:
    return np.divide(sums, totals, out=np.full(len(sums), np.nan), where=totals > 0)


def _moments(data: Panel, axis: int) -> Scales:
    """The mean and the standard deviation of each level."""
    others, usable = other_axes(data, axis), _usable(data)
    y = data.y if data.offset is None else data.y - data.offset
    counts, sums, least, greatest = computed(
        usable.sum(others),
        np.where(usable, y, 0).sum(others),
        np.where(usable, y, np.inf).min(others),
        np.where(usable, y, -np.inf).max(others),
    )
    means = np.where(least == greatest, least, _ratio(sums, counts))
    (squares,) = computed(np.square(np.where(usable, y - data.along(axis, means), 0)).sum(others))
    return Scales(axis, means, np.sqrt(_ratio(squares, counts)))


def _link_levels(data: Panel, axis: int) -> Scales:
    """The log of each level's mean rate under the log link, and zero under any other."""
    others, usable = other_axes(data, axis), _usable(data)
    weights = np.where(usable, 1.0 if data.weights is None else data.weights, 0)
    expected = weights
    if isinstance(data.family.link, Log):
        expected = weights * (1.0 if data.exposure is None else np.where(usable, data.exposure, 0))
        if data.offset is not None:
            expected = expected * np.exp(np.where(usable, data.offset, 0))
    sums, totals = computed(
        (weights * np.where(usable, data.y, 0)).sum(others), expected.sum(others)
    )
    ones = _ratio(totals, totals)  # NaN for a level without a value
    if not isinstance(data.family.link, Log):
        return Scales(axis, 0 * ones, ones)
    return Scales(axis, np.log(_ratio(np.where(sums > 0, sums, _HALF_A_COUNT), totals)), ones)


def _lag_one(values: Array) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / max(centred @ centred, TINY))


class _Correction(NamedTuple):
    """From a record's own mean and deviation to those of the whole period, in its deviations."""

    shift: float = 0.0
    factor: float = 1.0


def _extended(short: Array, long: Array, searched: int) -> _Correction:
    """Record extension by regression (Matalas and Jacobs), from the cells that two levels share.

    `long` has mean 0 and variance 1 over the whole period. The slope is shrunk by its t statistic,
    at the effective sample size, since slow series correlate by chance, and the more often the
    more neighbours were `searched`.
    """
    slope = float(np.cov(short, long)[0, 1] / np.var(long, ddof=1))
    residuals = short - slope * long
    persistence = max(_lag_one(residuals) * _lag_one(long), 0.0)
    effective_count = (len(short) - 2) * (1 - persistence) / (1 + persistence)
    t_squared = effective_count * slope**2 * np.var(long) / max(np.var(residuals), TINY)
    slope *= max(1 - (2 + 2 * math.log(searched)) / max(t_squared, TINY), 0.0)
    variance = 1 + slope**2 * (1 - np.var(long))
    return _Correction(-slope * long.mean(), math.sqrt(max(variance, _LEAST_VARIANCE_RATIO)))


def _squared_correlations(records: Array, seen: Array) -> tuple[Array, Array]:
    """For each two rows: their squared correlation, and the number of cells that they share."""
    zeroed, ones = np.where(seen, records, 0), seen.astype(float)
    shared = ones @ ones.T
    means = zeroed @ ones.T / np.maximum(shared, 1)
    squares = zeroed**2 @ ones.T - shared * means**2
    products = zeroed @ zeroed.T - shared * means * means.T
    varies = squares > 1e-9 * shared
    is_defined = varies & varies.T & (shared >= _LEAST_SHARED_CELLS)
    return is_defined * products**2 / np.where(is_defined, squares * squares.T, 1), shared


def _with_short_records_extended(scales: Scales, sample: Panel) -> Scales:
    """The scales, with those of short records corrected by longer neighbours.

    So a level that was seen only in summer takes its mean from one that was seen all year.
    """
    standardized = np.moveaxis(scales.standardize(sample).y, scales.axis, 0)
    records = standardized.reshape(len(standardized), -1).copy()
    seen = ~np.isnan(records)
    counts = seen.sum(axis=1)
    is_longer = _SHORT_RECORD * counts > counts[:, None]  # the column's record than the row's
    if not is_longer.any():
        return scales
    squared_correlations, shared = _squared_correlations(records, seen)
    merits = is_longer * squared_correlations * (counts - shared)
    centres, deviations = scales.centres.copy(), scales.deviations.copy()
    for level in np.argsort(-counts, kind="stable"):  # so that each neighbour has had its turn
        if merits[level, neighbour := merits[level].argmax()] > 0:
            both = seen[level] & seen[neighbour]
            searched = np.count_nonzero(merits[level])
            shift, factor = _extended(records[level, both], records[neighbour, both], int(searched))
            records[level] = (records[level] - shift) / factor
            centres[level] += shift * deviations[level]
            deviations[level] *= factor
    return Scales(scales.axis, centres, deviations)


def estimate_scales(data: Panel, axis: int, sample: Panel | None = None) -> Scales:
    """The scales of the levels along an axis. Large or lazy data come with a `sample` in memory."""
    if not data.is_gaussian:
        return _link_levels(data, axis)
    return _with_short_records_extended(_moments(data, axis), sample or data)
