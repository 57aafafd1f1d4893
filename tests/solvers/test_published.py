"""The papers' own iterations, against dense versions of their formulas."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import FAMILIES, differences, kron, problem, score
from scipy import special

import glampen as gp
from glampen._solvers import gdpg
from glampen._tensor import separable

LAM, C, SIZES = 0.01, 1e-4, (6, 5)
EYE, STEPS, GROUPS = np.eye(30), differences(SIZES, 1), np.arange(30) // 5


def smoothed(t):
    return np.sqrt(t**2 + C)


def logistic(t, gamma=3):
    share = special.expit(gamma * np.abs(t))
    return 2 * gamma * share * (1 - share) / smoothed(t)


def scad(t, a=3.7):
    return np.clip((a * LAM - np.abs(t)) / ((a - 1) * LAM), 0, 1) / smoothed(t)


def group(t):
    return np.sqrt(5) / np.sqrt(np.bincount(GROUPS, t**2) + C)[GROUPS]


def adaptive_ridge(t, delta=1e-3, gamma=1.5):
    return (np.abs(t) ** gamma + delta**gamma) ** (-2 / gamma) / 2


# Each is a list of rows, with their weights at lambda one.
PENALTIES = {
    "lasso": (gp.Lasso(), [(EYE, lambda t: 1 / smoothed(t))]),
    "fused and ridge": (
        gp.Lasso(on=gp.Differences(1)) + gp.Ridge(),
        [(STEPS, lambda t: 1 / smoothed(t)), (EYE, np.ones_like)],
    ),
    "group": (gp.GroupLasso(GROUPS), [(EYE, group)]),
    "scad": (gp.SCAD(), [(EYE, scad)]),
    "bridge": (gp.Lq(1.5), [(EYE, lambda t: 1.5 * smoothed(t) ** -0.5)]),
    "logistic": (gp.L0(gamma=3), [(EYE, logistic)]),
    "l0": (gp.L0(), [(EYE, adaptive_ridge)]),
}


def fisher_weights(family, eta):
    by_family = {"poisson": np.exp(eta), "binomial": special.expit(eta) * special.expit(-eta)}
    return by_family.get(family, np.ones(len(eta)))


def dense_system(x, family, rows, beta, is_first=False):
    """X'WX and A. The intercept comes first."""
    information = x.T @ (fisher_weights(family, x @ beta)[:, None] * x) / len(x)
    a = np.zeros_like(information)
    for matrix, weights in rows:
        t = matrix @ beta[1:] + (is_first and weights is adaptive_ridge)
        a[1:, 1:] += LAM * matrix.T @ (weights(t)[:, None] * matrix)
    return information, a


def dense_iterates(x, y, family, rows, step):
    link = {"gaussian": lambda mean: mean, "binomial": special.logit}.get(family, np.log)
    beta, is_first = np.append(link(y.mean()), np.zeros(30)), True
    while True:
        information, a = dense_system(x, family, rows, beta, is_first)
        gradient = x.T @ score(family, y, x @ beta) / len(y) + a @ beta
        beta, is_first = beta - step * np.linalg.solve(information + a, gradient), False
        yield beta


def with_ones(bases):
    return np.pad(kron(bases), ((0, 0), (1, 0)), constant_values=1)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_iterates_are_those_of_the_paper(family, name):
    (bases, y), (penalty, rows) = problem(2, family), PENALTIES[name]
    step = 0.7 if family == "poisson" else 1.0
    x = with_ones(bases)
    iterates = dense_iterates(x, y.ravel(), family, rows, step)
    expected = [next(iterates) for _ in range(3)][-1]
    solver = gp.LQA(c=C, step=step, max_iter=3, delta=1e-3, gamma=1.5, refit=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.ConvergenceWarning)
        fit = gp.fit(bases, y, family=family, penalty=penalty, lam=LAM, solver=solver, tol=1e-12)
    assert_allclose(np.append(fit.intercept, fit.coef), expected, atol=1e-8, rtol=0)
    information, a = dense_system(x, family, rows, expected)
    df = np.trace(np.linalg.solve(information + a, information))
    assert fit.df == pytest.approx(df, abs=1e-6)
    assert fit.criterion("gcv") == pytest.approx(y.size * fit.deviance / (y.size - df) ** 2)


def test_it_stops_by_the_rule_of_the_paper():
    (bases, y), (penalty, rows) = problem(2), PENALTIES["lasso"]
    fit = gp.fit(bases, y, penalty=penalty, lam=LAM, solver=gp.LQA(c=C), tol=1e-6)
    iterates = dense_iterates(with_ones(bases), y.ravel(), "gaussian", rows, 1.0)
    old, new, count = next(iterates), next(iterates), 2
    while np.abs(new - old).sum() > 1e-6 * np.abs(old).sum():
        old, new, count = new, next(iterates), count + 1
    assert (fit.converged, fit.iterations[0]) == (True, count)


def test_small_steps_beside_a_large_intercept_are_not_taken_for_convergence():
    bases, y = problem(2)
    near, far = (gp.fit(bases, y + level, lam=LAM, solver="lqa") for level in (0, 1e6))
    assert far.objective == pytest.approx(near.objective, rel=1e-3)


def test_the_adaptive_ridge_is_shrunken_or_refitted_as_in_theorem_1():
    x = np.sqrt(50) * np.linalg.qr(np.random.default_rng(0).standard_normal((50, 4)))[0]
    effects, lam = np.array([3.0, -1.2, 0.8, 0.1]), 0.5  # an effect is worth its square over two
    options = {"penalty": "l0", "lam": lam, "intercept": False, "tol": 1e-8}
    refitted = gp.fit([x], x @ effects, solver="lqa", **options)
    assert_allclose(refitted.coef, [3, -1.2, 0, 0], atol=1e-7)
    assert refitted.df == pytest.approx(2, abs=1e-6)
    shrunken = gp.fit([x], x @ effects, solver=gp.LQA(refit=False), **options)
    roots = (effects[:2] + np.sign(effects[:2]) * np.sqrt(effects[:2] ** 2 - 2 * lam)) / 2
    assert_allclose(shrunken.coef, [*roots, 0, 0], atol=1e-6)


def test_a_path_and_cross_validation_take_it():
    bases, y = problem(2)
    exact, path = (gp.fit_path(bases, y, n_lambdas=3, solver=solver) for solver in ("auto", "lqa"))
    assert_allclose(path.lambdas, exact.lambdas, rtol=1e-3)
    assert_allclose([fit.objective for fit in path], [fit.objective for fit in exact], rtol=0.02)
    assert gp.cross_validate(bases, y, n_lambdas=3, folds=2, solver="lqa").best.solver == "lqa"


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="'lqa' needs the derivative"):
        gp.fit(*problem(1), penalty=gp.Bounds(0), solver="lqa")
    for setting in ({"c": 0}, {"step": 1.5}, {"delta": -1}, {"max_iter": 0}):
        with pytest.raises(ValueError, match=next(iter(setting))):
            gp.LQA(**setting)


def test_algorithm_1_takes_the_steps_of_the_kronecker_bound(monkeypatch):
    bases, y = problem(2, "poisson")
    x, y_flat, found = kron(bases), y.ravel(), []

    def recorded(*arguments, fista=gdpg.fista):
        found.append(fista(*arguments))
        return found[-1]

    monkeypatch.setattr(gdpg, "fista", recorded)
    with pytest.warns(gp.ConvergenceWarning):
        solver = gp.GDPG(nu=1, max_inner=6)
        gp.fit(bases, y, family="poisson", lam=LAM, intercept=False, solver=solver)

    # At the start every mean, and so every working weight, is one.
    bound = np.prod([np.linalg.norm(np.asarray(basis), 2) ** 2 for basis in bases]) / y.size
    coef = last = np.zeros(30)
    for number in range(1, found[0].products + 1):
        ahead = coef + (number - 1) / (number + 2) * (coef - last)
        moved = ahead - x.T @ (1 + x @ ahead - y_flat) / y.size / bound
        last, coef = coef, np.sign(moved) * np.maximum(np.abs(moved) - LAM / bound, 0)
    assert found[0].products > 3
    assert_allclose(found[0].coef, coef, atol=1e-5)  # the norms come from an iteration


def test_geometric_weights_are_those_of_lund():
    weights = np.random.default_rng(0).lognormal(size=(4, 3, 5))
    sums = separable.approximating_sums(weights, "geometric")
    logs = np.log(weights)
    means = [logs.mean(others, keepdims=True) for others in ((1, 2), (0, 2), (0, 1))]
    expected = np.exp(sum(means) - 2 * logs.mean())
    assert_allclose(separable.expand(separable.approximation(sums, "geometric")), expected)


@pytest.mark.parametrize("weights", ["geometric", "tensor", "constant"])
def test_approximate_weights_of_any_scale_reach_the_optimum(weights):
    (bases, y), trials = problem(2, "poisson"), 1e5
    y[3, 4], solver = np.nan, gp.GDPG(weights=weights)
    fit = gp.fit(bases, y / trials, family="binomial", weights=trials, lam=0, solver=solver)
    seen = np.isfinite(y)
    x, counts = kron(bases)[seen.ravel()], np.c_[y[seen], trials - y[seen]]
    assert fit.deviance == pytest.approx(
        sm.GLM(counts, x, sm.families.Binomial()).fit().deviance, rel=1e-5
    )
