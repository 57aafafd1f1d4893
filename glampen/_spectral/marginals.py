"""A learned spectrum along each axis, summed over the others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from glampen._base import Array
from glampen._spectral.lattice import LatticeAxis
from glampen._spectral.posterior import Prior
from glampen._tensor.separable import marginals

_FIXED_RATIO = 20  # of frequency zero to any other


class Marginal(NamedTuple):
    """The spectrum along one axis, on the scale of the linear predictor."""

    frequency: Array  # in cycles for each unit of the coordinates
    variance: Array  # that each frequency contributes to a cell
    noise: float  # the same for the nugget
    kind: str
    unit: str
    step: float  # between nodes


def marginal_spectra(prior: Prior, scale: float, axes: Sequence[LatticeAxis]) -> list[Marginal]:
    """The spectrum along each axis, for a field of this `scale`."""
    variances = prior.variances * (scale**2 / prior.variances.size)
    variances.flat[0] = 0  # the level
    noise = scale**2 * prior.nugget
    return [
        Marginal(
            transform.frequencies / (2 * math.pi * (axis.step or 1.0)),
            variance.astype(float),
            noise / transform.length,
            axis.kind if transform.frequencies.any() else "categorical",
            axis.unit,
            float(axis.step or 1.0),
        )
        for axis, transform, variance in zip(
            axes, prior.transform.axes, marginals(variances.astype(float))
        )
    ]


def fixed_axes(prior: Prior, axes: Sequence[LatticeAxis]) -> list[int]:
    """The axes along which most of the field is a pattern that does not change."""
    return [
        number
        for number, marginal in enumerate(marginal_spectra(prior, 1.0, axes))
        if marginal.kind != "categorical"
        and len(marginal.variance) > 2
        and marginal.variance[0] > _FIXED_RATIO * marginal.variance[1:].max()
    ]
