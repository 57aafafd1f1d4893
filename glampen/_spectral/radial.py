"""The parametric part of the spectrum: a smooth function of one distance from frequency zero.

The distance is L = sum_j c_j 4 sin(w_j / 2)^2, the eigenvalue of a weighted first-difference
penalty, and log S is a broken line in log L. That takes in the Matern family. Low frequencies have
few data and decide large holes, and this is what they borrow from.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import TINY, Array
from glampen._spectral.evidence import LEAST_NUGGET, Evidence

_KNOT_SPACING = 1.5  # in log L: about a doubling of the frequency
_KNOTS_BELOW, _KNOTS_ABOVE = 3, 2  # room in log L for the weights c_j to move
_BINS_PER_E_FOLD = 3  # of frequency; the spectrum is nearly constant within such a bin
_TABLE = 2048  # entries, so that looking S up is accurate to a percent
# Weak priors, as ridge weights: the line tends to be straight, and the axes to be alike.
_BENDING, _ANISOTROPY = 3.0, 0.05
_RISING = 100.0  # a ridge on rises: peaks are left to the profiles and lines
_NUGGET_PULL = 4.0  # on its logarithm, which keeps it off zero where the data cannot tell
_CENTRING = 1e3  # a factor common to all c_j would only shift the line
_DAMPING = 0.01
_MOST_STEPS = 15
_LONGEST_STEP = 3.0  # in any logarithm
_LEAST_GAIN = 0.1  # in twice the log-likelihood


class _Linearized(NamedTuple):
    variances: Array  # of each bin
    jacobian: Array  # of their logarithms in the parameters


class Radial:
    """The broken line and the weights c_j. It starts as a rough field of a given variance."""

    def __init__(self, frequencies: Sequence[Array], variance: float) -> None:
        self._eigenvalues = [4 * np.sin(omega / 2) ** 2 for omega in frequencies]
        self._bin_starts = [_bin_starts(len(omega)) for omega in frequencies]
        self._bin_eigenvalues = [
            np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
            for values, starts in zip(self._eigenvalues, self._bin_starts)
        ]
        d = len(frequencies)
        least = min(values[values > 0].min(initial=1.0) for values in self._eigenvalues)
        low, high = math.log(least) - _KNOTS_BELOW, math.log(4 * d) + _KNOTS_ABOVE
        self._knots = np.linspace(low, high, max(4, round((high - low) / _KNOT_SPACING)))
        self._heights = -(d + 1) / 2 * np.logaddexp(self._knots, math.log(0.01))
        self._log_weights = np.zeros(d)
        self._heights += math.log(variance / self.variances(np.float32).mean())

    @property
    def parameters(self) -> Array:
        """The heights of the broken line, and then the logarithms of the weights c_j."""
        return np.concatenate([self._heights, self._log_weights])

    @parameters.setter
    def parameters(self, values: Array) -> None:
        self._heights, self._log_weights = np.split(values, [len(self._knots)])

    def variances(self, dtype: type) -> Array:
        """The radial part at every frequency."""
        low, high = self._knots[[0, -1]]
        table = np.exp(np.interp(np.linspace(low, high, _TABLE), self._knots, self._heights))
        scaled = [np.exp(c) * values for c, values in zip(self._log_weights, self._eigenvalues)]
        distance = sum(np.ix_(*(values.astype(np.float32) for values in scaled)), np.float32(1e-30))
        place = (np.log(distance) - float(low)) * float((_TABLE - 1) / (high - low)) + 0.5
        return table.astype(dtype)[np.clip(place, 0, _TABLE - 1).astype(np.int32)]

    def _binned(self, values: Array) -> Array:
        for axis, starts in enumerate(self._bin_starts):
            values = np.add.reduceat(values, starts, axis=axis)
        return values.ravel().astype(float)

    def _linearize(self, heights: Array, log_weights: Array) -> _Linearized:
        """The variance of each bin, and the derivatives of its logarithm."""
        parts = np.ix_(
            *(np.exp(c) * values for c, values in zip(log_weights, self._bin_eigenvalues))
        )
        distance = sum(parts, np.array(1e-30))
        spacing = self._knots[1] - self._knots[0]
        place = (np.log(distance.ravel()) - self._knots[0]) / spacing
        inside = np.clip(place, 0, len(heights) - 1 - 1e-9)
        left = inside.astype(int)
        hats = np.maximum(1 - np.abs(inside[:, None] - np.arange(len(heights))), 0)
        slope = np.diff(heights)[left] / spacing * (inside == place)
        by_weight = [slope * (part / distance).ravel() for part in parts]
        return _Linearized(np.exp(hats @ heights), np.column_stack([hats, *by_weight]))

    def _prior_precision(self, parameters: Array) -> Array:
        """The precision of the weak priors, near these parameters."""
        knots, d = len(self._knots), len(self._log_weights)
        rises = np.diff(np.eye(knots), axis=0)[np.diff(parameters[:knots]) > 0]
        bends = np.diff(np.eye(knots), 2, axis=0)
        precision = np.zeros((knots + d + 1,) * 2)
        precision[:knots, :knots] = _BENDING * bends.T @ bends + _RISING * rises.T @ rises
        precision[knots:-1, knots:-1] = _ANISOTROPY * np.eye(d) + _CENTRING
        return precision

    def fit(self, evidence: Evidence, nugget: float) -> float:
        """Maximize the likelihood of the binned evidence by Fisher scoring, and return the nugget.

        The nugget is fitted along. One at a time, the two would take long to share out the noise.
        """
        knots = len(self._knots)
        # The evidence on the nugget alone is one more bin, with no signal and no known noise.
        counts = np.append(self._binned(evidence.counts), evidence.nugget_count) + 1e-9
        powers = np.append(self._binned(evidence.powers), evidence.nugget_power)
        known = np.append(np.full(len(counts) - 1, evidence.known_noise), 0.0)
        unit = np.append(np.full(len(counts) - 1, evidence.nugget_unit), 1.0)
        pull = min(_NUGGET_PULL, counts.sum() / 20) if evidence.nugget_unit else 0.0

        def linearize(parameters: Array) -> _Linearized:
            signal, jacobian = self._linearize(parameters[:knots], parameters[knots:-1])
            noise = unit * math.exp(parameters[-1])
            variances = np.append(signal, 0.0) + noise + known + TINY
            by_signal = np.pad(jacobian * signal[:, None], ((0, 1), (0, 0)))
            return _Linearized(variances, np.column_stack([by_signal, noise]) / variances[:, None])

        def deviance(parameters: Array, variances: Array) -> float:
            misfit = counts @ np.log(variances) + (powers / variances).sum()
            prior = parameters @ self._prior_precision(parameters) @ parameters / 2
            return float(misfit + prior - pull * parameters[-1])

        parameters = np.append(self.parameters, math.log(nugget))
        here = linearize(parameters)
        for _ in range(_MOST_STEPS):
            observed = powers / here.variances
            prior = self._prior_precision(parameters)
            score = here.jacobian.T @ (observed - counts) - prior @ parameters
            score[-1] += pull
            # Between the expected and the observed information, which shortens steps upward.
            weights = np.maximum(counts, np.sqrt(counts * observed))
            information = here.jacobian.T @ (weights[:, None] * here.jacobian)
            step = np.linalg.solve(information + prior + _DAMPING * np.eye(len(prior)), score)
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            before = deviance(parameters, here.variances)
            for length in 3.0 ** -np.arange(6):
                trial = np.maximum(parameters + length * step, self._lower_limits())
                there = linearize(trial)
                if (gain := before - deviance(trial, there.variances)) > 0:
                    parameters, here = trial, there
                    break
            if gain < _LEAST_GAIN:
                break
        self.parameters = parameters[:-1]
        return math.exp(parameters[-1])

    def _lower_limits(self) -> Array:
        """The parameters' floors. A variance far below the least nugget would only underflow."""
        heights = np.full(len(self._knots), 2 * math.log(LEAST_NUGGET))
        free = np.full(len(self._log_weights), -np.inf)
        return np.concatenate([heights, free, [math.log(LEAST_NUGGET)]])


def _bin_starts(length: int) -> Array:
    edges = np.geomspace(1, length, int(_BINS_PER_E_FOLD * math.log(length)) + 2)[:-1]
    return np.unique(np.append(0, edges[edges < length].astype(int)))
