"""Bootstrap intervals for coefficients."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np

from glampen._base import Array, ConvergenceWarning, integer, number, warn
from glampen._data.cells import Cells
from glampen._data.data import MemoryData
from glampen._families.family import Binomial
from glampen._fitting.loss import predictor
from glampen._inference.design import DesignInference
from glampen._runtime import parallel, progress_bar
from glampen._storable import picklable


@picklable("bootstrap")
@dataclass(eq=False)
class Bootstrap:
    """The replicates of a fit and their intervals, as `Fit.bootstrap` returns them.

    Attributes
    ----------
    lower : dict of ndarray
        The lower limits for each term, shaped like ``fit.coefs``.
    upper : dict of ndarray
        The upper limits, likewise.
    intercept : tuple of float
        The limits for the intercept.
    level : float
    samples : dict of ndarray
        The coefficients of each term in every replicate, along a new first axis.
    intercepts : ndarray, shape (replicates,)
    """

    lower: dict[str, Array]
    upper: dict[str, Array]
    intercept: tuple[float, float]
    level: float
    samples: dict[str, Array] = field(repr=False)
    intercepts: Array | None = field(default=None, repr=False)


def _resample(inference: DesignInference, cells: Cells, rng: np.random.Generator) -> Cells:
    """One bootstrap sample: of the residuals, of the trials, or by random weights for the cells."""
    loss, observed = inference.loss, cells.observed
    if inference.resampling == "residuals":
        fitted = predictor(
            cells, loss.operator, loss.family, inference.point.coef, inference.point.intercept
        )
        return cells._replace(y=fitted + rng.choice((cells.y - fitted)[observed], fitted.shape))
    weights = rng.exponential(size=cells.y.shape)
    trials = cells.weights
    is_binomial = isinstance(loss.family, Binomial)
    if is_binomial and trials is not None and (trials == trials.round()).all():
        several = (trials > 1) & (cells.y > 0) & (cells.y < 1)
        redrawn = rng.binomial(trials.astype(np.int64), cells.y) / np.maximum(trials, 1)
        cells = cells._replace(y=np.where(several, redrawn, cells.y))
        weights[trials > 1] = 1
    return cells.scaled(weights)


def bootstrap(inference: DesignInference, replicates: int, level: float, seed: int) -> Bootstrap:
    """Percentile intervals from the same fit on resampled data."""
    integer("replicates", replicates, 2)
    tail = (1 - number("level", level, 0, 1, strict=True)) / 2
    data = inference.loss.data
    cells = data.in_memory("the bootstrap")

    with progress_bar(replicates, "bootstrap", None) as tick:

        def replicate(rng: np.random.Generator) -> Array:
            """The coefficients, the intercept, and whether the fit converged, in one row."""
            solution = inference.repeat(MemoryData(_resample(inference, cells, rng), data.family))
            tick()
            return np.append(solution.point.coef, [solution.point.intercept, solution.converged])

        generators = np.random.default_rng(seed).spawn(replicates)
        draws = np.array(parallel([functools.partial(replicate, rng) for rng in generators]))
    intercepts, converged = draws[:, -2], draws[:, -1]
    if failed := int(replicates - converged.sum()):
        warn(f"{failed} of {replicates} bootstrap fits did not converge", ConvergenceWarning)
    samples = inference.problem.structure.split(draws)
    lower, upper = (
        {k: np.quantile(v, q, axis=0) for k, v in samples.items()} for q in (tail, 1 - tail)
    )
    low, high = np.quantile(intercepts, [tail, 1 - tail])
    return Bootstrap(lower, upper, (float(low), float(high)), level, samples, intercepts)
