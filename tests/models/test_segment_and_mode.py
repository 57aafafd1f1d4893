import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glampen as gp
from glampen._penalties.breakpoints import ridge_step


def exact_criterion(y, w, price):
    sums, masses = np.r_[0, np.cumsum(w * y)], np.r_[0, np.cumsum(w)]
    cost = np.full(len(y) + 1, -price)
    for j in range(1, len(y) + 1):
        cost[j] = (cost[:j] + price - (sums[j] - sums[:j]) ** 2 / (masses[j] - masses[:j])).min()
    return cost[-1] + w @ y**2


def test_the_ridge_step_solves_its_tridiagonal_system():
    y, w, slack = np.random.default_rng(0).random((3, 12))
    d, means = np.diff(np.eye(12), axis=0), np.empty(12)
    expected = np.linalg.solve(np.diag(w) + 0.7 * d.T @ (d / slack[:-1, None]), w * y)
    ridge_step(y, w, 0.7, slack, means, np.empty(12))
    assert_allclose(means, expected)


@pytest.mark.parametrize("weighted", [False, True])
def test_segmentation_is_near_the_exact_optimum(weighted):
    rng, excess = np.random.default_rng(1), []
    truth = np.repeat([-0.3, 0.7, 1.5, 0.5], [100, 150, 125, 125])
    for _ in range(100):
        w = rng.uniform(0.3, 3, 500) if weighted else np.ones(500)
        y = truth + rng.standard_normal(500) / np.sqrt(w)
        result = gp.segment(y, weights=w, sigma=1)
        criterion = w @ (y - result.fitted) ** 2 + 2 * np.log(500) * len(result.breakpoints)
        assert result.objective == pytest.approx(criterion)
        excess.append(criterion / exact_criterion(y, w, 2 * np.log(500)) - 1)
    assert min(excess) > -1e-12
    assert np.mean(excess) < 1e-3


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
def test_segments_with_missing_values_in_any_units(scale, shift):
    y = np.repeat([0.0, 5, 2], 200) + 0.5 * np.random.default_rng(2).standard_normal(600)
    y[[0, 50, 198, 199, 599]] = np.nan
    result = gp.segment(y * scale + shift)
    assert_array_equal(result.breakpoints, [200, 400])
    assert result.sigma / scale == pytest.approx(0.5, rel=0.1)
    assert_allclose(
        (result.fitted - shift) / scale,
        np.repeat(np.nanmean(y.reshape(3, -1), axis=1), 200),
        atol=1e-8,
    )


def test_segments_of_degenerate_input():
    assert_array_equal(gp.segment(np.repeat([1, 4, 3], 5)).breakpoints, [5, 10])
    for y in ([2.0], np.full(9, 0.1), [np.nan, 3]):
        assert_allclose(gp.segment(y).fitted, np.nanmean(y))
    for y, message in (([np.nan], "no cell"), ([1, np.inf], "infinite"), (np.eye(3), "one axis")):
        with pytest.raises(ValueError, match=message):
            gp.segment(y)


def test_median_regression_matches_cvxpy():
    rng = np.random.default_rng(3)
    basis, y, w = (
        gp.bspline_basis(200, 12),
        np.sin(np.arange(200) / 30) + rng.standard_t(2, 200),
        rng.random(200),
    )
    fit = gp.fit_median(
        [basis], y, weights=w, penalty=gp.Ridge(on=gp.Differences(order=2)), lam=0.01
    )
    t = cp.Variable(12)
    objective = w @ cp.abs(y - np.asarray(basis) @ t) / w.sum() + 0.005 * cp.sum_squares(
        cp.diff(t, 2)
    )
    assert fit.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(), rel=3e-4)


@pytest.mark.parametrize("errors", ["lognormal", "gamma"])
def test_mode_regression_recovers_the_mode_that_the_mean_misses(errors):
    rng, estimates = np.random.default_rng(4), []
    for _ in range(10):
        x = rng.uniform(0, 2, (2000, 3))
        noise = (
            rng.lognormal(size=2000) - np.exp(-1)
            if errors == "lognormal"
            else rng.gamma(2, 0.5, 2000) - 0.5
        )
        y = 1 + x @ [0.2, -2, 3] + noise
        fits = (gp.fit_mode([x], y), gp.fit_median([x], y), gp.fit([x], y, lam=0))
        estimates.append([[fit.predict([np.ones((1, 3))])[0] - 2.2, *fit.coef] for fit in fits])
    mode, median, mean = np.mean(estimates, axis=0)
    assert abs(mode[0]) < 0.5 * median[0] < 0.5 * mean[0]
    assert_allclose(mode[1:], [0.2, -2, 3], atol=0.06)


def test_mode_regression_on_an_array_with_a_penalty():
    rng = np.random.default_rng(5)
    truth = np.add.outer(np.sin(np.arange(60) / 12), np.arange(50) / 25)
    y = truth + rng.lognormal(size=truth.shape) - np.exp(-1)
    y[20:26, 10:16] = np.nan
    bases = [gp.bspline_basis(n, 8, clamped=False) for n in y.shape]
    options = {
        "penalty": gp.Ridge(on=gp.Differences(0, 2)) + gp.Ridge(on=gp.Differences(1, 2)),
        "lam": 3e-3,
    }
    fit = gp.fit_mode(bases, y, **options)
    assert (
        np.abs(fit.predict() - truth).mean()
        < 0.3
        < 1
        < np.abs(gp.fit(bases, y, **options).predict() - truth).mean()
    )
    assert fit.bootstrap(3).samples["term"].shape == (3, 8, 8)
    with pytest.raises(ValueError, match="quadratic"):
        gp.fit_mode(bases, y, penalty="lasso", lam=1)


@pytest.mark.parametrize("how", ["quotient", "running total", "single precision", "near zero"])
def test_rounding_error_is_no_jump(how):
    prices = np.repeat([1.99, 2.49, 2.19], 200)
    count = np.random.default_rng(0).integers(1, 50, 600)
    y = {
        "quotient": prices * count / count,
        "running total": np.diff(np.cumsum(prices), prepend=0),
        "single precision": np.float32(prices) * np.float32(count) / np.float32(count),
        "near zero": prices * count / count - 1.99,
    }[how]
    assert gp.segment(y).breakpoints.tolist() == [200, 400]


@pytest.mark.parametrize("fit", [gp.fit_median, gp.fit_mode])
def test_standard_errors_match_the_spread_of_repeated_fits(fit):
    rng = np.random.default_rng(100)
    x = rng.uniform(-1, 1, (400, 3))
    fits = [fit([x], x.sum(axis=1) + 5 * rng.gamma(3, size=400)) for _ in range(20)]
    spread = np.std([each.predict() for each in fits], axis=0, ddof=1).mean()
    assert 0.5 < np.median([each.standard_errors().mean() for each in fits]) / spread < 2
