"""The prior variance of each frequency, and its fit to the evidence.

    S[k1, ..., kd] = radial[k1, ..., kd] * sum over r of a_r1[k1] * ... * a_rd[kd]

A term can be a fixed map (a spike at frequency zero in time), a cycle (a peak), or a smooth field.
Where the data say little its profiles are flat, and the radial part decides.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from glampen._base import Array
from glampen._spectral.evidence import LEAST_NUGGET, Evidence
from glampen._spectral.profiles import denoise, pool_contrasts
from glampen._spectral.radial import Radial

_TERMS = 6  # three did worse on maps over time, and more gained nothing
_FIRST_SIDE_TERMS = 0.3  # their size at the start, beside a flat first term
_RATIO_LIMITS = (1e-2, 1e4)  # of one update; a peak may rise fast
_PROFILE_RANGE = 1e-11  # keeps products of profiles within single precision
_LEAST_COUNT = 1e-20


def _khatri_rao(profiles: Sequence[Array], terms: int, dtype: type) -> Array:
    """A column for each term: the Kronecker product of its profiles."""

    def pair(left: Array, right: Array) -> Array:
        return (left[:, None] * right.astype(dtype)[None]).reshape(-1, terms)

    return functools.reduce(pair, profiles, np.ones((1, terms), dtype))


def _first_profiles(length: int, axis: int, terms: int) -> Array:
    """Flat or low-pass, in a different combination for each term, so that they can part ways."""
    profiles = np.ones((length, terms))
    for term in range(1, terms):
        if (term >> axis % 3) & 1 or term == 4:
            cutoff = 0.02 * length * 4 ** ((term + axis * (term // 2)) % 3)
            profiles[:, term] = (1 + (np.arange(length) / cutoff) ** 2) ** -0.5
    return profiles


class Spectrum:
    """It begins with the radial part alone. After `add_profiles` that part stays as it is."""

    def __init__(
        self, frequencies: Sequence[Array], variance: float, nugget: float, dtype: type
    ) -> None:
        self.shape = tuple(map(len, frequencies))
        self.nugget = nugget
        self.exchangeable = {axis for axis, own in enumerate(frequencies) if not own.any()}
        self.profiles: list[Array] = []
        self._dtype = dtype
        self._radial = Radial(frequencies, variance)
        self._radial_variances = self._radial.variances(dtype)
        self._terms = _TERMS if sum(length > 1 for length in self.shape) > 1 else 1

    def add_profiles(self) -> None:
        self.profiles = [
            _first_profiles(length, axis, self._terms) for axis, length in enumerate(self.shape)
        ]
        self.profiles[0][:, 1:] *= _FIRST_SIDE_TERMS
        self.profiles[0] /= self._separable().mean()

    def _separable(self) -> Array:
        others = _khatri_rao(self.profiles[1:], self._terms, self._dtype)
        return (self.profiles[0].astype(self._dtype) @ others.T).reshape(self.shape)

    def variances(self) -> Array:
        """S, as a new array."""
        if not self.profiles:
            return self._radial_variances.copy()
        return self._radial_variances * self._separable()

    def fit(self, evidence: Evidence, sweeps: int, rate: float = 1.0) -> None:
        """`rate` is the power of each multiplicative update: 1 for the whole step of EM."""
        if not self.profiles:
            self.nugget = self._radial.fit(evidence, self.nugget)
            self._radial_variances = self._radial.variances(self._dtype)
            return
        for _ in range(sweeps):
            for axis, length in enumerate(self.shape):
                if length > 1:
                    self._update_profiles(axis, evidence, rate)
            self._update_nugget(evidence, rate)

    def _precisions(self, evidence: Evidence) -> Array:
        variances = self.variances()
        variances += evidence.noise(self.nugget)
        return np.reciprocal(variances, out=variances)

    def _update_profiles(self, axis: int, evidence: Evidence, rate: float) -> None:
        """The likelihood is stationary where the observed sums equal the expected ones."""
        precisions = self._precisions(evidence)
        weights = precisions * self._radial_variances
        rest = self.profiles[:axis] + self.profiles[axis + 1 :]
        others = _khatri_rao(rest, self._terms, self._dtype)
        old = self.profiles[axis]

        def summed(values: Array) -> Array:
            return old * (np.moveaxis(values, axis, 0).reshape(len(old), -1) @ others)

        expected = np.maximum(summed(evidence.counts * weights), _LEAST_COUNT)
        precisions *= evidence.powers
        observed = summed(precisions * weights)
        raw = old * np.clip(observed / expected, *_RATIO_LIMITS)
        new = (pool_contrasts if axis in self.exchangeable else denoise)(raw, expected)
        new = old * (new / old) ** rate
        self.profiles[axis] = np.maximum(new, _PROFILE_RANGE * new.max(axis=0))
        self._move_scale_to_first(axis)

    def _move_scale_to_first(self, axis: int) -> None:
        peaks = self.profiles[axis].max(axis=0)
        self.profiles[axis] = self.profiles[axis] / peaks
        self.profiles[0] = np.maximum(self.profiles[0] * peaks, _PROFILE_RANGE**1.5)

    def _update_nugget(self, evidence: Evidence, rate: float) -> None:
        precisions = self._precisions(evidence)
        flat_count = float(np.vdot(evidence.counts, precisions))
        flat_power = float(np.vdot(evidence.powers * precisions, precisions))
        part = evidence.nugget_unit * self.nugget
        expected = part * flat_count + evidence.nugget_count
        observed = part * flat_power + evidence.nugget_power / self.nugget
        if expected > 0:
            # Beside known noise the ratio is that of the sum, all of whose change is the nugget's.
            leverage = evidence.noise(self.nugget) / part if part else 1.0
            change = 1 + leverage * (observed / expected - 1)
            self.nugget = max(self.nugget * min(max(change, 1 / 3), 3) ** rate, LEAST_NUGGET)
