"""The formats that are read, and which of them a file is in.

The first bytes decide. A file that begins like no known format is taken for text.
"""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from glampen._containers.labels import Labels
from glampen._files import compression
from glampen._files.arrays.ascii_grids import AsciiGrid
from glampen._files.arrays.netcdf import read_netcdf
from glampen._files.arrays.nifti import Image
from glampen._files.arrays.numpy_files import read_numpy
from glampen._files.arrays.stores import read_store
from glampen._files.arrays.tiff_stacks import read_tiff
from glampen._files.options import ReadOptions
from glampen._files.source import Source, cut_short, ending
from glampen._files.tabular.parquet import parquet_columns, read_parquet
from glampen._files.tabular.parquet_files import parts_of
from glampen._files.tabular.reading import read_coordinates, read_text, read_workbook
from glampen._files.tabular.text import wide_encoding
from glampen._words import FORMATS_READ


class Format(NamedTuple):
    """A format, with its reader."""

    name: str
    read: Callable[[Path, ReadOptions], Source]
    endings: tuple[str, ...]
    flags: tuple[str, ...] = ()  # the special ones that it has a use for


_OF_TABLES = ("decimal", "date_format", "layout", "repeats", "step")
TEXT = Format("a text table", read_text, (), (*_OF_TABLES, "sep", "encoding"))
WORKBOOK = Format("a workbook", read_workbook, (".xlsx", ".xlsm"), (*_OF_TABLES, "sheet"))
PARQUET = Format("Parquet", read_parquet, (".parquet", ".pq"), ("layout", "repeats", "step"))
NPY = Format("an .npy file", read_numpy, (".npy",), ("by_chunk",))
NPZ = Format("an .npz file", read_numpy, (".npz",))
NETCDF = Format("NetCDF", read_netcdf, (".nc", ".nc4", ".cdf", ".netcdf"), ("by_chunk",))
ZARR = Format("Zarr", read_store, (".zarr",), ("by_chunk",))
TIFF = Format("a TIFF", read_tiff, (".tif", ".tiff"))
NIFTI = Format("a NIfTI image", Image, (".nii", ".nii.gz"))
ASCII_GRID = Format("an ASCII grid", AsciiGrid, (".asc", ".asc.gz"))
_BY_ENDING = {
    suffix: each
    for each in (WORKBOOK, PARQUET, NPY, NPZ, NETCDF, ZARR, TIFF, NIFTI, ASCII_GRID)
    for suffix in each.endings
}

_SIGNATURES = {
    rb"CDF[\x01\x02\x05]": NETCDF,
    rb"II[*+]\0|MM\0[*+]": TIFF,
    rb"PAR1": PARQUET,
    rb"\x93NUMPY": NPY,
    rb".{344}n\+1\0|.{4}n\+2\0": NIFTI,
    rb"(?i:\s*(ncols|nrows)[ \t]+\d+\s+(ncols|nrows)\s)": ASCII_GRID,
}
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
_HDF5 = rb"\x89HDF\r\n"
_UNREAD = {
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    _HDF5: "HDF5 (if it is NetCDF-4, end its name in .nc)",
    rb"\x0e\x03\x13\x01": "HDF4",
    rb"(.{0,80}\r\r\n)?GRIB.{3}[\x01\x02]": "GRIB",
    rb"BUFR.{3}[\x00-\x04]": "BUFR",
    rb".{128}DICM": "DICOM",
    rb"SIMPLE  = ": "FITS",
    rb"NRRD000": "NRRD",
    rb".{344}ni1\0": "the header of a NIfTI pair (convert it to one .nii)",
    rb"\xd0\xcf\x11\xe0": "an old Excel or Office file (save it as .xlsx)",
    rb"\x89PNG": "a PNG picture",
    rb"\xff\xd8\xff": "a JPEG picture",
    rb"\0\0\0\x0cjP": "JPEG 2000",
    rb"GIF8[79]a": "a GIF picture",
    rb"%PDF-": "a PDF",
    rb"SQLite format 3": "an SQLite database or GeoPackage",
    rb"ARROW1|FEA1": "Arrow or Feather",
    rb"RD[XA][23]\n|X\n\0\0\0": "R data",
    rb"<stata_dta>": "Stata data",
    rb"\$FL[23]@": "SPSS data",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "SAS data",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive",
}
_CONTROL_CHARACTERS = re.compile(rb"[\x00-\x08\x0e-\x19\x1b]")
_MOST_CONTROL = 0.02  # of the bytes of a text


def format_by_name(path: Path) -> Format:
    return _BY_ENDING.get(ending(path), TEXT)


def _not_read(path: Path, what: str) -> ValueError:
    return ValueError(f"{path} is {what}, which is not read; glampen reads {FORMATS_READ}")


def _archive(path: Path) -> Format | None:
    """The format of a ZIP archive, or None if it is a compressed text."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile as error:
        raise cut_short(path, error) from None
    if "xl/workbook.xml" in names:
        return WORKBOOK
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise _not_read(path, "an OpenDocument or binary workbook (save it as .xlsx)")
    return NPZ if all(name.endswith(".npy") for name in names) else None


def format_of(path: Path) -> Format:
    """The format of a file or folder. One that is not read gets an error that says what it is."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    named = format_by_name(path)
    if path.is_dir():
        if named is ZARR or any((path / name).exists() for name in _ZARR_METADATA):
            return ZARR
        if parts_of(path):
            return PARQUET
        raise ValueError(f"{path} is a folder; name its files, or a pattern such as '{path}/*.nc'")
    with path.open("rb") as stream:
        outer = stream.read(4096)
    if outer.startswith(b"PK\x03\x04") and (zipped := _archive(path)) is not None:
        return zipped
    start = compression.read_bytes(path, 4096)
    found = [each for pattern, each in _SIGNATURES.items() if re.match(pattern, start, re.S)]
    if found and (start == outer or found[0] in (NIFTI, ASCII_GRID)):
        return found[0]
    if found:
        raise _not_read(path, f"{found[0].name} in a compressed file (unpack it first)")
    if named is NETCDF and re.match(_HDF5, outer):
        return NETCDF
    for pattern, what in _UNREAD.items():
        if re.match(pattern, start, re.S):
            raise _not_read(path, what)
    if named not in (TEXT, ASCII_GRID):
        raise cut_short(path, f"it does not begin as {named.name} does")
    text = start.rstrip(b"\0")
    is_binary = len(_CONTROL_CHARACTERS.findall(text)) > _MOST_CONTROL * len(text)
    if is_binary and not wide_encoding(start):
        raise _not_read(path, "a binary file of an unknown kind")
    return TEXT


def read_points(path: Path, labels: Labels, options: ReadOptions) -> list[Any]:
    """The columns of a table that are called like these axes."""
    file_format = format_of(path)
    options.refuse_all_but(file_format.flags, file_format.name)
    if file_format is PARQUET:
        return parquet_columns(path, labels.names)
    if file_format not in (TEXT, WORKBOOK):
        raise ValueError(f"--points must be a table, and {path} is {file_format.name}")
    return read_coordinates(path, labels, options, is_workbook=file_format is WORKBOOK)
