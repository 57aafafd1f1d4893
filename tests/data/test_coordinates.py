"""Times and labels of every kind pass through a fit unchanged, and are matched by their values."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import glampen as gp

LINE = {"n_basis": 4, "order": 2, "lam": 1}
TRUTH = np.arange(10.0)
GAPPY = np.where(TRUTH == 4, np.nan, TRUTH)
AXES = {
    "zoned": pd.date_range("2024-03-30 20:00", periods=10, freq="h", tz="Europe/Oslo"),
    "utc": pd.date_range("2024-03-30", periods=10, tz="UTC"),
    "offset": pd.date_range("2024", periods=10, tz=datetime.timezone(datetime.timedelta(hours=-3))),
    "weeks": pd.period_range("2024-01-01", periods=10, freq="W"),
    "intervals": pd.interval_range(0, 50, 10, closed="left"),
    "spans of time": pd.interval_range(pd.Timestamp("2024", tz="Asia/Tokyo"), periods=10),
    "nanoseconds": pd.date_range("2024-03-30 12:00", periods=10, freq="7ns"),
    "dates": pd.Index(pd.date_range("2024", periods=10).date),
    "noleap": xr.date_range("2000-02-25", periods=10, calendar="noleap", use_cftime=True),
    "360_day": xr.date_range("0850", periods=10, freq="MS", calendar="360_day", use_cftime=True),
    "bands": pd.Index([f"{low}-{low + 4}" for low in range(0, 50, 5)]),
}


@pytest.mark.parametrize("kind", AXES)
def test_coordinates_come_back_as_they_were(kind, tmp_path):
    t = AXES[kind]
    y = xr.DataArray(GAPPY[:8], {"t": t[:8]})
    fit = gp.smooth(y, domain=t[[0, -1]], **LINE)
    fit.save(tmp_path / "m.npz")
    for model in (fit, gp.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(fit))):
        assert model.predict().indexes["t"].equals(y.indexes["t"])
        assert_allclose(y.fillna(model.predict()), TRUTH[:8], atol=1e-6)
        later = model.predict(at={"t": t[8:]})
        assert later.indexes["t"].equals(xr.DataArray(TRUTH[8:], {"t": t[8:]}).indexes["t"])
        assert_allclose(later, TRUTH[8:], atol=1e-6)
        assert_allclose(gp.smooth(y, **model.settings).predict(), TRUTH[:8], atol=1e-6)
    assert len(gp.plot.profile(fit, y=y).lines) == 2


@pytest.mark.parametrize("kind", AXES)
def test_an_index_gives_coordinates(kind):
    kept = [7, 0, 1, 2, 4, 9]
    y = pd.Series(GAPPY, AXES[kind]).iloc[kept]
    fit = gp.smooth(y, **LINE)
    assert_allclose(fit.predict(), kept, atol=1e-6)
    assert_allclose(gp.smooth(y.values, coords=y.index, **LINE).predict(), kept, atol=1e-6)
    assert_allclose(fit.fill(y[::-1]), kept[::-1], atol=1e-6)
    assert fit.fill(y).index.equals(y.index)


def test_an_index_that_only_names_the_rows_gives_none():
    for index in (
        np.random.default_rng(0).permutation(10),
        [(k % 2, k) for k in range(10)],
        list("qwertyuiop"),
    ):
        y = pd.Series(GAPPY, pd.Index(index))
        assert_allclose(gp.smooth(y, **LINE).predict(), TRUTH, atol=1e-6)


def test_named_columns_are_categories_unless_the_splines_are_set_by_hand():
    frame = COUNTS.to_pandas().set_axis(list("qwertyui"), axis=1)
    fit = gp.smooth(frame)
    assert_allclose(fit.predict(), gp.smooth(xr.DataArray(frame)).predict())
    assert_allclose(gp.smooth(frame, **fit.settings).predict(), fit.predict(), rtol=1e-5)
    assert_allclose(gp.smooth(frame, **LINE).predict(), gp.smooth(frame.values, **LINE).predict())


def test_masks_of_folds_are_matched_by_label():
    y, basis = pd.Series(TRUTH**2, AXES["utc"]), [gp.bspline_basis(10, 4)]
    masks = [y < 5, y > 50]
    plain = gp.cross_validate(basis, y.values, folds=[mask.values for mask in masks], n_lambdas=3)
    labelled = gp.cross_validate(basis, y, folds=[mask[::-1] for mask in masks], n_lambdas=3)
    assert_allclose(labelled.scores, plain.scores)


def test_text_and_other_calendars_on_a_calendars_axis():
    fit = gp.smooth(xr.DataArray(GAPPY, {"t": AXES["360_day"]}), **LINE)
    assert_allclose(fit.predict({"t": ["0850-02-30"]}), 59 / 30)
    with pytest.raises(ValueError, match="calendar noleap"):
        fit.predict({"t": AXES["noleap"]})


def test_a_long_table_keeps_its_kinds_of_coordinates():
    table = pd.DataFrame({"t": AXES["zoned"], "age": AXES["bands"], "v": TRUTH})[::-1]
    grid = gp.to_grid(table, ["t", "age"], "v")
    assert grid.indexes["t"].equals(AXES["zoned"])
    assert list(grid.age) == list(AXES["bands"])


def as_the_first_release_saved_it(file, dates):
    """The dates were a pickle, and the basis and the labels had day numbers."""
    with np.load(file) as held:
        members = dict(held)
    document = json.loads(members["glampen"].tobytes())
    members["days"] = np.array([date.toordinal(fractional=True) for date in dates])
    members["dates"] = np.asarray(dates)
    for entry in document["objects"]:
        fields = entry["fields"]
        if entry["type"] == "bspline":
            fields["origin"] = None
        if entry["type"] == "labels":
            coords = [["t", {"tuple": [{"tuple": ["t"]}, {"array": "dates"}, {"dict": []}]}]]
            extra = [["name", None], ["attrs", {"dict": []}], ["coords", {"dict": coords}]]
            fields |= {"coords": [{"array": "days"}], "extra": {"dict": extra}}
    members["glampen"] = np.frombuffer(json.dumps(document).encode(), np.uint8)
    np.savez(file, **members)


def test_a_calendar_model_of_the_first_release_is_recovered(tmp_path, monkeypatch):
    y, file = xr.DataArray(GAPPY, {"t": AXES["noleap"]}), tmp_path / "m.npz"
    gp.smooth(y, **LINE).save(file)
    as_the_first_release_saved_it(file, AXES["noleap"])
    monkeypatch.setattr("pickle.load", None)
    fit = gp.load(file)
    assert_allclose(y.fillna(fit.predict()), TRUTH, atol=1e-6)
    assert_allclose(fit.predict({"t": AXES["noleap"][2:4]}), [2, 3], atol=1e-6)


RNG = np.random.default_rng(0)
GRID = {"a": np.arange(6) * 0.1, "t": pd.date_range("2020", periods=8)}
COUNTS = xr.DataArray(RNG.poisson(20, (6, 8)), GRID)
OTHER = xr.DataArray(1 + RNG.random((6, 8)), GRID)
FORMS = {
    "reversed": OTHER[::-1].T,
    "single precision": OTHER.assign_coords(a=OTHER.a.astype("f4"))[::-1],
    "frame": OTHER.to_pandas().T.iloc[::-1],
}
BASES = [gp.bspline_basis(x, 4) for x in GRID.values()]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("y", [COUNTS, COUNTS.to_pandas()], ids=["xarray", "pandas"])
def test_every_labelled_argument_is_matched(form, y):
    def results(other, y, later):
        design = gp.Design({"s": gp.Term(BASES), "by": gp.Term(by=other)})
        options = {"family": "poisson", "penalty": "ridge", "lam": 0.1}
        fit = gp.fit(design, y, weights=other, exposure=other, **options)
        at = {1: GRID["t"][[5, 2]]}
        return [
            fit.predict(),
            fit.predict(at, exposure=later, by={"by": later}),
            fit.interval(at, kind="prediction", weights=later, by={"by": later})[1],
            fit.residuals(other, weights=other),
        ]

    expected = results(OTHER.values, COUNTS.values, OTHER.values[:, [5, 2]])
    for ours, theirs in zip(results(FORMS[form], y, FORMS[form]), expected):
        assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    "attrs",
    [{"_FillValue": -99}, {"missing_value": [-98, -99]}, {"nodata": -99.0}, {"valid_min": 0}],
)
@pytest.mark.filterwarnings("ignore:.*outside the array's valid range")
def test_attributes_mark_holes(attrs):
    y = xr.DataArray(np.nan_to_num(GAPPY, nan=-99).astype("i2"), attrs=attrs)
    assert_allclose(gp.smooth(y, **LINE).predict(), TRUTH, atol=1e-6)
    xr.testing.assert_identical(gp.fill(y, **LINE), y.copy(data=TRUTH.astype("i2")))


def test_a_range_in_packed_units_is_not_applied_to_unpacked_values(tmp_path):
    y = xr.DataArray(GAPPY, attrs={"valid_range": np.int16([0, 850])}, name="v")
    y.to_netcdf(
        tmp_path / "y.nc", encoding={"v": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
    )
    read = xr.load_dataarray(tmp_path / "y.nc")
    with pytest.warns(gp.GlampenWarning, match="1 cell.* outside"):
        assert gp.smooth(read, **LINE).n_observed == 8
    assert gp.smooth((read - 273).assign_attrs(read.attrs), **LINE).n_observed == 9
