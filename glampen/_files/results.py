"""Writing fitted values and their intervals, in the format that the name asks for."""

from __future__ import annotations

import contextlib
import csv
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from glampen._axes import calendars
from glampen._axes.maps import map_axes
from glampen._base import Array, CellResult, Dataset, is_lazy, optional
from glampen._containers.labels import is_data_array
from glampen._files import compression, formats
from glampen._files.arrays import geotiff, nifti, numpy_files, stores, tiff_stacks
from glampen._files.arrays.datasets import REFERENCES, referenced
from glampen._files.chunked import deferred_interrupts, own_threads
from glampen._files.series import FileSeries
from glampen._files.source import COMPRESSED_ENDINGS, ending
from glampen._files.targets import WRITTEN_ARRAYS, check_writable
from glampen._results.replacing import replacing

_TABLES = [suffix + packed for suffix in (".csv", ".tsv") for packed in ("", *COMPRESSED_ENDINGS)]
ONLY_FITTED = (".npy", *formats.TIFF.endings, *formats.NIFTI.endings)
BY_CHUNK = (".nc", ".zarr", ".npy")
WRITTEN = (*_TABLES, ".parquet", ".npz", ".nc", ".zarr", *ONLY_FITTED)
MOST_HELD = 5e7  # cells of a lazy result that may be brought into memory
_ROWS_AT_ONCE = 1_000_000
_CONVENTIONS = "CF-1.10"
_ABOUT = {
    "fitted": "fitted",
    "lower": "lower limit of the fitted",
    "upper": "upper limit of the fitted",
}


class Output(NamedTuple):
    """The file that the user named, and the one that is written until it is whole."""

    target: Path
    temporary: Path


@contextlib.contextmanager
def reserved(target: Path | None) -> Iterator[Output | None]:
    """An output whose temporary file is made before the work, and takes its place after.

    So a path that cannot be written is found before a long fit.
    """
    if target is None:
        yield None
        return
    with replacing(target) as temporary:
        if ending(target) != ".zarr":
            temporary.touch()
        yield Output(target, temporary)


class Axis(NamedTuple):
    """The coordinates of one axis of the results."""

    positions: Array
    given: Any  # as the user had them

    @property
    def typed(self) -> Array:
        """The coordinates for a format that has types of its own."""
        is_label = getattr(self.given, "dtype", np.dtype(float)).kind == "U"
        return self.given if is_label and self.positions.dtype.kind != "M" else self.positions


def _as_text(label: str) -> str:
    """A label in a form that a spreadsheet keeps as text.

    Without an apostrophe, it would run =A1 as a formula and turn 1-4 into a date.
    """
    return label if label[:1].isalpha() else f"'{label}"


def texts(values: Any) -> list[str]:
    """Coordinates or values as a text table shows them."""
    if not isinstance(values, np.ndarray):  # from pandas
        return [x.isoformat() if hasattr(x, "tzinfo") else str(x) for x in values]
    if calendars.calendar_of(values):
        stamps = [date.isoformat() for date in values]
        are_days = all(stamp.endswith("T00:00:00") for stamp in stamps)
        return [stamp.partition("T")[0] for stamp in stamps] if are_days else stamps
    if values.dtype.kind == "M":
        units = ("D", "s", "ms", "us", "ns")
        whole = (unit for unit in units if (values == values.astype(f"datetime64[{unit}]")).all())
        return np.datetime_as_string(values, next(whole, "auto")).tolist()  # type: ignore[call-overload]
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype == np.float32:  # so that 0.1 stays 0.1
        values = values.astype(str).astype(float)
    if values.dtype.kind == "f":
        return ["" if math.isnan(v) else repr(v).removesuffix(".0") for v in values.tolist()]
    return [_as_text(v) if isinstance(v, str) else str(v) for v in values.tolist()]


def axis_texts(axis: Axis) -> list[str]:
    is_written_date = isinstance(axis.given, np.ndarray) and axis.given.dtype.kind == "U"
    is_written_date &= axis.positions.dtype.kind == "M"
    return axis.given.tolist() if is_written_date else texts(axis.given)


class Results:
    """Arrays on the grid of the axes, or with `scattered` at the points that they list."""

    def __init__(
        self, arrays: Mapping[str, CellResult], axes: Mapping[str, Axis], scattered: bool = False
    ) -> None:
        if clash := arrays.keys() & axes.keys():
            raise ValueError(f"an axis is called {clash.pop()!r}, like a result; rename it")
        self._arrays, self._axes, self._scattered = dict(arrays), dict(axes), scattered
        self._shape = arrays["fitted"].shape

    def _indices(self, rows: Array) -> tuple[Array, ...]:
        """Where these rows of a long table lie along each axis."""
        return (rows,) * len(self._axes) if self._scattered else np.unravel_index(rows, self._shape)

    def write_rows(self, stream: IO[str], separator: str = ",") -> None:
        labels = [np.array(axis_texts(axis), object) for axis in self._axes.values()]
        columns = [np.asarray(array).ravel() for array in self._arrays.values()]
        writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
        writer.writerow(map(_as_text, [*self._axes, *self._arrays]))
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(columns[0])))
            places = [label[index] for label, index in zip(labels, self._indices(rows))]
            writer.writerows(zip(*places, *(texts(column[rows]) for column in columns)))

    def _write_text(self, path: Path, target: Path) -> None:
        labels = [*self._axes, *("".join(axis_texts(axis)) for axis in self._axes.values())]
        # A spreadsheet takes a file for UTF-8 only if it is marked.
        encoding = "utf-8" if "".join(labels).isascii() else "utf-8-sig"
        with compression.text_writer(path, encoding, target) as stream:
            self.write_rows(stream, "\t" if ending(target).startswith(".tsv") else ",")

    def _without_objects(self, axis: Axis) -> Array:
        return np.array(texts(axis.typed)) if axis.typed.dtype == object else axis.typed

    def _write_parquet(self, path: Path) -> None:
        columns: dict[str, Any] = {}
        indices = self._indices(np.arange(np.prod(self._shape)))
        for (name, axis), index in zip(self._axes.items(), indices):
            is_plain = isinstance(axis.given, np.ndarray)
            columns[name] = (self._without_objects(axis) if is_plain else axis.given)[index]
        columns |= {name: np.asarray(array).ravel() for name, array in self._arrays.items()}
        optional("pandas", "tables").DataFrame(columns).to_parquet(path, index=False)

    def _dataset(self, series: FileSeries | None) -> Dataset:
        """The results as a Dataset by the CF conventions, with all that described the data."""
        xarray = optional("xarray", "xarray")
        dims = ["point"] if self._scattered else list(self._axes)
        dataset = xarray.Dataset(
            {
                k: array if is_data_array(array) else (dims, array)
                for k, array in self._arrays.items()
            }
        )
        for name, axis in self._axes.items():
            attrs = dataset[name].attrs if name in dataset.coords else {}
            dataset.coords[name] = ("point" if self._scattered else name, axis.typed, attrs)
        dataset = dataset.copy()
        if series is not None and (context := series.parts[0].context) is not None:
            changed = series.changed_axes
            stored = {
                k: variable
                for k, variable in context.variables.items()
                if not changed & {k, *variable.dims}
            }
            dataset = dataset.assign(
                {k: variable.drop_encoding() for k, variable in stored.items()}
            )
            dataset.attrs = dict(context.attrs)
        dataset.attrs.setdefault("Conventions", _CONVENTIONS)
        _describe(dataset, list(self._arrays))
        return dataset

    def _write_picture(self, path: Path, series: FileSeries | None) -> None:
        """Write the fitted values as a TIFF or NIfTI image, placed like the data if possible."""
        fitted, names = np.asarray(self._arrays["fitted"]), list(self._axes)
        is_nifti = ending(path) in formats.NIFTI.endings
        alike = nifti.Image if is_nifti else geotiff.GeoTIFF
        if series is not None and len(series.parts) == 1 and isinstance(series.parts[0], alike):
            series.parts[0].write_like(path, fitted)
        elif is_nifti:
            nifti.write_image(path, fitted)
        elif fitted.ndim in (2, 3) and not self._scattered and (axes := map_axes(names)):
            geotiff.write_map(path, self._dataset(None)["fitted"], *(names[j] for j in axes))
        else:
            tiff_stacks.write_stack(path, fitted)

    def write(self, output: Output, series: FileSeries | None = None) -> None:
        """Write the results in the format that the target's ending names.

        `series` holds the data, whose metadata are carried over where the format allows.
        """
        target, path = output
        suffix, fitted = ending(target), self._arrays["fitted"]
        if suffix not in BY_CHUNK and is_lazy(fitted) and fitted.size > MOST_HELD:
            raise ValueError(f"the result is too large to be held for {target}; write .zarr or .nc")
        with own_threads():
            if suffix == ".nc":
                with deferred_interrupts():
                    self._dataset(series).to_netcdf(path)
            elif suffix == ".zarr":
                dataset = self._dataset(series)
                dataset.attrs[WRITTEN_ARRAYS] = list(map(str, dataset.variables))
                stores.write_dataset(dataset, path)
                check_writable(target, WRITTEN)  # a folder may have appeared during the fit
            elif suffix == ".npy":
                numpy_files.save_array(path, fitted.data if is_data_array(fitted) else fitted)
            elif suffix == ".npz":
                coords = {name: self._without_objects(axis) for name, axis in self._axes.items()}
                numpy_files.save_archive(path, coords | self._arrays)
            elif suffix == ".parquet":
                self._write_parquet(path)
            elif suffix in ONLY_FITTED:
                self._write_picture(path, series)
            else:
                self._write_text(path, target)


def _describe(dataset: Dataset, results: list[str]) -> None:
    """Make the data's attributes true of the results.

    None may name a variable that is not there, and coordinates get no code for holes.
    """
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        attrs.pop("ancillary_variables", None)  # they describe observations
        for kind in REFERENCES:
            if any(other not in dataset.variables for other in referenced(attrs, kind)):
                del attrs[kind]
        if name not in results and "_FillValue" not in attrs:
            variable.encoding["_FillValue"] = None
        if name in ("lower", "upper", "rate"):
            attrs.pop("standard_name", None)
        if name == "rate":
            attrs.pop("units", None)
        if name in results and "long_name" in attrs:
            attrs["long_name"] = f"{_ABOUT.get(str(name), 'fitted rate of')} {attrs['long_name']}"
