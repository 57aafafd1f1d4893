"""The field given the data and a spectrum: its mode, its errors, and the evidence they give."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._linear.kriging import Kriged, Kriging
from glampen._spectral.evidence import Evidence
from glampen._spectral.working import WorkingData
from glampen._tensor.transforms import Transform

_SAME_NOISE = 1e-3  # a cell within this share of the least variance counts as having just that
_MOST_NEWTON_STEPS = 50
MOST_ITERATIONS = 1000  # for one linear system
_NEWTON_TOL_RATIO = 5  # the last step may be this many times `tol`, as the next is far shorter


class Prior(NamedTuple):
    """The field is U' times independent waves of the variances S, and the nugget is its noise."""

    transform: Transform
    variances: Array  # S
    nugget: float


class Outcome(NamedTuple):
    """How the search for the mode went."""

    steps: int
    iterations: int
    residual: float
    converged: bool


class Simulation(NamedTuple):
    """Data drawn from the model, and kriged like the real ones."""

    errors: Array  # the estimate of g less the truth
    duals: Array
    kriged: Kriged


class Posterior:
    """The posterior of the field. Its arrays have a leading axis, which simulations share.

    g is the field plus the noise that all cells have at least: the data, with the holes imputed.
    """

    def __init__(self, data: WorkingData, prior: Prior, field: Array | None = None) -> None:
        self.data = data
        self.field = data.first_field() if field is None else field
        self._completed = self.field  # g
        self._kriging: Kriging | None = None
        self.linearize(prior)

    @property
    def kriging(self) -> Kriging:
        assert self._kriging is not None
        return self._kriging

    def linearize(self, prior: Prior) -> None:
        """Set up the kriging system for this prior, with the working data at the current field."""
        self.prior = prior
        working = self.working = self.data.at(self.field, prior.nugget)
        greatest = float(working.precision.max()) or 1 / prior.nugget  # a tile may be empty
        self.least_noise = 1 / greatest
        share = working.precision / greatest
        known = share > 1 - _SAME_NOISE
        self._completed = np.where(known, working.response, self._completed)
        rest = None
        if np.count_nonzero(known) < np.count_nonzero(share):
            rest = np.where(known, 0, working.precision / np.maximum(1 - share, _SAME_NOISE))
        unknown: Array = (~known).astype(self.data.dtype)
        variances = prior.variances + self.least_noise
        self._kriging = Kriging(prior.transform, variances, rest, unknown, self._kriging)

    def newton_step(self, tol: float, max_iter: int) -> Kriged:
        """Solve the system once, and move the field to its solution."""
        kriging = self.kriging
        forcing = None if kriging.precision is None else kriging.precision * self.working.response
        kriged = kriging.solve(self._completed, forcing, tol, max_iter)
        self._completed = kriged.cells
        self.duals = kriging.duals(kriged.cells)
        target = self.prior.transform.inverse(self.prior.variances * self.duals)
        limited = self.data.safe_step(self.field, target)
        has_data = self.working.precision > 0
        self.field = target if limited is target else np.where(has_data, limited, target)
        return kriged

    def converge(self, tol: float) -> Outcome:
        """Newton steps at the fixed prior, until the field moves by a small part of the noise."""
        iterations = 0
        for steps in range(1, _MOST_NEWTON_STEPS + 1):
            before = self.field
            kriged = self.newton_step(tol, MOST_ITERATIONS)
            iterations += kriged.iterations
            if self.data.scaling.unit.is_quadratic:
                return Outcome(steps, iterations, kriged.residual, kriged.converged)
            precision = 1 / (1 / np.maximum(self.working.precision, 1e-30) + self._innovation)
            change = math.sqrt(float(np.mean(precision * (self.field - before) ** 2)))
            if change <= _NEWTON_TOL_RATIO * tol:
                return Outcome(steps, iterations, kriged.residual, kriged.converged)
            self.linearize(self.prior)
        return Outcome(steps, iterations, change, False)

    @property
    def _innovation(self) -> float:
        """The variance of the field at a node, given all the others."""
        return max(1 / float(self.kriging.precisions.mean()) - self.least_noise, 0.0)

    def standardized_residuals(self) -> Array:
        """Each node against what the others predict for it; about standard normal, or zero."""
        precision = self.working.precision
        variance = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)
        deviation = np.sqrt(variance + self._innovation) * (precision > 0)
        return self.prior.transform.inverse(self.duals) * deviation

    def simulate(
        self, signal: Array, noise: Array, guess: Array | None, tol: float, max_iter: int
    ) -> Simulation:
        """Data drawn from the model, and kriged.

        They are made from white `signal`, by frequency, and white `noise`, by cell. `guess` is a
        guess at the errors.
        """
        kriging = self.kriging
        truth = self.prior.transform.inverse(signal / np.sqrt(kriging.precisions))
        forcing = None
        if kriging.precision is not None:
            forcing = kriging.precision * truth + np.sqrt(kriging.precision) * noise
        start = truth if guess is None else truth + kriging.unknown * guess
        kriged = kriging.solve(start, forcing, tol, max_iter)
        return Simulation(kriged.cells - truth, kriging.duals(kriged.cells), kriged)

    def field_errors(self, simulation: Simulation, white: Array) -> Array:
        """Draws from the posterior of the field, less its mode: the field given g is diagonal."""
        gains = self.prior.variances * self.kriging.precisions
        coefficients = gains * self.prior.transform.forward(simulation.errors)
        coefficients += np.sqrt(gains * self.least_noise) * white
        return self.prior.transform.inverse(coefficients)

    def mean_variance(self, simulation: Simulation) -> float:
        """The posterior variance of the field, averaged over the nodes."""
        gains = self.prior.variances * self.kriging.precisions
        from_holes = np.mean((gains * self.prior.transform.forward(simulation.errors)) ** 2)
        return float(from_holes + self.least_noise * gains.mean())

    def degrees_of_freedom(self, simulation: Simulation) -> float:
        """The trace of the hat matrix, for which the simulation is a random probe."""
        return float(np.sum(self.prior.variances * simulation.duals**2)) / len(simulation.duals)

    def evidence(self, simulation: Simulation) -> Evidence:
        """What the data say of the spectrum.

        The score for S[k] is the squared dual of the data less its expectation, which the
        simulation supplies. Scaled by T, the two are a periodogram and its weights.
        """
        variances = 1 / self.kriging.precisions
        counts = np.square(simulation.duals).mean(axis=0)[0] * variances
        powers = np.square(self.duals[0] * variances)
        counts.flat[0] = powers.flat[0] = 0  # the level is not penalized

        working, nugget = self.working, self.prior.nugget
        observed = working.precision > 0
        least_unit = float(working.nugget_unit.min(where=observed, initial=np.inf))
        least_unit = min(least_unit, self.least_noise / nugget)
        count, power = working.within_count, working.within_power
        surplus = (working.nugget_unit - least_unit) * observed
        if surplus.max() > _SAME_NOISE * least_unit:
            inverse = self.prior.transform.inverse
            count += nugget * float(np.sum(surplus * np.square(inverse(simulation.duals)).mean(0)))
            power += nugget**2 * float(np.sum(surplus * inverse(self.duals) ** 2))
        known_noise = max(self.least_noise - least_unit * nugget, 0.0)
        typical_unit = float(working.nugget_unit.mean(where=observed))
        return Evidence(counts, powers, known_noise, least_unit, typical_unit, count, power)
