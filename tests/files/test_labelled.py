import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import problem

import glampen as gp

BASES, COUNTS = problem(2, "poisson")
DAYS = pd.date_range("2021-03-01", periods=11, freq="2D")
Y = xr.DataArray(
    COUNTS,
    {"depth": np.arange(14.0)[::-1], "day": DAYS},
    ("depth", "day"),
    "fish",
    {"units": "count"},
)
Y = Y.assign_coords(zone=("depth", list("ab") * 7), site="north")
Y.depth.attrs["units"] = "m"


def test_labels_come_back():
    fit = gp.smooth(Y, family="poisson", period={"day": 22}, n_basis={"depth": 6})
    plain = gp.smooth(
        COUNTS, coords=[Y.depth.values, DAYS], family="poisson", period={1: 22}, n_basis={0: 6}
    )
    xr.testing.assert_identical(fit.predict(), Y.copy(data=plain.predict()))
    assert (
        fit.standard_errors().dims
        == fit.derivative({"day": 1}).dims
        == fit.interval()[0].dims
        == Y.dims
    )
    later = fit.predict({"day": ["2021-03-03", "2021-03-04"]})
    assert_allclose(later.sel(day="2021-03-03"), fit.predict().sel(day="2021-03-03"))
    assert "zone" in later.coords
    assert "zone" not in fit.predict({"depth": [0.5]}).coords
    assert fit.predict(points=pd.DataFrame({"day": DAYS[1:2], "depth": [13]})) == pytest.approx(
        later.values[0, 0]
    )


def test_other_arrays_align_by_name_and_coordinate():
    w = xr.DataArray(1 + np.random.default_rng(0).random(Y.shape), Y.coords, Y.dims)
    exposure = xr.DataArray(np.arange(1.0, 12), {"day": DAYS})
    penalty = gp.Lasso(on=gp.Differences("day")) + gp.GroupLasso(axis="depth")
    options = {"family": "poisson", "lam": 0.01}
    bases = {"day": BASES[1], "depth": BASES[0]}
    fit = gp.fit(
        bases, Y, weights=w.T.sortby("depth"), exposure=exposure[::-1], penalty=penalty, **options
    )
    penalty = gp.Lasso(on=gp.Differences(1)) + gp.GroupLasso(axis=0)
    plain = gp.fit(
        BASES, COUNTS, weights=w.values, exposure=exposure.values[None], penalty=penalty, **options
    )
    assert_array_equal(fit.predict(), plain.predict())
    for bad, message in (
        (w[1:], "lacks some of the coordinates"),
        (w.rename(day="t"), "dimension 't'"),
    ):
        with pytest.raises(ValueError, match=message):
            gp.smooth(Y, weights=bad)
    with pytest.raises(ValueError, match="'depth', 'day'"):
        gp.smooth(Y, period={"time": 3})


def test_paths_folds_and_segments_keep_labels():
    cv = gp.cross_validate(BASES, Y, axis="day", n_lambdas=3)
    assert cv.path.predict().dims == ("lam", "depth", "day")
    assert_array_equal(gp.segment(Y[0]).fitted.day, DAYS)


def test_a_long_table_becomes_a_grid():
    table = Y.to_dataframe().reset_index().sample(frac=1, random_state=0)
    grid = gp.to_grid(table[3:], ["depth", "day"], "fish")
    assert int(grid.isnull().sum()) == 3
    assert np.nanmax(np.abs(grid - Y)) == 0
    twice = pd.concat([table, table])
    with pytest.raises(ValueError, match="more than once.*repeats"):
        gp.to_grid(twice, ["depth", "day"], "fish")
    assert gp.to_grid(twice, ["depth", "day"], ["fish"], repeats="sum").fish.sum() == 2 * Y.sum()
    scattered = dict(zip("xyv", np.random.default_rng(0).random((3, 5000))))
    with pytest.raises(ValueError, match="bin_points"):
        gp.to_grid(scattered, ["x", "y"], "v")
