"""The hand-over from GD-PG to PIRLS and how a fit names what ran."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import convex_optimum, kron, problem

import glampen as gp
from glampen._fitting import engines
from glampen._linear.system import Plan
from glampen._penalties.variation import TotalVariation

LAM = 1e-3


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(engines, "_PATIENCE", 3)


def optimum(bases, y, family, lam=LAM):
    return convex_optimum(kron(bases), y, family, lambda t: lam * cp.norm1(t))[0]


def test_an_ordinary_problem_stays_with_gdpg():
    assert gp.fit(*problem(2), lam=LAM).algorithm == "GD-PG"


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_pirls_finishes_what_gdpg_cannot(family, impatient):
    bases, y = problem(2, family)
    fit = gp.fit(bases, y, family=family, lam=LAM)
    assert (fit.solver, fit.status) == ("pirls", "converged")
    assert fit.objective == pytest.approx(optimum(bases, y, family), rel=1e-6)
    assert fit.algorithm == "GD-PG, then an interior-point method" and fit.algorithm in repr(fit)
    assert fit.iterations[1] == 3  # those that GD-PG spent are counted


def test_a_path_goes_on_after_a_hand_over(impatient):
    bases, y = problem(2)
    for fit in gp.fit_path(bases, y, n_lambdas=4, lambda_min_ratio=1e-2):
        assert fit.objective == pytest.approx(optimum(bases, y, "gaussian", fit.lam), rel=1e-6)


def test_gdpg_goes_on_where_the_system_cannot_be_factored(impatient, monkeypatch):
    monkeypatch.setattr(engines.QuadraticEngine, "plan", lambda *_: Plan("cg"))
    bases, y = problem(2)
    fit = gp.fit(bases, y, lam=LAM)
    assert (fit.solver, fit.status) == ("gdpg", "converged")
    assert fit.objective == pytest.approx(optimum(bases, y, "gaussian"), rel=1e-6)


def test_a_solver_that_was_asked_for_does_not_hand_over():
    with pytest.warns(gp.ConvergenceWarning, match="iteration limit"):
        assert gp.fit(*problem(2), lam=LAM, solver=gp.GDPG(max_inner=3)).solver == "gdpg"


@pytest.mark.parametrize(
    ("seed", "solver", "lam"),
    [(1, "auto", 1e-7), (3, "gdpg", 1e-7), (11, "auto", 1e-7), (1, "auto", 1e-11)],
)
def test_few_counts_under_a_small_lambda_reach_the_optimum(seed, solver, lam):
    """The loss is nearly flat, though the penalty is small. cvxpy stops too early here."""
    rng, shape = np.random.default_rng(seed), (20, 20, 12)
    bases = [gp.bspline_basis(n, p) for n, p in zip(shape, (6, 6, 4))]
    y = rng.poisson(0.1, shape).astype(float)
    y[rng.random(shape) >= 0.15] = np.nan
    fit = gp.fit(bases, y, family="poisson", lam=lam, solver=solver)
    newton = gp.fit(bases, y, family="poisson", lam=lam, solver="pirls", tol=1e-7)
    assert fit.converged
    assert fit.objective == pytest.approx(newton.objective, rel=2e-5)


def steep_counts(log_range):
    """B-splines, and counts whose means span this range of logarithms."""
    ramp = np.add.outer(np.linspace(0, 0.5, 40), np.linspace(0, 0.5, 30))
    y = np.random.default_rng(0).poisson(np.exp(log_range * ramp - 1))
    return [gp.bspline_basis(40, 8), gp.bspline_basis(30, 6)], y


@pytest.mark.parametrize("penalty", ["ridge", "lasso", "elastic_net"])
@pytest.mark.parametrize("log_range", [10, 18])
def test_a_light_penalty_decides_between_the_intercept_and_the_splines(penalty, log_range):
    """Either can hold the level, at the same loss. Large counts hide the penalty's gradient."""
    model = {"family": "poisson", "penalty": penalty, "lam": 1e-5}
    fit = gp.fit(*steep_counts(log_range), **model)
    newton = gp.fit(*steep_counts(log_range), **model, solver="pirls", tol=1e-7)
    assert fit.converged
    assert fit.objective == pytest.approx(newton.objective, rel=1e-4)


def test_convergence_in_approximate_weights_is_confirmed_in_the_exact_ones():
    """Constant weights overstate the curvature where the counts are small."""
    model = {"family": "poisson", "penalty": "ridge", "lam": 1e-9, "intercept": False}
    fit = gp.fit(*steep_counts(10), **model, solver=gp.GDPG(weights="constant"))
    newton = gp.fit(*steep_counts(10), **model, solver="pirls", tol=1e-7)
    assert fit.algorithm == "GD-PG in constant weights, then GD-PG in exact weights"
    assert fit.objective == pytest.approx(newton.objective, rel=1e-5)


@pytest.mark.parametrize(
    ("penalty", "solver", "released_name", "algorithm"),
    [
        (gp.Lasso(), "pirls", "pirls", "an interior-point method"),
        (gp.Lasso(), "lqa", "lqa", "the local quadratic approximation of Oelker and Tutz"),
        (gp.Lasso(), gp.GDPG(nu=1), "gdpg", "GD-PG with Lund's step rule"),
        (gp.Ridge(on=gp.Differences(0)), "auto", "pirls", "PIRLS"),
        (gp.SCAD(), "auto", "gdpg", "reweighted lassos by GD-PG"),
        (gp.Lasso(on=gp.Differences(0)), "gdpg", "gdpg", "GD-PG with the prox of total variation"),
        (gp.Lq(1.5), "auto", "pirls", "PIRLS with a smoothing that narrows"),
        (gp.L0(), "lqa", "lqa", "the adaptive ridge of Frommlet and Nuel, then a refit"),
    ],
    ids=str,
)
def test_a_fit_says_what_ran(penalty, solver, released_name, algorithm, tmp_path):
    fit = gp.fit(*problem(1), penalty=penalty, lam=LAM, solver=solver)
    fit.save(tmp_path / "fit.npz")
    assert (fit.solver, gp.load(tmp_path / "fit.npz").algorithm) == (released_name, algorithm)


def test_the_sweeps_of_an_iterative_prox_count_toward_the_limit(monkeypatch):
    sweeps, prox = [], TotalVariation.prox

    def counted(*arguments):
        sweeps.append((result := prox(*arguments)).sweeps)
        return result

    monkeypatch.setattr(TotalVariation, "prox", counted)
    penalty = gp.Lasso(on=gp.Differences(0)) + gp.Lasso(on=gp.Differences(1))
    with pytest.warns(gp.ConvergenceWarning, match="iteration limit"):
        gp.fit(*problem(2), penalty=penalty, lam=LAM, tol=1e-9, solver=gp.GDPG(max_inner=200))
    assert sum(sweeps[:-1]) < 200


@pytest.mark.parametrize(
    ("family", "penalty"),
    [("poisson", "scad"), ("negative_binomial", "lasso"), (gp.Poisson("identity"), "lasso")],
    ids=["lambdas on the way", "rounds for the dispersion", "stages of a barrier"],
)
def test_outer_loops_do_not_renew_a_limit_that_was_spent(family, penalty):
    bases, y = problem(2, "poisson")
    solver = gp.GDPG(max_inner=3)
    with pytest.warns(gp.ConvergenceWarning):
        fit = gp.fit(bases, y**2, family=family, penalty=penalty, lam=1e-5, tol=1e-9, solver=solver)
    assert fit.iterations[1] <= 3 * solver.max_inner
