"""One lambda for each axis by restricted maximum likelihood, on a fixed basis.

The update is Fellner and Schall's (Wood and Fasiolo 2017): lambda becomes the dispersion times
the degrees of freedom that the axis's penalty governs, over the roughness along that axis. It
alternates with the Newton steps for the coefficients.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array
from glampen._data.data import Data
from glampen._designs.design import structure_of
from glampen._families.family import Family
from glampen._fitting.loss import DataLoss
from glampen._fitting.problem import make_loss
from glampen._inference.design import deviance_dispersion
from glampen._linear.system import System, make_plan
from glampen._penalties.maps import bind_map
from glampen._penalties.pieces import Piece
from glampen._penalties.shapes import Square
from glampen._penalties.stack import Form, Stack
from glampen._runtime import Tick, parallel
from glampen._smooth.axes import Axis
from glampen._solvers.interface import Point
from glampen._solvers.search import armijo
from glampen._tensor.kronecker import Factor, Kronecker

ROUGH, FINE = 0.3, 0.05  # precisions of log(lambda), while comparing smooths and at the end


@dataclass
class Estimate:
    smoother: Smoother
    lambdas: Array  # for every axis; zero where there is nothing to penalize
    point: Point
    df: float
    at_edge: Array  # -1 at the least lambda, 1 at the polynomial limit, else 0
    settled: bool
    stiffened: bool = False


class Governed(NamedTuple):
    by_axis: Array  # the degrees of freedom that each axis's penalty governs
    df: float  # those of the whole fit


class Smoother:
    """Tensor P-splines on given axes."""

    def __init__(
        self, data: Data, axes: list[Axis], family: Family, seed: int, loss: DataLoss | None = None
    ) -> None:
        """`loss` is that of another smoother with bases of the same size, to share."""
        self.axes, self.seed = axes, seed
        structure = structure_of([axis.basis() for axis in axes])
        self.loss = loss or make_loss(data, structure.operator(data.shape), family, False)
        self.shape, size = tuple(axis.size for axis in axes), self.loss.operator.size
        self.penalized = np.array([axis.penalized for axis in axes])
        self.maps = [
            bind_map(a.map, self.shape, (False,) * len(axes), ()) for a in axes if a.penalized
        ]
        pieces = [Piece(Square(), on, slice(0, size), np.ones(on.size)) for on in self.maps]
        self.stack = Stack(pieces, size)
        # Beyond two axes the band is wide, and iterating wins early.
        flat = sum(n > 1 for n in self.shape) <= 2
        self.plan = make_plan(self.loss.operator, self.stack, False, work=1.5e10 if flat else 5e8)
        self._solved: dict[int, Array] = {}

    def constant(self) -> Array:
        return np.full(self.loss.operator.size, self.loss.level())

    def newton(self, loss: DataLoss, point: Point, lambdas: Array) -> tuple[Point, System, float]:
        """One step. Returns the new point, the system at the old, and the relative decrease."""
        weights = np.repeat(lambdas[self.penalized], [on.size for on in self.maps])
        form = Form(self.stack, weights)
        system = System(self.plan, loss.curvature(point), form, False)
        gradient = point.gradient + self.stack.adjoint(weights * self.stack.apply(point.coef))
        step = system.apply_inverse(-gradient, 1e-2)

        def charge(coef: Array) -> float:
            return float(weights @ self.stack.apply(coef) ** 2) / 2

        slope = float(gradient @ step)
        found = armijo(loss, point, point.coef + step, 0.0, charge, slope)
        if found is None:
            return point, system, 0.0
        return found.point, system, -slope / max(2 * (point.value + charge(point.coef)), 1e-300)

    @functools.cached_property
    def _spectra(self) -> tuple[list[Array], Kronecker]:
        values, vectors = [np.zeros(p) for p in self.shape], [np.eye(p) for p in self.shape]
        for on in self.maps:
            own, vectors[on.axis] = on.spectrum
            values[on.axis] = np.maximum(own, 1e-15) * (
                np.arange(len(own)) >= self.axes[on.axis].nullity
            )
        return list(np.ix_(*values)), Kronecker([Factor(matrix) for matrix in vectors])

    def governed(self, system: System, lambdas: Array, df: float) -> Governed:
        """The degrees of freedom that each axis's penalty governs, and those of the whole fit."""
        values, vectors = self._spectra
        parts = [lam * own for lam, own, on in zip(lambdas, values, self.penalized) if on]
        total = sum(parts, np.zeros(self.shape))
        shares = [part / np.where(total > 0, total, 1.0) for part in parts]
        if system.exact:
            taken = zip(lambdas[self.penalized], self.maps, shares)
            each = [share.sum() - lam * system.trace(on.gram) for lam, on, share in taken]
        else:
            # In the penalty's eigenvectors, I - S^(1/2) H^-1 S^(1/2) has eigenvalues in [0, 1] and
            # little trace beyond df, so a few probes give that trace closely.
            root = np.sqrt(total)

            def probe(k: int) -> list[float]:
                z = np.random.default_rng([self.seed, k]).choice([-1.0, 1.0], self.shape)
                right = vectors.forward(root * z).ravel()
                self._solved[k] = system.apply_inverse(right, 3e-4, self._solved.get(k))
                left = z * (z - root * vectors.adjoint(self._solved[k]))
                return [float((share * left).sum()) for share in shares]

            count = min(max(math.ceil(2000 / df), len(self._solved), 2), 16)
            each = np.mean(parallel([functools.partial(probe, k) for k in range(count)]), axis=0)
        governed = np.zeros(len(self.axes))
        governed[self.penalized] = np.maximum(each, 1e-9)
        return Governed(governed, float(governed.sum() + np.count_nonzero(total == 0)))

    def roughness(self, coef: Array) -> Array:
        """The sum of squared differences along each axis."""
        sums = np.zeros(len(self.axes))
        sums[self.penalized] = [(on.apply(coef) ** 2).sum() for on in self.maps]
        return sums

    def converge(self, loss: DataLoss, coef: Array, lambdas: Array) -> tuple[Point, System]:
        """The fit at fixed lambdas, closely enough to be judged."""
        point = loss.evaluate(coef, 0.0)
        for _ in range(30):
            point, system, decrease = self.newton(loss, point, lambdas)
            if decrease < 1e-3 or (loss.quadratic and system.exact):
                break
        return point, system

    def estimate(
        self,
        coef: Array,
        lambdas: Array,
        df: float,
        precision: float,
        tick: Tick,
        fixed: Array,
    ) -> Estimate:
        """Iterate from these values until no free lambda would change by more than `precision`
        in its logarithm. A lambda of NaN gets a start of our own."""
        loss, free = self.loss, self.penalized & ~fixed
        point = loss.first(coef, 0.0)
        # The bounds are where the penalty stops mattering, and where only its null space is left.
        unit = loss.curvature(point).total / loss.operator.size
        lambdas = np.where(np.isnan(lambdas), 0.1 * unit, lambdas) * self.penalized
        slowest = np.array([own[own > 0].min(initial=4.0) for own in self._spectra[0]])
        low, high = 1e-7 * unit, np.minimum(1e3 / slowest, 1e9) * unit
        if self.plan.method == "cg":  # hardly penalized, the system would take long to iterate
            diagonal = loss.curvature(point).gram.diagonal
            typical = max(np.median(diagonal) / diagonal.mean(), 0.01)
            low = (1e-2 if precision == ROUGH else 1e-3 * typical) * unit
        lambdas = np.where(free, np.clip(lambdas, low, high), np.minimum(lambdas, 1e10 * unit))
        before, boost, settled = np.zeros(len(lambdas)), np.ones(len(lambdas)), False
        for step in range(100):
            tick()
            point, system, decrease = self.newton(loss, point, lambdas)
            if decrease > 0.01 and not loss.quadratic and step < 60:
                continue
            if loss.has_free_parameter:
                family = loss.reestimated_family(point)
                self.loss = loss = loss.with_family(family)
                point = loss.evaluate(point.coef, 0.0)
            governed, df = self.governed(system, lambdas, df)
            del system
            noise = deviance_dispersion(loss, point, df) * loss.scale
            charged = np.maximum(lambdas * self.roughness(point.coef), 1e-300) / max(noise, 1e-290)
            move = np.where(free, np.log(np.maximum(governed, 1e-300)) - np.log(charged), 0.0)
            # The plain update crawls toward a distant optimum; a secant lengthens it.
            ratio = np.divide(move, before, out=np.zeros(len(move)), where=before != 0)
            boost = np.clip(boost / np.maximum(1 - ratio, 1 / 3), 0.1, 30)
            target = np.clip(lambdas * np.exp(np.clip(boost * move, -3, 3)), low, high)
            change = np.log(np.where(free, target, 1.0) / np.where(free, lambdas, 1.0))
            flat = np.abs(governed - charged) < 0.01  # twice the criterion's slope
            still = ((np.abs(change) < precision) | flat).all() and (
                loss.quadratic or decrease < 1e-3
            )
            if still or point.value <= point.rounding:  # an exact fit leaves nothing to estimate
                settled = True
                break
            lambdas, before = np.where(free, target, lambdas), move
        edge = free * np.where(
            lambdas <= 1.01 * low, -1, (lambdas >= high / 1.01) | (governed < 0.05)
        )
        return Estimate(self, lambdas, point, df, edge, settled)
