"""What NetCDF, Zarr, GeoTIFF, Parquet and workbooks hold beside their values."""

import datetime
import decimal
import errno
import re
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.worksheet.table import Table

from glampen._cli.commands import main
from glampen._files.arrays import netcdf

ROWS, COLUMNS = np.indices((12, 8))
PLANE = 1.0 + ROWS + 0.5 * COLUMNS
HOLES = (ROWS % 5 == 3) & (COLUMNS % 3 == 1)
GAPPY = np.where(HOLES, np.nan, PLANE)
DIMS = ("t", "x")
DAYS = pd.date_range("2024-01-13", periods=12)


def test_every_measured_variable_is_filled_on_each_grid(capsys):
    variables = {"a": (DIMS, GAPPY), "b": (DIMS, 50 - GAPPY), "series": ("t", GAPPY[:, 1])}
    variables |= {"a_qc": (DIMS, GAPPY * 0), "never": (DIMS, GAPPY * np.nan)}
    xr.Dataset(variables).to_netcdf("in.nc")
    assert main(["fill", "in.nc", "--out", "out.nc"]) == 0
    out = xr.load_dataset("out.nc")
    assert_allclose([out.a, 50 - out.b], [PLANE, PLANE], atol=0.2)
    assert_allclose(out.series, PLANE[:, 1], atol=0.2)
    assert out.a_qc.isnull().sum() == HOLES.sum() and out.never.isnull().all()
    assert "a_qc" in capsys.readouterr().out


@pytest.mark.parametrize("mode", ["BitGroom", "GranularBitRound"])
def test_the_librarys_quantization_touches_no_measured_value(mode, run):
    noisy = GAPPY + np.random.default_rng(0).random(GAPPY.shape)
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, length in zip(DIMS, GAPPY.shape):
            file.createDimension(name, length)
        variable = file.createVariable("v", "f4", DIMS, significant_digits=2, quantize_mode=mode)
        variable[:] = np.ma.masked_invalid(noisy)
    run("fill in.nc --out out.nc")
    old, new = (xr.load_dataset(name).v.values for name in ("in.nc", "out.nc"))
    assert_array_equal(new[~HOLES], old[~HOLES])
    assert_allclose(new[HOLES], PLANE[HOLES], atol=1.5)


def test_values_outside_the_valid_range_are_named(run):
    xr.Dataset({"v": (DIMS, GAPPY, {"valid_max": 15.0})}).to_netcdf("in.nc")
    assert "1 value(s) of v lie outside its valid range" in run("fill in.nc --out out.nc")


def test_joined_files_are_stored_as_the_first_is(run):
    storage = {"zlib": True, "complevel": 7, "fletcher32": True, "chunksizes": (2, 4)}
    whole = xr.Dataset({"v": (DIMS, GAPPY)}, {"t": DAYS})
    for number, part in enumerate([slice(6), slice(6, 12)]):
        whole.isel(t=part).to_netcdf(f"in{number}.nc", encoding={"v": storage})
    run("fill in0.nc in1.nc --out out.nc")
    out = xr.load_dataset("out.nc")
    assert {name: out.v.encoding[name] for name in storage} == storage
    assert_array_equal(out.t, DAYS)


def test_classic_netcdf_asks_for_its_room_first(refused, monkeypatch):
    """The library crashes the process when such a file cannot grow."""

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    xr.Dataset({"v": (DIMS, GAPPY)}).to_netcdf("in.nc", format="NETCDF3_64BIT")
    monkeypatch.setattr(netcdf, "require_disk", full)
    assert re.search("space|full", refused("fill in.nc --out out.nc --lam 1"))


def zarr_store(values, fill_value, shape=GAPPY.shape):
    version = {"zarr_format": 2} if int(zarr.__version__[0]) > 2 else {}
    zarr.open_group("in.zarr", mode="w", **version)
    options = {"shape": shape, "chunks": (4, 4), "dtype": "f8", "fill_value": fill_value}
    array = zarr.open_array("in.zarr/v", mode="w", **options, **version)
    array.attrs["_ARRAY_DIMENSIONS"] = DIMS
    array[: len(values), :8] = values


def test_zarrs_default_fill_value_marks_no_hole(run):
    zarr_store(rain := np.maximum(GAPPY - 6, 0), fill_value=0)
    run("fill in.zarr --out out.zarr")
    assert_array_equal(zarr.open_array("out.zarr/v", mode="r")[:][~HOLES], rain[~HOLES])


def test_chunks_that_were_never_written_are_holes(run):
    zarr_store(PLANE[:8], fill_value=-9999)
    run("fill in.zarr --out out.zarr")
    assert_allclose(zarr.open_array("out.zarr/v", mode="r")[:], PLANE, atol=1e-3)


def test_a_huge_store_is_refused_and_a_sound_one_is_not_called_damaged(refused):
    zarr_store(GAPPY, np.nan, shape=(10**7, 10**7))
    assert "the limits are" in refused("fill in.zarr --out out.zarr")
    zarr_store(GAPPY, np.nan)
    assert "holds no array 'sea'" in refused("fill in.zarr --where sea --out out.zarr")


def test_a_cloud_optimized_geotiff_stays_one_and_its_overviews_follow_the_holes(run):
    y = np.add(*np.indices((256, 256)), dtype="f4")
    y[8:16, 8:16] = np.nan
    profile = {"height": 256, "width": 256, "count": 1, "dtype": "float32", "nodata": np.nan}
    transform = rasterio.Affine(30, 0, 0, 0, -30, 0)
    with rasterio.open("plain.tif", "w", "GTiff", transform=transform, **profile) as file:
        file.write(y, 1)
    rasterio.shutil.copy("plain.tif", "in.tif", driver="COG", blocksize=128, resampling="nearest")
    run("fill in.tif --out out.tif")
    with rasterio.open("out.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    with (
        rasterio.open("in.tif", overview_level=0) as old,
        rasterio.open("out.tif", overview_level=0) as new,
    ):
        before, after = old.read(1), new.read(1)
    assert_array_equal(after[~np.isnan(before)], before[~np.isnan(before)])
    assert_allclose(np.diff(after), 2, atol=0.01)


def test_parquet_keeps_old_times_decimals_and_its_order(run):
    columns = {
        "date": DAYS,
        "v": pa.array(GAPPY[:, 1], from_pandas=True),
        "valid_to": [datetime.datetime(9999, 12, 31)] * 12,
        "price": pa.array([decimal.Decimal("1.10")] * 12, pa.decimal128(5, 2)),
        "station": ["north"] * 12,
    }
    storage = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    order = [pq.SortingColumn(0)]
    pq.write_table(pa.table(columns), "in.parquet", sorting_columns=order, **storage)
    run("fill in.parquet --out out.parquet --no-flag")
    old, new = (
        pq.ParquetFile(name, coerce_int96_timestamp_unit="us")
        for name in ("in.parquet", "out.parquet")
    )
    assert new.schema.equals(old.schema)
    assert list(new.metadata.row_group(0).sorting_columns) == order
    assert new.read().drop("v").equals(old.read().drop("v"))
    assert_allclose(new.read()["v"], PLANE[:, 1], atol=1e-3)


def test_a_partitioned_folder_comes_back_as_one(run):
    days, sites = DAYS.repeat(8), list("abcdefgh") * 12
    table = pd.DataFrame({"date": days, "site": sites, "height": 2, "v": GAPPY.ravel()})
    table.drop(17).to_parquet("in.parquet", partition_cols=["site"], index=False)
    for _ in range(2):  # the second replaces the first
        run("fill in.parquet --out out.parquet")
    out = pd.read_parquet("out.parquet").sort_values(["date", "site"])
    assert_allclose(out.v, PLANE.ravel(), atol=1e-3)
    assert out.height.dtype == table.height.dtype
    assert len(list(Path("out.parquet").glob("site=*/*.parquet"))) == 8


def workbook():
    """A table without its sixth day, a total under it, and a second sheet that refers to that."""
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["date", "label", "v"])
    for day, value in zip(DAYS.delete(5), np.delete(GAPPY[:, 1], 5) + 0.1 + 0.2):
        sheet.append([day, "=LOQ", None if np.isnan(value) else value])
        sheet.cell(sheet.max_row, 2).data_type = "s"
        sheet.cell(sheet.max_row, 3).number_format = "0.0"
    sheet.add_table(Table(displayName="levels", ref="A1:C12"))
    sheet.append(["Total", None, "=SUM(C2:C12)"])
    book.create_sheet("report")["A1"] = "=Sheet!C13"
    return book


def test_a_new_row_joins_its_table_and_references_follow(run):
    workbook().save("in.xlsx")
    run("fill in.xlsx --out out.xlsx --no-flag")
    book = openpyxl.load_workbook("out.xlsx")
    date, label, value = book.active[13]
    assert (date.value, label.value, label.data_type) == (DAYS[5], "=LOQ", "s")
    assert (round(value.value, 2), value.number_format) == (6.8, "0.0")
    assert book.active.tables["levels"].ref == "A1:C13"
    assert book["report"]["A1"].value == "=Sheet!C14"
    assert book.active["C14"].value == "=SUM(C2:C12)"


def test_the_other_members_of_a_workbook_keep_their_bytes(run):
    book = workbook()
    book.active["C3"] = "#DIV/0!"
    book.save("in.xlsx")
    run("fill in.xlsx --out out.xlsx --no-flag --step none")
    with zipfile.ZipFile("in.xlsx") as old, zipfile.ZipFile("out.xlsx") as new:
        changed = [name for name in old.namelist() if old.read(name) != new.read(name)]
    assert changed == ["xl/worksheets/sheet1.xml"]
    assert openpyxl.load_workbook("out.xlsx").active["C3"].value == "#DIV/0!"


def test_a_zarr_store_that_is_one_array(run):
    stored = zarr.open("in.zarr", mode="w", shape=PLANE.shape, chunks=(5, 8), dtype="f4")
    stored[:] = GAPPY
    stored.attrs["units"] = "K"
    run("fill in.zarr --out out.zarr")
    filled = zarr.open("out.zarr", mode="r")
    assert (filled.dtype, filled.chunks, dict(filled.attrs)) == ("f4", (5, 8), {"units": "K"})
    assert_allclose(filled[:], PLANE, atol=0.01)
    assert_array_equal(zarr.open("out_flag.zarr", mode="r")[:], HOLES)


@pytest.mark.parametrize(("dtype", "code"), [("i2", 5), ("f4", 4.5)])
def test_a_fill_never_lands_on_the_code_for_missing(dtype, code, run):
    line = code + np.arange(-6, 7).astype(dtype)  # so the middle cell is a hole
    np.save("in.npy", line)
    run(f"fill in.npy --na {code} --out out.npy")
    assert 0 < abs(np.load("out.npy")[6] - code) <= (1 if dtype == "i2" else 0.01)


def test_a_lossy_tiff_is_written_without_loss(run):
    rows, columns = np.indices((32, 32))
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    profile = {"width": 32, "height": 32, "count": 1, "dtype": "uint8", "compress": "jpeg"}
    is_valid = (rows != 9) | (columns > 5)
    with rasterio.open("in.tif", "w", "GTiff", **profile, **place) as file:
        file.write((40 + 3 * rows + 2 * columns).astype("uint8"), 1)
        file.write_mask(is_valid)
        file.update_tags(source="a drone")
    assert "jpeg would alter observed cells" in run("fill in.tif --out out.tif")
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        assert (new.profile["compress"], new.tags()["source"]) == ("deflate", "a drone")
        assert_array_equal(new.read(1)[is_valid], old.read(1)[is_valid])
        assert new.read_masks(1).all()


def test_parquet_serves_for_weights_and_for_points(run):
    cells = pd.DataFrame({"row": ROWS.ravel(), "column": COLUMNS.ravel()})
    cells.assign(level=np.where(HOLES, 99, PLANE).ravel()).to_parquet("in.parquet")
    cells.assign(trust=1.0 * ~HOLES.ravel())[::-1].to_parquet("weights.parquet", index=False)
    run("smooth in.parquet --axes row column --value level --weights weights.parquet --save m.npz")
    pd.DataFrame({"column": [1, 4], "row": [3, 8.5]}).to_parquet("points.parquet")
    run("predict m.npz --points points.parquet --no-intervals --out found.csv")
    assert_allclose(pd.read_csv("found.csv").fitted, [4.5, 11.5], atol=0.01)


@pytest.mark.parametrize("clock", [pa.time32("s"), pa.time64("us"), pa.time64("ns")], ids=str)
@pytest.mark.parametrize("step", ["6h", "20min"], ids=["a known time", "a new time"])
def test_parquet_with_a_time_of_day_and_lists_gains_its_absent_row(clock, step, run):
    whole = pd.date_range("2024-03-01", periods=40, freq=step)
    times, levels = whole.delete(17), np.delete(np.arange(40) / 4, 17)
    columns = {"day": times.date, "clock": pa.array(times.time, clock), "level": levels}
    table = pa.table(columns | {"tags": [["a", "b"]] * 39})
    pq.write_table(table, "in.parquet")
    run("fill in.parquet --out out.parquet")
    filled = pq.read_table("out.parquet")
    assert filled.select(table.column_names).schema.types == pq.read_schema("in.parquet").types
    new = filled.to_pylist()[17]
    assert (new["day"], new["clock"]) == (whole[17].date(), whole[17].time())
    assert new["level"] == pytest.approx(17 / 4, abs=0.01)


@pytest.mark.parametrize("beside", [{}, {"tfw": "YES"}], ids=["aux.xml", "a world file"])
def test_a_plain_tiff_keeps_the_place_that_files_beside_it_give(beside, run):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    profile = {"width": 8, "height": 12, "count": 1, "dtype": "float32", "profile": "BASELINE"}
    with rasterio.open("in.tif", "w", "GTiff", **profile, **place, **beside) as file:
        file.write(GAPPY, 1)
    run("fill in.tif --out out.tif")
    with rasterio.open("out.tif") as new:
        assert (new.crs, new.transform) == (place["crs"], place["transform"])
        assert_allclose(new.read(1), PLANE, atol=0.01)
