"""Arrays large enough for the compiled pass, thinned weights and threads.

The optimality conditions are checked with NumPy alone.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from oracles import draw
from scipy import special

import glampen as gp

SHAPE = (21, 47, 61)
BASES = [np.asarray(gp.bspline_basis(n, p)) for n, p in zip(SHAPE, (5, 9, 11))]
SQUARES = [basis.T**2 for basis in BASES]
TOL = 1e-7
SIZE = 3.0  # of the negative binomial


def times(factors, array):
    for factor in factors:
        array = np.tensordot(array, factor, (0, 1))
    return array


def field(family, seed=0):
    rng = np.random.default_rng(seed)
    eta = times(BASES, rng.standard_normal((5, 9, 11)) * (rng.random((5, 9, 11)) < 0.5))
    if family == "negative_binomial":
        return rng.poisson(rng.gamma(SIZE, np.exp(eta + 1) / SIZE)).astype(float)
    return draw(family, eta, rng)


def scores(family, y, eta, size=SIZE):
    mu = np.exp(eta)
    return {
        "gaussian": eta - y,
        "poisson": mu - y,
        "binomial": special.expit(eta) - y,
        "gamma": 1 - y / mu,
        "negative_binomial": size * (mu - y) / (size + mu),
    }[family]


def gradient(family, y, eta, weights=1.0, size=SIZE):
    weights = np.where(np.isnan(y), 0, weights)
    u = weights * scores(family, np.nan_to_num(y), eta, size) / weights.sum()
    return times([basis.T for basis in BASES], u), u.sum()


def curvatures(family, y, eta, weights=1.0, size=SIZE):
    """Each cell's share of the loss's second derivative in eta, by central differences."""
    weights = np.where(np.isnan(y), 0, weights)
    above, below = (scores(family, np.nan_to_num(y), eta + h, size) for h in (1e-5, -1e-5))
    return weights * (above - below) / (2e-5 * weights.sum())


def slack(fit, diagonal):
    """What `TOL` allows a coefficient's slope to miss by, given the diagonal of X'WX.

    The solver stops once sum(miss**2 / diagonal) <= TOL**2 * 2 * objective. The intercept's miss
    may add as much again, and the solver's diagonal may be that of approximate weights.
    """
    return 3 * TOL * np.sqrt(2 * fit.objective * diagonal)


def assert_lasso_optimum(coef, slope, lam, allowed):
    assert 0 < np.count_nonzero(coef) < coef.size
    miss = np.where(coef != 0, np.abs(slope + lam * np.sign(coef)), np.abs(slope) - lam)
    assert allowed.max() < 0.02 * lam
    assert_array_less(miss, allowed)


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "binomial", "gamma", "negative_binomial"]
)
@pytest.mark.parametrize("plain", [True, False])
def test_the_compiled_pass_reaches_the_optimum(family, plain):
    rng, y = np.random.default_rng(1), field(family)
    weights, offset = (1.0, 0.0) if plain else (rng.random(SHAPE), 0.1 * rng.random(SHAPE))
    extras = {} if plain else {"weights": weights, "offset": offset}
    if not plain:
        y[rng.random(SHAPE) < 0.2] = np.nan
    lam = 2e-5
    fit = gp.fit(BASES, y, family=family, lam=lam, tol=TOL, **extras)
    eta = times(BASES, fit.coef) + fit.intercept + offset
    size = 1 / fit.family.dispersion if family == "negative_binomial" else None
    slope, level = gradient(family, y, eta, weights, size or SIZE)
    working = curvatures(family, y, eta, weights, size or SIZE)
    assert_lasso_optimum(fit.coef, slope, lam, slack(fit, times(SQUARES, working)))
    assert abs(level) < slack(fit, working.sum())
    seen = ~np.isnan(y)
    deviances = fit.family.deviance(y[seen], fit.family.link.mu(eta[seen]))
    loss = np.average(deviances, weights=np.broadcast_to(weights, SHAPE)[seen]) / 2
    assert fit.objective == pytest.approx(loss + lam * np.abs(fit.coef).sum(), rel=1e-9)
    if size is not None:
        assert size == pytest.approx(SIZE, rel=0.1)


def test_thinned_and_exact_weights_give_one_path():
    y = field("poisson")
    exact, thinned = (
        gp.fit_path(BASES, y, family="poisson", n_lambdas=12, solver=gp.GDPG(weights=weights))
        for weights in ("exact", "thinned")
    )
    assert_allclose(thinned.objective, exact.objective, rtol=2e-5)


def test_marginal_terms_are_optimal_through_the_envelope():
    y, lam = field("poisson"), 2e-5
    design = gp.Design({"first": [BASES[0], None, None], "all": BASES})
    fit = gp.fit(design, y, family="poisson", lam=lam, tol=TOL)
    eta = np.log(fit.predict())
    slope, working = gradient("poisson", y, eta)[0], curvatures("poisson", y, eta)
    diagonal = np.append(SQUARES[0] @ working.sum((1, 2)), times(SQUARES, working))
    assert_lasso_optimum(fit.coef, np.append(slope.sum((1, 2)), slope), lam, slack(fit, diagonal))


def test_groups_along_an_axis_are_optimal():
    y, lam = field("poisson"), 6e-4
    fit = gp.fit(BASES, y, family="poisson", penalty=gp.GroupLasso(axis=2), lam=lam, tol=TOL)
    slope, _ = gradient("poisson", y, np.log(fit.predict()))
    coef, slope = fit.coef.reshape(-1, 11).T, slope.reshape(-1, 11).T
    norms, limit = np.linalg.norm(coef, axis=1), lam * np.sqrt(coef.shape[1])
    active = norms > 0
    assert 0 < active.sum() < active.size
    directions = coef[active] / norms[active, None]
    diagonal = times(SQUARES, curvatures("poisson", y, np.log(fit.predict())))
    allowed = slack(fit, diagonal.max())
    assert_allclose(slope[active], -limit * directions, atol=allowed)
    assert np.linalg.norm(slope, axis=1).max() < limit + allowed


@pytest.mark.parametrize("threads", [3, 4, 8])
def test_many_threads_give_the_path_of_one_and_the_same_every_run(threads, monkeypatch):
    monkeypatch.setattr("glampen._fitting.path.thread_count", lambda: threads)
    y = field("poisson")
    first, second = (gp.fit_path(BASES, y, family="poisson", n_lambdas=80) for _ in range(2))
    monkeypatch.undo()
    alone = gp.fit_path(BASES, y, family="poisson", n_lambdas=80, threads=1)
    assert_array_equal(first.coef, second.coef)
    assert_allclose(first.objective, alone.objective, rtol=2e-5)


def test_l0_on_many_coefficients_finds_the_support_and_does_not_shrink_it():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, p)) for n, p in ((60, 35), (60, 35))]
    truth = 0.2 * np.sign(rng.standard_normal((35, 35))) * (rng.random((35, 35)) < 0.03)
    y = times(factors, truth) + rng.standard_normal((60, 60))
    fit = gp.fit(factors, y, penalty="l0", lam=np.log(y.size) / y.size, intercept=False)
    assert_array_equal(fit.coef != 0, truth != 0)
    x = np.kron(*factors)[:, truth.ravel() != 0]
    assert_allclose(fit.coef[truth != 0], np.linalg.lstsq(x, y.ravel())[0], atol=1e-3)


@pytest.mark.parametrize("level", [1e3, 1e9])
def test_large_counts_lose_no_more_than_rounding_in_the_compiled_pass(level):
    rng = np.random.default_rng(2)
    exposure = level * rng.uniform(0.5, 2, SHAPE) * (rng.random(SHAPE) > 0.1)
    truth = 0.3 * rng.standard_normal((5, 9, 11))
    y = rng.poisson(exposure * np.exp(times(BASES, truth))).astype(float)
    fit = gp.fit(BASES, y, family="poisson", exposure=exposure, lam=1e-6, intercept=False)
    seen = exposure > 0
    mean = (exposure * np.exp(times(BASES, fit.coef)))[seen]
    loss = np.mean(y[seen] * np.log1p((y[seen] - mean) / mean) - (y[seen] - mean))
    assert fit.converged
    assert loss == pytest.approx(0.5, rel=0.03)  # half a chi-square on one degree of freedom
    assert fit.objective == pytest.approx(loss + 1e-6 * np.abs(fit.coef).sum(), abs=1e-13 * level)
