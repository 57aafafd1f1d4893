"""Intervals and draws that are calibrated on the trial holes."""

import numpy as np
import pytest
from records import slow
from scipy import special
from trials import model_of

import glampen as gp
from glampen._fill.calibration import Errors, Features, calibrate


def rain():
    """At eight gauges, with gaps of one day and of a week."""
    rng = np.random.default_rng(0)
    wetness = 0.85 * slow(rng, (1500, 1), (0.7, 0)) + 0.5 * rng.standard_normal((1500, 8))
    holes = np.repeat(rng.random((215, 8)) < 0.08, 7, axis=0)[:1500] | (
        rng.random((1500, 8)) < 0.05
    )
    return 6 * np.maximum(wetness - 0.3, 0) ** 1.7, holes


def calm_and_rough_spells():
    """Their roughness does not follow the level, so no scale evens it out."""
    rng, time = np.random.default_rng(1), np.arange(8000)
    is_rough = time // 400 % 3 == 0
    truth = slow(rng, 8000, 30) + np.where(is_rough, 1.0, 0.1) * slow(rng, 8000, 1)
    return truth, np.repeat(rng.random(2000) < 0.15, 4), is_rough


def covered(filler, y, truth):
    lower, upper = filler.interval(y, level=0.9)
    return (lower <= truth) & (truth <= upper)


def test_the_intervals_of_rain_are_skewed_and_hold_on_the_wettest_days():
    truth, holes = rain()
    y = np.where(holes, np.nan, truth)
    filler = gp.Filler.learn(y)
    fills, (lower, upper) = (
        filler.fill(y)[holes],
        (each[holes] for each in filler.interval(y, level=0.9)),
    )
    is_in, is_wet = covered(filler, y, truth)[holes], fills > np.quantile(fills, 0.9)
    assert 0.85 < is_in.mean() < 0.98 and is_in[is_wet].mean() > 0.8
    assert (lower >= 0).all() and (lower <= fills).all() and (fills <= upper).all()
    assert np.mean(upper - fills) > 1.3 * np.mean(fills - lower)

    totals = [draw[holes].sum() for draw in filler.sample(y, 30, seed=0)]
    assert abs(np.mean(totals) - truth[holes].sum()) < 3 * np.std(totals) < 0.2 * np.mean(totals)


def test_the_width_follows_the_roughness_and_only_through_the_calibration():
    truth, holes, is_rough = calm_and_rough_spells()
    y = np.where(holes, np.nan, truth)
    filler = gp.Filler.learn(y)
    is_in = covered(filler, y, truth)
    assert (
        0.82 < is_in[holes & is_rough].mean() < 0.96
        and 0.84 < is_in[holes & ~is_rough].mean() < 0.97
    )
    model_of(filler).calibrations = None
    assert covered(filler, y, truth)[holes & is_rough].mean() < 0.8


def test_the_total_over_a_long_gap_has_a_fair_interval():
    rng = np.random.default_rng(2)
    truth = np.exp(0.7 * slow(rng, 12_000, 6) + rng.normal(0, 0.05, 12_000))
    holes = np.arange(12_000).reshape(100, 120)[:, 50:70]
    y = truth.copy()
    y[holes] = np.nan
    draws = np.array(gp.Filler.learn(y).sample(y, 60, seed=0))
    low, high = np.quantile(draws[:, holes].sum(axis=2), [0.05, 0.95], axis=0)
    totals = truth[holes].sum(axis=1)
    assert 0.78 <= np.mean((low <= totals) & (totals <= high)) <= 0.98


def errors_of(real, level, hole):
    simulated = np.abs(np.random.default_rng(3).standard_normal(len(real)))
    return Errors(real, simulated, Features(level, *np.zeros((3, len(real)))), hole)


def test_the_calibration_finds_the_true_quantiles():
    rng = np.random.default_rng(4)
    level = rng.uniform(1, 4, 20_000)
    (calibration,) = calibrate(
        [errors_of(level * (rng.exponential(size=20_000) - 1), level, np.arange(20_000))]
    )
    for share in (0.05, 0.5, 0.95):
        at = Features(np.array([1.5, 3.5]), *np.zeros((3, 2)))
        found = calibration.errors(np.full(2, special.ndtri(share)), at)
        assert found == pytest.approx(at.level * (-np.log(1 - share) - 1), rel=0.12)


def test_one_lucky_trial_hole_does_not_make_the_interval_vanish():
    (calibration,) = calibrate([errors_of(np.full(4, 0.1), np.arange(4.0), np.zeros(4, int))])
    lower, upper = calibration.errors(np.array([-1.645, 1.645]), Features(*np.zeros((4, 2))))
    assert lower < -0.5 and upper > 0.5  # five times the errors that were seen
