import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import differences, draw, kron
from scipy import special, stats

import glampen as gp
from glampen._inference.predictive import Predictive

ETA = np.sin(np.arange(60) / 9)[:, None] * np.cos(np.arange(50) / 11)


@pytest.mark.parametrize("penalty", ["pspline", "spectral"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma", "tweedie"])
def test_prediction_intervals_cover_new_observations(family, penalty):
    rng = np.random.default_rng(0)

    def observe():
        if family == "binomial":
            return rng.binomial(60, special.expit(ETA)) / 60
        if family == "tweedie":
            return rng.gamma(rng.poisson(3 * np.exp(ETA / 2)), np.exp(ETA / 2) / 3)
        return draw(family, ETA + 2 * (family == "poisson"), rng)

    weights = 60 if family == "binomial" else None
    y = np.where(rng.random(ETA.shape) < 0.3, np.nan, observe())
    fit = gp.smooth(y, family=family, weights=weights, penalty=penalty)
    lower, upper = fit.interval(kind="prediction", level=0.9, weights=weights)
    new = observe()
    assert 0.88 < np.mean((lower <= new) & (new <= upper)) < 0.94
    if family == "poisson":
        assert_array_equal([lower, upper], np.round([lower, upper]))


def test_a_well_known_mean_gives_the_familys_own_quantiles():
    y = np.random.default_rng(1).poisson(9.5, 200_000)
    fit = gp.fit([np.ones((len(y), 1))], y, family="poisson", lam=0, intercept=False)
    limits = np.array(fit.interval(kind="prediction"))[:, 0]
    assert_array_equal(limits, stats.poisson.ppf([0.025, 0.975], y.mean()))


@pytest.mark.parametrize("intercept", [False, True])
def test_draws_have_the_posterior_covariance(intercept):
    y = draw("gaussian", ETA[:12, :10], np.random.default_rng(2))
    y[3:8, 2:7] = np.nan
    bases = [gp.bspline_basis(12, 5), gp.bspline_basis(10, 4)]
    penalty = gp.Ridge() + gp.Ridge(on=gp.Differences(0))
    fit = gp.fit(bases, y, penalty=penalty, lam=0.003, intercept=intercept)
    x, seen, d = kron(bases), ~np.isnan(y.ravel()), differences((5, 4), 0)
    prior = 0.003 * seen.sum() * (np.eye(20) + d.T @ d)
    if intercept:
        x, prior = np.pad(x, ((0, 0), (0, 1)), constant_values=1), np.pad(prior, (0, 1))
    covariance = fit.dispersion * x @ np.linalg.solve(x[seen].T @ x[seen] + prior, x.T)
    draws = fit.sample(3000).reshape(3000, -1)
    assert_allclose(draws.mean(axis=0), fit.predict().ravel(), atol=0.03)
    assert_allclose(np.cov(draws.T), covariance, atol=0.08 * covariance.max())


@pytest.mark.parametrize("penalty", ["pspline", "spectral"])
def test_draws_are_seeded_labelled_and_as_wide_as_the_intervals(penalty):
    y = xr.DataArray(draw("gaussian", ETA, np.random.default_rng(3)), dims=("a", "b"))
    y[20:40, 10:30] = np.nan
    fit = gp.smooth(y, penalty=penalty)
    draws = fit.sample(100, seed=1)
    assert draws.dims == ("draw", "a", "b")
    assert_array_equal(fit.sample(100, seed=1), draws)
    assert not np.allclose(fit.sample(1, seed=2)[0], draws[0])
    assert (draws.std("draw") / fit.standard_errors()).mean() == pytest.approx(1, abs=0.1)
    new = fit.sample(20, kind="prediction")
    lower, upper = fit.interval(kind="prediction")
    assert ((lower < new) & (new < upper)).mean() == pytest.approx(0.95, abs=0.01)


def test_on_dask_they_are_lazy_and_the_same():
    y = draw("poisson", ETA, np.random.default_rng(4))
    options = {"family": "poisson", "n_basis": 6, "lam": 1e-4}
    lazy, plain = gp.smooth(da.from_array(y, 30), **options), gp.smooth(y, **options)
    assert_array_equal(
        lazy.interval(kind="prediction")[1].compute(), plain.interval(kind="prediction")[1]
    )
    assert lazy.sample(3, kind="prediction").compute().mean() == pytest.approx(y.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "new"}, "kind must be"),
        ({"weights": 3}, "kind='prediction'"),
        ({"kind": "prediction", "scale": "link"}, "scale='response'"),
        ({"kind": "prediction", "weights": -1}, "negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gp.smooth(ETA[:10, :10]).interval(**options)


@pytest.mark.parametrize("mean", [1e12, 1e30, 1e150])
def test_huge_counts_have_the_quantiles_of_a_continuous_distribution(mean):
    found = Predictive(gp.Poisson(), 1.0, 0.01).quantile(0.9, np.log([mean]), 0.0, np.ones(1))
    assert_allclose(found, mean * stats.lognorm(0.1).ppf(0.9), rtol=0.01)


def test_the_bootstrap_of_proportions_draws_their_trials_again():
    """With one cell for each coefficient, weights for whole cells would change nothing."""
    shares, trials = np.array([0.3, 0.5, 0.8]), 400
    fit = gp.fit([np.eye(3)], shares, family="binomial", weights=trials, lam=0, intercept=False)
    lower, upper = fit.interval(bootstrap=fit.bootstrap(400, level=0.9), level=0.9)
    widths = 2 * stats.norm.ppf(0.95) * np.sqrt(shares * (1 - shares) / trials)
    assert_allclose(upper - lower, widths, rtol=0.2)


def test_prediction_intervals_of_the_inverse_gaussian_cover():
    y = np.random.default_rng(0).wald(np.exp(ETA), 5)
    fit = gp.smooth(y, family="inverse_gaussian")
    lower, upper = fit.interval(kind="prediction", level=0.9)
    assert_allclose([np.mean(y < lower), np.mean(y > upper)], 0.05, atol=0.015)
