"""Seeded data with a known truth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._base import Array, choice, integer, number
from glampen._tensor.kronecker import Factor, Kronecker

__all__ = ["Field", "Simulation", "simulate_glam", "space_time_field"]


class Field(NamedTuple):
    """A noisy field with its truth, as `space_time_field` returns it.

    Attributes
    ----------
    y : ndarray, shape (n1, n2, n3)
        The noisy field, with NaN in the holes.
    truth : ndarray, shape (n1, n2, n3)
        Its mean.
    coords : list of ndarray
    """

    y: Array
    truth: Array
    coords: list[Array]


class Simulation(NamedTuple):
    """A random design with its data and true coefficients, as `simulate_glam` returns it.

    Attributes
    ----------
    factors : list of ndarray, shapes (n_j, p_j)
    y : ndarray, shape (n1, ..., nd)
    coef : ndarray, shape (p1, ..., pd)
    """

    factors: list[Array]
    y: Array
    coef: Array


def space_time_field(
    shape: tuple[int, int, int] = (48, 64, 80),
    *,
    family: str = "gaussian",
    noise: float = 0.5,
    missing: float = 0.15,
    seed: int = 0,
) -> Field:
    """Two drifting bumps on a travelling wave, with noise and round holes.

    Parameters
    ----------
    shape : (int, int, int)
        Two axes of space and one of time.
    family : {"gaussian", "poisson"}
        For counts the mean is the exponential of the field.
    noise : float
        The standard deviation of Gaussian noise.
    missing : float
        The least share of cells that lie in holes.
    seed : int

    Returns
    -------
    Field
    """
    choice("family", family, ("gaussian", "poisson"))
    number("missing", missing, 0, 0.9)
    if len(shape) != 3:
        raise ValueError(f"shape must have three lengths; got {shape}")
    rng = np.random.default_rng(seed)
    coords = [np.linspace(0, 1, integer("each length", n, 2)) for n in shape]
    u, v, t = np.ix_(*coords)
    truth = 0.6 * np.sin(2 * np.pi * (v + 0.5 * u - t))
    truth += 2.0 * np.exp(-((u - 0.25 - 0.3 * t) ** 2 + (v - 0.3) ** 2) / 0.04)
    truth -= 1.5 * np.exp(-((u - 0.7) ** 2 + (v - 0.85 + 0.3 * t) ** 2) / 0.03)
    if family == "poisson":
        truth = np.exp(truth)
        y = rng.poisson(truth).astype(float)
    else:
        y = truth + number("noise", noise) * rng.standard_normal(shape)
    while np.isnan(y).mean() < missing:
        a, b, c = rng.random(3)
        y[(u - a) ** 2 + (v - b) ** 2 + ((t - c) / 2) ** 2 < 0.12**2] = np.nan
    return Field(y, truth, coords)


def simulate_glam(
    shape: Sequence[int] = (60, 20, 10),
    *,
    ratio: float = 0.5,
    family: str = "gaussian",
    kappa: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """The random designs of Lund, Vincent and Hansen (2017), section 6.5.

    Each factor has normal rows with equal covariances. Coefficient m, with the first axis running
    fastest, is ``(-1)**m * exp(-(m - 1) / 10)``. Gaussian data have factors and noise of variance
    1. Poisson data have factors of variance 0.71, and each coefficient is kept with probability
    0.01.

    Parameters
    ----------
    shape : sequence of int
    ratio : float
        Axis j gets ``max(3, floor(ratio * n_j))`` coefficients.
    family : {"gaussian", "poisson"}
    kappa : float
        The covariance of any two columns of a factor.
    seed : int

    Returns
    -------
    Simulation
    """
    gaussian = choice("family", family, ("gaussian", "poisson")) == "gaussian"
    variance, rng = 1.0 if gaussian else 0.71, np.random.default_rng(seed)
    separate, common = np.sqrt([variance - number("kappa", kappa, 0, variance), kappa])
    sizes = [max(3, int(number("ratio", ratio) * integer("each length", n, 1))) for n in shape]
    factors = [
        separate * rng.standard_normal((n, p)) + common * rng.standard_normal((n, 1))
        for n, p in zip(shape, sizes)
    ]
    m = np.arange(np.prod(sizes))
    values = (-1.0) ** (m + 1) * np.exp(-m / 10) * (gaussian or rng.random(len(m)) < 0.01)
    coef = np.ascontiguousarray(values.reshape(sizes, order="F"))
    eta = Kronecker([Factor(factor) for factor in factors]).forward(coef)
    y = eta + rng.standard_normal(eta.shape) if gaussian else rng.poisson(np.exp(eta)).astype(float)
    return Simulation(factors, y, coef)
