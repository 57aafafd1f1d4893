"""Prediction intervals, posterior samples and residuals, in memory or by chunk."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, CellResult, CellValues, check_shape, is_lazy, optional, reals
from glampen._containers.containers import container_of
from glampen._containers.lazy import lazy_cells
from glampen._families.family import Family
from glampen._inference.predictive import Predictive

RESIDUALS = ("pearson", "deviance", "response")


def _cellwise(
    function: Callable[..., Array], first: CellResult, others: Sequence[ArrayLike]
) -> CellResult:
    """`function` of some arrays of cells, in the form of the first."""
    container = container_of(first)
    arrays = [container.values, *others]
    if is_lazy(container.values):
        chunks = container.values.chunks
        return container.like(
            lazy_cells(lambda _, *chunks: function(*chunks), chunks, float, arrays)
        )
    return container.like(
        function(*(array.compute() if is_lazy(array) else array for array in arrays))
    )


def _new_weights(weights: ArrayLike | None, eta: CellResult) -> CellValues:
    """The checked weights of new observations, along the axes of `eta`."""
    if weights is None:
        return np.ones(())
    aligned = container_of(eta).align("weights", weights)
    check_shape("weights", np.shape(aligned), eta.shape)
    if is_lazy(aligned):
        return aligned
    values = np.nan_to_num(reals("weights", aligned), posinf=np.inf, neginf=-np.inf)
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError("weights has negative or infinite values")
    return np.where(values > 0, values, np.nan)  # no observation, so no distribution


def prediction_interval(
    predictive: Predictive,
    level: float,
    eta: CellResult,
    errors: CellResult,
    weights: ArrayLike | None,
) -> tuple[CellResult, CellResult]:
    """The limits for a new observation, given eta and its standard errors."""
    others = [container_of(errors).values ** 2, _new_weights(weights, eta)]
    lower = _cellwise(functools.partial(predictive.lower, level), eta, others)
    upper = _cellwise(functools.partial(predictive.upper, level), eta, others)
    return lower, upper


def new_observations(
    predictive: Predictive, eta: CellResult, weights: ArrayLike | None, seed: Sequence[int]
) -> CellResult:
    """A random observation for each cell, given eta."""
    values = container_of(eta).values
    if is_lazy(values):
        generator = optional("dask.array", "dask").random.default_rng(seed)
        uniform = generator.random(values.shape, chunks=values.chunks)
    else:
        uniform = np.random.default_rng(seed).random(values.shape)

    def observe(eta: Array, uniform: Array, weights: Array) -> Array:
        return predictive.quantile(uniform, eta, 0.0, weights)

    return _cellwise(observe, eta, [uniform, _new_weights(weights, eta)])


def _residuals(family: Family, kind: str, mu: Array, y: Array, weights: Array) -> Array:
    y = reals("y", y)
    weights = np.where(weights > 0, weights, np.nan)  # a cell of weight zero is a hole
    with np.errstate(all="ignore"):
        if kind == "pearson":
            return (y - mu) * np.sqrt(weights / family.variance(mu))
        if kind == "deviance":
            return np.sign(y - mu) * np.sqrt(weights * np.maximum(family.deviance(y, mu), 0))
    return np.where(np.isnan(weights), np.nan, y - mu)


def cell_residuals(
    family: Family, kind: str, mu: CellResult, y: ArrayLike, weights: ArrayLike | None
) -> CellResult:
    aligned = container_of(mu).align("y", y)
    if np.shape(aligned) != mu.shape:
        raise ValueError(f"y has shape {np.shape(aligned)}, but the fit has shape {mu.shape}")
    others = [aligned if is_lazy(aligned) else reals("y", aligned), _new_weights(weights, mu)]
    return _cellwise(functools.partial(_residuals, family, kind), mu, others)
