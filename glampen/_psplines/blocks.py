"""select="cv": the order and a common factor of the lambdas, by block cross-validation."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from glampen._base import Array, CellValues
from glampen._data.data import Data
from glampen._data.trial_holes import TrialHoles
from glampen._psplines.axes import Axis
from glampen._psplines.holes import HoleTrial
from glampen._psplines.reml import Estimate, polynomial_lambdas
from glampen._psplines.tuning import Search, at_lambdas, on_best_basis, with_first_differences
from glampen._runtime import Tick, parallel

_LEAST_FACTOR = 0.1  # correlated noise makes REML's lambdas too small, hardly ever too large
_FACTORS_PER_DECADE = 2
# First differences bridge a block by a line however much noise they keep, so they must win clearly.
_FIRST_ORDER_MARGIN = 0.2


def _stiffer_forms(estimate: Estimate) -> list[Estimate]:
    """The estimate at multiples of its lambdas, from the polynomial limit downward."""
    penalized = estimate.smoother.penalized
    limits = polynomial_lambdas(estimate.smoother, estimate.point)
    greatest = np.max(limits[penalized] / estimate.lambdas[penalized], initial=1.0)
    steps = math.ceil(_FACTORS_PER_DECADE * math.log10(greatest / _LEAST_FACTOR))
    factors = _LEAST_FACTOR * 10 ** (np.arange(steps, -1, -1) / _FACTORS_PER_DECADE)
    return [
        dataclasses.replace(estimate, lambdas=np.minimum(factor * estimate.lambdas, limits))
        for factor in factors
    ]


def _fold_losses(forms: Sequence[Estimate], mask: CellValues, tick: Tick) -> Array:
    """The held-out deviance of each form, in one fold."""
    trial = HoleTrial(forms[0].smoother.loss, TrialHoles(mask, []))
    losses, coef = np.zeros(len(forms)), None
    for k, form in enumerate(forms if trial.hidden_count else ()):
        tick()
        tried = trial.fit(form, coef)
        losses[k], coef = trial.loss_of(tried), tried.coef
    return losses


def _best_form(
    estimate: Estimate, masks: Sequence[CellValues], search: Search
) -> tuple[Estimate, Array]:
    """The stiffest form that is about as good as the best, and its loss in each fold."""
    forms = _stiffer_forms(estimate)
    tasks = [functools.partial(_fold_losses, forms, mask, search.tick) for mask in masks]
    # Dask has its own threads.
    losses = np.array([task() for task in tasks] if search.budget.chunked else parallel(tasks))
    # Next to a block, following the noise still pays a little. So take the stiffest that is
    # within a standard error of the best.
    excess = losses - losses[:, [losses.sum(axis=0).argmin()]]
    best = int(np.argmax(excess.sum(axis=0) <= math.sqrt(len(masks)) * excess.std(axis=0)))
    return forms[best], losses[:, best]


def cross_validated(
    search: Search, data: Data, axes: Sequence[Axis], masks: Sequence[CellValues]
) -> Estimate:
    """The estimate whose basis REML chose, and whose order and stiffness the folds chose."""
    if not any(data.scaled(mask).summary.observed for mask in masks):
        raise ValueError("no fold holds out an observed cell")
    by_reml = on_best_basis(search, data, axes)
    best, losses = _best_form(by_reml, masks, search)
    if any(search.open_orders):
        first_order = with_first_differences(search, by_reml, search.open_orders)
        rival, rival_losses = _best_form(first_order, masks, search)
        if rival_losses.sum() < (1 - _FIRST_ORDER_MARGIN) * losses.sum():
            best = rival
    return at_lambdas(search, best)
