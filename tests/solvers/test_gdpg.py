import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import FAMILIES, convex_optimum, draw, kron, objective_of, problem, score

import glampen as gp


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_lasso_matches_the_dense_oracle(d, family):
    bases, y = problem(d, family)
    rng = np.random.default_rng(1)
    options = {"weights": rng.random(y.shape) * (rng.random(y.shape) > 0.1)}
    options["offset"] = 0.2 * rng.standard_normal(y.shape)
    path = gp.fit_path(
        bases, y, family=family, n_lambdas=4, lambda_min_ratio=1e-2, tol=1e-11, **options
    )
    x = kron(bases)
    for fit in path[1::2]:
        penalty = lambda t, lam=fit.lam: lam * cp.norm1(t)
        best, _ = convex_optimum(x, y, family, penalty, **options)
        assert fit.objective == pytest.approx(best, rel=1e-7)
        assert objective_of(fit, x, y, family, penalty, **options) == pytest.approx(fit.objective)
        w = options["weights"].ravel() / options["weights"].sum()
        pull = x.T @ (w * score(family, y, fit.predict(scale="link")).ravel()) / fit.lam
        active = fit.coef.ravel() != 0
        assert_allclose(pull[active], -np.sign(fit.coef.ravel()[active]), atol=1e-6)
        assert np.abs(pull).max() < 1 + 1e-6


def groups_norm(t, labels):
    return sum(np.sqrt((labels == g).sum()) * cp.norm(t[labels == g]) for g in np.unique(labels))


def convex_cases(p):
    rng = np.random.default_rng(2)
    f, labels, pilot = rng.random(p) * 2, rng.integers(7, size=p), rng.standard_normal(p)
    return {
        "ridge": (gp.Ridge(factors=f), lambda t: f @ cp.square(t) / 2, None),
        "net": (gp.ElasticNet(0.3), lambda t: 0.3 * cp.norm1(t) + 0.35 * cp.sum_squares(t), None),
        "adaptive": (gp.Lasso(adaptive=pilot), lambda t: cp.abs(t) @ (1 / abs(pilot)), None),
        "group": (gp.GroupLasso(labels), lambda t: groups_norm(t, labels), None),
        "sparse group": (
            gp.SparseGroupLasso(labels, l1_ratio=0.4),
            lambda t: 0.4 * cp.norm1(t) + 0.6 * groups_norm(t, labels),
            None,
        ),
        "box": (gp.Lasso() + gp.Bounds(-0.2, 0.5), cp.norm1, lambda t: [t >= -0.2, t <= 0.5]),
        "positive groups": (
            gp.GroupLasso(labels) + 0.5 * gp.Ridge() + gp.Bounds(lower=0),
            lambda t: groups_norm(t, labels) + cp.sum_squares(t) / 4,
            lambda t: [t >= 0],
        ),
    }


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("name", convex_cases(8))
def test_convex_penalties_match_cvxpy(name, several, family):
    (a, b), y = problem(2, family)
    design, x = [a, b], kron([a, b])
    if several:
        z = np.random.default_rng(3).standard_normal(y.shape)
        design = gp.Design({"row": [a, None], "both": [a, b], "z": gp.Term([None, b], by=z)})
        x = np.hstack(
            [kron([a, np.ones((11, 1))]), x, z.reshape(-1, 1) * kron([np.ones((14, 1)), b])]
        )
    penalty, formula, limits = convex_cases(x.shape[1])[name]
    fit = gp.fit(design, y, family=family, penalty=penalty, lam=0.003, tol=1e-10)
    best, _ = convex_optimum(x, y, family, lambda t: 0.003 * formula(t), limits=limits)
    assert fit.solver == "gdpg"
    assert fit.objective == pytest.approx(best, rel=1e-7)
    assert objective_of(fit, x, y, family, lambda t: 0.003 * formula(t)) == pytest.approx(
        best, rel=1e-7
    )


def test_each_term_takes_its_own_penalty_and_slices_leave_together():
    (a, b), y = problem(2)
    design = gp.Design({"row": [a, None], "both": [a, b]})
    fit = gp.fit(
        design, y, lam=0.01, tol=1e-10, penalty={"row": "ridge", "both": gp.GroupLasso(axis=1)}
    )
    x = np.hstack([kron([a, np.ones((11, 1))]), kron([a, b])])
    formula = lambda t: 0.01 * (cp.sum_squares(t[:6]) / 2 + groups_norm(t[6:], np.arange(30) % 5))
    assert fit.objective == pytest.approx(convex_optimum(x, y, "gaussian", formula)[0], rel=1e-7)
    assert set(np.count_nonzero(fit.coefs["both"], axis=0)) == {0, 6}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options",
    [{"weights": "tensor"}, {"weights": "constant"}, {"nu": 1}, {"nu": 0.3}, {"nu": 0}],
    ids=str,
)
def test_the_papers_options_reach_the_same_optimum(options, family):
    bases, y = problem(3, family)
    y[2:4, 1:3] = y[7] = np.nan
    expected = gp.fit(bases, y, family=family, lam=1e-3, tol=1e-9)
    fit = gp.fit(bases, y, family=family, lam=1e-3, tol=1e-7, solver=gp.GDPG(**options))
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)


def scad_slope(t, lam, a=3.7):
    return np.where(t <= lam, lam, np.maximum(a * lam - t, 0) / (a - 1))


def mcp_slope(t, lam, gamma=3.0):
    return np.maximum(lam - t / gamma, 0)


@pytest.mark.parametrize("solver", ["gdpg", "pirls"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("name", "slope"), [("scad", scad_slope), ("mcp", mcp_slope)])
def test_concave_penalties_are_stationary(name, slope, family, solver):
    rng = np.random.default_rng(4)
    factors = [rng.standard_normal((15, 4)), rng.standard_normal((12, 5))]
    x = kron(factors)
    y = draw(family, (x @ (0.15 * rng.standard_normal(20))).reshape(15, 12), rng)
    fit = gp.fit(factors, y, family=family, penalty=name, lam=0.04, tol=1e-9, solver=solver)
    coef = fit.coef.ravel()
    gradient = x.T @ score(family, y, fit.predict(scale="link")).ravel() / y.size
    assert 0 < np.count_nonzero(coef) < 20
    assert_allclose(
        gradient[coef != 0], -(np.sign(coef) * slope(abs(coef), 0.04))[coef != 0], atol=1e-6
    )
    assert np.abs(gradient[coef == 0]).max() <= 0.04


def orthogonal_problem():
    rng = np.random.default_rng(5)
    factors = [np.linalg.qr(rng.standard_normal((n, p)))[0] * n**0.5 for n, p in ((12, 6), (9, 5))]
    z = np.linspace(-2.5, 2.6, 30)
    return factors, (kron(factors) @ z).reshape(12, 9), z


def test_concave_penalties_match_their_closed_forms():
    factors, y, z = orthogonal_problem()
    soft = lambda t: np.sign(z) * np.maximum(abs(z) - t, 0)
    scad = np.select([abs(z) <= 1, abs(z) <= 1.85], [soft(0.5), soft(1.85 / 2.7) * 2.7 / 1.7], z)
    mcp = np.where(abs(z) <= 1.5, soft(0.5) * 1.5, z)
    for name, expected in (("scad", scad), ("mcp", mcp)):
        fit = gp.fit(factors, y, penalty=name, lam=0.5, intercept=False, tol=1e-10)
        assert_allclose(fit.coef.ravel(), expected, atol=1e-7)


def test_a_given_number_of_reweighting_steps():
    factors, y, z = orthogonal_problem()
    expected = np.zeros(30)
    for steps in (1, 2, 3):
        expected = np.sign(z) * np.maximum(abs(z) - scad_slope(abs(expected), 0.5), 0)
        solver = gp.GDPG(steps=steps)
        fit = gp.fit(factors, y, penalty="scad", lam=0.5, intercept=False, tol=1e-10, solver=solver)
        assert_allclose(fit.coef.ravel(), expected, atol=1e-8)


class Nuclear(gp.Penalty):
    def value(self, coef):
        return np.linalg.norm(coef, "nuc")

    def prox(self, coef, step):
        u, s, vt = np.linalg.svd(coef, full_matrices=False)
        return (u * np.maximum(s - step, 0)) @ vt


def test_a_users_penalty():
    bases, y = problem(2, "poisson")
    path = gp.fit_path(bases, y, family="poisson", penalty=Nuclear(), n_lambdas=3, tol=1e-9)
    assert not path[0].coef.any()
    formula = lambda t: path[1].lam * cp.normNuc(cp.reshape(t, (6, 5), order="C"))
    best, _ = convex_optimum(kron(bases), y, "poisson", formula)
    assert path[1].objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": gp.Lasso(on=gp.Differences(0, 2)), "solver": "gdpg"}, "solver='pirls'"),
        ({"penalty": gp.L0(), "solver": gp.GDPG()}, "solver='pirls'"),
        ({"penalty": gp.Bounds(0) + gp.SCAD(), "solver": "pirls"}, "'gdpg'"),
        ({"penalty": gp.Bounds(0) + gp.L0(on=gp.Differences(0))}, "bounds add to"),
        ({"penalty": Nuclear() + gp.Lasso()}, "shares its term"),
        ({"solver": gp.GDPG(steps=2)}, "SCAD and MCP"),
        ({"exposure": 2.0}, "family='poisson'"),
        ({"penalty": {"other": "lasso"}}, "each term"),
    ],
)
def test_bad_combinations_are_refused_before_the_data_are_read(options, message):
    bases, y = problem(2)
    with pytest.raises(ValueError, match=message):
        gp.fit(bases, np.full(y.shape, np.inf), lam=0.1, **options)


@pytest.mark.parametrize("holes", [0.0, 0.15])
def test_scattered_missing_cells_reach_the_optimum_by_default(holes):
    y = gp.datasets.space_time_field((40, 40, 50), missing=holes).y
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    bases = [gp.bspline_basis(n, 8) for n in y.shape]
    best = gp.fit_path(bases, y, n_lambdas=20, tol=1e-6, solver=gp.GDPG(weights="exact"))
    assert_allclose(gp.fit_path(bases, y, n_lambdas=20).objective, best.objective, rtol=2e-5)


@pytest.mark.parametrize("solver", [gp.GDPG, gp.PIRLS])
def test_the_line_search_keeps_newtons_step_from_overshooting(solver):
    """From a mean of 1, the full step toward a count of 40 lands on exp(39)."""
    y = np.array([1.0, 10, 40])
    model = {"family": "poisson", "lam": 0, "intercept": False, "start": np.zeros(3)}
    with pytest.warns(gp.ConvergenceWarning):
        fits = [gp.fit([np.eye(3)], y, solver=solver(max_iter=k), **model) for k in (1, 2, 3)]
    at_start = np.mean(y * np.log(y) - (y - 1))
    assert (np.diff([at_start, *(fit.objective for fit in fits)]) < 0).all()


def test_restarts_give_the_linear_rate_of_a_strongly_convex_problem():
    """With restarts, FISTA needs a few times sqrt(condition) steps for each factor of e."""
    rng, condition, tol = np.random.default_rng(0), 2000, 1e-9
    left, right = (np.linalg.qr(rng.standard_normal((n, 40)))[0] for n in (100, 40))
    x = left * np.geomspace(1, condition**-0.5, 40) @ right
    solver = gp.GDPG(max_inner=100_000)
    fit = gp.fit([x], rng.standard_normal(100), lam=0, intercept=False, tol=tol, solver=solver)
    assert fit.converged and fit.iterations[1] < 1.5 * np.sqrt(condition) * np.log(1 / tol)


def test_a_working_set_takes_in_the_coefficients_that_it_needs():
    """Constant weights rule the exact inner step out, and a limit rules a hand-over out."""
    rng, lam = np.random.default_rng(0), 0.05
    x = rng.standard_normal((30, 200))
    y = draw("poisson", x[:, :3] @ [0.6, -0.5, 0.4], rng)
    solver = gp.GDPG(weights="constant", max_iter=2000)
    fit = gp.fit([x], y, family="poisson", lam=lam, solver=solver)
    best, _ = convex_optimum(x, y, "poisson", lambda theta: lam * cp.norm1(theta))
    assert fit.converged and fit.objective == pytest.approx(best, rel=1e-4)
