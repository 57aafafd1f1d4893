"""Reduced-rank fits, whose coefficients are a surface times a profile.

The surface varies along some axes, and the profile along the rest. They are fitted in turn.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from glampen._base import Array, Axes, axis_numbers, integer, number
from glampen._data.observations import Observations
from glampen._designs.design import DesignLike
from glampen._designs.operator import Block, Operator
from glampen._families.family import FamilyLike
from glampen._families.unit_loss import unit_loss
from glampen._fitting.continuation import find_start
from glampen._fitting.problem import Problem, make_loss
from glampen._inference.design import DesignInference
from glampen._models.fitting import TOL, check_path
from glampen._penalties.penalty import Penalty, PenaltyLike, as_term_penalty, summands
from glampen._penalties.pieces import Piece, on_coefficients
from glampen._penalties.proximal import Proximal
from glampen._penalties.shapes import Absolute, Square
from glampen._results.fit import Fit, detached, make_fit
from glampen._results.path import Path
from glampen._runtime import thread_limit
from glampen._solvers.gdpg import GDPG
from glampen._solvers.interface import ITERATION_LIMIT, Point, Solution
from glampen._solvers.proximal_engine import ProximalEngine
from glampen._tensor.kronecker import Factor, Kronecker


class _Factored(NamedTuple):
    solution: Solution
    surface: Array
    profile: Array


class _Alternation:
    """The two factors fitted in turn.

    With the other fixed, each is a varying coefficient under a rescaled penalty.
    """

    def __init__(self, problem: Problem, sides: list[list[int]], lam: float) -> None:
        self.problem, self.sides, self.lam = problem, sides, lam
        self.x = problem.operator.blocks[0].x
        self.shapes = [
            tuple(p if j in axes else 1 for j, p in enumerate(self.x.columns)) for axes in sides
        ]

    def _kronecker(self, side: int, spread: bool) -> Kronecker:
        """The Kronecker product of one side's factors.

        Each other axis has a single one as its factor, or with `spread` a column of ones.
        """
        axes = self.sides[side]
        flat = [Factor(np.ones((n if spread else 1, 1))) for n in self.x.rows]
        return Kronecker([f if j in axes else flat[j] for j, f in enumerate(self.x.factors)])

    def solve(self, side: int, coefs: list[Array], intercept: float) -> Solution:
        """Fit one side."""
        problem, other, size = self.problem, coefs[1 - side], coefs[side].size
        by = self._kronecker(1 - side, spread=False).forward(other)
        operator = Operator([Block(self._kronecker(side, spread=True), by)])
        loss = make_loss(problem.loss.data, operator, problem.loss.family, problem.intercept)
        pieces = []
        for part in problem.parts:
            assert isinstance(part, Piece)
            norm = np.abs(other).sum() if part.shape.sparse else (other * other).sum()
            factors = np.full(size, part.factors[0] * norm)
            pieces.append(on_coefficients(part.shape, factors))
        engine = ProximalEngine(GDPG(), Proximal(pieces, size), problem.tol)
        start = Solution.starting_at(loss.evaluate(coefs[side].ravel(), intercept))
        return engine.solve(loss, self.lam, start)

    def run(self, profile: Array, null: Solution, limit: int) -> _Factored:
        """Alternate from a first profile, for at most `limit` rounds."""
        coefs = [np.zeros(self.shapes[0]), profile.reshape(self.shapes[1])]
        solution, before, outer, inner = null, math.inf, 0, 0
        for step in range(2 * limit):
            side = step % 2
            solution = self.solve(side, coefs, solution.point.intercept)
            outer, inner = outer + solution.outer, inner + solution.inner
            coefs[side] = solution.point.coef.reshape(self.shapes[side])
            gain, before = before - solution.objective, solution.objective
            if not coefs[side].any() or gain <= (self.problem.tol**2 + 1e-14) * solution.objective:
                break
        else:
            solution.status = ITERATION_LIMIT
        return _Factored(dataclasses.replace(solution, outer=outer, inner=inner), *coefs)

    def _first_profiles(self, null: Solution) -> list[Array]:
        """The profiles to start from, in order.

        The gradient's leading direction is the natural start. Near the largest lambda the lasso
        gives zero from there, but not from the single steepest coefficient.
        """
        gradient = null.point.gradient.reshape(self.x.columns)
        gradient = gradient.transpose(self.sides[0] + self.sides[1])
        gradient = gradient.reshape(math.prod(self.shapes[0]), -1)
        leading = np.linalg.svd(gradient, full_matrices=False)[2][0]
        steepest = np.abs(gradient).max(axis=0)
        return [leading, 1.0 * (steepest == steepest.max())]

    def fit(self, limit: int) -> _Factored:
        """The first result that is not zero, with a profile of unit norm and a positive peak."""
        problem = self.problem
        if problem.parts:
            null = find_start(problem.engine, problem.loss).null.solution
        else:
            null = Solution.starting_at(problem.loss.start)
        for start in self._first_profiles(null):
            solution, surface, profile = self.run(start, null, limit)
            if (surface * profile).any():
                break
        peak = profile.flat[np.abs(profile).argmax()]
        size = np.linalg.norm(profile) * np.sign(peak) or 1.0
        return _Factored(solution, surface * size, profile / size)


def _degrees_of_freedom(
    problem: Problem, lam: float, point: Point, surface: Array, profile: Array
) -> float:
    """The trace of the hat matrix, among the directions that small changes of the factors span.

    Without a ridge that is their number.
    """
    count = np.count_nonzero(surface) + np.count_nonzero(profile) - 1
    if not point.coef.any():
        return float(problem.intercept)
    pieces = [part for part in problem.parts if isinstance(part, Piece) and not part.shape.sparse]
    ridge = lam * sum(piece.factors[0] for piece in pieces)
    if not ridge:
        return float(problem.intercept + count)
    directions = []
    for factor, other in ((surface, profile), (profile, surface)):
        for place in np.flatnonzero(factor):
            unit = np.zeros(factor.shape)
            unit.flat[place] = 1
            directions.append((unit * other).ravel())
    basis = linalg.orth(np.column_stack(directions))
    curvature = problem.loss.curvature(point, "expected")
    cross = curvature.cross @ basis
    gram = np.array([curvature.gram.matvec(direction) for direction in basis.T]) @ basis
    values = np.maximum(np.linalg.eigvalsh(gram - np.outer(cross, cross) / curvature.total), 0)
    return float(problem.intercept + np.sum(values / (values + ridge)))


def _is_plain(summand: Penalty) -> bool:
    """Whether it is a lasso, ridge or elastic net, with no map, groups or factors."""
    term = as_term_penalty(summand)
    if term is None or term.whole_shapes or term.factors is not None or term.adaptive is not False:
        return False
    return all(isinstance(shape, Absolute | Square) for _, shape in term.shapes)


def fit_reduced_rank(
    design: DesignLike,
    y: ArrayLike,
    *,
    profile_axes: Axes = -1,
    lam: float,
    family: FamilyLike = "gaussian",
    penalty: PenaltyLike = "lasso",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    intercept: bool = True,
    tol: float = TOL,
    max_iter: int = 200,
    threads: int | None = None,
) -> Fit:
    """Fit a model whose coefficients are a surface times a profile.

    The objective is that of `fit`, with the penalty on the product. The two factors are fitted in
    turn, which finds a local optimum. The profile is normalized to unit Euclidean norm, with its
    largest entry positive.

    Parameters
    ----------
    design : list
        One factor for each axis of `y`.
    y, lam, family, weights, offset, exposure, intercept, tol, threads
        As for `fit`.
    profile_axes : int or str, or a tuple of them
        The axes of the profile. The others belong to the surface.
    penalty : {"lasso", "ridge", "elastic_net"} or None
        Or the like objects, without a map or factors.
    max_iter : int
        The most rounds of fitting both.

    Returns
    -------
    Fit
        ``details["surface"]`` and ``details["profile"]`` hold the factors' coefficients, with
        length one along the other's axes, so that their product is `coef`.

    References
    ----------
    Lund, Vincent and Hansen (2017). Penalized estimation in large-scale generalized linear array
    models.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = gp.datasets.space_time_field((20, 24, 30)).y
    >>> bases = [gp.bspline_basis(n, 8) for n in y.shape]
    >>> fit = gp.fit_reduced_rank(bases, y, profile_axes=2, lam=1e-4)
    >>> np.allclose(fit.details["surface"] * fit.details["profile"], fit.coef)
    True
    """
    lam, limit = number("lam", lam), integer("max_iter", max_iter, 1)
    if not all(_is_plain(summand) for _, summand in summands(penalty)):
        raise ValueError("a reduced-rank fit takes a plain lasso, ridge or elastic net")
    with thread_limit(threads):
        given = Observations(y, family, weights, offset, exposure)
        d = len(given.shape)
        along = axis_numbers(profile_axes, d, given.names)
        if not 0 < len(along) < d:
            raise ValueError("profile_axes must name some of the axes of y, but not all")
        if unit_loss(given.family).has_free_parameter:
            raise ValueError(
                "a reduced-rank fit needs the dispersion: NegativeBinomial(dispersion=...)"
            )
        problem = Problem(given, design, penalty, intercept, "gdpg", tol)
        given.data.in_memory("a reduced-rank fit")
        if len(problem.operator.blocks) > 1 or problem.operator.blocks[0].by is not None:
            raise ValueError(
                "a reduced-rank fit takes one term: a list with a factor for each axis"
            )
        sides = [[j for j in range(d) if j not in along], along]
        solution, surface, profile = _Alternation(problem, sides, lam).fit(limit)
        solution.point = problem.loss.evaluate(
            (surface * profile).ravel(), solution.point.intercept
        )
        known = {
            "df": _degrees_of_freedom(problem, lam, solution.point, surface, profile),
            "refusal": "a reduced-rank fit has no standard errors",
        }
        fit = make_fit(
            solution, DesignInference(problem, problem.loss, lam, solution.point), known=known
        )
        fit.details = {"surface": surface, "profile": profile}
        check_path(Path([fit]))
        return detached(fit, with_covariance=False)  # a refit or a bootstrap would lose the rank
