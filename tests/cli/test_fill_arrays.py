"""Each format is filled, and read back with its own library.

The data are a plane, so the right value of every hole is known.
"""

import os
import pathlib

import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

T, Y, X = np.indices((8, 9, 10))
TRUTH = 280 + 0.5 * T + Y - 0.3 * X
HOLES = np.random.default_rng(0).random(TRUTH.shape) < 0.1
GAPPY = np.where(HOLES, np.nan, TRUTH)
DIMS = ("time", "lat", "lon")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}


def assert_filled(new, old, values, holes=HOLES, truth=TRUTH):
    """`new` and `old` are as stored, and `values` as they read."""
    assert new.dtype == old.dtype
    assert_array_equal(new[~holes], old[~holes])
    assert_allclose(np.ma.filled(values, np.nan), truth, atol=0.06)


def make_netcdf(name="in.nc", model="NETCDF4", group=None, dtype="i2", steps=slice(None), **attrs):
    with netCDF4.Dataset(name, "w", format=model) as file:
        file.setncatts({"Conventions": "CF-1.8", "title": "made up"})
        for dim, n in zip((*DIMS, "ends"), (None, 9, 10, 2)):
            file.createDimension(dim, n)
        time = file.createVariable("time", "f8", ("time",))
        time.setncatts({"units": "days since 2001-02-25", "calendar": "360_day", "bounds": "spans"})
        time[:] = np.arange(8)[steps]
        file.createVariable("spans", "f8", ("time", "ends"))[:] = time[:][:, None] + [0, 1]
        file.createVariable("lat", "f4", ("lat",))[:] = 60 - 0.25 * np.arange(9)
        file.createVariable("lon", "f4", ("lon",))[:] = np.arange(10)
        file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        file.createVariable("sea", "i1", ("lon", "lat"))[:] = 1 + (X[0].T > 6)
        home = file.createGroup(group) if group else file
        sst = home.createVariable("sst", dtype, DIMS, fill_value=attrs.pop("_FillValue", None))
        sst.setncatts({"units": "K", "grid_mapping": "crs"} | attrs)
        sst[:] = np.ma.masked_array(TRUTH, HOLES)[steps]


PACKED = {"scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
NETCDFS = {
    "packed": PACKED,
    "classic": PACKED | {"model": "NETCDF3_CLASSIC"},
    "64-bit": PACKED | {"model": "NETCDF3_64BIT_DATA"},
    "default fill": {"dtype": "f4"},
    "default fill, packed": {"scale_factor": 0.01},
    "missing_value": {"dtype": "f4", "missing_value": np.float32(-999.9)},
    "unsigned": {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1}
    | {"scale_factor": 0.1, "add_offset": 272.0},
    "group": PACKED | {"group": "Grid"},
}


def stored(variable):
    variable.set_auto_maskandscale(False)
    values = variable[:]
    variable.set_auto_maskandscale(True)
    return values


@pytest.mark.parametrize("form", NETCDFS)
@pytest.mark.parametrize("chunks", ["", "--by-chunk"])
def test_netcdf(form, chunks, run):
    make_netcdf(**NETCDFS[form])
    run(f"fill in.nc --out out.nc --intervals {chunks}")
    name = "Grid/sst" if form == "group" else "sst"
    with netCDF4.Dataset("in.nc") as old, netCDF4.Dataset("out.nc") as new:
        assert (new.data_model, new.__dict__) == (old.data_model, old.__dict__)
        assert new.dimensions["time"].isunlimited()
        for key in {*old.variables, name}:
            assert str(new[key].__dict__) == str(old[key].__dict__)
            if key != name:
                assert_array_equal(stored(new[key]), stored(old[key]))
        assert_filled(stored(new[name]), stored(old[name]), new[name][:])
        assert_array_equal(new[f"{name}_filled"][:], HOLES)
        assert_array_equal(new[f"{name}_lower"][:].mask, ~HOLES)
        assert (new[f"{name}_lower"][:] <= new[f"{name}_upper"][:]).all()
    assert set(os.listdir()) == {"in.nc", "out.nc"}


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.int16([-1000, 2000])},
        {"valid_max": np.int16(2000)},
        {"valid_range": np.float32([270, 300])},
    ],
)
def test_values_outside_the_valid_range_are_holes(attrs, run):
    make_netcdf(**PACKED)
    with netCDF4.Dataset("in.nc", "r+") as file:
        file["sst"][:] = np.where(HOLES, 500, TRUTH)
        file["sst"].setncatts(attrs)
    run("smooth in.nc --out out.npy")
    assert_allclose(np.load("out.npy"), TRUTH, atol=0.01)


def test_values_that_the_packing_cannot_hold_are_reported_and_stay_valid(run):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 14)
        file.createVariable("v", "u1", ("x",), fill_value=255)[:10] = 205 + 5 * np.arange(10)
    assert "4 filled value(s) lay beyond" in run("fill in.nc --out out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file["v"][9:].tolist() == [250, 254, 254, 254, 254]


def test_where_and_max_gap(run, refused):
    make_netcdf(**PACKED)
    with netCDF4.Dataset("in.nc", "r+") as file:
        file["sst"][:, 0, 0] = np.ma.masked
    missing = HOLES | ((Y == 0) & (X == 0))

    def flags(options):
        said = run(f"fill in.nc --out out.nc {options}")
        return xr.load_dataset("out.nc").sst_filled.values == 1, said

    assert "never observed" in flags("")[1]
    assert_array_equal(flags("--where ever-observed")[0], missing & (X + Y > 0))
    assert_array_equal(flags("--where sea=2")[0], missing & (X > 6))
    np.save("mask.npy", Y[0] > 3)
    assert_array_equal(flags("--where mask.npy")[0], missing & (Y > 3))
    assert_array_equal(flags("--where in.nc:sea=1")[0], missing & (X <= 6))
    beside = np.pad(missing, ((1, 1), (0, 0), (0, 0)))
    for gap in ("1", "time=1d"):
        assert_array_equal(flags(f"--max-gap {gap}")[0], missing & ~beside[2:] & ~beside[:-2])
    assert "has the values 1, 2" in refused("fill in.nc --out o.nc --where sea")


def test_several_files_are_one_series(run, refused):
    make_netcdf("b.nc", steps=slice(5), **PACKED)
    make_netcdf("a.nc", steps=slice(5, 8), **PACKED | {"add_offset": 250.0})
    with netCDF4.Dataset("a.nc", "r+") as file:
        file["time"].units = "days since 2001-02-30"
        file["time"][:] -= 5
        file["spans"][:] -= 5
    os.mkdir("filled")
    run("fill ?.nc --out filled")
    for name, steps in (("b.nc", slice(5)), ("a.nc", slice(5, 8))):
        with netCDF4.Dataset(name) as old, netCDF4.Dataset(f"filled/{name}") as new:
            values = new["sst"][:]
            assert_filled(
                stored(new["sst"]), stored(old["sst"]), values, HOLES[steps], TRUTH[steps]
            )
    assert "unpacked" in run("fill a.nc b.nc --out all.nc")
    with netCDF4.Dataset("all.nc") as new:
        assert_allclose(new["sst"][:], TRUTH, atol=0.01)
        assert_array_equal(new["spans"][:, 0], np.arange(8))
        assert_array_equal(new["sst_filled"][:], HOLES)
        assert new["sea"].shape == (10, 9)
    run("smooth a.nc b.nc --out fitted.nc")
    fitted = xr.load_dataset("fitted.nc")
    assert_allclose(fitted.fitted, TRUTH, atol=0.01)
    assert_array_equal(fitted.time, xr.load_dataset("all.nc").time)
    assert "overlap" in refused("fill b.nc all.nc --value sst --out o.nc")
    assert "would overwrite" in refused("fill a.nc b.nc --out .")


def test_files_of_one_step_each(run):
    days = pd.date_range("2020-01-01", periods=8)
    for k, day in enumerate(days):
        xr.Dataset({"v": (DIMS[1:], GAPPY[k])}, {"time": day}).to_netcdf(f"day{7 - k}.nc")
    run("fill day*.nc --out all.nc")
    joined = xr.load_dataset("all.nc")
    assert_array_equal(joined.time, days)
    assert_allclose(joined.v, TRUTH, atol=0.01)


def test_smooth_and_predict_write_valid_cf(run):
    make_netcdf(**PACKED, valid_range=np.int16([-1000, 2000]), ancillary_variables="sea")
    run("smooth in.nc --out out.nc --save m.npz --domain time=2001-02-25:2001-03-30")
    run("predict m.npz --at time=2001-02-29:2001-03-06:7 --out later.nc")
    for name in ("out.nc", "later.nc"):
        with netCDF4.Dataset(name) as file:
            assert file.Conventions.startswith("CF-")
            assert file["fitted"][:].count() == file["fitted"].size
            assert file["time"].calendar == "360_day"
            assert file[file["fitted"].grid_mapping].grid_mapping_name == "latitude_longitude"
            assert "ancillary_variables" not in file["fitted"].ncattrs()
            assert "_FillValue" not in file["lat"].ncattrs()
            assert ("bounds" in file["time"].ncattrs()) == ("spans" in file.variables)
            assert ("spans" in file.variables) == (name == "out.nc")
    assert_allclose(xr.load_dataset("later.nc").fitted[:, 0, 0], [282, 285.5], atol=0.01)
    run("predict m.npz --at time=2001-02-30 lat=60 lon=0 --out one.csv")
    assert pathlib.Path("one.csv").read_text().splitlines()[1].startswith("2001-02-30,60,0,282.")


def test_months_since_stay_as_they_are(run):
    time = ("T", np.arange(8) + 0.5, {"units": "months since 1960-01-01"})
    xr.Dataset({"v": (("T", "Y", "X"), GAPPY)}, {"T": time}).to_netcdf("in.nc")
    run("smooth in.nc --out out.nc")
    old, new = (xr.load_dataset(file, decode_times=False) for file in ("in.nc", "out.nc"))
    xr.testing.assert_identical(new["T"], old["T"])


@pytest.mark.parametrize("version", [2] if zarr.__version__ < "3" else [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(version, run, refused):
    data = xr.Dataset(
        {"v": (DIMS, GAPPY, {"units": "K"}), "x": ("lat", Y[0, :, 0])}, attrs={"a": 1}
    )
    encoding = {"v": PACKED | {"dtype": "i2", "chunks": (3, 9, 10)}}
    data.to_zarr("in.zarr", encoding=encoding, zarr_format=version)
    for _ in range(2):  # its own result may be replaced
        run("fill in.zarr --out out.zarr")
    old, new = xr.open_zarr("in.zarr"), xr.open_zarr("out.zarr")
    xr.testing.assert_identical(
        new.drop_vars("v_filled").where(~new.v_filled.astype(bool)).v, old.v
    )
    assert new.attrs == old.attrs
    assert_filled(*(zarr.open(f"{stem}.zarr")["v"][:] for stem in ("out", "in")), new.v.values)
    data.to_zarr("out.zarr", group="mine", zarr_format=version, consolidated=False)
    assert "is a folder" in refused("fill in.zarr --out out.zarr")


def make_geotiff(name, values, **options):
    values = values.reshape(-1, 9, 10)
    shape = {"count": len(values), "height": 9, "width": 10, "dtype": values.dtype}
    with rasterio.open(name, "w", "GTiff", **shape, **PLACE, **options) as file:
        file.write(values)


@pytest.mark.parametrize("compress", [None, "lzw"])
def test_geotiff(compress, run):
    numbers = np.where(HOLES, 0, np.round(TRUTH * 50)).astype("u2")
    make_geotiff("in.tif", numbers, nodata=0, compress=compress)
    with rasterio.open("in.tif", "r+") as file:
        file.scales, file.descriptions = [0.02] * 8, [f"LST_2020-01-0{k + 1}" for k in range(8)]
        file.update_tags(sensor="made up")
    run("fill in.tif --out out.tif --intervals --max-gap 7d")
    run("smooth in.tif --out fitted.tif")
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        for name in ("profile", "scales", "descriptions"):
            assert getattr(new, name) == getattr(old, name)
        assert new.tags() == old.tags()
        assert_filled(new.read(), old.read(), 0.02 * new.read(masked=True))
    with rasterio.open("out_flag.tif") as flag, rasterio.open("fitted.tif") as fitted:
        assert_array_equal(flag.read(), HOLES)
        assert_allclose(fitted.read(), TRUTH, atol=0.01)
        assert (flag.crs, fitted.transform) == (PLACE["crs"], PLACE["transform"])


def test_a_geotiffs_mask_marks_holes(run):
    make_geotiff("in.tif", np.where(HOLES, 7, TRUTH)[0].astype("f4"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("in.tif", "r+") as file:
        file.write_mask(~HOLES[0])
    run("fill in.tif --out out.tif")
    with rasterio.open("out.tif") as new:
        assert_allclose(new.read(1, masked=True).filled(0), TRUTH[0], atol=0.01)


def test_geotiffs_by_date_and_from_netcdf(run):
    os.mkdir("filled")
    for k in (0, 1, 2, 6, 7):  # in uneven steps
        make_geotiff(f"s_2020010{k + 1}.tif", GAPPY[k] if k != 2 else GAPPY[k] * np.nan)
    run("fill s_*.tif --out filled --no-flag")
    with rasterio.open("filled/s_20200103.tif") as new:
        assert_allclose(new.read(1), TRUTH[2], atol=0.01)
    make_netcdf(**PACKED)
    run("smooth in.nc --out map.tif")
    with rasterio.open("map.tif") as new:
        assert_allclose(new.read(), TRUTH, atol=0.01)
        assert_allclose(new.xy(4, 3), (3, 59))


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "TYX", "unit": "um"}},
        {"compression": "zlib", "ome": True, "metadata": {"axes": "TYX"}},
        {"compression": "lzw", "metadata": None, "extratags": [(315, "s", 0, "a camera", True)]},
    ],
)
def test_tiff_stacks(options, run):
    tifffile.imwrite("in.tif", GAPPY.astype("f4"), resolution=(2.5, 2.5), **options)
    run("fill in.tif --out out.tif")
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("out.tif") as new:
        for name in ("description", "resolution", "compression"):
            assert getattr(new.pages[0], name) == getattr(old.pages[0], name)
        assert new.pages[0].tags.valueof(315) == old.pages[0].tags.valueof(315)
        assert_filled(new.asarray(), old.asarray(), new.asarray())
    assert_array_equal(tifffile.imread("out_flag.tif"), HOLES)


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz"])
def test_nifti(name, run):
    affine = np.diag([2.0, -2, 3, 1])
    image = nibabel.Nifti1Image(np.where(HOLES, 0, np.round(TRUTH * 50)).astype("i2"), affine)
    image.header.set_slope_inter(0.02, 0)
    image.header["descrip"] = b"a scan"
    image.to_filename("in.nii.gz")
    run(f"fill in.nii.gz --na 0 --out {name}")
    old, new = nibabel.load("in.nii.gz"), nibabel.load(name)
    assert new.header == old.header
    assert_filled(new.dataobj.get_unscaled(), old.dataobj.get_unscaled(), new.get_fdata())
    flag = nibabel.load(name.replace("out", "out_flag"))
    assert_array_equal(flag.get_fdata(), HOLES)
    assert_array_equal(flag.affine, affine)


def test_ascii_grid(run):
    header = "ncols 10\nnrows 9\nxllcorner 0\nyllcorner 0\ncellsize 2\nNODATA_value -1"
    np.savetxt("in.asc", np.nan_to_num(GAPPY[0], nan=-1), "%.2f", header=header, comments="")
    pathlib.Path("in.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt())
    run("fill in.asc --out out.asc")
    with rasterio.open("in.asc") as old, rasterio.open("out.asc") as new:
        assert new.profile == old.profile
        assert_filled(new.read(1), old.read(1), new.read(1, masked=True), HOLES[0], TRUTH[0])


@pytest.mark.parametrize("chunks", ["", "--by-chunk"])
def test_npy(chunks, run):
    old = np.asfortranarray(np.where(HOLES, -999.9, TRUTH).astype(">f4"))
    np.save("in.npy", old)
    run(f"fill in.npy --na=-999.9 --out out.npy {chunks}")
    assert_filled(np.load("out.npy"), old, np.load("out.npy"))
    assert_array_equal(np.load("out_flag.npy"), HOLES)


def test_npz(run):
    np.savez_compressed("in.npz", y=GAPPY, note=np.array("kept"))
    run("fill in.npz --out out.npz")
    new = np.load("out.npz")
    assert list(new) == ["y", "note", "y_filled"]
    assert_filled(new["y"], GAPPY, new["y"])


WRITERS = {
    "in.nc": lambda name: make_netcdf(name, **PACKED),
    "in.cdf": lambda name: make_netcdf(name, "NETCDF3_CLASSIC", **PACKED),
    "in.tif": lambda name: make_geotiff(name, GAPPY),
    "in.tiff": lambda name: tifffile.imwrite(name, GAPPY, metadata=None),
    "in.nii": lambda name: nibabel.Nifti1Image(GAPPY, np.eye(4)).to_filename(name),
    "in.nii.gz": lambda name: nibabel.Nifti1Image(GAPPY, np.eye(4)).to_filename(name),
    "in.npy": lambda name: np.save(name, GAPPY),
    "in.npz": lambda name: np.savez(name, GAPPY),
    "in.csv.gz": lambda name: pd.DataFrame(GAPPY[0]).to_csv(name),
    "in.xlsx": lambda name: pd.DataFrame(GAPPY[0]).to_excel(name),
    "in.parquet": lambda name: pd.DataFrame(GAPPY[0]).rename(columns=str).to_parquet(name),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.5, 0.95])
def test_a_file_cut_short_is_an_error(name, share, refused):
    WRITERS[name](name)
    os.truncate(name, int(share * os.path.getsize(name)))
    assert "cut short" in refused(f"smooth {name}")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"\x89PNG\r\n", "PNG"),
        (bytes(128) + b"DICM", "DICOM"),
        (b"\xd0\xcf\x11\xe0", "old Excel"),
        (np.arange(500.0).tobytes(), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_binary_files_are_named(start, name, refused):
    pathlib.Path("in.csv").write_bytes(start + bytes(range(256)))
    assert name in refused("smooth in.csv")


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("in.nc", "--sep ;"),
        ("in.nc", "--repeats sum"),
        ("in.npy", "--value v"),
        ("in.npy", "--na unknown"),
        ("in.npz", "--by-chunk"),
        ("in.tif", "--date-format %Y"),
        ("in.xlsx", "--encoding cp1252"),
        ("in.csv.gz", "--sheet first"),
        ("in.csv.gz", "--date-format %d/%m/%Y"),
        ("in.npy", "--level 0.9 --out o.npy"),
        ("in.npy", "--plot-at 0=1"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(name, option, refused):
    WRITERS[name](name)
    assert option.split()[0] in refused(f"smooth {name} {option}")


def test_a_file_too_large_for_memory_gets_advice(refused):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 100_000)
        file.createDimension("y", 1_000_000)
        file.createVariable("v", "f4", ("x", "y"), zlib=True)
    assert "--by-chunk" in refused("fill in.nc --out out.nc")


def test_the_picture_is_a_map_or_what_the_user_chose(run, monkeypatch):
    figures = []
    monkeypatch.setattr("matplotlib.pyplot.close", figures.append)
    make_netcdf(**PACKED)
    for command in ("fill in.nc --out out.nc", "smooth in.nc"):
        run(f"{command} --plot p.png --plot-at time=2001-02-30")
        assert (figures[-1].axes[0].get_xlabel(), figures[-1].axes[0].get_ylabel()) == DIMS[:0:-1]
        assert figures[-1].get_suptitle() == "time = 2001-02-30"
        run(f"{command} --plot p.png --plot-axes time --plot-at lat=59.1 lon=3")
        assert figures[-1].axes[0].get_title() == "lat = 59, lon = 3"
