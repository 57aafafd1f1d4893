"""Kinds and ranges: only possible values are filled in, through every container."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from records import hourly, rms, runs, slow

import glampen as gp

LENGTH = 240
TIME = pd.date_range("2024-01-01", periods=LENGTH, freq="h", name="time")
RNG = np.random.default_rng(0)
HOLES = runs(RNG, (LENGTH,), 8, 4)
OTHER = 1e5 + 300 * slow(RNG, LENGTH, 6)
CODES = np.array([10.0, 30, 50, 95])


def around(difference, turn):
    return np.abs((difference + turn / 2) % turn - turn / 2)


def is_meter(values):
    return (np.diff(values) >= 0).all()


# The truth, a test that a completed series is possible, and one that it is close to the truth.
KINDS = {
    "continuous": (
        np.minimum(90 + 15 * slow(RNG, LENGTH, 5), 100),
        lambda v: v.max() <= 100,
        lambda v, truth: rms(v - truth) < 1,
    ),
    "count": (
        RNG.poisson(3 * np.exp(slow(RNG, LENGTH, 8))).astype(float),
        lambda v: (v >= 0).all() and (v == v.round()).all(),
        lambda v, truth: rms(v - truth) < truth.std(),
    ),
    "class": (
        CODES[slow(RNG, (LENGTH, 4), (10, 0)).argmax(axis=1)],
        lambda v: np.isin(v, CODES).all(),
        lambda v, truth: np.mean(v == truth) > 0.7,
    ),
    "angle": (
        (50 * slow(RNG, LENGTH, 5) + RNG.normal(0, 2, LENGTH)) % 360,
        lambda v: v.min() >= 0 and v.max() < 360,
        lambda v, truth: around(v - truth, 360).max() < 20,
    ),
    "cumulative": (
        500 + np.cumsum(np.maximum(slow(RNG, LENGTH, 3), 0) * RNG.gamma(9, 1, LENGTH)),
        is_meter,
        lambda v, truth: rms(v - truth) < 4,
    ),
}


def table(values):
    return {"time": TIME, "site": ["weir"] * LENGTH, "it": values, "other": OTHER}


def long_table(values):
    parts = [pd.DataFrame(table(values)).assign(site=site) for site in "ab"]
    return pd.concat(parts, ignore_index=True)


def dataset(values):
    return xr.Dataset({"it": ("time", values), "other": ("time", OTHER)}, {"time": TIME})


def column(result):
    return np.asarray(result["it"], float)[:LENGTH]


# Into a container, out of it, and the name by which an option calls the variable.
CONTAINERS = {
    "array": (np.array, np.asarray, None),
    "masked": (np.ma.masked_invalid, np.asarray, None),
    "dask": (lambda v: da.from_array(v, 100), np.asarray, None),
    "columns of an array": (lambda v: np.c_[OTHER, v], lambda r: r[:, 1], 1),
    "series": (lambda v: pd.Series(v, TIME)[::-1], lambda r: r.to_numpy()[::-1], None),
    "pandas": (lambda v: pd.DataFrame(table(v)), column, "it"),
    "nullable": (lambda v: pd.DataFrame(table(v)).convert_dtypes(), column, "it"),
    "polars": (lambda v: pl.DataFrame(table(v)).fill_nan(None), column, "it"),
    "arrow": (lambda v: pa.Table.from_pandas(pd.DataFrame(table(v))), column, "it"),
    "long": (long_table, column, "it"),
    "multiindex": (
        lambda v: long_table(v).set_index(["time", "site"]).it,
        lambda r: r.to_numpy()[:LENGTH],
        "it",
    ),
    "data array": (lambda v: dataset(v).it, np.asarray, "it"),
    "dataset": (dataset, column, "it"),
    "lazy dataset": (lambda v: dataset(v).chunk(time=100), column, "it"),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_through_every_container(kind, container):
    truth, is_possible, is_close = KINDS[kind]
    wrap, unwrap, name = CONTAINERS[container]
    y = wrap(np.where(HOLES, np.nan, truth))
    filler = gp.Filler.learn(y, kinds=kind if name is None else {name: kind})
    results = [filler.fill(y), *filler.interval(y, level=0.9), *filler.sample(y, 2)]
    assert all(type(result) is type(y) for result in results)
    arrays = list(map(unwrap, results))  # once, since this computes a lazy result
    for values in arrays:
        assert values[~HOLES].tobytes() == truth[~HOLES].tobytes()
        assert is_possible(values)
    filled, lower, upper, *draws = (values[HOLES] for values in arrays)
    assert is_close(filled, truth[HOLES])
    turn = 360 if kind == "angle" else np.inf

    def within(values):
        return np.mod(values - lower, turn) <= np.mod(upper - lower, turn)

    assert within(filled).all() and within(truth[HOLES]).mean() > 0.6
    assert (draws[0] != draws[1]).any() or kind == "class"


def kind_of(y, **options):
    lines = gp.Filler.learn(y, **options).summary().splitlines()
    return next(line.split(maxsplit=1)[1] for line in lines if line.startswith("  kind"))


def holed(values):
    return np.where(HOLES, np.nan, values)


NOISE = RNG.standard_normal(LENGTH)
WIND = holed((100 * slow(RNG, LENGTH, 2)) % 360)


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (holed(KINDS["count"][0]), "count (by its values), at least 0, whole numbers"),
        (holed(KINDS["class"][0]), "one of 4 classes (by its values)"),
        (
            holed(1.0 + np.searchsorted(CODES, KINDS["class"][0])),
            "one of 4 classes (by its values)",
        ),
        (holed(NOISE > 0), "one of 2 classes (by its values)"),
        (holed(KINDS["cumulative"][0]), "cumulative (by its values), at least 0"),
        (holed(KINDS["continuous"][0]), "continuous, from 0 to 100"),
        (holed(NOISE), "continuous"),
        (holed(np.round(3 + NOISE).clip(1, 5)), "continuous, at least 0, whole numbers"),
        (holed(-np.exp(NOISE)), "continuous"),
        (pd.Series(holed(80 + NOISE), name="RH"), "continuous, from 0 to 100"),
        (pd.Series(WIND, name="windDir"), "angle in degrees (by its name and its values)"),
        (pd.Series(holed(NOISE > 0), dtype="boolean"), "one of 2 classes (by its dtype)"),
        (
            xr.DataArray(holed(1 + NOISE / 9), attrs={"standard_name": "wind_to_direction"}),
            "angle in radians (by its attributes)",
        ),
        (
            xr.DataArray(holed(np.round(NOISE).clip(-1, 1)), attrs={"flag_values": [-1, 0, 1]}),
            "one of 3 classes (by its flag_values)",
        ),
        (
            xr.DataArray(holed(NOISE), attrs={"valid_range": [-9.0, 9.0]}),
            "continuous, from -9 to 9",
        ),
    ],
)
def test_the_summary_shows_the_kind_that_was_read(y, expected):
    assert kind_of(y) == expected


@pytest.mark.parametrize(("turn", "start"), [(360, 0), (360, -180), (2 * np.pi, -np.pi), (24, 0)])
def test_values_that_wrap_around_are_angles_with_a_warning(turn, start):
    truth = start + (turn * (np.arange(LENGTH) / 23 + NOISE / 200)) % turn
    with pytest.warns(gp.GlampenWarning, match='wraps around.*"continuous" with `kinds`') as caught:
        filled = gp.fill(holed(truth))
    assert len(caught) == 1 and around(filled - truth, turn).max() < 0.03 * turn
    assert start <= filled.min() and filled.max() < start + turn
    assert kind_of(holed(truth), kinds="continuous").startswith("continuous (as stated)")


def test_doubts_make_one_warning_and_only_where_there_are_holes():
    unsure = np.random.default_rng(1).uniform(0, 360, (LENGTH, 3))
    y = hourly(np.c_[holed(unsure[:, 0]), holed(unsure[:, 1]), unsure[:, 2]], list("abc"))
    with pytest.warns(gp.GlampenWarning, match="'a' .*\"angle\".*'b' ") as caught:
        gp.fill(y)
    assert len(caught) == 1 and "'c'" not in str(caught[0].message)


def test_classes_are_drawn_by_their_probabilities():
    rng = np.random.default_rng(2)
    y = np.where(rng.random(3000) < 0.3, np.nan, rng.choice([1.0, 2, 7], 3000, p=[0.6, 0.3, 0.1]))
    filler = gp.Filler.learn(y, kinds="class")
    assert (filler.fill(y)[np.isnan(y)] == 1).mean() > 0.95
    drawn = filler.sample(y, 1)[0][np.isnan(y)]
    assert_allclose([np.mean(drawn == k) for k in (1, 2, 7)], [0.6, 0.3, 0.1], atol=0.07)
    with pytest.warns(gp.GlampenWarning, match="classes that the filler never saw"):
        filler.fill(np.append(y, 9))


@pytest.mark.parametrize("penalty", ["auto", "pspline"])
def test_a_map_of_classes(penalty):
    rng = np.random.default_rng(3)
    truth = CODES[slow(rng, (30, 30, 4), (4, 4, 0)).argmax(axis=2)]
    holes = rng.random(truth.shape) < 0.2
    filled = gp.fill(np.where(holes, np.nan, truth), kinds="class", penalty=penalty)
    assert np.mean((filled == truth)[holes]) > 0.85


def test_a_meter_with_resets_and_one_that_is_seldom_read():
    rate = 1.5 + np.sin(np.arange(600) / 4)
    truth = np.concatenate([np.cumsum(part) for part in np.split(rate, [200, 420])])
    y = truth.copy()
    y[100:120] = y[195:206] = y[:3] = y[-5:] = np.nan
    assert np.abs(gp.fill(y) - truth).max() < 0.5
    seldom = np.where(np.arange(600) % 3 == 0, np.cumsum(rate), np.nan)
    filled = gp.fill(seldom)
    assert is_meter(filled) and np.abs(filled - np.cumsum(rate))[:-2].max() < 1


@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_monotone_holds_between_fills_and_observed_cells(direction, is_lazy):
    sign = 1 if direction == "increasing" else -1
    y = sign * holed(KINDS["cumulative"][0])
    y = da.from_array(y, 100) if is_lazy else y
    filler = gp.Filler.learn(y, monotone=direction)
    for result in (filler.fill(y), *filler.interval(y), *filler.sample(y, 1)):
        assert is_meter(sign * np.asarray(result))


def test_bounds_work_with_every_candidate_and_by_variable():
    rng, time = np.random.default_rng(4), np.arange(960)
    light = 800 * np.maximum(np.sin(2 * np.pi * time / 48), 0) + rng.normal(0, 5, 960)
    truth = hourly(np.c_[light, 50 + light / 20], ["light", "level"])
    y = truth.mask(runs(rng, truth.shape, 5, 40))
    holes, bounds = y.isna(), {"light": (0, None), "level": (None, 80)}
    filler = gp.Filler.learn(y, bounds=bounds)
    for result in (filler.fill(y), *filler.interval(y), *filler.sample(y, 1)):
        assert result[holes].light.min() >= 0 and result[holes].level.max() == 80
    assert_array_equal(
        gp.fill(y.light, bounds=(0, None))[holes.light], gp.fill(y.light).clip(0)[holes.light]
    )


def test_a_bound_with_an_exposure_is_one_on_the_rate():
    exposure = np.random.default_rng(5).uniform(10, 99, LENGTH)
    y = holed(np.round(exposure * np.exp(np.sin(np.arange(LENGTH) / 9))))
    rates = (gp.fill(y, family="poisson", exposure=exposure, bounds=(None, 1.5)) / exposure)[HOLES]
    assert rates.max() == pytest.approx(1.5) and rates.min() < 1


def test_a_limit_that_was_only_seen_can_be_lifted_and_yields_to_new_data():
    falling = np.append(np.linspace(30, 0.5, 60) + NOISE[:60] / 2 + 1, np.full(15, np.nan))
    assert gp.fill(falling).min() == 0 > gp.fill(falling, bounds=(-np.inf, None)).min()
    filler = gp.Filler.learn(holed(9 + KINDS["continuous"][0] / 50 + NOISE / 9))
    assert filler.fill(holed(NOISE / 9 - 5)).max() < 0


@pytest.mark.parametrize("code", [-9999, -999.9, 9999, 1e20])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_code_for_missing_is_named_and_spoils_nothing(code, dtype):
    clean = holed(5 + slow(np.random.default_rng(6), LENGTH, 6)).astype(dtype)
    coded, clean[150:190] = clean.copy(), np.nan
    coded[150:190] = code
    with pytest.warns(
        gp.GlampenWarning, match=f"{code:.7g} in 'values' looks like a code".replace("+", r"\+")
    ):
        filled = gp.fill(coded)
    assert_array_equal(filled[150:190], coded[150:190])
    assert_allclose(filled[:140], gp.fill(clean)[:140], atol=0.02)


def test_a_code_is_named_even_without_holes_and_a_large_value_is_none():
    with pytest.warns(gp.GlampenWarning, match="-999"):
        gp.fill(np.where(HOLES, -999, NOISE))
    gp.fill(np.append(holed(np.random.default_rng(7).uniform(0, 990, LENGTH)), [999, 999]))


@pytest.mark.parametrize("period", [24, 52.18])
def test_a_phase_that_is_never_observed_is_named(period):
    time = np.arange(700)
    noise, phase = np.random.default_rng(8).normal(0, 0.1, 700), time % period / period
    is_lost = (phase < 0.2) | (noise > 0.15)
    with pytest.warns(gp.GlampenWarning, match=r"cycle of about (24|52)\b.*never observed"):
        gp.fill(np.where(is_lost, np.nan, np.sin(2 * np.pi * phase) + noise))
    gp.fill(np.where(is_lost, np.nan, time / 50 + noise))  # no cycle, so no matter


def test_holes_that_recur_after_many_cycles_are_no_unseen_phase():
    time = np.arange(744)
    y = np.sin(2 * np.pi * time / 24) + np.random.default_rng(8).normal(0, 0.1, 744)
    assert np.isfinite(gp.fill(np.where(time % 216 < 20, np.nan, y))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": "colour"}, "must be one of"),
        ({"kinds": {"rain": "count"}}, "no variable 'rain'; the variables are 'a', 'b'"),
        ({"kinds": {"a": "count"}}, "'a' cannot be filled so: it has negative values"),
        ({"kinds": {"b": "angle"}, "bounds": {"b": (0, 9)}}, "takes no bounds"),
        ({"kinds": {"b": "class"}, "offset": 1.0}, "no other family and no offset"),
        ({"bounds": {"a": (3, 1)}}, "lower limit below"),
        ({"only": ["c"]}, "no variable 'c'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        gp.fill(hourly(np.c_[holed(NOISE), KINDS["class"][0]], ["a", "b"]), **options)


def test_draws_of_two_classes_follow_their_probabilities():
    """Independent coins say nothing of each other, so each draw is a new toss."""
    coins = np.where(np.random.default_rng(0).random(LENGTH) < 0.25, 7.0, 3.0)
    y = np.where(HOLES, np.nan, coins)
    draws = np.array(gp.Filler.learn(y, kinds="class").sample(y, 60))[:, HOLES]
    assert set(draws.ravel()) == {3, 7}
    assert np.mean(draws == 7) == pytest.approx(np.mean(coins == 7), abs=0.08)
