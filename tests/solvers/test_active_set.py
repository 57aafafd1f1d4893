"""Lassos with more coefficients than cells, whose inner problem is solved exactly."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import convex_optimum, draw, kron, objective_of

import glampen as gp
from glampen._solvers import active_set


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_wide_path_reaches_the_optimum_in_few_steps(family, intercept):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 3 * n)) + rng.normal(size=(n, 1)) for n in (6, 4)]
    factors[1][:, 3] = factors[1][:, 2]  # dependent columns must be able to push each other out
    y = draw(family, rng.normal(size=(6, 4)), rng)
    weights = rng.integers(3, size=y.shape) * 1.0
    options = {"family": family, "weights": weights, "intercept": intercept}
    path = gp.fit_path(factors, y, **options, n_lambdas=20, lambda_min_ratio=1e-3)
    assert any("exact inner step" in fit.algorithm for fit in path)
    assert sum(fit.iterations[1] for fit in path) < 500  # FISTA takes thousands
    for fit in (path[8], path[-1]):
        problem = (
            kron(factors),
            y,
            family,
            lambda coef, lam=fit.lam: lam * cp.norm1(coef),
            weights,
        )
        best, _ = convex_optimum(*problem, intercept=intercept)
        assert objective_of(fit, *problem) <= (1 + 1e-5) * best


def test_it_agrees_with_fista_on_several_terms_with_unequal_penalties(monkeypatch):
    rng = np.random.default_rng(1)
    bases = [rng.normal(size=(7, 20)), rng.normal(size=(5, 9))]
    slope = gp.Term([bases[0], np.ones((5, 1))], by=rng.random((7, 5)))
    terms = {"level": gp.Term(bases), "slope": slope}
    factors = rng.choice([0.5, 1, 2], 200)
    factors[:2] = 0
    options = {"y": rng.normal(size=(7, 5)), "penalty": gp.Lasso(factors=factors), "lam": 0.01}
    exact = gp.fit(gp.Design(terms), **options)
    monkeypatch.setattr(active_set, "_MOST_WORK_IF_QUADRATIC", 0)
    iterated = gp.fit(gp.Design(terms), **options, tol=1e-7)
    assert "exact inner" in exact.algorithm and "exact inner" not in iterated.algorithm
    assert exact.objective == pytest.approx(iterated.objective, rel=1e-5)
