"""The prior variance of each frequency, and its fit to the evidence.

    S[k] = radial[k] * (sum over r of a_r1[k1] * ... * a_rd[kd]) + lines[k],    k = (k1, ..., kd)

A term can be a fixed map (a spike at frequency zero in time), a cycle (a peak), or a smooth field.
Where the data say little its profiles are flat, and the radial part decides. A cycle in white
noise has no radial part to multiply, so its frequencies are lines, each with a variance of its own.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._spectral.evidence import LEAST_NUGGET, Evidence
from glampen._spectral.profiles import denoise, pool_contrasts
from glampen._spectral.radial import Radial
from glampen._storable import storable

_FIRST_NUGGET = 0.03  # of the field's variance
_TERMS = 6  # maps over time need more than three
_FIRST_SIDE_TERMS = 0.3  # their size at the start, beside a flat first term
_RATIO_LIMITS = (1e-2, 1e4)  # of one update; a peak may rise fast
_PROFILE_RANGE = 1e-11  # keeps products of profiles within single precision
_LEAST_COUNT = 1e-20
_WHITE_SHARE = 0.97  # the rest leaves the profiles something to multiply
_LINE_THRESHOLD = 3  # times log(size), for a squared z-score; noise alone reaches about 2


def _khatri_rao(profiles: Sequence[Array], terms: int, dtype: type) -> Array:
    """A column for each term: the Kronecker product of its profiles."""

    def pair(left: Array, right: Array) -> Array:
        return (left[:, None] * right.astype(dtype)[None]).reshape(-1, terms)

    return functools.reduce(pair, profiles, np.ones((1, terms), dtype))


def _first_profiles(length: int, axis: int, terms: int) -> Array:
    """The start along one axis: flat or low-pass, differently for each term, so they can part.

    The bits of a term's number say along which of three axes it is low-pass.
    """
    profiles = np.ones((length, terms))
    for term in range(1, terms):
        if (term >> axis % 3) & 1 or term == 4:
            cutoff = 0.02 * length * 4 ** ((term + axis * (term // 2)) % 3)
            profiles[:, term] = (1 + (np.arange(length) / cutoff) ** 2) ** -0.5
    return profiles


@storable("spectrum")
@dataclass(eq=False)
class SpectrumParameters:
    """All that determines S and the nugget, in far less room than S takes."""

    nugget: float
    first_variance: float
    radial: Array
    white: float  # what the radial part has ceded to the nugget
    log_profiles: list[Array]  # in half precision, which holds a variance to 2%
    exchangeable: list[int]
    line_places: Array
    line_variances: Array


class Spectrum:
    """Prior variance by frequency: a radial decay times axis profiles, plus lines.

    It begins with the radial part alone, for a field of this variance. After `add_profiles` that
    part stays as it is. An axis whose `frequencies` are all zero has no order.
    """

    def __init__(self, frequencies: Sequence[Array], variance: float, dtype: type) -> None:
        self.shape = tuple(map(len, frequencies))
        self.nugget = _FIRST_NUGGET * variance
        self.first_variance = variance
        self.exchangeable = {axis for axis, omega in enumerate(frequencies) if not omega.any()}
        self.profiles: list[Array] = []
        self._dtype = dtype
        self._line_places = np.zeros(0, int)  # flat indices
        self._line_variances: Array = np.zeros(0, dtype)
        self._radial = Radial(frequencies, variance)
        self._radial_variances = self._radial.variances(dtype)
        self._white = 0.0
        self._terms = _TERMS if sum(length > 1 for length in self.shape) > 1 else 1

    @classmethod
    def resumed(
        cls, frequencies: Sequence[Array], kept: SpectrumParameters, dtype: type
    ) -> Spectrum:
        """The spectrum that gave these `parameters`, on the same frequencies."""
        spectrum = cls(frequencies, kept.first_variance, dtype)
        spectrum.nugget, spectrum.exchangeable = kept.nugget, set(kept.exchangeable)
        spectrum.profiles = [np.exp(logs.astype(float)) for logs in kept.log_profiles]
        spectrum._line_places, spectrum._line_variances = kept.line_places, kept.line_variances
        spectrum._radial.parameters, spectrum._white = kept.radial, kept.white
        spectrum._radial_variances = spectrum._radial.variances(dtype) - kept.white
        return spectrum

    def parameters(self) -> SpectrumParameters:
        return SpectrumParameters(
            float(self.nugget),
            self.first_variance,
            self._radial.parameters,
            self._white,
            [np.log(profile).astype(np.float16) for profile in self.profiles],
            sorted(self.exchangeable),
            self._line_places,
            self._line_variances,
        )

    def _white_to_nugget(self, evidence: Evidence) -> None:
        """Move the flat part of S to the nugget.

        The two explain the data nearly alike. As noise, that part is removed by the fit.
        """
        self._white = 0.0
        if evidence.typical_unit > 0:
            self._white = _WHITE_SHARE * float(self._radial_variances.min())
            self._radial_variances -= self._white
            self.nugget += self._white / evidence.typical_unit

    def add_profiles(self) -> None:
        """Let the terms with their profiles in, after the radial part has settled."""
        self.profiles = [
            _first_profiles(length, axis, self._terms) for axis, length in enumerate(self.shape)
        ]
        self.profiles[0][:, 1:] *= _FIRST_SIDE_TERMS
        self.profiles[0] /= self._separable().mean()

    def _separable(self) -> Array:
        others = _khatri_rao(self.profiles[1:], self._terms, self._dtype)
        return (self.profiles[0].astype(self._dtype) @ others.T).reshape(self.shape)

    def _continuum(self) -> Array:
        if not self.profiles:
            return self._radial_variances.copy()
        return self._radial_variances * self._separable()

    def variances(self) -> Array:
        """S, as a new array."""
        variances = self._continuum()
        variances.flat[self._line_places] += self._line_variances
        return variances

    def fit(self, evidence: Evidence, sweeps: int, rate: float = 1.0) -> None:
        """Fit the spectrum to the evidence.

        Each multiplicative update is raised to the power `rate`, so 1 takes EM's whole step.
        """
        if self.profiles:
            self._update_lines(evidence)
            for _ in range(sweeps):
                for axis, length in enumerate(self.shape):
                    if length > 1:
                        self._update_profiles(axis, evidence, rate)
                self._update_nugget(evidence, rate)
        else:
            self.nugget = self._radial.fit(evidence.without(self._line_places), self.nugget)
            self._radial_variances = self._radial.variances(self._dtype)
            self._white_to_nugget(evidence)
            self._update_lines(evidence)

    def _update_lines(self, evidence: Evidence) -> None:
        """Find the lines: the frequencies that stand out where noise swamps the continuum."""
        continuum = self._continuum().ravel()
        noise = evidence.noise(self.nugget)
        observed_share = float(evidence.counts.mean())
        total = noise + continuum  # without noise, its square can overflow single precision
        information = (observed_share * noise + continuum) / total / total
        # The squared z-score that the frequency would have without its own line.
        squared_duals = evidence.powers * self._precisions(evidence) ** 2
        scores = squared_duals.ravel() / information
        old = self._line_places
        scores[old] *= (1 + self._line_variances * information[old]) ** 2
        eligible = continuum < noise
        eligible[old] = True
        threshold = _LINE_THRESHOLD * math.log(scores.size + 20)
        places = np.flatnonzero(eligible & (scores > threshold))
        self._line_places = places
        self._line_variances = (scores[places] - 1) / information[places]

    def _precisions(self, evidence: Evidence) -> Array:
        variances = self.variances()
        variances += evidence.noise(self.nugget)
        return np.reciprocal(variances, out=variances)

    def _update_profiles(self, axis: int, evidence: Evidence, rate: float) -> None:
        """One multiplicative update along an axis.

        The likelihood is stationary where the observed sums equal the expected ones.
        """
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
        """One multiplicative update of the nugget."""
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
