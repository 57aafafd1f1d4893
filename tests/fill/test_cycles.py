"""Finding cycles and their exact periods."""

import numpy as np
import pandas as pd
import pytest
from records import hourly, runs, slow
from trials import panel

import glampen as gp
from glampen._fill.cycles import cycles_along


def periods(y):
    return [cycle.period for cycle in cycles_along(panel(y), 0)]


def wave(length, period, overtone=0.6):
    angles = 2 * np.pi * np.arange(length) / period
    return np.sin(angles + 1) + overtone * np.sin(2 * angles)


@pytest.mark.parametrize("period", [4, 7, 12, 25, 144, 12.42, 365.2425 / 7])
@pytest.mark.parametrize("overtone", [0, 2])
def test_the_period_is_exact_beside_a_trend_a_flood_and_holes(period, overtone):
    rng, length = np.random.default_rng(0), round(30 * period)
    y = wave(length, period, overtone) + np.linspace(0, 5, length) + rng.normal(0, 0.2, length)
    y[length // 3] = 1e4
    y[runs(rng, y.shape, 5, round(period))] = np.nan
    (found,) = periods(y)
    assert found == (period if isinstance(period, int) else pytest.approx(period, rel=0.003))


def test_twelve_growing_years_have_a_cycle_of_twelve():
    rng, month = np.random.default_rng(1), np.arange(144)
    y = np.exp(month / 40 + 0.25 * wave(144, 12) + rng.normal(0, 0.02, 144))
    y[20:30] = y[100:110] = np.nan
    assert gp.smooth(y, penalty="auto").details["found"] == 'a cycle of 12 along "axis0"'


def test_a_day_and_a_week_are_two_cycles_and_holes_that_recur_are_none():
    hour = np.arange(1680)
    y = wave(1680, 24) + np.random.default_rng(2).normal(0, 0.2, 1680)
    assert periods(np.where(hour % 110 < 20, np.nan, y)) == [24]
    assert periods(y - (hour // 24 % 7 > 4)) == [24, 168]


@pytest.mark.parametrize("width", [0.01, 3, 30])
def test_noise_seldom_has_a_cycle(width):
    rng, days = np.random.default_rng(3), pd.date_range("2020", periods=400)
    series = (slow(rng, 400, width) + rng.normal(0, 0.01, 400) for _ in range(40))
    assert sum(bool(periods(pd.Series(y, days))) for y in series) <= 4


def test_the_calendars_periods_need_less_evidence():
    rng, found = np.random.default_rng(4), np.zeros(2)
    for _ in range(40):
        y = 0.4 * wave(210, 7, 0) + rng.normal(0, 1, 210)
        found += [
            periods(each) == [7] for each in (y, pd.Series(y, pd.date_range("2020", periods=210)))
        ]
    assert found[1] > 1.5 * found[0]


def test_the_summary_says_for_each_variable_what_was_found_and_used():
    rng = np.random.default_rng(5)
    light = np.exp(wave(900, 24, 0) + 0.7 * slow(rng, 900, 2))
    truth = hourly(
        np.c_[np.tanh(light / 2), light, slow(rng, 900, 9)], ["uptake", "light", "pressure"]
    )
    y = truth * rng.normal(1, 0.02, truth.shape)
    y.loc[runs(rng, (900,), 10, 20), "uptake"] = np.nan
    uptake, light, pressure = gp.Filler.learn(y).summary().split("  kind")[1:]
    assert "a cycle of 24 hours" in uptake and "predicted from light" in uptake
    assert "on the root scale" in light or "on the logarithmic scale" in light
    assert "cycle of" not in pressure
