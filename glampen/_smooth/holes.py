"""Trial holes: judging smooths by how they fill cells that were hidden from them."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from glampen._base import Array, CellValues
from glampen._data.cells import Cells
from glampen._data.data import Data
from glampen._data.folds import fold_labels
from glampen._designs.operator import Operator
from glampen._fitting.loss import DataLoss, predictor
from glampen._fitting.problem import make_loss
from glampen._inference.design import deviance_dispersion
from glampen._runtime import Tick
from glampen._smooth.reml import Estimate, Governed


def random_shift(holes: CellValues, rng: np.random.Generator) -> CellValues:
    """The holes, moved a fair way along every axis, and wrapped around."""
    shifts = [
        int(rng.integers(n // 16, n // 4 + 2)) * int(rng.choice([-1, 1])) for n in holes.shape
    ]
    return np.roll(holes, shifts, axis=tuple(range(len(shifts))))


def is_clear_gain(total: float, squares: float, count: int, least: float) -> bool:
    """Whether gains with this sum and sum of squares exceed `least`, and their standard error."""
    return bool(total > max(math.sqrt(max(squares - total**2 / count, 0)), least))


def _trial_holes(data: Data, seed: int) -> CellValues | None:
    """Cells to hide that look like the holes to be filled: the holes themselves, shifted. None if
    there are too few."""
    count, rng = data.summary.observed, np.random.default_rng(seed)
    if count <= 0.99 * math.prod(data.shape):
        missing = ~data.observed
        for _ in range(4):
            mask = random_shift(missing, rng)
            if 0.005 * count <= data.scaled(mask).summary.observed <= 0.5 * count:
                return mask
    return None


def _fibre_dispersions(loss: DataLoss, coef: Array) -> Array:
    """For each axis, the dispersion of the residuals once they are summed along it. It exceeds that
    of single cells if whole fibres are off together. Zero where fibres are too few to tell."""
    unit, shape, count = loss.unit, loss.data.shape, loss.operator.cells
    axes = [k for k, n in enumerate(shape) if n >= 4 and 30 <= count // n <= 2e6]

    def sums(cells: Cells, rows: Operator) -> tuple[Array, ...]:
        derivatives = unit.derivatives(cells.y, predictor(cells, rows, unit.family, coef, 0.0))
        weights = 1.0 if cells.weights is None else cells.weights
        both = [weights * derivatives.gradient, weights * derivatives.curvature]
        pads = [(part.start, n - part.stop) for part, n in zip(cells.slices, shape)]
        return tuple(np.pad(a.sum(axis=k), pads[:k] + pads[k + 1 :]) for k in axes for a in both)

    totals, result = loss.data.reduce(sums, loss.operator) if axes else (), np.zeros(len(shape))
    for k, score, information in zip(axes, totals[::2], totals[1::2]):
        seen = information > 0
        result[k] = np.mean(
            score[seen] ** 2 / (information[seen] + 0.01 * information[seen].mean())
        )
    return result


def _persistent_noise(loss: DataLoss, estimate: Estimate) -> Array:
    """For each axis, the dispersion of noise that persists along one of the others, where that is
    over twice the dispersion of the cells; otherwise zero."""
    fibres = _fibre_dispersions(loss, estimate.point.coef)
    across = np.array([np.delete(fibres, j).max(initial=0) for j in range(len(fibres))])
    return across * (across > 2 * deviance_dispersion(loss, estimate.point, estimate.df))


class _Trial:
    def __init__(self, loss: DataLoss, mask: CellValues) -> None:
        self.whole, self.held, self._kept = loss, loss.data.scaled(mask), loss.data.scaled(~mask)
        self.usable = min(self.held.summary.observed, self._kept.summary.observed) >= 10

    @functools.cached_property
    def loss(self) -> DataLoss:
        return make_loss(self._kept, self.whole.operator, self.whole.family, False)

    def fit(self, estimate: Estimate) -> tuple[Estimate, Callable[[], Governed]]:
        """The smooth without the hidden cells, and a function for its `Smoother.governed`."""
        smoother, lambdas = estimate.smoother, estimate.lambdas * self.loss.scale / self.whole.scale
        point, system = smoother.converge(self.loss, estimate.point.coef, lambdas)
        return dataclasses.replace(estimate, point=point), functools.partial(
            smoother.governed, system, lambdas, estimate.df
        )

    def better(self, new: Estimate, old: Estimate, margin: float = 0.0) -> bool:
        """Whether `new` fills the holes better, by a standard error and a share `margin`."""
        unit, coefs = self.loss.unit, (new.point.coef, old.point.coef)

        def sums(cells: Cells, rows: Operator) -> Array:
            seen = cells.observed
            etas = (
                predictor(cells, rows, unit.family, coef, 0.0, mask=False)[seen] for coef in coefs
            )
            weights = 1.0 if cells.weights is None else cells.weights[seen]
            y = cells.y[seen]
            halves = (unit.derivatives(y, eta).loss + unit.constant(y) for eta in etas)
            a, b = (np.fmin(weights * half, 1e100) for half in halves)
            return np.array([(b - a).sum(), ((b - a) ** 2).sum(), b.sum()])

        gain, squares, before = self.held.reduce(sums, self.loss.operator)
        return is_clear_gain(gain, squares, self.held.summary.observed, margin * before)

    def stiffen(self, estimate: Estimate, free: Array, tick: Tick) -> Estimate:
        """REML takes noise that persists along fibres for signal, and carries it into the holes.
        Repeat its update with the fibres' dispersion for as long as the hidden cells gain by it."""
        best, governed = self.fit(estimate)
        for _ in range(8 * bool(free.any())):
            noise = _persistent_noise(self.loss, best) * (free & best.smoother.penalized)
            if not noise.any():
                break
            tick()
            shares, df = governed()
            roughness = np.maximum(best.smoother.roughness(best.point.coef), 1e-300)
            wanted = np.clip(
                noise * self.whole.scale * shares / roughness, best.lambdas, 1e3 * best.lambdas
            )
            stiffer, governed = self.fit(
                dataclasses.replace(best, lambdas=wanted, df=df, stiffened=True)
            )
            if not self.better(stiffer, best, margin=0.01):
                break
            best = stiffer
        return best


def best_filler(candidates: list[Estimate], free: Array, seed: int, tick: Tick) -> Estimate:
    """The first candidate, unless another, or a stiffer form of one, fills trial holes better."""
    first, loss = candidates[0], candidates[0].smoother.loss
    if len(candidates) == 1 and not (free.any() and _persistent_noise(loss, first).any()):
        return first
    mask = _trial_holes(loss.data, seed)
    if mask is None:  # single cells then tell the orders apart, and nothing is stiffened
        mask, free = fold_labels(loss.data, [1] * len(free), 8, seed) == 0, free & False
    trial = _Trial(loss, mask)
    if not trial.usable:
        return first
    fits = [trial.stiffen(candidate, free, tick) for candidate in candidates]
    winner = int(len(fits) > 1 and trial.better(fits[1], fits[0]))
    return fits[winner] if fits[winner].stiffened else candidates[winner]
