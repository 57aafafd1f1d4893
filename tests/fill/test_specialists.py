"""Data that are no stationary Gaussian field, and the candidates that are made for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from records import hourly, rms, runs, slow
from scipy import linalg, ndimage, optimize
from trials import errors_with_and_without, model_of, panel

import glampen as gp
from glampen._fill import drift, warps
from glampen._fill.candidates import structural
from glampen._fill.candidates.lines import Lines
from glampen._fill.candidates.spectrum import Spectrum
from glampen._fill.candidates.transformed import Transformed
from glampen._linear import markov


@pytest.mark.parametrize("event", ["flood", "dip", "jump", "jump inside a hole"])
def test_an_event_does_not_spoil_the_holes_far_from_it(event):
    rng, time = np.random.default_rng(0), np.arange(1200)
    calm = np.sin(2 * np.pi * time / 30) + slow(rng, 1200, 20) + rng.normal(0, 0.1, 1200)
    peak = 700 * np.exp(-(((time - 650) / 5) ** 2))
    truth = calm + {"flood": peak, "dip": -peak}.get(event, 400.0 * (time > 650))
    far = (time % 97 < 14) & (np.abs(time - 650) > 80) & (time > 50)
    y = np.where(far | (event == "jump inside a hole") & (np.abs(time - 650) < 4), np.nan, truth)
    without = rms((gp.fill(np.where(far, np.nan, calm)) - calm)[far])
    assert rms((gp.fill(y) - truth)[far]) < 2 * without


def test_a_star_does_not_spoil_the_dark_sky():
    rng, (row, column) = np.random.default_rng(1), np.indices((56, 56))
    star = 3e4 * np.exp(-((row - 40) ** 2 + (column - 12) ** 2) / 5)
    truth = 3 * slow(rng, (56, 56), 5) + rng.normal(size=(56, 56)) + star
    far = np.zeros((56, 56), bool)
    far[8:14, 10:16] = far[20:26, 40:46] = True
    assert (
        rms((gp.fill(np.where(far | (rng.random(far.shape) < 0.04), np.nan, truth)) - truth)[far])
        < 1.6
    )


@pytest.mark.parametrize(("period", "cycles"), [(12, 11), (52.18, 16), (7, 130)])
def test_seasons_may_grow_with_the_level(period, cycles):
    rng, time = np.random.default_rng(2), np.arange(round(period * cycles))
    angles = 2 * np.pi * time / period
    logs = 2.5 * time / len(time) + 0.3 * np.sin(angles) + 0.15 * np.cos(3 * angles)
    truth = 50 * np.exp(logs + rng.normal(0, 0.02, len(time)))
    holes = runs(rng, truth.shape, 6, round(0.8 * period))
    assert rms((gp.fill(np.where(holes, np.nan, truth)) / truth - 1)[holes]) < 0.05


@pytest.mark.parametrize("way", ["steady", "time last", "in colour", "turning", "a slanted image"])
def test_a_moving_pattern_is_filled_along_its_path(way):
    rng = np.random.default_rng(3)
    field = slow(rng, (90, 90), 1.5)
    frames = [ndimage.shift(field, (1.4 * t, -2.3 * t), mode="wrap")[:32, :32] for t in range(14)]
    if way == "turning":
        frames = [ndimage.rotate(field, 10 * t, reshape=False)[25:65, 25:65] for t in range(14)]
    truth = np.array(frames)
    holes = np.zeros(truth.shape, bool)
    holes[[4, 9], 5:-5, 5:-5] = True
    if way == "time last":
        truth, holes = truth.T, holes.T
    if way == "in colour":
        truth, holes = np.stack([truth, 9 - 4 * truth], -1), np.stack([holes, holes], -1)
    if way == "a slanted image":
        truth = slow(rng, 300, 1.2)[np.add.outer(2 * np.arange(80), np.arange(80))]
        holes = np.kron(rng.random((20, 20)) < 0.06, np.ones((4, 4))) > 0
    moved, still = errors_with_and_without(truth + rng.normal(0, 0.03, truth.shape), holes)
    assert rms(moved) < 0.6 * rms(still)


def test_the_velocity_is_the_true_one_and_a_still_field_has_none():
    rng = np.random.default_rng(4)
    field = slow(rng, (60, 60), 2)
    frames = np.array(
        [[ndimage.shift(field, (-3.3 * t, 0.6 * t), mode="grid-wrap") for t in range(8)]]
    )
    observed = np.ones(frames.shape, bool)
    observed[0, 3] = False
    velocity = drift.estimate_velocity(frames * observed, observed)
    assert_allclose(np.median(velocity, axis=(2, 3)).T, [[-3.3, 0.6]] * 7, atol=0.1)
    assert drift.estimate_velocity(field + rng.normal(0, 0.1, frames.shape), observed) is None


def test_a_variable_follows_a_curved_relation_and_ignores_what_fails_with_it():
    rng = np.random.default_rng(5)
    light, heat = slow(rng, (1500, 2), (2, 0)).T
    flux = np.tanh(2 * light) * np.exp(-(heat**2) / 2) + rng.normal(0, 0.03, 1500)
    columns = {"flux": flux, "twin": flux + rng.normal(0, 0.01, 1500), "light": light, "heat": heat}
    holes = np.outer(runs(rng, (1500,), 8, 40), [1, 1, 0, 0]) > 0
    curved, linear = errors_with_and_without(pd.DataFrame(columns), holes)
    assert rms(curved) < 0.5 * rms(linear)


def test_a_beat_that_keeps_no_time_is_filled_from_its_like():
    rng = np.random.default_rng(6)
    beat = np.r_[np.linspace(0, 3, 8), -np.ones(6), np.hanning(16)]
    beats = [np.r_[beat, np.zeros(rng.integers(3, 40))] for _ in range(80)]
    truth = np.concatenate(beats) + rng.normal(0, 0.03, sum(map(len, beats)))
    alike, linear = errors_with_and_without(truth, runs(rng, truth.shape, 40, 12))
    assert rms(alike) < 0.6 * rms(linear)


def test_stations_in_no_order_get_a_learned_basis():
    rng = np.random.default_rng(7)
    hours, days = slow(rng, (3, 30), (0, 1.5)), 1 + 0.5 * rng.standard_normal((3, 20))
    truth = np.einsum("ks,kd,kh->sdh", rng.standard_normal((3, 30)), days, hours)
    holes = np.broadcast_to(rng.random((30, 20, 1)) < 0.3, truth.shape)
    y = np.where(holes, np.nan, truth + rng.normal(0, 0.1, truth.shape))
    filler = gp.Filler.learn(y, variables=False)
    assert "in learned bases" in filler.summary() and rms((filler.fill(y) - truth)[holes]) < 0.3


@pytest.mark.parametrize("power", [2, 4])
def test_going_back_from_another_scale_gives_the_mean(power):
    rng = np.random.default_rng(8)
    truth = (3 + slow(rng, 20_000, 2)) ** power
    holes = np.arange(20_000) % 100 > 70
    data = panel(np.where(holes, np.nan, truth))
    mean = Transformed(Spectrum(0.01, 0, lambda: None)).learn(data).predict(data).mean
    # Most of a gap is far from any value, and there the mean is that of the data.
    assert mean[holes].mean() == pytest.approx(truth[~holes].mean(), rel=0.05)


def test_each_scale_has_its_inverse_and_its_slope_even_far_outside():
    y = np.linspace(-300, 900, 241)
    for warp in warps.possible_warps(np.random.default_rng(9).lognormal(size=200)):
        assert_allclose(warp.inverse(warp.forward(y)), y, atol=1e-8)
        differences = (warp.forward(y + 1e-6) - warp.forward(y - 1e-6)) / 2e-6
        assert_allclose(warp.slope(y), differences, rtol=1e-3)


def test_the_scale_is_the_one_that_made_the_data():
    z = slow(np.random.default_rng(10), 4000, 1)
    made = [z, (4 + z) ** 2, np.exp(1.5 * z), -np.exp(1.5 * z), np.sinh(2 * z)]
    found = warps.choose_warps(made, [0])
    assert [warp and warp.name[:3] for warp in found] == [None, "roo", "log", "log", "inv"]
    assert found[2].width > 0 > found[3].width


def test_the_structural_variances_maximize_the_likelihood():
    rng, steps = np.random.default_rng(11), np.arange(90)
    z = (
        np.sin(2 * np.pi * steps / 6)
        + 0.2 * rng.standard_normal(90).cumsum()
        + rng.normal(0, 0.3, 90)
    )
    kernels = np.concatenate([structural._kernels(steps, 6.0), np.eye(90)[None]])

    def deviance(logs):
        covariance = structural._vague(steps) + np.tensordot(np.exp(logs), kernels, 1)
        return z @ np.linalg.solve(covariance, z) + np.linalg.slogdet(covariance)[1]

    found = np.log(structural._estimate_variances(z, np.ones(90), 6.0, None))
    best = optimize.minimize(deviance, np.full(len(found), -5.0), bounds=[(-25, 3)] * len(found))
    assert deviance(found) < best.fun + 1  # a tie, by any test of likelihoods


def test_banded_kriging_is_dense_kriging():
    rng, lags = np.random.default_rng(12), np.arange(300)
    series = slow(rng, (2, 300), (0, 3)) + slow(rng, (2, 300), (0, 40)) + rng.normal(0, 1, (2, 300))
    series[:, 40:70] = series[0, 0] = np.nan
    *variances, nugget = markov._variances(np.nan_to_num(series), ~np.isnan(series))
    covariance = linalg.toeplitz(np.exp(-lags[:, None] / markov._RANGES) @ variances)
    for row, found in zip(series, markov.krige_series(series)):
        seen = ~np.isnan(row)
        system = covariance[np.ix_(seen, seen)] + nugget * np.eye(seen.sum())
        assert_allclose(found, covariance[:, seen] @ np.linalg.solve(system, row[seen]), atol=1e-3)


def test_lines_are_numpys_and_abstain_beyond_the_data():
    y = np.cumsum(np.random.default_rng(3).standard_normal(200))
    y[:3] = y[40:49] = y[90] = np.nan
    predictor, seen = Lines(0).learn(panel(y)), np.flatnonzero(~np.isnan(y))
    expected = np.interp(range(200), seen, y[seen], left=np.nan)
    expected[seen] = np.nan
    assert_allclose(predictor.predict(panel(y)).mean, expected)
    y[120:160] = np.nan
    assert np.isnan(predictor.predict(panel(y)).mean[120:160]).all()


def test_each_variable_gets_the_candidate_that_suits_it():
    rng, time = np.random.default_rng(6), np.arange(1500)
    # One spectrum's noise cannot suit both a noisy cycle and a path that is nearly straight.
    path = np.interp(time, time[::150], rng.normal(0, 5, 10))
    truth = hourly(np.c_[np.sin(time) + rng.normal(0, 0.5, 1500), path], ["cycle", "path"])
    y = truth.mask(runs(rng, truth.shape, 30, 6))
    filler = gp.Filler.learn(y)
    weights = model_of(filler).blend.weights
    assert weights.min() >= 0 and np.allclose(weights.sum(axis=0), 1)
    of_cycle, of_path = model_of(filler).blend.by_variable.T
    assert of_path[0] < 0.5 and of_cycle.argmax() != of_path.argmax()
    fills = (filler.fill(y), gp.fill(y, penalty="spectral"))
    blended, alone = ((each - truth)[y.isna()].abs().median() for each in fills)
    assert blended.path < 0.7 * alone.path and blended.cycle < 1.1 * alone.cycle


@pytest.mark.parametrize("seed", [4, 8, 15])
def test_the_last_wiggle_of_a_rough_series_is_not_carried_far_beyond_the_data(seed):
    rng = np.random.default_rng(seed)
    truth = slow(rng, 300, 4) + rng.normal(0, 0.01, 300)
    filled = gp.fill(np.where(np.arange(300) < 220, truth, np.nan))
    assert np.abs(filled[260:]).max() < np.abs(truth).max()


def test_a_settled_trend_is_carried_beyond_the_data():
    line = np.linspace(0, 10, 200)
    y = line + np.random.default_rng(0).normal(0, 0.2, 200)
    assert_allclose(gp.fill(np.where(line < 7, y, np.nan))[-1], 10, atol=0.5)


@pytest.mark.parametrize("slope", [0, 5])
def test_a_forecast_keeps_the_cycle(slope):
    t = np.arange(600)
    truth = slope * t / 600 + np.sin(2 * np.pi * t / 12)
    y = np.where(t < 530, truth + np.random.default_rng(1).normal(0, 0.25, 600), np.nan)
    assert np.std((gp.fill(y) - truth)[530:]) < 0.25  # the cycle's own is 0.7


def test_a_field_without_noise_overflows_nothing():
    y = ndimage.gaussian_filter(np.random.default_rng(5).standard_normal((20, 5)), 8)
    y[15:] = np.nan
    with np.errstate(over="raise", invalid="raise"):
        assert np.isfinite(gp.fill(y)).all()
