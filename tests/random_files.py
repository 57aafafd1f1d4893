"""A random file in each format, and what it holds by a reader that glampen has no part in.

`write(path, y, rng)` stores the array `y`, whose holes are NaN, in a way that `rng` chooses.
`read(path)` gives the array back, and everything else that the file holds.
"""

import csv
import io
import json
from typing import NamedTuple

import netCDF4
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import rasterio
import tifffile
import xarray as xr
import zarr

CODE = -999


class Format(NamedTuple):
    ending: str
    write: object
    read: object


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def coded(y, rng):
    """The values have two decimals, so a scale of 0.01 packs them."""
    dtype = pick(rng, "i2", "i4", "f4", "f8")
    scale = 0.01 if dtype[0] == "i" else 1.0
    stored = np.nan_to_num(y / scale, nan=CODE)
    return (stored.round() if dtype[0] == "i" else stored).astype(dtype), scale


def decoded(stored, scale):
    return np.where(stored == CODE, np.nan, stored * scale)


def write_netcdf(path, y, rng):
    stored, scale = coded(y, rng)
    model = pick(rng, "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
    storage = (
        {"zlib": True, "chunksizes": (3, 4)} if "4" in model[:7] and rng.random() < 0.7 else {}
    )
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.title, file.numbers = "random", rng.random(3).astype("f4")
        file.createDimension("t", pick(rng, None, len(y)))
        file.createDimension("x", y.shape[1])
        file.createVariable("count_qc", "i1", ("t", "x"))[:] = rng.integers(3, size=y.shape)
        variable = file.createVariable("v", stored.dtype, ("t", "x"), fill_value=CODE, **storage)
        variable[:] = stored
        variable.scale_factor = scale
        if stored.dtype.kind == "f":
            variable.least_significant_digit = 1


def read_netcdf(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        v = file["v"]
        rest = [file.data_model, vars(file), vars(v), v.dtype, v.chunking(), v.filters()]
        return decoded(v[:], v.scale_factor), [*rest, file["count_qc"][:].tolist()]


def write_zarr(path, y, rng):
    stored, scale = coded(y, rng)
    version = pick(rng, 2, 3) if int(zarr.__version__[0]) > 2 else 2
    data = {
        "v": (("t", "x"), stored, {"scale_factor": scale}),
        "x": rng.random() * np.arange(y.shape[1]),
    }
    encoding = {"v": {"_FillValue": stored.dtype.type(CODE), "chunks": (5, 4)}}
    dataset = xr.Dataset(data, attrs={"title": "random"})
    dataset.to_zarr(path, zarr_format=version, consolidated=False, encoding=encoding)


def read_zarr(path):
    v, x = (zarr.open_array(str(path / name), mode="r") for name in "vx")
    described = [file for file in sorted(path.glob("[vx]/*z*")) if file.is_file()]
    rest = [json.loads(file.read_text()) for file in described]
    return decoded(v[:], v.attrs["scale_factor"]), [*rest, x[:].tolist()]


def write_geotiff(path, y, rng):
    stored, scale = coded(y, rng)
    profile = {"height": len(y), "width": y.shape[1], "count": 1, "dtype": stored.dtype}
    profile |= {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    profile |= {"compress": pick(rng, "none", "lzw", "deflate", "zstd", "lerc"), "nodata": CODE}
    profile |= pick(rng, {}, {"tiled": True, "blockxsize": 16, "blockysize": 16})
    with rasterio.open(path, "w", "GTiff", **profile) as file:
        file.write(stored, 1)
        file.scales = [scale]
        file.update_tags(ns="SURVEY", flight=rng.integers(99))


def read_geotiff(path):
    with rasterio.open(path) as file:
        rest = [dict(file.profile), file.tags(), file.tags(ns="SURVEY"), file.scales]
        return decoded(file.read(1), file.scales[0]), rest


def write_stack(path, y, rng):
    pages, compression = y.reshape(2, -1, y.shape[1]).astype("f4"), pick(rng, None, "zlib")
    tifffile.imwrite(path, pages, compression=compression, imagej=True, metadata={"axes": "TYX"})


def read_stack(path):
    with tifffile.TiffFile(path) as file:
        pages = file.asarray()
        rest = [file.imagej_metadata, file.pages[0].compression, pages.dtype]
    return pages.reshape(-1, pages.shape[-1]), rest


def write_nifti(path, y, rng):
    image = nibabel.Nifti1Image(y.astype(pick(rng, "f4", "f8")), np.diag([*rng.random(3), 1]))
    image.header["descrip"] = b"random"
    image.to_filename(path)


def read_nifti(path):
    image = nibabel.load(path)
    return image.get_fdata(), [image.header.binaryblock]


def write_npy(path, y, rng):
    np.save(path, y.astype(pick(rng, "<f4", ">f8", "<f8"), order=pick(rng, "C", "F")))


def read_npy(path):
    y = np.load(path)
    return y, [y.dtype, y.flags.f_contiguous]


def write_npz(path, y, rng):
    save = pick(rng, np.savez, np.savez_compressed)
    save(path, v=y.astype(pick(rng, "f4", "f8")), notes=np.array(["a", "bc"]), x=rng.random(3))


def read_npz(path):
    with np.load(path) as file:
        return file["v"], [file["v"].dtype, file["notes"].tolist(), file["x"].tolist()]


def write_ascii_grid(path, y, rng):
    header = f"ncols {y.shape[1]}\nnrows {len(y)}\nxllcorner 0\nyllcorner 0\ncellsize 30\n"
    header += f"NODATA_value {CODE}"
    form = pick(rng, "%.2f", "%9.3f", "%.4e")
    np.savetxt(path, np.nan_to_num(y, nan=CODE), form, header=header, comments="")


def read_ascii_grid(path):
    return decoded(np.loadtxt(path, skiprows=6), 1), path.read_text().splitlines()[:6]


def records(y, rng):
    """A long table, with a column that has nothing to do with the values."""
    days = pd.date_range("2024-01-13", periods=len(y)).repeat(y.shape[1])
    sites = [f"site {chr(65 + k)}" for k in range(y.shape[1])] * len(y)
    notes = rng.choice(["", "dry, windy", 'the "old" mast', "=1+1"], y.size)
    return pd.DataFrame({"date": days, "site": sites, "v": y.ravel(), "note": notes})


def of_records(rows):
    """`rows` begin with the header. An added flag is not among the rest."""
    sites = len({row[1] for row in rows[1:]})
    y = np.array([np.nan if row[2] in (None, "", "NA") else row[2] for row in rows[1:]], float)
    return y.reshape(-1, sites), [[*row[:2], row[3]] for row in rows]


def text_options(rng):
    options = {"lineterminator": pick(rng, "\n", "\r\n"), "na_rep": pick(rng, "", "NA")}
    return options | {"date_format": pick(rng, "%Y-%m-%d", "%d.%m.%Y"), "float_format": "%.2f"}


def text_rows(path):
    return list(csv.reader(io.StringIO(path.read_text("utf-8-sig"), newline="")))


def write_long_text(path, y, rng):
    encoding = pick(rng, "utf-8", "utf-8-sig")
    records(y, rng).to_csv(path, index=False, encoding=encoding, **text_options(rng))


def write_wide_text(path, y, rng):
    days = pd.date_range("2024-01-13", periods=len(y), name="date")
    pd.DataFrame(y, days, 10 * np.arange(y.shape[1])).to_csv(path, **text_options(rng))


def read_wide_text(path):
    rows = text_rows(path)
    y = pd.read_csv(path, index_col=0).to_numpy()
    return y, [rows[0], [row[0] for row in rows], path.read_bytes().count(b"\r")]


def write_workbook(path, y, rng):
    book, table = openpyxl.Workbook(), records(y, rng).astype(object)
    for row in [table.columns, *table.where(table.notna(), None).to_numpy()]:
        book.active.append(list(row))
    for cell in book.active["D"]:
        cell.data_type = "s"
    for cell in book.active["C"]:
        cell.number_format = "0.00"
    book.create_sheet("about").append(["=SUM(Sheet!C2:C5)", rng.random()])
    book.save(path)


def read_workbook(path):
    book = openpyxl.load_workbook(path)
    y, rest = of_records(list(book.active.values))
    formats = [(cell.number_format, cell.data_type) for cell in book.active["C"] + book.active["D"]]
    return y, [rest, formats, list(book["about"].values)]


def write_parquet(path, y, rng):
    table = records(y, rng).astype({"v": pick(rng, "f4", "f8"), "site": pick(rng, str, "category")})
    codec = pick(rng, None, "snappy", "zstd")
    table.to_parquet(path, index=False, compression=codec, row_group_size=pick(rng, 25, 1000))


def read_parquet(path):
    table, stored = pyarrow.parquet.read_table(path), pyarrow.parquet.read_metadata(path)
    y, rest = of_records([table.column_names, *(list(row.values()) for row in table.to_pylist())])
    codec = stored.row_group(0).column(2).compression
    return y, [rest, table.schema.types[:4], stored.num_row_groups, codec]


FORMATS = {
    "NetCDF": Format(".nc", write_netcdf, read_netcdf),
    "Zarr": Format(".zarr", write_zarr, read_zarr),
    "GeoTIFF": Format(".tif", write_geotiff, read_geotiff),
    "TIFF stack": Format(".tif", write_stack, read_stack),
    "NIfTI": Format(".nii.gz", write_nifti, read_nifti),
    "npy": Format(".npy", write_npy, read_npy),
    "npz": Format(".npz", write_npz, read_npz),
    "ASCII grid": Format(".asc", write_ascii_grid, read_ascii_grid),
    "long text": Format(".csv", write_long_text, lambda path: of_records(text_rows(path))),
    "wide text": Format(".csv", write_wide_text, read_wide_text),
    "workbook": Format(".xlsx", write_workbook, read_workbook),
    "Parquet": Format(".parquet", write_parquet, read_parquet),
}
