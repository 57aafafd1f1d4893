import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import along, convex_optimum, differences, draw, kron, objective_of, problem
from scipy import sparse

import glampen as gp

SIZES = (6, 5)
D0, D1, D00 = differences(SIZES, 0), differences(SIZES, 1), differences(SIZES, 0, 2)
PAIRS = along(
    np.array([np.eye(5)[j] - np.eye(5)[i] for i, j in itertools.combinations(range(5), 2)]),
    1,
    SIZES,
)
RING = along(np.roll(np.eye(6), 1, axis=1) - np.eye(6), 0, SIZES)
MATRIX = sparse.random(12, 30, density=0.15, random_state=0).toarray()
EDGES = along(np.eye(6)[[2, 5, 4]] - np.eye(6)[[0, 1, 2]], 0, SIZES)
WEIGHTS = np.random.default_rng(0).random((5, 5))

MIXES = {
    "fused + ridge": (
        gp.Lasso(on=gp.Differences(0)) + gp.Lasso() + 0.5 * gp.Ridge(),
        lambda t: cp.norm1(D0 @ t) + cp.norm1(t) + cp.sum_squares(t) / 4,
    ),
    "total variation": (
        gp.Lasso(on=gp.Differences(0), factors=WEIGHTS) + gp.Lasso(on=gp.Differences(1)),
        lambda t: WEIGHTS.ravel() @ cp.abs(D0 @ t) + cp.norm1(D1 @ t),
    ),
    "group + lasso + spline": (
        gp.GroupLasso(axis=0) + 0.3 * gp.Lasso() + gp.Ridge(on=gp.Differences(0, 2)),
        lambda t: (
            5**0.5 * sum(cp.norm(t[k : k + 5]) for k in range(0, 30, 5))
            + 0.3 * cp.norm1(t)
            + cp.sum_squares(D00 @ t) / 2
        ),
    ),
    "trend filter": (gp.Lasso(on=gp.Differences(0, 2)), lambda t: cp.norm1(D00 @ t)),
    "pairs + ring": (
        0.3 * gp.Lasso(on=gp.Pairs(1)) + gp.Ridge(on=gp.Differences(0, cyclic=True)),
        lambda t: 0.3 * cp.norm1(PAIRS @ t) + cp.sum_squares(RING @ t) / 2,
    ),
    "matrix + graph + power": (
        gp.Lasso(on=sparse.csr_array(MATRIX))
        + gp.Lasso(on=gp.Graph([(0, 2), (1, 5), (2, 4)]))
        + gp.Lq(1.5),
        lambda t: cp.norm1(MATRIX @ t) + cp.norm1(EDGES @ t) + cp.sum(cp.power(cp.abs(t), 1.5)),
    ),
    "grouped differences": (
        gp.GroupLasso(on=gp.Differences(0), axis=0, factors=1),
        lambda t: sum(cp.norm(D0[k : k + 5] @ t) for k in range(0, 25, 5)),
    ),
}


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("name", MIXES)
def test_convex_mixes_match_cvxpy_at_default_settings(name, family):
    bases, y = problem(2, family)
    weights = np.ones(y.shape)
    weights[:5, :4] = 0
    penalty, formula = MIXES[name]
    path = gp.fit_path(
        bases, y, family=family, penalty=penalty, weights=weights, lambdas=[3e-2, 3e-3, 1e-4]
    )
    for fit in path:
        arguments = (kron(bases), y, family, lambda t, lam=fit.lam: lam * formula(t), weights)
        assert fit.solver == "pirls"
        assert fit.objective == pytest.approx(convex_optimum(*arguments)[0], rel=1e-6)
        assert fit.objective == pytest.approx(objective_of(fit, *arguments), rel=1e-9)


@pytest.mark.parametrize("name", MIXES)
def test_the_linear_solvers_agree(name):
    bases, y = problem(2, "poisson")
    options = {"family": "poisson", "penalty": MIXES[name][0], "lam": 3e-3}
    dense, banded, cg = (
        gp.fit(bases, y, solver=gp.PIRLS(linear=m), **options) for m in ("auto", "banded", "cg")
    )
    assert_allclose([banded.objective, cg.objective], dense.objective, rtol=1e-7)
    assert banded.df == pytest.approx(dense.df, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_both_solvers_select_the_same_lasso_coefficients(family, seed):
    bases, y = problem(3, family, seed)
    options = {"family": family, "n_lambdas": 8, "lambda_min_ratio": 1e-2, "intercept": False}
    first = gp.fit_path(bases, y, tol=1e-8, **options)
    second = gp.fit_path(bases, y, solver="pirls", **options)
    assert_allclose(second.lambdas, first.lambdas, rtol=1e-4)
    assert_array_equal(second.coef != 0, first.coef != 0)


def test_total_variation_of_an_image_fuses_exactly():
    rng = np.random.default_rng(0)
    y = np.kron(rng.integers(3, size=(3, 3)), np.ones((8, 9))) + 0.3 * rng.standard_normal((24, 27))
    weights = 1.0 * (rng.random(y.shape) > 0.2)
    penalty = gp.Lasso(on=gp.Differences(0)) + gp.Lasso(on=gp.Differences(1))
    fit = gp.fit([np.eye(24), np.eye(27)], y, penalty=penalty, lam=1e-3, weights=weights)
    d = sparse.csr_array(np.vstack([differences(y.shape, 0), differences(y.shape, 1)]))
    best, _ = convex_optimum(
        sparse.eye_array(y.size), y, "gaussian", lambda t: 1e-3 * cp.norm1(d @ t), weights
    )
    assert fit.objective == pytest.approx(best, rel=1e-6)
    assert len(np.unique(fit.coef)) < 100


@pytest.mark.parametrize("on", [gp.Differences(0), gp.Pairs(0), gp.Differences(0, 2)], ids=str)
def test_a_path_starts_where_everything_is_fused(on):
    bases, y = problem(1, "poisson")
    path = gp.fit_path(
        bases, y, family="poisson", penalty=gp.Lasso(on=on), n_lambdas=2, lambda_min_ratio=0.9
    )
    steps = [np.abs(np.diff(fit.coef, getattr(on, "order", 1))).max() for fit in path]
    assert steps[0] < 1e-12 < 1e-4 < steps[1]


@pytest.mark.filterwarnings("ignore::glampen.ConvergenceWarning")
def test_the_objective_never_rises():
    bases, y = problem(2, "poisson")
    options = {"family": "poisson", "penalty": MIXES["total variation"][0], "lam": 0.01}
    values = [
        gp.fit(bases, y * 50, solver=gp.PIRLS(max_iter=k), **options).objective
        for k in range(1, 25)
    ]
    assert (np.diff(values) <= 1e-12 * values[0]).all()
    assert values[-1] < 0.95 * values[0]


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_smoothing_follows_the_scale_of_the_data(scale):
    bases, y = problem(2)
    penalty = MIXES["total variation"][0]
    fit, other = (gp.fit(bases, y * s, penalty=penalty, lam=3e-3 * s) for s in (1, scale))
    assert_allclose(other.predict() / scale, fit.predict(), atol=1e-6)
    assert len(np.unique(other.coef)) == len(np.unique(fit.coef)) < 30


def test_adaptive_ridge_is_hard_thresholding_on_an_orthogonal_design():
    rng = np.random.default_rng(1)
    factors = [np.linalg.qr(rng.standard_normal((n, p)))[0] * n**0.5 for n, p in ((12, 6), (9, 5))]
    y = rng.standard_normal((12, 9))
    z = kron(factors).T @ y.ravel() / y.size
    forced = np.r_[0, 0, np.ones(28)]
    path = gp.fit_path(factors, y, penalty=gp.L0(factors=forced), intercept=False, n_lambdas=25)
    single = gp.fit(factors, y, penalty=gp.L0(factors=forced), intercept=False, lam=0.004)
    for fit in [*path, single]:
        assert_allclose(fit.coef.ravel(), z * (z**2 / 2 > fit.lam * forced), atol=1e-8)
    assert np.count_nonzero(path[0].coef) == 2


def test_adaptive_ridge_often_finds_the_best_subset():
    rng, hits = np.random.default_rng(2), 0
    subsets = np.array(list(itertools.product([False, True], repeat=8)))
    for _ in range(12):
        x = rng.standard_normal((50, 8)) + 0.5 * rng.standard_normal((50, 1))
        y = x[:, :3].sum(axis=1) / 2 + rng.standard_normal(50)
        errors = [
            ((y - x[:, s] @ np.linalg.lstsq(x[:, s], y, rcond=None)[0]) ** 2).sum() for s in subsets
        ]
        bic = errors + np.log(50) * subsets.sum(axis=1)
        path = gp.fit_path([x], y, penalty="l0", intercept=False, n_lambdas=30)
        best = path.select("bic", dispersion=1)
        assert best.criterion("bic", dispersion=1) >= bic.min() - 1e-6
        hits += np.array_equal(best.coef != 0, subsets[bic.argmin()])
    assert hits >= 10


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [(gp.Lq(0.5), lambda t: 0.5 / np.sqrt(t)), (gp.L0(gamma=8), lambda t: 4 / np.cosh(4 * t) ** 2)],
)
def test_other_concave_shapes_are_stationary(penalty, slope):
    rng = np.random.default_rng(3)
    x = rng.standard_normal((80, 6))
    y = draw("gaussian", x @ [1, -0.7, 0.4, 0, 0, 0], rng)
    coef = gp.fit([x], y, penalty=penalty, lam=0.03, intercept=False, tol=1e-8).coef
    assert_array_equal(coef != 0, [1, 1, 1, 0, 0, 0])
    assert_allclose(
        (x.T @ (y - x @ coef) / 80)[:3], 0.03 * np.sign(coef[:3]) * slope(abs(coef[:3])), atol=1e-5
    )


def test_refit_is_least_squares_on_the_fused_structure():
    y = np.repeat([0.0, 2, 1], 10) + 0.2 * np.random.default_rng(4).standard_normal(30)
    fit = gp.fit([np.eye(30)], y, penalty=gp.Lasso(on=gp.Differences()), lam=0.03)
    labels = np.unique(fit.coef, return_inverse=True)[1]
    refit = fit.refit()
    assert_allclose(
        refit.predict(), (np.bincount(labels, y) / np.bincount(labels))[labels], atol=1e-7
    )
    assert_allclose([fit.df, refit.df], labels.max() + 1, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # so cvxpy gives only a bound
@pytest.mark.parametrize(("order", "lam"), [(2, 0.1), (3, 1.0), (4, 30.0)])
def test_trend_filtering_converges_over_long_runs(order, lam):
    noise = 0.3 * np.random.default_rng(5).standard_normal(3000)
    y = np.abs(np.arange(3000) % 1000 - 500) / 200 + noise
    fit = gp.fit(
        [gp.indicator_basis(3000)], y, penalty=gp.Lasso(on=gp.Differences(0, order)), lam=lam
    )
    t = cp.Variable(3000)
    total = cp.sum_squares(t - y) / 2 + 3000 * lam * cp.norm1(cp.diff(t, order))
    best = cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL) / 3000
    assert fit.converged and fit.objective <= best * (1 + 1e-4)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4, 1e-6])
def test_what_is_left_to_gain_is_about_the_square_of_tol(tol):
    bases, y = problem(2, "poisson")
    model = {"family": "poisson", "penalty": gp.Ridge(on=gp.Differences(0)), "lam": 1e-3}
    fit, best = (gp.fit(bases, y, **model, tol=each) for each in (tol, 1e-9))
    assert fit.converged and fit.residual <= tol
    assert fit.objective <= (1 + 2 * tol**2) * best.objective
