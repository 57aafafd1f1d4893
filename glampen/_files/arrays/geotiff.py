"""GeoTIFF, through rioxarray and the rasterio beneath it. The bands are the first axis."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_positions
from glampen._base import Array, CellValues, DataArray, optional, warn
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.options import ReadOptions
from glampen._files.source import Filled, Source

TOO_LARGE = f"convert it to NetCDF or Zarr, and {source.BY_CHUNK}"
_LOSSY = ("jpeg", "webp", "jxl", "lerc", "lerc_deflate", "lerc_zstd")
_LAYOUT = ("tiled", "blockxsize", "blockysize", "interleave", "compress")
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-._]?(0[1-9]|1[0-2])[-._]?([0-3]\d)(?!\d)")


@contextlib.contextmanager
def _rasterio() -> Iterator[Any]:
    rasterio = optional("rasterio", "rasters")
    with (
        warnings.catch_warnings(),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=True),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def dates_in(texts: Sequence[str | None]) -> Array | None:
    """Such as from NDVI_2020-01-31, if each text has one and they differ."""
    found = [match for text in texts if (match := _DATE.search(text or ""))]
    try:
        dates = np.array(["-".join(match.groups()) for match in found], "datetime64[D]")
    except ValueError:
        return None
    return dates if len(np.unique(dates)) == len(texts) else None


def _band_coordinates(file: Any, bands: list[int]) -> Array:
    colours = [file.colorinterp[k].name for k in bands]
    if {"red", "green", "blue"} <= set(colours) and len(set(colours)) == len(colours):
        return np.array(colours)
    descriptions = [file.descriptions[k] for k in bands]
    if (dates := dates_in(descriptions)) is not None:
        return dates
    are_distinct = all(descriptions) and len(set(descriptions)) == len(bands)
    if are_distinct and as_positions(np.array(descriptions)).dtype.kind != "U":
        return np.array(descriptions)
    return np.array(bands) + 1


class GeoTIFF(Source):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("a TIFF")
        with _rasterio() as rasterio:
            try:
                with rasterio.open(path) as file:
                    y, bands = self._read(path, file, options), _band_coordinates(file, self._bands)
                with optional("rioxarray", "rasters").open_rasterio(path) as whole:
                    coords = {k: own.variable for k, own in whole.coords.items() if k != "band"}
            except rasterio.errors.RasterioIOError as error:
                raise source.cut_short(path, error.__cause__ or error) from None
        attrs = {"grid_mapping": "spatial_ref"}
        xarray = optional("xarray", "rasters")
        array = xarray.DataArray(y, coords | {"band": bands}, ("band", "y", "x"), None, attrs)
        array = array.squeeze("band", drop=True) if len(y) == 1 else array
        if options.axes:
            array = array.rename(dict(zip(array.dims, source.axis_names(options.axes, array.dims))))
        self.series_axis = None if len(y) == 1 else 0
        super().__init__(path, {"value": array.data}, Labels.of(array))

    def _read(self, path: Path, file: Any, options: ReadOptions) -> Array:
        kinds = [own.name for own in file.colorinterp]
        if "palette" in kinds and not options.is_side_file:
            raise ValueError(f"{path} holds the classes of a palette, which cannot be averaged")
        source.require_room(path, (file.count, *file.shape), TOO_LARGE)
        source.check_numbers(str(path), np.dtype(file.dtypes[0].replace("_int16", "64")))
        self._bands = [k for k, kind in enumerate(kinds) if kind != "alpha"]
        self._alpha = kinds.index("alpha") + 1 if "alpha" in kinds else None
        self._has_mask = "per_dataset" in [own.name for own in file.mask_flag_enums[0]]
        self._packings, layers = [], []
        for k in self._bands:
            attrs = file.tags() | file.tags(k + 1) | {"nodata": file.nodatavals[k]}
            attrs |= {"scale_factor": file.scales[k], "add_offset": file.offsets[k]}
            attrs = {name: own for name, own in attrs.items() if not name.startswith("valid_")}
            packing = Packing.from_attributes(np.dtype(file.dtypes[k]), attrs)
            self._packings.append(packing.with_codes(options.numeric_codes()))
            stored = file.read(k + 1)
            hidden = file.read(self._alpha) == 0 if self._alpha else file.read_masks(k + 1) == 0
            layers.append(self._packings[-1].unpack(np.ma.masked_array(stored, hidden)))
        return np.array(layers)

    def _copy(self, rasterio: Any, path: Path) -> list[int]:
        """Into one file, with all that GDAL knows of it. Returns the factors of its overviews."""
        with rasterio.open(self.path) as file:
            layout = {k: own for k, own in file.profile.items() if k in _LAYOUT}
            if not layout.get("tiled"):
                del layout["blockxsize"]
            structure = file.tags(ns="IMAGE_STRUCTURE")
            layout |= {k: structure[k] for k in ("PREDICTOR",) if k in structure}
            if layout.get("compress") in _LOSSY:
                warn(f"{layout['compress']} would alter observed cells, so the copy uses deflate")
                layout["compress"] = "deflate"
            optional("rasterio.shutil", "rasters").copy(
                file, path, driver="GTiff", bigtiff="if_safer", **layout
            )
            return file.overviews(1)

    def write_copy(self, path: Path, filled: Filled) -> None:
        y = np.asarray(self.arrays["value"]).reshape(
            len(self._bands), -1, filled.estimates.shape[-1]
        )
        estimates = np.asarray(filled.estimates).reshape(y.shape)
        with _rasterio() as rasterio:
            overviews = self._copy(rasterio, path)
            with rasterio.open(path, "r+") as file:
                for k, packing, own in zip(self._bands, self._packings, estimates):
                    stored = file.read(k + 1)
                    source.put_estimates(stored, packing, own)
                    file.write(stored, k + 1)
                self._uncover(file, ~np.isnan(estimates), np.isnan(y))
                if overviews:
                    file.build_overviews(overviews, rasterio.enums.Resampling.average)
            _read_back(rasterio, path)

    def _uncover(self, file: Any, is_filled: Array, is_missing: Array) -> None:
        """One mask serves all bands, so it opens only where none of them still has a hole."""
        opened = is_filled.any(axis=0) & (is_filled | ~is_missing).all(axis=0)
        if self._alpha is not None:
            alpha = file.read(self._alpha)
            opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind == "u" else alpha.max()
            file.write(np.where(opened & (alpha == 0), opaque, alpha), self._alpha)
        elif self._has_mask:
            file.write_mask(opened | (file.read_masks(1) > 0))

    def write_like(self, path: Path, values: CellValues) -> None:
        layers = np.asarray(values).reshape(len(self._bands), *values.shape[-2:])
        with _rasterio() as rasterio, rasterio.open(self.path) as original:
            is_flag = layers.dtype.kind != "f"
            dtype = "uint8" if is_flag else np.result_type(original.dtypes[0], np.float32).name
            profile = {k: original.profile[k] for k in ("width", "height", "crs", "transform")}
            profile |= {"count": len(layers), "dtype": dtype, "nodata": None if is_flag else np.nan}
            options = {"compress": "deflate", "photometric": "minisblack", "bigtiff": "if_safer"}
            with rasterio.open(path, "w", "GTiff", **profile, **options) as file:
                file.write(layers.astype(dtype))
                file.descriptions = [original.descriptions[k] for k in self._bands]
                file.update_tags(AREA_OR_POINT=original.tags().get("AREA_OR_POINT", "Area"))
                if original.gcps[0]:
                    file.gcps = original.gcps
            _read_back(rasterio, path)


def _read_back(rasterio: Any, path: Path) -> None:
    """GDAL only logs a failure to write its last blocks."""
    with rasterio.open(path) as file:
        for band in file.indexes:
            file.read(band)


def write_map(path: Path, array: DataArray, down: str, across: str) -> None:
    """From another format, with its projection if it names one."""
    optional("rioxarray", "rasters")
    with _rasterio() as rasterio:
        array = array.transpose(..., down, across).rio.set_spatial_dims(across, down)
        if array.rio.crs is None and "lat" in down.lower():
            array = array.rio.write_crs("EPSG:4326").rio.set_spatial_dims(across, down)
        array.attrs = {k: own for k, own in array.attrs.items() if k in ("units", "grid_mapping")}
        array.rio.write_nodata(np.nan, inplace=True).rio.to_raster(path, driver="GTiff")
        _read_back(rasterio, path)
