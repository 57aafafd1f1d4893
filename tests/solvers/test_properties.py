"""Random convex problems against cvxpy. GLAMPEN_PROBLEMS sets how many."""

import os

import numpy as np
import pytest
from convex_problems import Problem, response
from numpy.testing import assert_allclose

import glampen as gp

COUNT = int(os.environ.get("GLAMPEN_PROBLEMS", 32))


@pytest.mark.parametrize("part", [0, 1])
def test_converged_means_optimal(part):
    failed, runs = [], 0
    for problem in map(Problem, range(part, COUNT, 2)):
        fits = {solver: problem.fit(solver) for solver in problem.solvers}
        problem.check(fits)
        failed += [(problem.label, solver) for solver, fit in fits.items() if not fit.converged]
        runs += len(fits)
    assert len(failed) <= max(0.005 * runs, 1), failed


def test_total_variation_sees_the_residuals_of_coefficients_with_little_data():
    problem = Problem(662)
    assert problem.kind == "fused"
    problem.check({"gdpg": problem.fit("gdpg")})


@pytest.mark.parametrize("seed", [1299, 1591])
def test_differences_between_columns_of_very_different_sizes(seed):
    problem = Problem(seed)
    fit = problem.fit("auto")
    assert fit.converged
    problem.check({"auto": fit})


@pytest.mark.parametrize(("seed", "solver"), [(4503, "lqa"), (6767, "lqa"), (5978, "gdpg")])
def test_a_solver_that_crawls_does_not_stop_early(seed, solver):
    problem = Problem(seed)
    fit = problem.fit(solver)
    assert fit.converged
    problem.check({solver: fit})


def test_a_group_of_columns_in_very_different_units():
    problem = next(
        each
        for each in map(Problem, range(0, 2000, 2))
        if "scaled" in each.label and each.kind == "group"
    )
    fits = {solver: problem.fit(solver) for solver in ("auto", "pirls")}
    assert all(fit.converged for fit in fits.values())
    problem.check(fits)


@pytest.mark.parametrize("solver", ["auto", "pirls"])
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "adaptive", "none"])
@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial"])
def test_shifting_and_rescaling_columns_gives_the_same_fit(name, penalty, solver):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 5))
    y = response(name, x @ [0.6, 0, -0.4, 0, 0.2], rng)
    scales, shifts = np.array([1e-5, 1, 1e6, 3, 43200]), np.array([0, 2e3, 5e6, -1e5, 1.7e9])

    def fitted(columns, scales):
        chosen = {
            "lasso": gp.Lasso(factors=scales),
            "ridge": gp.Ridge(factors=scales**2),
            "adaptive": gp.Lasso(adaptive=True),
            "none": None,
        }[penalty]
        return gp.fit([columns], y, family=name, penalty=chosen, lam=0.01, solver=solver)

    tidy, raw = fitted(x, np.ones(5)), fitted(x * scales + shifts, scales)
    assert_allclose(raw.predict(), tidy.predict(), atol=2e-3)
    assert_allclose(raw.coef * scales, tidy.coef, atol=2e-4)
    assert raw.df == pytest.approx(tidy.df, abs=1e-3)
    if tidy.has_standard_errors:
        assert_allclose(raw.standard_errors(), tidy.standard_errors(), rtol=1e-3)
