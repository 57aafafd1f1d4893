"""The copy of a GeoTIFF: its bytes, with the touched blocks and their overviews written again."""

from __future__ import annotations

import contextlib
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import Array, Slices, optional, warn
from glampen._files.arrays.stored import put_estimates
from glampen._files.comparing import Held, Patched
from glampen._results.replacing import hidden_beside, remove

MASK = "the mask"
_STRUCTURE = "IMAGE_STRUCTURE"
_DERIVED = (_STRUCTURE, "DERIVED_SUBDATASETS", "SUBDATASETS")  # tags that GDAL makes up itself
_LOSSY = ("jpeg", "webp", "jxl")
_LAYOUT = ("tiled", "blockxsize", "blockysize", "interleave", "compress")
_OF_BANDS = ("nodatavals", "scales", "offsets", "units", "descriptions", "colorinterp")
_PREDICTORS = {"2": "STANDARD", "3": "FLOATING_POINT"}  # as the COG driver calls them
_LAYOUT_KEY = ("", "the layout")
_PIXEL_KEY = ("", "the tag AREA_OR_POINT")
_OF_COMPRESSION = [("", "the compression"), ("", "the predictor"), ("", "the interleaving")]


@contextlib.contextmanager
def library() -> Iterator[Any]:
    """rasterio, set to keep masks inside the file and to accept a picture that is no map."""
    rasterio = optional("rasterio", "rasters")
    with (
        warnings.catch_warnings(),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=True),
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def band_name(index: int) -> str:
    return f"band {index + 1}"


class _Layer:
    """A band or the mask of an open file, which is sliced like an array."""

    def __init__(self, file: Any, band: int | None) -> None:
        self._file, self._band = file, band
        self.shape, self.chunks = file.shape, file.block_shapes[0]
        self.dtype = np.dtype("u1" if band is None else file.dtypes[band - 1])

    def _window(self, block: Slices) -> tuple[tuple[int, int], ...]:
        return tuple(part.indices(length)[:2] for part, length in zip(block, self.shape))

    def __getitem__(self, block: Slices) -> Array:
        read = self._file.read_masks if self._band is None else self._file.read
        return read(self._band or 1, window=self._window(block))

    def write_changes(self, values: Array) -> None:
        """Write only the blocks that differ, since each one makes a compressed file longer."""
        old = self[:, :]
        is_changed = (old != values) & ~(np.isnan(old) & np.isnan(values))
        for _, window in self._file.block_windows(1):
            if not is_changed[block := window.toslices()].any():
                continue
            if self._band is None:
                self._file.write_mask(values[block], window=window)
            else:
                self._file.write(values[block], self._band, window=window)


def _layers(file: Any) -> dict[str, _Layer]:
    layers = {band_name(band - 1): _Layer(file, band) for band in file.indexes}
    if [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]:
        layers[MASK] = _Layer(file, None)
    return layers


def _namespaces(file: Any) -> Iterator[tuple[int, str | None]]:
    """The namespaces of the tags, with their bands. The file's own have band 0."""
    for band in (0, *file.indexes):
        for name in dict.fromkeys([None, *file.tag_namespaces(band)]):
            if name not in (*_DERIVED, ""):
                yield band, name


@contextlib.contextmanager
def held(path: Path) -> Iterator[Held]:
    """What a GeoTIFF holds: its projection, layout and tags, and its bands and mask."""
    with library() as rasterio, rasterio.open(path) as file:
        structure = file.tags(ns=_STRUCTURE)
        whole = {name: getattr(file, name) for name in _OF_BANDS} | {
            "the projection": file.crs,
            "the transform": tuple(file.transform),
            "the control points": [(p.row, p.col, p.x, p.y, p.z) for p in file.gcps[0]],
            "the blocks": file.block_shapes,
            "the overviews": file.overviews(1),
            "the layout": structure.get("LAYOUT"),
            "the compression": "lossy" if _is_lossy(file) else file.profile.get("compress"),
            "the predictor": structure.get("PREDICTOR"),
            "the interleaving": structure.get("INTERLEAVE"),
        }
        facts = {("", name): value for name, value in whole.items()}
        for band, namespace in _namespaces(file):
            for name, value in file.tags(band, ns=namespace).items():
                what = f"the tag {name}" if namespace is None else f"the tag {namespace}:{name}"
                facts[band_name(band - 1) if band else "", what] = value
        yield Held(facts, _layers(file))


def without_forced_changes(copy: Held, original: Held) -> Held:
    """What the copy holds, with the original's facts where a change could not be avoided.

    The chief one is a lossy compression, which is replaced. The user has been told of that.
    """
    keys = _OF_COMPRESSION if original.facts[_OF_COMPRESSION[0]] == "lossy" else []
    if original.facts[_LAYOUT_KEY] is None:  # a copy by GDAL may happen to be in order
        keys = [*keys, _LAYOUT_KEY]
    if _PIXEL_KEY not in original.facts and copy.facts.get(_PIXEL_KEY) == "Area":
        keys = [*keys, _PIXEL_KEY]  # the default, which GDAL spells out beside a projection
    return copy._replace(facts={**copy.facts, **{key: original.facts.get(key) for key in keys}})


def _is_lossy(file: Any) -> bool:
    has_error = float(file.tags(ns=_STRUCTURE).get("MAX_Z_ERROR", 0)) > 0
    return has_error or file.profile.get("compress") in _LOSSY


def _creation_options(file: Any) -> dict[str, Any]:
    options = {name: value for name, value in file.profile.items() if name in _LAYOUT}
    if not options.get("tiled"):
        del options["blockxsize"]
    if _is_lossy(file):
        return options | {"compress": "deflate"}
    predictor = file.tags(ns=_STRUCTURE).get("PREDICTOR")
    return options if predictor is None else options | {"predictor": predictor}


def _copy_by_gdal(rasterio: Any, file: Any, path: Path) -> None:
    """Copy into one file, with all that GDAL knows of the raster from any files beside it."""
    options = _creation_options(file) | {"bigtiff": "if_safer", "copy_src_overviews": True}
    optional("rasterio.shutil", "rasters").copy(file, path, driver="GTiff", **options)
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as copy:
        for band, namespace in _namespaces(file):
            if (tags := file.tags(band, ns=namespace)) != copy.tags(band, ns=namespace):
                copy.update_tags(band, ns=namespace, **tags)


def _block_sums(values: Array, shape: tuple[int, int]) -> Array:
    for axis, count in enumerate(shape):
        starts = np.arange(count) * values.shape[axis] // count
        values = np.add.reduceat(values, starts, axis, dtype=float)
    return values


def _resampled(values: Array, shape: tuple[int, int]) -> list[Array]:
    """The overviews that these values could have given.

    They are the means of the valid cells, and the nearest cell by each of GDAL's two rules.
    """
    with np.errstate(invalid="ignore"):
        means = _block_sums(np.nan_to_num(values), shape) / _block_sums(~np.isnan(values), shape)

    def nearest(shift: float) -> Array:
        ratios = [size / count for size, count in zip(values.shape, shape)]
        places = [(np.arange(count) + shift) * ratio for count, ratio in zip(shape, ratios)]
        return values[np.ix_(*(place.astype(int) for place in places))]

    return [means, nearest(0.0), nearest(0.5)]


def _update_overview(overview: _Layer, stored: Array, patched: Patched) -> None:
    """Resample the overview's cells over a patch, in the way that best explains its other cells."""
    packing, small = patched.packing, overview[:, :]
    is_touched = _block_sums(~np.isnan(np.asarray(patched.estimates)), small.shape) > 0
    known = np.where(is_touched, np.nan, packing.unpack(small))
    ways = _resampled(packing.unpack(stored), small.shape)
    best = min(ways, key=lambda values: float(np.nansum(np.abs(values - known))))
    is_new = is_touched & ~np.isnan(best)
    small[is_new] = packing.pack(best[is_new], small.dtype)
    overview.write_changes(small)


def _patch(rasterio: Any, path: Path, patched: Mapping[str, Patched]) -> None:
    """Write the patches into a file and into its overviews."""
    filled = {}
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        levels, layers = len(file.overviews(1)), _layers(file)
        for name, patch in patched.items():
            filled[name] = layers[name][:, :]
            put_estimates(filled[name], patch.packing, patch.estimates)
        for name, values in filled.items():
            layers[name].write_changes(values)
    for level in range(levels):
        options = {"overview_level": level, "IGNORE_COG_LAYOUT_BREAK": "YES"}
        with rasterio.open(path, "r+", **options) as file:
            for name, overview in _layers(file).items():
                if name in patched:
                    _update_overview(overview, filled[name], patched[name])


def _as_cloud_optimized(original: Any, draft: Path, path: Path) -> None:
    plain = _creation_options(original)
    options = {"compress": plain.get("compress", "none"), "blocksize": original.block_shapes[0][0]}
    options["predictor"] = _PREDICTORS.get(plain.get("predictor", ""), "NO")
    options |= {"overviews": "FORCE_USE_EXISTING", "copy_src_mdd": "YES", "bigtiff": "if_safer"}
    optional("rasterio.shutil", "rasters").copy(draft, path, driver="COG", **options)


def write_patched(original: Path, path: Path, patched: Mapping[str, Patched]) -> None:
    """Write a patched copy of a GeoTIFF.

    A cloud-optimized file has its blocks in order, so it is patched as a draft and then copied.
    """
    with library() as rasterio, rasterio.open(original) as file, contextlib.ExitStack() as stack:
        is_in_order = file.tags(ns=_STRUCTURE).get("LAYOUT") == "COG"
        draft = hidden_beside(path) if is_in_order else path
        if is_in_order:
            stack.callback(remove, draft)
        if _is_lossy(file):
            warn(f"{file.profile['compress']} would alter observed cells, so the copy uses deflate")
        if _is_lossy(file) or len(file.files) > 1:
            _copy_by_gdal(rasterio, file, draft)
        else:
            shutil.copyfile(original, draft)
        _patch(rasterio, draft, patched)
        if is_in_order:
            _as_cloud_optimized(file, draft, path)
