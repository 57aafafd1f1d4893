"""Gaussian lasso paths of which one kernel solves each lambda, on arrays that cvxpy can take."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import convex_optimum, kron, objective_of, problem

import glampen as gp
from glampen._solvers import whole_step


@pytest.fixture
def outcomes(monkeypatch):
    """What the kernel returned at each lambda."""
    found, solve = [], whole_step.WholeSteps.solve

    def recorded(*arguments):
        found.append(solve(*arguments))
        return found[-1]

    monkeypatch.setattr(whole_step, "MANY_CELLS", 0)
    monkeypatch.setattr(whole_step.WholeSteps, "solve", recorded)
    return found


def assert_is_optimal(fit, bases, y, factors=1.0, weights=None, intercept=True):
    def penalty(coef):
        return fit.lam * cp.norm1(cp.multiply(factors, coef))

    data = kron(bases), y, "gaussian", penalty, weights
    objective = objective_of(fit, *data)
    assert fit.objective == pytest.approx(objective, rel=1e-8)
    assert objective <= (1 + 1e-4) * convex_optimum(*data, intercept=intercept)[0]


@pytest.mark.parametrize("intercept", [False, True])
def test_the_kernel_reaches_the_optimum(outcomes, intercept):
    bases, y = problem(3)
    rng = np.random.default_rng(0)
    weights = np.broadcast_to(rng.uniform(0.5, 2, y.shape[-1]), y.shape)
    factors = rng.choice([0, 1, 2.0], kron(bases).shape[1], p=[0.05, 0.5, 0.45])
    options = {"weights": weights, "intercept": intercept}
    path = gp.fit_path(bases, y, penalty=gp.Lasso(factors=factors), **options)
    assert sum(outcome.converged for outcome in outcomes) > len(path) / 2
    for fit in (path[10], path[50], path[-1]):
        assert_is_optimal(fit, bases, y, factors, **options)


def test_gdpg_goes_on_where_the_kernel_stops_short(outcomes, monkeypatch):
    monkeypatch.setattr(whole_step, "SLOW_INNER_LOOP", 2)
    bases, y = problem(3)
    path = gp.fit_path(bases, y, n_lambdas=10, lambda_min_ratio=0.01)
    assert not outcomes[-1].converged
    assert_is_optimal(path[-1], bases, y)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_sizes_beyond_single_precision_are_left_to_gdpg(outcomes, scale):
    bases, y = problem(3)
    scaled = gp.fit_path(bases, scale * y, n_lambdas=10)
    assert set(outcomes) == {None}
    assert_allclose(
        scaled.objective / scale**2, gp.fit_path(bases, y, n_lambdas=10).objective, 1e-4
    )
