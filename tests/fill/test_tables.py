"""Tables and Datasets as people have them, and the options for time."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from records import rms, runs, slow

import glampen as gp

RNG = np.random.default_rng(0)
TIME = pd.date_range("2024-03-25", periods=200, freq="h", tz="Europe/Oslo")
WAVE = slow(RNG, 200, 5)
HOLES = runs(RNG, (200,), 6, 4)
TRUTH = pd.DataFrame(
    {
        "station_id": 7,
        "when": TIME,
        "note": np.where(WAVE > 1, "check", None),
        "level": (3 + WAVE).astype("float32"),
        "visits": pd.array(np.round(40 + 9 * WAVE), "Int32"),
        "pump": pd.array(WAVE > 0, "boolean"),
        "sky": pd.Categorical.from_codes(np.digitize(WAVE, [-0.6, 0.6]), ["rain", "cloud", "sun"]),
    }
)
MEASURED = ["level", "visits", "pump", "sky"]
FRAME = TRUTH.assign(**{name: TRUTH[name].mask(HOLES) for name in MEASURED})


def check(filled):
    """In the holes, the numbers err by less than a fifth of their deviation."""
    for name in ("level", "visits"):
        truth = TRUTH[name].astype(float)
        assert rms(filled[name].astype(float) - truth) < 0.2 * truth.std() * np.sqrt(HOLES.mean())
    assert (filled.pump == TRUTH.pump).mean() > 0.97
    assert (filled.sky.astype(str) == TRUTH.sky.astype(str)).mean() > 0.97


@pytest.mark.parametrize("backend", ["numpy", "pyarrow"])
def test_a_pandas_frame_keeps_its_order_index_dtypes_and_attributes(backend):
    y = FRAME.sample(frac=1, random_state=0)
    y = y if backend == "numpy" else y.convert_dtypes(dtype_backend="pyarrow")
    y.attrs["source"] = "logger"
    before, filled = y.copy(), gp.fill(y)
    assert_frame_equal(y, before)
    assert_frame_equal(filled.mask(y.isna()), y, check_exact=True)
    assert filled.attrs == y.attrs and filled.note.equals(y.note)
    check(filled.sort_index())


def test_a_polars_frame_keeps_its_schema():
    y = pl.from_pandas(FRAME).with_columns(pl.col("sky").cast(pl.Enum(["rain", "cloud", "sun"])))
    filled = gp.fill(y)
    assert filled.schema == y.schema and filled.filter(~HOLES).equals(y.filter(~HOLES))
    check(filled.to_pandas())
    assert gp.fill(y["level"]).name == "level"
    with pytest.raises(TypeError, match="collect"):
        gp.fill(y.lazy())


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
def test_an_arrow_table_keeps_its_schema_and_metadata(kind):
    y = kind.from_pandas(FRAME).replace_schema_metadata({"source": "logger"})
    filled = gp.fill(y)
    assert type(filled) is kind and filled.schema.equals(y.schema, check_metadata=True)
    assert filled.filter(~HOLES).equals(y.filter(~HOLES))
    check(filled.to_pandas())


@pytest.mark.parametrize("style", [str, pd.Timestamp.to_pydatetime, lambda time: time])
def test_a_column_of_dates_places_the_rows(style):
    kept = RNG.permutation(np.delete(np.arange(200), np.s_[80:110]))
    by_index = gp.fill(FRAME.set_index(TIME.tz_convert(None))[["level"]].iloc[kept]).level
    y = pd.DataFrame(
        {
            "t": pd.Series(list(map(style, TIME.tz_convert(None))), dtype=object),
            "level": FRAME.level,
        }
    )
    assert_array_equal(gp.fill(y.iloc[kept].reset_index(drop=True)).level, by_index)


def test_text_is_filled_only_if_it_is_called_a_class():
    y = FRAME[["when", "level", "sky"]].astype({"sky": object})
    assert gp.fill(y).sky.isna().sum() == HOLES.sum()
    assert (gp.fill(y, kinds={"sky": "class"}).sky == TRUTH.sky.astype(object)).mean() > 0.97


def test_a_saved_filler_knows_classes_by_their_labels(tmp_path):
    filler = gp.Filler.learn(FRAME)
    filler.save(tmp_path / "filler.npz")
    reordered = FRAME.assign(sky=FRAME.sky.cat.reorder_categories(["sun", "rain", "cloud"]))
    check(gp.load(tmp_path / "filler.npz").fill(reordered))
    check(filler.fill(pl.from_pandas(FRAME)).to_pandas())


def test_only_some_variables_with_the_others_as_predictors():
    rough = slow(RNG, 400, 1)
    y = pd.DataFrame({"nee": 5 * rough, "light": rough + RNG.normal(0, 0.02, 400)})
    y.loc[100:140, "nee"] = y.loc[300:305, "light"] = np.nan
    filled = gp.fill(y, only=["nee"])
    assert_series_equal(filled.light, y.light)
    assert rms((filled.nee - 5 * rough)[100:141]) < 0.5
    assert gp.Filler.learn(y, only="nee").fill(y, only=["light"]).isna().sum().tolist() == [41, 0]


def wells():
    """Each with its own level, and a record that starts and ends at its own time."""
    days, parts = pd.date_range("2020-01-01", periods=300), []
    common = slow(np.random.default_rng(1), 300, 4)
    for k, name in enumerate(["north", "east", "south", "west"]):
        depth = 100 * k + (k + 1) * (common + np.random.default_rng(k).normal(0, 0.02, 300))
        salt = np.random.default_rng(9 + k).normal(0.3 - common / 20, 0.002)
        whole = pd.DataFrame({"day": days, "well": name, "depth": depth, "salt": salt})
        parts.append(whole[20 * k : 300 - 10 * k])
    truth = pd.concat(parts, ignore_index=True)
    return truth.assign(depth=truth.depth.mask(truth.index % 90 > 75)), truth


@pytest.mark.parametrize("columns", [["depth"], ["depth", "salt"]])
@pytest.mark.parametrize("way", ["axes", "index", "by itself", "polars"])
def test_a_long_table_in_any_order(way, columns):
    y, truth = (
        table[["day", "well", *columns]].sample(frac=1, random_state=2) for table in wells()
    )
    if way == "index":
        filled = gp.fill(y.set_index(["well", "day"])).reset_index().set_axis(y.index)
    elif way == "polars":
        filled = gp.fill(pl.from_pandas(y), axes=["day", "well"]).to_pandas().set_axis(y.index)
    else:
        filled = gp.fill(y, axes=["day", "well"] if way == "axes" else None)
    assert_array_equal(filled.well, y.well)
    assert_array_equal(filled.depth.where(y.depth.notna()), y.depth)
    assert rms((filled.depth - truth.depth)[y.depth.isna()]) < 0.4


def test_a_long_table_of_counts_names_its_exposure():
    table = pd.MultiIndex.from_product(
        [range(50, 80), range(2000, 2020)], names=["age", "year"]
    ).to_frame(False)
    table["people"] = RNG.uniform(1e3, 1e5, len(table))
    expected = table.people * np.exp(0.08 * table.age - 9)
    table["deaths"] = np.where(RNG.random(len(table)) < 0.2, np.nan, RNG.poisson(expected))
    filled = gp.fill(table, axes=["age", "year"], family="poisson", exposure="people")
    assert rms((filled.deaths / expected - 1)[table.deaths.isna()]) < 0.02


def test_a_cell_with_two_rows_is_refused():
    y = wells()[0]
    with pytest.raises(ValueError, match="more than once.*tells them apart$"):
        gp.fill(pd.concat([y, y[:1]]), axes=["day", "well"])


def test_a_dataset():
    wave = np.sin(np.arange(80)[:, None] / 9 + np.arange(8) / 4)
    lost = np.zeros(wave.shape, bool)
    lost[30:33, 2:5] = True
    gappy = np.where(lost, np.nan, wave)
    y = xr.Dataset(
        {
            "heat": (
                ("time", "x"),
                285 + 5 * gappy,
                {"ancillary_variables": "state", "grid_mapping": "crs"},
            ),
            "damp": (("x", "time"), (0.3 - wave.T / 9).astype("f4")),
            "pressure": ("time", 1e5 + 700 * gappy[:, 2], {"units": "Pa"}),
            "state": (("time", "x"), gappy > 0),
            "heat_qc": (("time", "x"), 0 * gappy),
            "edges": (("x", "side"), np.full((8, 2), np.nan)),
            "crs": 0,
        },
        {
            "time": pd.date_range("2024-01-01", periods=80),
            "x": ("x", np.arange(8), {"bounds": "edges"}),
        },
        {"title": "a transect"},
    )
    y.heat.encoding["zlib"] = True
    filled = gp.fill(y, max_gap={"x": 5})
    xr.testing.assert_identical(
        filled.drop_vars(["heat", "pressure"]), y.drop_vars(["heat", "pressure"])
    )
    assert (
        list(filled) == list(y)
        and filled.heat.encoding == y.heat.encoding
        and filled.pressure.attrs == y.pressure.attrs
    )
    assert_allclose(filled.heat, 285 + 5 * wave, atol=0.1)
    assert_allclose(filled.pressure, 1e5 + 700 * wave[:, 2], atol=20)
    assert gp.fill(y, only=["pressure"]).heat.isnull().sum() == 9
    xr.testing.assert_identical(gp.Filler.learn(y).fill(y), gp.fill(y))
    with pytest.raises(ValueError, match="no variable 'wind'"):
        gp.fill(y, only=["wind"])


def local_hours(hours):
    days = pd.date_range("2024-03-20", "2024-04-10", freq=f"{hours}h")
    return (days + pd.Timedelta("1h")).tz_localize("Europe/Oslo")


INDEXES = {
    "hours across daylight saving": (TIME, "1h"),
    "local midnights": (pd.date_range("2024-03-01", periods=60, tz="Europe/Oslo"), "1D"),
    "local six hours": (local_hours(6), "6h"),
    "month starts": (pd.date_range("2015-01-01", periods=60, freq="MS"), "MS"),
    "month ends": (pd.date_range("2015-01-31", periods=60, freq="ME"), "1mo"),
    "mid-quarters": (
        pd.date_range("2000-02-01", periods=60, freq="3MS") + pd.Timedelta("14D"),
        "1q",
    ),
    "years": (pd.date_range("1950", periods=60, freq="YS"), "1y"),
    "four weeks": (pd.date_range("2020-01-01", periods=60, freq="28D"), pd.Timedelta("28D")),
    "periods": (pd.period_range("2015-01", periods=60, freq="M"), "1mo"),
    "durations": (pd.timedelta_range(0, periods=60, freq="100ms"), datetime.timedelta(seconds=0.1)),
    "tenths": (pd.Index(np.arange(60) / 10), 0.1),
    "years as numbers": (pd.Index(np.arange(1950, 2010), name="year"), 1),
    "descending": (TIME[::-1], "60min"),
}


@pytest.mark.parametrize("is_auto", [False, True])
@pytest.mark.parametrize("name", INDEXES)
def test_step_adds_the_absent_rows(name, is_auto):
    index, step = INDEXES[name]
    truth = pd.Series(np.sin(np.arange(len(index)) / 9), index, name="level")
    middle = 146 if len(index) == 200 else 30 if len(index) == 60 else 44
    y = truth.drop(index[[3, middle - 1, middle, middle + 1]])
    filled = gp.fill(y, step="auto" if is_auto else step)
    assert_series_equal(filled, truth, atol=0.02, check_freq=False)
    assert len(gp.fill(y)) == len(y)
    if not isinstance(index, pd.PeriodIndex):
        labelled = gp.fill(xr.DataArray(y.to_numpy(), {"t": y.index.rename("t")}), step=step)
        assert_array_equal(labelled.indexes["t"], index)


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_new_rows_of_a_table_keep_its_dtypes_and_constant_labels(library):
    truth = TRUTH.assign(site="weir", visits=TRUTH.visits.astype("int32"))
    y = truth[~HOLES].reset_index(drop=True)
    wrap = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}[
        library
    ]
    filled = gp.fill(wrap(y), step="1h")
    filled = filled if library == "pandas" else filled.to_pandas()
    assert_array_equal(filled.when, TIME)
    assert filled.visits.dtype == "int32" and filled.note[HOLES].isna().all()
    assert (filled.site == "weir").all() and (filled.station_id == 7).all()
    check(filled)
    left = gp.fill(wrap(y), step="1h", only=["level"])
    assert pd.isna(np.asarray(left["visits"], float)).sum() == HOLES.sum()


def test_step_completes_each_group_within_its_own_record():
    _, truth = wells()
    y = truth[truth.index % 50 != 7].reset_index(drop=True)
    assert_frame_equal(gp.fill(y, step="auto"), truth, atol=0.3)
    by_day = truth.sort_values("day", kind="stable", ignore_index=True)
    assert_frame_equal(
        gp.fill(by_day.drop([500, 731]), step="1d")[["day", "well"]].reset_index(drop=True),
        by_day[["day", "well"]],
    )


def test_step_in_a_model_calendar_and_in_text():
    months = xr.date_range("2000-01-01", periods=48, freq="MS", calendar="noleap", use_cftime=True)
    truth = xr.Dataset({"n": ("time", np.arange(48) * 2)}, {"time": months})
    xr.testing.assert_identical(gp.fill(truth.drop_isel(time=[5, 13, 14]), step="auto"), truth)
    text = pd.DataFrame({"date": TIME.tz_convert(None).astype(str), "level": WAVE})
    assert gp.fill(text.drop([9, 10]), step="1h").date.tolist() == text.date.tolist()


@pytest.mark.parametrize(
    ("y", "step", "message"),
    [
        (np.ones(9), 1, "must carry its coordinates"),
        (pd.Series(WAVE, TIME), 3, "must be a time span"),
        (pd.Series(WAVE, TIME), "3 fortnights", "write a time such as"),
        (pd.Series(WAVE, np.sort(RNG.random(200))), "auto", "no even step"),
        (pd.Series(WAVE, TIME), {"depth": "1h"}, "names the axis 'depth'"),
    ],
)
def test_a_wrong_step(y, step, message):
    with pytest.raises(ValueError, match=message):
        gp.fill(y, step=step)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("limit", ["3h", pd.Timedelta("3h"), {"time": "180min"}])
def test_max_gap_as_a_span_counts_absent_rows(limit, is_lazy):
    y = pd.Series(WAVE, TIME.tz_convert(None).rename("when"))
    y.iloc[[20, 21, 22, 40, 41, 42, 43, 100, 150]] = np.nan
    y = xr.DataArray(y.drop(y.index[[*range(90, 100), 151, 152]]).sample(frac=1, random_state=0))
    filled = gp.fill(y.chunk(50) if is_lazy else y, max_gap=limit).to_series()
    assert sorted(filled.index[filled.isna()]) == list(TIME.tz_convert(None)[[40, 41, 42, 43, 100]])


def test_one_max_gap_for_a_table_is_along_its_rows():
    assert (
        gp.fill(FRAME, max_gap=1).level.isna().sum()
        < HOLES.sum()
        > gp.fill(FRAME, max_gap=3).level.isna().sum()
    )
    assert gp.fill(FRAME, max_gap="9h")[MEASURED].notna().all(axis=None)


def test_a_record_is_extended_only_with_a_word():
    y = pd.DataFrame(
        {"old": WAVE, "new": 2 * WAVE + np.random.default_rng(2).normal(0, 0.1, 200)}, TIME
    )
    y.iloc[:130, 1] = y.iloc[160, 1] = y.iloc[-2:, 1] = np.nan
    with pytest.warns(gp.GlampenWarning, match="extend 'new' beyond.*inside=True"):
        assert gp.fill(y).notna().all(axis=None)
    assert "132 fills lie before its first value" in gp.Filler.learn(y).summary()
    for inside in (True, "time", 0):
        assert gp.fill(y, inside=inside).isna().sum().tolist() == [0, 132]
    assert gp.Filler.learn(y, inside=True).fill(y[100:]).isna().sum().tolist() == [0, 32]


def test_where_may_be_a_table_or_a_value_for_each_row():
    wide = FRAME.set_index("when")[["level", "visits"]].astype(float)
    allowed = pd.DataFrame({"visits": False, "level": True}, wide.index)
    assert gp.fill(wide, where=allowed).isna().sum().tolist() == [0, HOLES.sum()]

    long = wide.reset_index().melt("when").sample(frac=1, random_state=0)
    filled = gp.fill(long, axes=["when", "variable"], where=(long.variable == "level").to_numpy())
    assert filled.value.isna().groupby(filled.variable).sum().tolist() == [0, HOLES.sum()]


def test_a_city_within_a_country_is_one_series():
    places = [("Spain", "Madrid"), ("France", "Paris"), ("Italy", "Rome")]
    long = pd.concat(
        pd.DataFrame({"when": TIME, "country": country, "city": city, "level": FRAME.level + k})
        for k, (country, city) in enumerate(places)
    )
    filler = gp.Filler.learn(long, axes=["when", "country", "city"])
    assert "country, city: 3" in filler.summary()
    truth = np.concatenate([TRUTH.level + k for k in range(3)])
    assert_allclose(filler.fill(long).level, truth, atol=0.3)


def test_weights_may_name_a_variable_of_the_dataset():
    wrong = np.where(HOLES, 99, TRUTH.level)
    dataset = xr.Dataset({"level": ("time", wrong), "trust": ("time", 1.0 * ~HOLES)})
    assert_allclose(gp.fill(dataset, weights="trust").level, TRUTH.level, atol=0.3)


@pytest.mark.parametrize("as_object", [pd.Timestamp.date, pd.Timestamp.to_pydatetime])
def test_a_new_row_has_a_date_of_the_same_python_type(as_object):
    days = pd.Series(list(map(as_object, pd.date_range("2024-01-01", periods=40))), dtype=object)
    table = pd.DataFrame({"day": days, "level": WAVE[:40]})
    filled = gp.fill(table.drop([10, 11]), step={"day": "1d"})
    assert filled.day.dtype == object and filled.day.tolist() == days.tolist()


def test_an_encoding_that_cannot_hold_a_fill_is_dropped():
    array = xr.DataArray(np.append(np.arange(60) * 2.1, [np.nan] * 5), dims="time")
    array.encoding = {"dtype": "int8", "_FillValue": -128, "scale_factor": 1.0}
    with pytest.warns(gp.GlampenWarning, match="do not fit y's packing"):
        filled = gp.fill(array, penalty="pspline", order=2)
    assert filled.encoding == {} and filled[-1] == pytest.approx(64 * 2.1, abs=0.1)
