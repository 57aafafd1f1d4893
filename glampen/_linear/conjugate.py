"""Preconditioned conjugate gradients, on arrays of any shape and precision."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._runtime import checkpoint
from glampen._tensor.gram import Product


class Iterated(NamedTuple):
    """The result of conjugate gradients."""

    step: Array
    iterations: int
    converged: bool
    energy: float  # r' M r at the last residual that was preconditioned


def conjugate_gradients(
    product: Product,
    precondition: Product,
    residual: Array,
    max_iter: int,
    *,
    norm_tol: float = 0.0,
    energy_tol: float = 0.0,
    reduction: float = 0.0,
) -> Iterated:
    """Solve product(step) = residual from zero. The residual is overwritten.

    It stops once the residual's norm is below `norm_tol`, or r' M r is at most `energy_tol`. With
    a good preconditioner M, the latter is the squared error in the norm of the system. It also
    stops once that error has fallen by the factor `reduction`.
    """
    step = np.zeros_like(residual)
    direction = np.zeros_like(residual)
    energy = np.inf
    for iteration in range(max_iter + 1):
        checkpoint()
        if norm_tol and np.linalg.norm(residual) < norm_tol:
            return Iterated(step, iteration, True, energy)
        preconditioned = precondition(residual)
        previous, energy = energy, float(np.vdot(residual, preconditioned))
        if iteration == 0:
            energy_tol = max(energy_tol, reduction**2 * energy)
        if energy <= energy_tol:
            return Iterated(step, iteration, True, max(energy, 0.0))
        if iteration == max_iter:
            break
        direction *= energy / previous
        direction += preconditioned
        image = product(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 0:  # rounding has swamped what is left
            break
        length = energy / curvature
        step += length * direction
        residual -= length * image
    return Iterated(step, iteration, False, energy)
