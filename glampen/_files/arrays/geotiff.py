"""GeoTIFF, through rioxarray and the rasterio beneath it. The bands are the first axis."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_positions
from glampen._base import Array, CellValues, DataArray, optional
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays import rasters
from glampen._files.arrays.stored import ArraySource
from glampen._files.comparing import Held, Patched, compare
from glampen._files.options import ReadOptions
from glampen._files.source import ONLY, FileVariable, Patches

TOO_LARGE = f"convert it to NetCDF or Zarr, and {source.BY_CHUNK}"
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-._]?(0[1-9]|1[0-2])[-._]?([0-3]\d)(?!\d)")


def dates_in(texts: Sequence[str | None]) -> Array | None:
    """The dates in names such as NDVI_2020-01-31, if each has one and they differ."""
    found = [match for text in texts if (match := _DATE.search(text or ""))]
    try:
        dates = np.array(["-".join(match.groups()) for match in found], "datetime64[D]")
    except ValueError:
        return None
    return dates if len(np.unique(dates)) == len(texts) else None


def _band_coordinates(file: Any, bands: list[int]) -> Array:
    """Colours, dates or ordered descriptions if the bands have some, and else their numbers."""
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


class GeoTIFF(ArraySource):
    """A TIFF of one page. An alpha band or a mask marks holes, and is no data."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("a TIFF")
        with rasters.library() as rasterio:
            try:
                with rasterio.open(path) as file:
                    y, bands = self._read(path, file, options), _band_coordinates(file, self._bands)
                with optional("rioxarray", "rasters").open_rasterio(path) as whole:
                    coords = {k: x.variable for k, x in whole.coords.items() if k != "band"}
            except rasterio.errors.RasterioIOError as error:
                raise source.cut_short(path, error.__cause__ or error) from None
        attrs = {"grid_mapping": "spatial_ref"}
        xarray = optional("xarray", "rasters")
        array = xarray.DataArray(y, coords | {"band": bands}, ("band", "y", "x"), None, attrs)
        array = array.squeeze("band", drop=True) if len(y) == 1 else array
        if options.axes:
            array = array.rename(dict(zip(array.dims, source.axis_names(options.axes, array.dims))))
        self.series_axis = None if len(y) == 1 else 0
        super().__init__(path, {ONLY: FileVariable(array.data)}, Labels.of(array))

    def _read(self, path: Path, file: Any, options: ReadOptions) -> Array:
        """The bands' values with NaN in their holes, shaped (bands, y, x). It sets `packings`."""
        kinds = [colour.name for colour in file.colorinterp]
        if "palette" in kinds and not options.is_side_file:
            raise ValueError(f"{path} holds the classes of a palette, which cannot be averaged")
        source.require_room(path, (file.count, *file.shape), TOO_LARGE)
        source.check_numbers(str(path), np.dtype(file.dtypes[0].replace("_int16", "64")))
        self._bands = [k for k, kind in enumerate(kinds) if kind != "alpha"]
        self._alpha = kinds.index("alpha") + 1 if "alpha" in kinds else None
        self._has_mask = "per_dataset" in [flag.name for flag in file.mask_flag_enums[0]]
        packings, layers = {}, []
        for k in self._bands:
            attrs = file.tags() | file.tags(k + 1) | {"nodata": file.nodatavals[k]}
            attrs |= {"scale_factor": file.scales[k], "add_offset": file.offsets[k]}
            attrs = {name: value for name, value in attrs.items() if not name.startswith("valid_")}
            packing = Packing.from_attributes(np.dtype(file.dtypes[k]), attrs)
            packings[rasters.band_name(k)] = packing = packing.with_codes(options.numeric_codes())
            stored = file.read(k + 1)
            hidden = file.read(self._alpha) == 0 if self._alpha else file.read_masks(k + 1) == 0
            layers.append(packing.unpack(np.ma.masked_array(stored, hidden)))
        self.packings = packings
        return np.array(layers)

    def held(self, path: Path) -> contextlib.AbstractContextManager[Held]:
        return rasters.held(path)

    def hole_rules(self) -> Counter[str]:
        rules = super().hole_rules()
        rules["under the mask"] = int(np.isnan(self.values).sum()) - rules.total()
        return +rules

    def patched(self, patches: Mapping[str, Patches]) -> dict[str, Patched]:
        """The patches by band, and one that uncovers the filled cells in the alpha band or mask.

        The mask serves all bands, so a cell is uncovered only if none of them still has a hole
        there.
        """
        y = np.asarray(self.values).reshape(len(self._bands), -1, self.values.shape[-1])
        layers = np.asarray(patches[ONLY].estimates).reshape(y.shape)
        pairs = zip(self.packings.items(), layers)
        patched = {name: Patched(layer, packing) for (name, packing), layer in pairs}
        if self._alpha is not None or self._has_mask:
            name = rasters.MASK if self._alpha is None else rasters.band_name(self._alpha - 1)
            with self.held(self.path) as held:
                cover = held.arrays[name][:, :]
            is_filled = ~np.isnan(layers)
            opens = is_filled.any(axis=0) & (is_filled | ~np.isnan(y)).all(axis=0) & (cover == 0)
            opaque = np.iinfo(cover.dtype).max if cover.dtype.kind == "u" else cover.max()
            patched[name] = Patched(np.where(opens, opaque, np.nan), Packing(cover.dtype))
        return patched

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        rasters.write_patched(self.path, path, self.patched(patches))

    def check_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        with self.held(self.path) as old, self.held(path) as new:
            compare(old, rasters.without_forced_changes(new, old), self.patched(patches))

    def write_like(self, path: Path, values: CellValues) -> None:
        layers = np.asarray(values).reshape(len(self._bands), *values.shape[-2:])
        with rasters.library() as rasterio, rasterio.open(self.path) as original:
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
    """Read all of a new file, since GDAL only logs a failure to write its last blocks."""
    with rasterio.open(path) as file:
        for band in file.indexes:
            file.read(band)


def write_map(path: Path, array: DataArray, down: str, across: str) -> None:
    """Write an array from another format as a GeoTIFF, with its projection if it names one."""
    optional("rioxarray", "rasters")
    with rasters.library() as rasterio:
        array = array.transpose(..., down, across).rio.set_spatial_dims(across, down)
        if array.rio.crs is None and "lat" in down.lower():
            array = array.rio.write_crs("EPSG:4326").rio.set_spatial_dims(across, down)
        array.attrs = {
            k: value for k, value in array.attrs.items() if k in ("units", "grid_mapping")
        }
        array.rio.write_nodata(np.nan, inplace=True).rio.to_raster(path, driver="GTiff")
        _read_back(rasterio, path)
