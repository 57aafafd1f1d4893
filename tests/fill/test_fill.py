import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import glampen as gp

TRUTH = np.sin(np.arange(40) / 5)[:, None] * np.cos(np.arange(30) / 7) + 3
HOLES = np.zeros(TRUTH.shape, bool)
HOLES[10:16, 8:14] = HOLES[30, 20] = True
Y = np.where(HOLES, np.nan, TRUTH + 0.05 * np.random.default_rng(0).standard_normal(TRUTH.shape))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def check(filled, y=Y):
    filled, y = np.asarray(filled), np.asarray(y)
    assert filled.dtype == y.dtype
    assert filled[~HOLES].tobytes() == y[~HOLES].tobytes()
    assert rms((filled - TRUTH)[HOLES]) < 0.05


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f4", "f2"])
def test_an_array_keeps_its_dtype_and_its_observed_bits(dtype):
    y = np.asfortranarray(Y.astype(dtype))
    y.flags.writeable = False
    check(gp.fill(y), y)
    check(gp.smooth(y).fill(y), y)


def test_a_masked_array_of_integers():
    y = np.ma.masked_array(np.where(HOLES, -999, 1000 * Y).astype(np.int16), HOLES, fill_value=-999)
    filled = gp.fill(y, where=np.arange(40)[:, None] < 20)
    assert (filled.dtype, filled.fill_value) == (np.int16, -999)
    assert np.argwhere(filled.mask).tolist() == [[30, 20]]
    assert rms((filled - 1000 * TRUTH)[10:16, 8:14]) < 50
    assert_array_equal(y.mask, HOLES)


def test_a_data_array_keeps_its_labels_and_aligns_where():
    days = pd.date_range("2024-01-01", periods=40)
    y = xr.DataArray(Y, {"day": days, "x": np.arange(30)}, name="heat", attrs={"units": "K"})
    filled = gp.fill(y)
    check(filled)
    xr.testing.assert_identical(filled.where(y.notnull()), y)
    partly = gp.fill(y, where=(y.x < 15)[::-1])
    assert np.argwhere(partly.isnull().values).tolist() == [[30, 20]]
    xr.testing.assert_identical(gp.smooth(y).fill(y.T), gp.smooth(y).fill(y).T)


def test_a_series_uses_its_index():
    hours = pd.date_range("2024-03-20", periods=600, freq="h", tz="Europe/Oslo")
    truth = pd.Series(np.sin(2 * np.pi * np.arange(600) / 24), hours, name="load")
    truth = truth.drop(hours[100:107])
    y = truth + 0.05 * np.random.default_rng(1).standard_normal(len(truth))
    y.iloc[300:340] = np.nan
    filled = gp.fill(y)
    pd.testing.assert_series_equal(filled.where(y.notna()), y, check_exact=True)
    assert rms((filled - truth)[y.isna()]) < 0.05


def test_a_data_frame_keeps_each_columns_dtype_and_units():
    wave = pd.Series(np.random.default_rng(2).standard_normal(300)).rolling(9, min_periods=1).mean()
    truth = pd.DataFrame({"a": wave, "b": 1e5 - 3e3 * wave, "c": 500 * wave})
    y = truth.round({"c": 0}).astype({"b": "float32", "c": "Int64"})
    y.loc[50:80, "b"] = y.loc[200:220, "c"] = np.nan
    filled = gp.fill(y)
    pd.testing.assert_frame_equal(filled.where(y.notna()), y, check_exact=True)
    assert ((filled - truth).abs().max() < 0.1 * truth.std()).all()


def test_a_dask_array_gives_a_lazy_result():
    y = xr.DataArray(da.from_array(Y, (15, 30)))
    for penalty in ("auto", "pspline"):
        filled = gp.fill(y, penalty=penalty)
        assert filled.chunks == y.chunks
        check(filled.compute())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("max_gap", "left"),
    [({"day": 5}, 36), ({"day": 6}, 0), ({"day": pd.Timedelta("5D")}, 36), (0, 37)],
)
def test_max_gap(max_gap, left, lazy):
    y = xr.DataArray(Y, {"day": pd.date_range("2024-01-01", periods=40)}, ("day", "x"))
    y = y.chunk(day=13) if lazy else y
    assert gp.fill(y, max_gap=max_gap).isnull().sum() == left


def test_counts_with_an_exposure():
    rng = np.random.default_rng(3)
    exposure = rng.uniform(5, 50, TRUTH.shape)
    y = np.where(HOLES, np.nan, rng.poisson(exposure * TRUTH))
    assert rms((gp.fill(y, family="poisson", exposure=exposure) / exposure - TRUTH)[HOLES]) < 0.12


def test_outliers_are_left_out_of_the_fit_and_kept_in_the_result():
    rng = np.random.default_rng(4)
    truth = 10 * ndimage.gaussian_filter(rng.standard_normal((80, 90)), 3)
    holes = rng.random(truth.shape) < 0.2
    y = np.where(holes, np.nan, truth + 20 * (rng.random(truth.shape) < 0.01))
    filled = gp.fill(y)
    assert rms((filled - truth)[holes]) < 0.02
    assert_array_equal(filled[~holes], y[~holes])
    assert "left out" in repr(gp.smooth(y, penalty="auto"))


def test_a_trend_is_carried_past_the_end_and_so_is_a_cycle():
    rng, t = np.random.default_rng(5), np.arange(300)
    for truth, winner in ((t / 30, "P-splines"), (np.sin(2 * np.pi * t / 7), "the spectrum")):
        y = np.where(t < 270, truth + 0.1 * rng.standard_normal(300), np.nan)
        fit = gp.smooth(y, penalty="auto")
        assert fit.details["auto"].startswith(winner)
        assert rms((fit.predict() - truth)[270:]) < 0.5 * truth[-30:].std()


def test_the_demo_field_against_its_truth():
    field = gp.datasets.space_time_field()
    errors, holes = gp.smooth(field.y, penalty="auto").predict() - field.truth, np.isnan(field.y)
    assert rms(errors[holes]) <= 0.042
    assert rms(errors[~holes]) <= 0.029


@pytest.mark.parametrize("penalty", ["auto", "spectral"])
@pytest.mark.parametrize("shape", [(2,), (3,), (1, 5), (2, 2), (5, 1, 4), (40, 30), (3,) * 5])
@pytest.mark.parametrize("kind", ["constant", "zero", "one cell", "two cells", "complete", "noise"])
def test_tiny_constant_complete_and_nearly_empty_arrays(kind, shape, penalty):
    y = np.random.default_rng(6).uniform(1, 2, shape)
    if kind in ("constant", "zero"):
        y[:] = 7.3 * (kind == "constant")
    if kind != "complete":
        y.flat[
            {"one cell": slice(1, None), "two cells": slice(1, -1)}.get(kind, slice(1, None, 3))
        ] = np.nan
    filled = gp.fill(y, penalty=penalty)
    assert_array_equal(filled[~np.isnan(y)], y[~np.isnan(y)])
    if kind in ("constant", "zero", "one cell"):
        assert_allclose(filled, y.flat[0], atol=1e-6)
    else:
        assert ((filled > 0.5) & (filled < 2.5)).all()
    fit = gp.smooth(y, penalty=penalty)
    assert np.isfinite([fit.predict(), *fit.interval(kind="prediction")]).all()


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        (np.full((4, 5), np.nan), {}, ValueError, "no cell is observed"),
        (np.where(HOLES, np.nan, 0), {"family": "poisson"}, ValueError, "all the same"),
        (np.array([1, np.inf, np.nan]), {}, ValueError, "infinite"),
        (Y, {"where": np.ones((3, 30), bool)}, ValueError, "where has shape"),
        (Y, {"where": Y}, ValueError, "where must hold True"),
        (Y, {"max_gap": -1}, ValueError, "max_gap"),
        (Y, {"max_gap": "5D"}, ValueError, "number of cells"),
        (Y, {"famly": "poisson"}, TypeError, "famly"),
        (pd.DataFrame({"b": ["x", None]}), {}, ValueError, "no column of numbers"),
    ],
)
def test_bad_input(y, options, error, message):
    with pytest.raises(error, match=message):
        gp.fill(y, **options)
