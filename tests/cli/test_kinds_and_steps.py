import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from records import slow

from glampen._cli.commands import main

TIME = pd.date_range("2024-01-10", periods=200, freq="h", name="time")
WAVE = slow(np.random.default_rng(0), 200, 6)
TRUTH = pd.DataFrame({"level": WAVE, "vane": 40 * WAVE % 360, "damp": 90 + 9 * WAVE}, TIME)
ABSENT = TIME[[50, 51, 52, 120]]


def fill(arguments):
    assert main(["fill", *arguments.split()]) == 0


def test_kinds_bounds_only_and_inside(capsys):
    y = TRUTH.copy()
    y.iloc[::7] = np.nan
    y.to_csv("in.csv")
    fill("in.csv --layout wide --out a.csv --kind vane=angle --bounds damp=:95 --only vane damp")
    assert "2 fills lie before the first value" in capsys.readouterr().out
    filled = pd.read_csv("a.csv", index_col=0)[::7]
    assert filled.level.isna().all() and filled.damp.max() == 95
    assert np.abs((filled.vane.to_numpy() - TRUTH.vane[::7] + 180) % 360 - 180).max() < 5
    fill("in.csv --layout wide --out b.csv --kind vane=angle --inside")
    assert pd.read_csv("b.csv", index_col=0).isna().sum().tolist() == [1, 1, 1]


def test_absent_steps_are_added_or_counted(capsys):
    TRUTH.level.drop(ABSENT).to_csv("in.csv")
    fill("in.csv --out out.csv")
    assert "4 in absent rows" in capsys.readouterr().out
    assert_allclose(pd.read_csv("out.csv").level, WAVE, atol=0.02)
    fill("in.csv --out out.csv --step none")
    said = capsys.readouterr().out
    assert "4 steps along time are absent" in said and "no holes" not in said


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M:%S+02:00", "%Y%m%d%H"]
)
@pytest.mark.parametrize("layout", ["--layout wide", "--axes time --value level"])
def test_step_writes_new_dates_like_the_old(form, layout, tmp_path):
    TRUTH.level.drop(ABSENT).to_csv("in.csv", date_format=form)
    fill(f"in.csv --out out.csv --step auto --no-flag {layout}")
    filled = pd.read_csv("out.csv", dtype={"time": str})
    assert filled.time.tolist() == TIME.strftime(form).tolist()
    assert_allclose(filled.level, WAVE, atol=0.02)
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "out.csv"}


@pytest.mark.parametrize("ending", ["parquet", "xlsx"])
def test_step_in_other_tables(ending):
    y = TRUTH[["level", "damp"]].drop(ABSENT)
    y.to_parquet("in.parquet") if ending == "parquet" else y.to_excel("in.xlsx")
    fill(f"in.{ending} --out out.{ending} --step 1h --layout wide")
    filled = (
        pd.read_parquet("out.parquet")
        if ending == "parquet"
        else pd.read_excel("out.xlsx", index_col=0)
    )
    assert_array_equal(filled.sort_index().index, TIME)
    assert_allclose(filled.sort_index().level, WAVE, atol=0.02)


def test_step_is_refused_for_an_array(refused):
    xr.DataArray(TRUTH.level.drop(ABSENT)).to_netcdf("in.nc")
    assert "holds an array" in refused("fill in.nc --out out.nc --step 1h")
