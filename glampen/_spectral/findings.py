"""What a learned spectrum says along each axis: cycles, and patterns that do not change."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from glampen._base import Array
from glampen._spectral.lattice import LatticeAxis
from glampen._spectral.posterior import Prior
from glampen._tensor.separable import marginals

_PEAK_HEIGHT = 10  # times the spectrum on either side
_PEAK_SHARE = 0.05  # of the variance from half its frequency upward, which leaves out a trend
_PEAK_HALF_WIDTH = 2  # a cycle that falls between two frequencies spreads this far
_SKIRT = 0.15  # how far a learned peak may lie from its cycle, as a share of the frequency
_LEAST_SURROUNDINGS = 6  # in repeats; the taper spreads a cycle over two on either side
_OVERSAMPLING, _MOST_PERIODOGRAM_NODES = 8, 200_000
_REPEATS_SLACK = 0.35
_LEAST_REPEATS = 3  # fewer are a slow swing, not a cycle
_MOST_CANDIDATES, _MOST_CYCLES = 10, 3
_FIXED_RATIO = 20  # of frequency zero to any other


class Marginal(NamedTuple):
    """The spectrum along one axis, on the scale of the linear predictor."""

    frequency: Array  # in cycles for each unit of the coordinates
    variance: Array  # that each frequency contributes to a cell
    noise: float  # the same for the nugget
    kind: str
    unit: str
    step: float  # between nodes


def _unit(axis: LatticeAxis) -> str:
    if axis.step is None:
        return "steps"
    return "days" if getattr(axis.basis, "origin", None) else ""


def marginal_spectra(prior: Prior, scale: float, axes: Sequence[LatticeAxis]) -> list[Marginal]:
    """`scale` is that of the field."""
    variances = prior.variances * (scale**2 / prior.variances.size)
    variances.flat[0] = 0  # the level
    noise = scale**2 * prior.nugget
    return [
        Marginal(
            transform.frequencies / (2 * math.pi * (axis.step or 1.0)),
            variance.astype(float),
            noise / transform.length,
            axis.kind if transform.frequencies.any() else "categorical",
            _unit(axis),
            float(axis.step or 1.0),
        )
        for axis, transform, variance in zip(
            axes, prior.transform.axes, marginals(variances.astype(float))
        )
    ]


def _periodogram(field: Array, axis: int) -> Array:
    """Of the fitted field, at `_OVERSAMPLING` times as many frequencies as the cosines have. It
    places a cycle far more closely than the learned spectrum, whose peaks are broad."""
    fibres = np.moveaxis(field, axis, -1).reshape(-1, field.shape[axis])
    fibres = fibres[:: 1 + fibres.size // _MOST_PERIODOGRAM_NODES]
    length = fibres.shape[1]
    tapered = (fibres - fibres.mean(axis=1, keepdims=True)) * np.hanning(length)
    return np.square(np.abs(fft.rfft(tapered, 2 * _OVERSAMPLING * length))).sum(axis=0)


def _peaks(variance: Array) -> list[int]:
    """Those that stand far above the spectrum on both sides, strongest first."""
    from scipy import ndimage  # slow to import

    width = max(len(variance) // 4, 4 * _PEAK_HALF_WIDTH + 1)  # a peak's skirts belong to it
    padded = np.append(np.full(width + 1, variance[1]), variance[1:])
    background = ndimage.grey_opening(padded, width)[width:]
    around = 2 * _PEAK_HALF_WIDTH + 1
    is_highest = variance == ndimage.maximum_filter1d(variance, around)
    excess = around * ndimage.uniform_filter1d(variance - background, around)
    upward = np.cumsum(variance[::-1])[::-1][np.arange(len(variance)) // 2]
    is_peak = (variance > _PEAK_HEIGHT * background) & (excess > _PEAK_SHARE * upward)
    peaks = np.flatnonzero(is_highest & is_peak)
    return sorted(peaks[peaks >= 2 * _LEAST_REPEATS], key=lambda k: -variance[k])


def _cycles(marginal: Marginal, field: Array, axis: int) -> list[float]:
    """How often each repeats along the axis, without the harmonics of stronger ones."""
    peaks = _peaks(marginal.variance) if len(marginal.variance) >= 4 * _LEAST_REPEATS else []
    if not peaks:
        return []
    periodogram = _periodogram(field, axis)
    repeats = np.arange(len(periodogram)) / (2 * _OVERSAMPLING)
    found: list[float] = []
    for peak in peaks[:_MOST_CANDIDATES]:
        distance = np.abs(repeats - peak / 2)
        near = distance <= max(_SKIRT * peak / 2, 1)
        highest = np.argmax(periodogram * near)
        surroundings = np.median(periodogram[distance <= max(_SKIRT * peak, _LEAST_SURROUNDINGS)])
        count = float(repeats[highest])
        multiples = [(max(round(count / own), 1), own) for own in found]
        # The slack is limited, since any frequency is near some high multiple of a low one.
        is_harmonic = any(abs(count - m * own) <= min(1 + m / 4, own / 4) for m, own in multiples)
        if periodogram[highest] > _PEAK_HEIGHT * surroundings and not is_harmonic:
            found.append(count)
    return found[:_MOST_CYCLES]


def _period(repeats: float, marginal: Marginal) -> str:
    """A whole number if the data cannot tell it from one."""
    span = len(marginal.frequency) * marginal.step
    period = span / repeats
    whole = max(round(period), 1)
    is_whole = abs(span / whole - repeats) <= _REPEATS_SLACK
    unit = marginal.unit.removesuffix("s") if is_whole and whole == 1 else marginal.unit
    return f"{whole if is_whole else f'{period:.3g}'} {unit}".rstrip()


def describe_spectrum(spectra: Sequence[Marginal], field: Array, names: Sequence[str]) -> str:
    """`field` is the fit on one tile."""
    findings = []
    for axis, (marginal, name) in enumerate(zip(spectra, names)):
        if marginal.kind == "categorical" or len(marginal.variance) < 3:
            continue
        if marginal.variance[0] > _FIXED_RATIO * marginal.variance[1:].max():
            findings.append(f'a pattern that is fixed along "{name}"')
        for repeats in _cycles(marginal, field, axis):
            findings.append(f'a cycle of {_period(repeats, marginal)} along "{name}"')
    return "; ".join(findings) or "no cycle and no fixed pattern"
