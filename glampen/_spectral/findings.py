"""What a learned spectrum says along each axis: cycles, and patterns that do not change."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._spectral.lattice import LatticeAxis
from glampen._spectral.model import SpectralModel
from glampen._tensor.separable import marginals

_PEAK_HEIGHT = 10  # times the running median of the spectrum
_PEAK_SHARE = 0.005  # of the variance along the axis
_PEAK_HALF_WIDTH = 2  # a cycle that falls between two frequencies spreads this far
_LEAST_REPEATS = 3  # fewer are a slow swing, not a cycle
_MOST_CYCLES = 3
_MOST_HARMONICS = 12  # any frequency is near some higher multiple of a low one
_FIXED_RATIO = 20  # of frequency zero to any other


class Marginal(NamedTuple):
    """The spectrum along one axis, on the scale of the linear predictor."""

    frequency: Array  # in cycles for each unit of the coordinates
    variance: Array  # that each frequency contributes to a cell
    noise: float  # the same for the nugget
    kind: str
    unit: str


def _unit(axis: LatticeAxis) -> str:
    if axis.step is None:
        return "steps"
    return "days" if getattr(axis.basis, "origin", None) else ""


def marginal_spectra(model: SpectralModel) -> list[Marginal]:
    prior = model.prior
    variances = prior.variances * (model.scaling.scale**2 / prior.variances.size)
    variances.flat[0] = 0  # the level
    noise = model.scaling.scale**2 * prior.nugget
    return [
        Marginal(
            transform.frequencies / (2 * math.pi * (axis.step or 1.0)),
            variance.astype(float),
            noise / transform.length,
            axis.kind,
            _unit(axis),
        )
        for axis, transform, variance in zip(
            model.tiling.axes, prior.transform.axes, marginals(variances.astype(float))
        )
    ]


def _resolution(marginal: Marginal) -> float:
    return float(marginal.frequency[-1]) / len(marginal.frequency)


def _period(frequency: float, marginal: Marginal) -> str:
    """A whole number if the data cannot tell it from one."""
    period = 1 / frequency
    whole = max(round(period), 1)
    is_whole = abs(1 / whole - frequency) <= _resolution(marginal)
    return f"{whole if is_whole else f'{period:.3g}'} {marginal.unit}".rstrip()


def _cycles(marginal: Marginal) -> list[float]:
    """Their frequencies, strongest first, without the harmonics of stronger ones."""
    from scipy import ndimage  # slow to import

    variance, frequency = marginal.variance, marginal.frequency
    if len(variance) < 4 * _LEAST_REPEATS:
        return []
    width = min(2 * int(math.sqrt(len(variance)) / 2) + 7, 101)
    background = ndimage.median_filter(variance, width, mode="nearest")
    is_highest = variance == ndimage.maximum_filter1d(variance, 2 * _PEAK_HALF_WIDTH + 1)
    peaks = np.flatnonzero(is_highest & (variance > _PEAK_HEIGHT * background))
    found: list[float] = []
    resolution = _resolution(marginal)
    for peak in sorted(peaks[peaks >= 2 * _LEAST_REPEATS], key=lambda k: -variance[k]):
        around = slice(peak - _PEAK_HALF_WIDTH, peak + _PEAK_HALF_WIDTH + 1)
        excess = np.maximum(variance[around] - background[around], 0)
        centre = float(np.average(frequency[around], weights=excess))
        multiples = [(round(centre / own), own) for own in found]
        is_harmonic = any(
            m <= _MOST_HARMONICS and abs(centre - m * own) <= (1 + m / 2) * resolution
            for m, own in multiples
        )
        if excess.sum() >= _PEAK_SHARE * variance[1:].sum() and not is_harmonic:
            found.append(centre)
    return found[:_MOST_CYCLES]


def describe_spectrum(spectra: Sequence[Marginal], names: Sequence[str]) -> str:
    findings = []
    for marginal, name in zip(spectra, names):
        if marginal.kind == "categorical" or len(marginal.variance) < 3:
            continue
        if marginal.variance[0] > _FIXED_RATIO * marginal.variance[1:].max():
            findings.append(f'a pattern that is fixed along "{name}"')
        for frequency in _cycles(marginal):
            findings.append(f'a cycle of {_period(frequency, marginal)} along "{name}"')
    return "; ".join(findings) or "no cycle and no fixed pattern"
