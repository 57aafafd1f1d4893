"""Several variables in one array: each keeps to its own units, in every container."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from records import DEVIATIONS, NAMES, hourly, rms, slow, station

import glampen as gp

TRUTH, HOLES = station()
Y = np.where(HOLES, np.nan, TRUTH)

# From an array of times by variables to a container, and back.
CONTAINERS = {
    "array": (lambda y: y, np.asarray),
    "transposed": (lambda y: y.T, np.transpose),
    "masked": (np.ma.masked_invalid, np.asarray),
    "dask": (lambda y: da.from_array(y, (150, 2)), np.asarray),
    "named columns": (hourly, np.asarray),
    "counted columns": (pd.DataFrame, np.asarray),
    "column ids": (lambda y: hourly(y, [400, 25, 10, 95]), np.asarray),
    "repeated names": (lambda y: hourly(y, list("aabb")), np.asarray),
    "named rows": (lambda y: hourly(y).T, lambda frame: frame.to_numpy().T),
    "labelled": (lambda y: xr.DataArray(y, {"name": NAMES}, ("time", "name")), np.asarray),
    "bands": (
        lambda y: xr.DataArray(y.T.reshape(4, 20, 20), {"band": [1, 2, 3, 4]}, ("band", "y", "x")),
        lambda cube: cube.to_numpy().reshape(4, -1).T,
    ),
}


@pytest.mark.parametrize("penalty", ["auto", "pspline"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_new_units_for_one_variable_change_only_its_own_fills(container, penalty):
    wrap, unwrap = CONTAINERS[container]
    scale, shift = np.array([1, 1e-3, 1, 1]), np.array([0, 0, -3e4, 0])
    filled, moved = (unwrap(gp.fill(wrap(y), penalty=penalty)) for y in (Y, scale * Y + shift))
    assert filled[~HOLES].tobytes() == Y[~HOLES].tobytes()
    assert rms(((filled - TRUTH) / DEVIATIONS)[HOLES]) < (0.6 if container == "bands" else 0.25)
    # Learning stops within a tenth of a posterior deviation, which is a tenth of the variable's.
    assert_allclose(((moved - shift) / scale - filled) / DEVIATIONS, 0, atol=0.01)


@pytest.mark.parametrize("container", ["array", "counted columns"])
def test_a_few_columns_are_variables_even_in_the_same_units(container):
    wrap, unwrap = CONTAINERS[container]
    z = (Y - np.nanmean(Y, axis=0)) / DEVIATIONS
    factors = np.array([1, 1e4, 1, 1])
    assert_allclose(
        unwrap(gp.fill(wrap(z * factors))) / factors, unwrap(gp.fill(wrap(z))), atol=0.01
    )


def test_many_columns_are_known_by_their_units():
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-3, 3, 40)
    truth = slow(rng, (200, 40), (5, 0))
    holes = rng.random(truth.shape) < 0.1
    y = np.where(holes, np.nan, units * (truth + 0.05 * rng.standard_normal(truth.shape)))
    assert rms((gp.fill(y) / units - truth)[holes]) < 0.06


def test_a_gamma_variable_can_be_rescaled():
    y, factors = hourly(np.exp((Y - TRUTH[0]) / DEVIATIONS)), [1, 1e6, 1, 1]
    filled = gp.fill(y, family="gamma")
    assert_allclose(gp.fill(y * factors, family="gamma") / factors, filled, rtol=0.01)


def fields():
    rng = np.random.default_rng(2)
    row, column = np.indices((20, 60))
    noise = 0.01 * rng.standard_normal(row.shape)
    yield np.sin(row / 4) * np.cos(column / 9) + noise
    yield 50.0 * row + np.cos(column / 9) + noise  # a steep trend
    yield np.exp(-((row - 9) ** 2 + (column - 30) ** 2) / 20)  # spreads that fall by decades
    yield slow(rng, (20, 16, 16), (0, 2, 2)) ** 2 * 10 ** rng.uniform(-2, 1, (20, 1, 1))  # rain
    yield slow(rng, (3, 30, 30), (2, 3, 3))


@pytest.mark.parametrize("field", list(fields()))
def test_a_lost_slice_of_a_field_is_no_empty_variable(field):
    y = field.copy()
    y[len(y) // 2] = np.nan
    assert np.isfinite(gp.fill(y)).all()


def test_the_option_overrules_the_data():
    y = np.column_stack([Y[:, :2], np.full(len(Y), np.nan), Y[:, 2:]])
    with pytest.warns(gp.GlampenWarning, match="'index 2 of axis 1'.*variables=False"):
        assert np.isnan(gp.fill(y)).any(axis=0).tolist() == [False, False, True, False, False]
    assert np.isfinite(gp.fill(y, variables=False)).all()
    field = xr.DataArray(next(fields()), dims=("depth", "x"))
    field[7] = np.nan
    with pytest.warns(
        gp.GlampenWarning, match="'index 7 of depth' was observed, so it stays empty$"
    ):
        assert gp.fill(field, variables="depth").isnull().sum() == 60


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"variables": True}, "names the axis"),
        (Y, {"variables": 2}, "does not exist"),
        (Y[:, 0], {"variables": 0}, "second axis"),
        (TRUTH, {"variables": 1, "period": {1: 4}}, "takes no period"),
    ],
)
def test_a_wrong_axis_of_variables(y, options, message):
    with pytest.raises(ValueError, match=message):
        gp.fill(y, **options)


def test_smooth_refuses_variables_where_it_cannot_use_them():
    with pytest.raises(ValueError, match="`variables` needs penalty='auto'"):
        gp.smooth(Y, variables=1)


@pytest.mark.parametrize("penalty", ["auto", "pspline"])
def test_an_empty_variable_stays_empty_and_a_constant_one_constant(penalty):
    y = hourly(Y).assign(humidity=np.nan, height=np.where(HOLES[:, 0], np.nan, 0.1))
    with pytest.warns(gp.GlampenWarning, match="no value of 'humidity'"):
        filled = gp.fill(y, penalty=penalty)
    assert filled.humidity.isna().all() and (filled.height == 0.1).all()
    if penalty == "auto":
        assert_array_equal(filled[NAMES], gp.fill(y[NAMES]))


def test_a_variable_with_a_handful_of_values_keeps_to_its_own_scale():
    y = hourly(Y)
    y["ph"] = hourly(TRUTH).ph.iloc[20::70]
    assert rms(gp.fill(y).ph - TRUTH[:, 0]) < DEVIATIONS[0]


def summer_station(slope, seed=3):
    rng = np.random.default_rng(seed)
    region = -10 * np.cos(2 * np.pi * np.arange(730) / 365) + 2 * slow(rng, 730, 2)
    truth = hourly(region[:, None] + rng.normal([0, 1, -1, 2], 0.3, (730, 4)), list("abcd"))
    truth["a"] = 50 + slope * truth.a + (slope == 0) * slow(rng, 730, 8)
    y = truth.copy()
    y["a"] = truth.a.iloc[140:230]
    return y, truth


@pytest.mark.filterwarnings("ignore:the fills extend")
@pytest.mark.parametrize("slope", [1, -30])
def test_a_short_record_takes_its_level_from_its_neighbours(slope):
    y, truth = summer_station(slope)
    assert rms(gp.fill(y).a - truth.a) < 0.2 * abs(y.a.mean() - truth.a.mean())


@pytest.mark.filterwarnings("ignore:the fills extend")
@pytest.mark.parametrize("seed", range(3))
def test_a_short_record_does_not_follow_unrelated_neighbours(seed):
    y, truth = summer_station(0, seed)
    assert rms(gp.fill(y).a - truth.a) < 2


def test_smooth_and_fill_agree_and_each_variable_has_its_own_noise():
    y = hourly(Y)
    fit = gp.smooth(y, penalty="auto")
    assert_allclose(fit.fill(y), gp.fill(y), rtol=1e-12)
    lower, upper = fit.interval(kind="prediction", level=0.9)
    covered = (lower < TRUTH) & (upper > TRUTH)
    assert (covered.mean(axis=0) > 0.8).all() and covered[HOLES].mean() > 0.75
    assert ((upper - lower).mean(axis=0) < 0.5 * DEVIATIONS).all()
    draws = fit.sample(40, kind="prediction")
    assert_allclose(draws.std(axis=0).mean(axis=0), (upper - lower).mean(axis=0) / 3.29, rtol=0.15)
    assert_allclose(fit.predict({"columns": ["pressure"]})[:, 0], fit.predict()[:, 1])


def test_a_fit_of_variables_is_saved_with_its_empty_one(tmp_path):
    y = np.column_stack([Y, np.full(len(Y), np.nan)])
    with pytest.warns(gp.GlampenWarning, match="index 4"):
        fit = gp.smooth(y, penalty="auto")
    assert np.isnan(fit.predict()).any(axis=0).tolist() == [False] * 4 + [True]
    fit.save(tmp_path / "fit.npz")
    loaded = gp.load(tmp_path / "fit.npz")
    assert_array_equal(loaded.interval(kind="prediction"), fit.interval(kind="prediction"))
    assert_allclose(loaded.predict({1: [0.5]})[:, 0].mean(), TRUTH[:, :2].mean(), rtol=0.3)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_numbered_columns_are_variables_if_they_show_no_order(is_shuffled):
    rng = np.random.default_rng(0)
    field = slow(rng, (80, 30), (4, 4))
    frame = pd.DataFrame(field[:, rng.permutation(30)] if is_shuffled else field)
    assert ("30 variables" in gp.Filler.learn(frame, penalty="spectral").summary()) == is_shuffled
