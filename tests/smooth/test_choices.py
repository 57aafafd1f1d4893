"""What `smooth` chooses, and what it says of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import draw
from scipy import ndimage, signal

import glampen as gp
from glampen import _runtime
from glampen._data.observations import Observations
from glampen._data.trial_holes import trial_holes
from glampen._designs.spacing import divided_differences
from glampen._psplines import sizes
from glampen._results import surface as surface_module
from glampen.sklearn import SmoothRegressor


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def surface(shape=(30, 24)):
    u, v = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    return np.sin(5 * u) * np.cos(4 * v)


def noisy(truth, sd, seed=0):
    return truth + sd * np.random.default_rng(seed).standard_normal(truth.shape)


@pytest.mark.parametrize(("length", "cycle"), [(60_000, 24), (3000, 7)])
def test_the_basis_grows_to_a_cycle_that_a_coarse_one_cannot_see(length, cycle):
    truth = np.sin(2 * np.pi * np.arange(length) / cycle)
    assert rms(gp.smooth(noisy(truth, 0.2)).predict() - truth) < 0.16


def test_a_sharp_map_gets_a_coefficient_for_each_cell_and_is_not_held_back():
    truth = np.random.default_rng(1).standard_normal((30, 28, 1)) + np.linspace(0, 1, 40)
    fit = gp.smooth(noisy(truth, 0.1))
    assert fit.details["n_basis"][:2] == (30, 28)
    assert rms(fit.predict() - truth) < 0.05


def test_a_limit_on_size_and_a_pattern_are_named(monkeypatch):
    t = np.arange(3000)
    with pytest.warns(gp.GlampenWarning, match='pattern along axis 0.*penalty="auto"'):
        gp.smooth(noisy(np.sin(2 * np.pi * t / 3), 0.2))
    with pytest.warns(gp.GlampenWarning, match="`period` makes all cycles"):
        gp.smooth(noisy(np.sin(2 * np.pi * t / 24) + t / 1000, 0.2), period=24)
    assert "note" not in gp.smooth(noisy(np.sin(2 * np.pi * t / 24), 0.2), period=24).details
    monkeypatch.setattr(sizes, "_MOST_FACTORED", 500)
    monkeypatch.setattr(sizes, "_MOST_ITERATED", 500)
    with pytest.warns(gp.GlampenWarning, match='limit on size.*penalty="auto"'):
        gp.smooth(noisy(np.sin(2 * np.pi * t / 20), 0.2))


def uneven(kind):
    rng = np.random.default_rng(2)
    if kind == "far point":
        x = np.append(rng.random(200), 500)
        return x, np.cos(7 * x)
    if kind == "decades":
        x = np.geomspace(1e-3, 1e3, 150)
        return x, np.cos(np.log(x))
    if kind == "bursts":
        x = (np.arange(8)[:, None] * 200 + rng.uniform(0, 3, (8, 40))).ravel()
        return x, np.sin(2 * x)
    if kind == "age groups":
        x = np.array([0, 1, *range(5, 96, 5)])
        return x, 3 * np.log(0.03 * np.exp(-2 * x) + 2e-4 + 3e-5 * np.exp(0.1 * x))
    return (np.arange(140, 221) + 180) % 360 - 180, np.sin(np.arange(81) / 5)


@pytest.mark.parametrize("kind", ["far point", "decades", "bursts", "age groups", "date line"])
def test_uneven_coordinates(kind):
    x, truth = uneven(kind)
    y = noisy(truth, 0.1)
    limit = 0.11 if kind == "age groups" else 0.07
    assert rms(gp.smooth(y, coords=x).predict() - truth) < limit
    assert rms(SmoothRegressor().fit(x[:, None], y).predict(x[:, None]) - truth) < limit
    assert rms(gp.smooth(y, coords=x, penalty="auto").predict() - truth) < limit


@pytest.mark.parametrize("order", [1, 2, 3])
def test_divided_differences(order):
    x = np.cumsum(np.random.default_rng(3).exponential(size=30))
    assert_allclose(divided_differences(x, order) @ np.vander(x, order), 0, atol=1e-8)
    plain = np.diff(np.eye(30), order, axis=0)
    assert_allclose(divided_differences(7 * np.arange(30), order).toarray(), plain, atol=1e-12)
    assert_allclose(divided_differences(x, order, 50.0).sum(axis=1), 0, atol=1e-9)


def test_given_knots_leave_a_line_unpenalized_and_even_ones_change_nothing():
    x = np.linspace(0, 10, 80)
    y = noisy(np.sin(x), 0.2)
    stiff = gp.smooth(y, coords=x, knots=[0.1, 0.3, 2, 2.5, 9], lam=1e9)
    assert_allclose(stiff.predict(), np.polyval(np.polyfit(x, y, 1), x), atol=1e-6)
    by_knots = gp.smooth(y, coords=x, knots=np.arange(1, 10), lam=1e-3)
    assert_allclose(by_knots.predict(), gp.smooth(y, coords=x, n_basis=13, lam=1e-3).predict())


@pytest.mark.parametrize("options", [{}, {"select": "cv"}, {"penalty": "lasso", "block": 4}])
def test_the_order_of_storage_does_not_matter(options):
    rng = np.random.default_rng(4)
    y = surface() + ndimage.gaussian_filter(rng.standard_normal((30, 24)), 0.7)
    y[5:10, 5:12] = np.nan
    p, q = rng.permutation(30), rng.permutation(24)
    shuffled = gp.smooth(y[p][:, q], coords=[p, q], **options)
    assert_allclose(shuffled.predict(), gp.smooth(y, **options).predict()[p][:, q], atol=1e-6)


def test_the_type_of_an_integer_does_not_matter():
    y = noisy(surface(), 0.3)
    by_numpy = gp.smooth(y, select="cv", folds=np.int64(4))
    assert_array_equal(by_numpy.predict(), gp.smooth(y, select="cv", folds=4).predict())
    assert gp.smooth(y, folds=np.int64(5)).converged


@pytest.mark.parametrize("seed", range(3))
def test_cross_validation_removes_correlated_noise_from_a_series(seed):
    truth = np.cos(np.arange(1500) / 150)
    noise = signal.lfilter([0.2], [1, -0.85], np.random.default_rng(seed).normal(size=1500))
    assert rms(gp.smooth(truth + noise, select="cv").predict() - truth) < 0.5 * rms(noise)


def test_stiffening_keeps_the_shocks_of_single_years_out_of_a_forecast_and_can_be_turned_off():
    rng = np.random.default_rng(5)
    trend = np.linspace(0, 2, 40)[:, None] - 0.03 * np.arange(80)
    y = noisy(trend, 0.05) + 0.2 * rng.standard_normal(80)
    y[:, -12:] = np.nan
    stiff, plain = gp.smooth(y), gp.smooth(y, stiffen=False)
    assert (stiff.details["chosen_by"], plain.details["chosen_by"]) == (
        "REML, stiffened on trial holes",
        "REML",
    )
    errors = [rms((fit.predict() - trend)[:, -12:]) for fit in (stiff, plain)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(("length", "order"), [(4000, 2), (600, 3)])
def test_a_huge_lambda_gives_the_polynomial_on_a_fine_basis(length, order):
    x = np.arange(length) / length
    y = noisy(np.sin(6 * x), 1)
    fit = gp.smooth(y, lam=1e25, order=order, n_basis=length // 2)
    assert_allclose(fit.predict(), np.polyval(np.polyfit(x, y, order - 1), x), atol=1e-6)


def test_a_lambda_beyond_double_precision_says_so_and_quotes_itself():
    y = noisy(np.sin(np.arange(20_000) / 3000), 1)
    with pytest.warns(gp.ConvergenceWarning, match=r"lambda 1e\+40"):
        assert not gp.smooth(y, lam=1e40, order=4, n_basis=10_000).converged


def test_intervals_cover_with_few_cells():
    truth, covered = surface(), []
    for seed in range(10):
        y = np.full(truth.shape, np.nan)
        seen = np.random.default_rng(seed).choice(truth.size, 25, replace=False)
        y.flat[seen] = noisy(truth, 0.05, seed).flat[seen]
        lower, upper = gp.smooth(y).interval()
        covered.append(np.mean((lower < truth) & (truth < upper)))
    assert min(covered) > 0.7
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(("mean", "dispersion"), [(0.1, 1), (0.1, 3), (1, 1), (1, 2)])
def test_the_dispersion_of_small_counts(mean, dispersion):
    rng = np.random.default_rng(6)
    mixing = 1 if dispersion == 1 else rng.gamma(k := mean / (dispersion - 1), 1 / k, (120, 100))
    fit = gp.smooth(rng.poisson(mean * mixing, (120, 100)), family="poisson")
    assert fit.dispersion == pytest.approx(dispersion, rel=0.1)


CASES = {
    "plain": {},
    "counts": {"family": "poisson", "exposure": np.linspace(1, 3, 24)[None], "period": {1: 24}},
    "weights": {"weights": np.linspace(1, 5, 30)[:, None], "domain": {0: (0, 40)}},
    "uneven": {"coords": [np.geomspace(1, 1e4, 30), list("abcdefghijklmnopqrstuvwx")]},
    "dates": {"coords": [np.datetime64("2020-01-01") + np.arange(30) ** 3, None]},
    "cells": {"n_basis": "cells"},
    "cv": {"select": "cv"},
    "along": {"along": 0},
    "robust": {"robust": True},
    "quantile": {"quantile": 0.8},
    "shape": {"monotone": {1: ("decreasing", 3, None)}, "bounds": (0.5, None)},
    "lasso": {"penalty": "lasso"},
    "spectral": {"penalty": "spectral", "seed": 3},
}


@pytest.mark.parametrize("name", CASES)
def test_the_settings_give_the_same_fit_with_no_search(name, tmp_path):
    y = draw("poisson", surface(), np.random.default_rng(7))
    y[8:14, 5:10], y[20, 20] = np.nan, 25
    fit = gp.smooth(y, **CASES[name])
    again = gp.smooth(y, **fit.settings)
    assert_allclose(again.predict(), fit.predict(), atol=0.01 if name == "lasso" else 2e-4)
    if name == "lasso":
        assert "chosen_by" in fit.details and "chosen_by" not in again.details
    elif name != "spectral":  # which always learns
        assert fit.details["chosen_by"] != "hand" == again.details["chosen_by"]
        assert again.iterations[0] < fit.iterations[0]
    if name != "weights":
        fit.save(tmp_path / "model.npz")
        loaded = gp.load(tmp_path / "model.npz")
        assert_array_equal(gp.smooth(y, **loaded.settings).predict(), again.predict())


def test_iterations_count_the_search():
    y = noisy(surface(), 0.2)
    fit = gp.smooth(y)
    assert fit.iterations[0] > 2 * gp.smooth(y, **fit.settings).iterations[0]


@pytest.mark.parametrize("penalty", ["pspline", "spectral"])
def test_residuals_use_the_weights(penalty):
    rng = np.random.default_rng(8)
    trials = rng.integers(1, 200, (30, 24))
    y = rng.binomial(trials, 0.5 + 0.3 * surface()) / trials
    y[3, 4] = np.nan
    fit = gp.smooth(y, family="binomial", weights=trials, penalty=penalty)
    mu = fit.predict()
    assert_allclose(fit.residuals(y), (y - mu) * np.sqrt(trials / (mu * (1 - mu))))
    assert_allclose(fit.residuals(y, kind="response"), y - mu)
    assert np.nansum(fit.residuals(y, kind="deviance") ** 2) == pytest.approx(fit.deviance)
    shown = gp.plot.slices(fit, y)[2].collections[0].get_array()
    assert shown.std() == pytest.approx(1, abs=0.15)
    loaded = pickle.loads(pickle.dumps(fit))
    with pytest.raises(ValueError, match="pass `weights`"):
        loaded.residuals(y)
    assert_array_equal(loaded.residuals(y, weights=trials), fit.residuals(y))


def test_only_results_in_the_units_of_y_carry_its_name():
    counts = draw("poisson", surface(), np.random.default_rng(9))
    y = xr.DataArray(counts, dims=("a", "b"), name="deaths", attrs={"units": "people"})
    fit = gp.smooth(y, family="poisson")
    for result in (fit.predict(), *fit.interval(), *fit.interval(kind="prediction")):
        assert (result.name, result.attrs) == ("deaths", {"units": "people"})
    others = [fit.standard_errors(), fit.derivative({"a": 1}), fit.residuals(y.T)]
    for result in (*others, fit.predict(scale="link")):
        assert result.name != "deaths" and not result.attrs


def test_later_work_keeps_the_threads(monkeypatch):
    limits = []
    monkeypatch.setattr(
        surface_module, "thread_limit", lambda n: limits.append(n) or _runtime.thread_limit(n)
    )
    y = noisy(surface(), 0.2)
    gp.smooth(y, threads=1).standard_errors()
    gp.cross_validate(
        [np.eye(30), np.eye(24)], y, penalty="ridge", lambdas=[1], threads=1
    ).best.sample(1)
    assert set(limits) == {1}


def test_one_axis_takes_a_bare_vector():
    fit = gp.smooth(noisy(np.sin(np.arange(50) / 8), 0.1))
    x = np.array([1.5, 7, 20])
    for bare in (x, list(x), pd.Series(x)):
        assert_array_equal(fit.predict(bare), fit.predict([x]))
        assert_array_equal(fit.standard_errors(bare), fit.standard_errors([x]))


def test_trial_holes_are_as_deep_as_the_real_ones():
    y = np.zeros((60, 60))
    y[10:22, 30:42] = np.nan
    holes = trial_holes(Observations(y, "gaussian", None, None, None).data, [0, 1])
    assert not (holes.hidden & np.isnan(y)).any()
    assert ndimage.distance_transform_cdt(holes.hidden).max() >= 6
