"""TIFF files of several pages, as microscopes write them, through tifffile."""

from __future__ import annotations

import contextlib
import logging
import shutil
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import Array, CellValues, optional, warn
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.geotiff import TOO_LARGE, GeoTIFF
from glampen._files.arrays.stored import ArraySource, put_estimates
from glampen._files.comparing import Held, compare
from glampen._files.options import ReadOptions
from glampen._files.source import ONLY, FileVariable, Patches, Source

_AXES = {"T": "time", "Z": "z", "C": "channel", "S": "sample", "Y": "y", "X": "x"}
_NO_DATA_TAG = 42113
_PASSED_BY_NAME = (270, 282, 283, 296, 305)  # the tags of description, resolution and software
_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA")


def _tifffile() -> Any:
    return optional("tifffile", "rasters")


class _Complaints(logging.Handler):
    """A collector of tifffile's errors, since it only logs that pages are missing and goes on."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _count_pages(path: Path) -> int:
    """The number of pages of full size. A file that lacks part of any page is refused."""
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with _tifffile().TiffFile(path) as file:
            pages = [page for page in file.pages if not (page.is_reduced or page.is_mask)]
            strips = (zip(page.dataoffsets, page.databytecounts) for page in file.pages)
            ends = [start + size for of_page in strips for start, size in of_page]
            count = max(len(pages), file.series[0].size // pages[0].size)
    except (ValueError, IndexError, struct.error) as error:
        raise source.cut_short(path, error) from None
    finally:
        logger.removeHandler(complaints)
    if complaints.messages or max(ends, default=0) > path.stat().st_size:
        raise source.cut_short(path, "some of its pages are not all there")
    return count


class _Stack(ArraySource):
    """The pages of a TIFF file, as one array."""

    series_axis = 0

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("a TIFF")
        with _tifffile().TiffFile(path) as file:
            series, page = file.series, file.pages.first
            if len({stack.shape for stack in series}) > 1:
                raise ValueError(f"the pages of {path} differ in size, and make no one array")
            whole, letters = series[0].shape, series[0].axes
            if len(series) > 1:  # tifffile's letter for an axis of no known meaning
                whole, letters = (len(series), *whole), f"Q{letters}"
            source.require_room(path, whole, TOO_LARGE)
            self._stored = np.stack([stack.asarray() for stack in series]).reshape(whole)
            self._offset = series[0].dataoffset if len(series) == 1 else None
            self._tagged = None if self._offset is None else 1  # the pages whose tags could move
            self._byte_order = file.byteorder
            attrs = {"nodata": page.nodata} if _NO_DATA_TAG in page.tags else {}
        source.check_numbers(str(path), self._stored.dtype)
        packing = Packing.from_attributes(self._stored.dtype, attrs)
        self.packings = {ONLY: packing.with_codes(options.numeric_codes())}
        defaults = [_AXES.get(letter, f"page{j or ''}") for j, letter in enumerate(letters)]
        coords = [
            np.arange(1, n + 1).astype(str) if letter in "CS" else None  # channels have no order
            for letter, n in zip(letters, whole)
        ]
        names = source.axis_names(options.axes, defaults)
        values = self.packings[ONLY].unpack(self._stored)
        super().__init__(path, {ONLY: FileVariable(values)}, Labels(names, coords))

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        with _tifffile().TiffFile(path) as file:
            pages = (
                page.aspage() for series in file.series for page in series.pages[: self._tagged]
            )
            facts = {
                (f"page {number}", f"the tag {tag.name}"): tag.value
                for number, page in enumerate(pages, 1)
                for tag in page.tags
                if tag.code not in _tifffile().TIFF.TAG_FILTERED
            }
            stored = np.stack([stack.asarray() for stack in file.series])
        yield Held(facts, {ONLY: stored.reshape(self._stored.shape)})

    def check_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        """Compare as for any array file, but let a rewritten page gain the tags that TIFF needs."""
        with self.held(self.path) as old, self.held(path) as new:
            kept = {key: value for key, value in new.facts.items() if key in old.facts}
            compare(old, new._replace(facts=kept), self.patched(patches))

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        stored = self._stored.copy()
        put_estimates(stored, self.packings[ONLY], patches[ONLY].estimates)
        if self._offset is None:
            self._rewrite(path, stored)
            return
        shutil.copyfile(self.path, path)  # the numbers lie in one piece, and nothing else moves
        with path.open("r+b") as stream:
            stream.seek(self._offset)
            stream.write(stored.astype(stored.dtype.newbyteorder(self._byte_order)).tobytes())

    def _rewrite(self, path: Path, stored: Array) -> None:
        """Write all pages anew with their tags, where the numbers do not lie in one piece."""
        tifffile = _tifffile()
        written_anew = {*tifffile.TIFF.TAG_FILTERED, *_PASSED_BY_NAME}
        with (
            tifffile.TiffFile(self.path) as file,
            tifffile.TiffWriter(path, bigtiff=file.is_bigtiff, byteorder=file.byteorder) as copy,
        ):
            pages = [page.aspage() for series in file.series for page in series.pages]
            if lossy := {page.compression.name for page in pages} - {*_LOSSLESS}:
                warn(f"{min(lossy).lower()} would alter observed cells, so the copy uses deflate")
            for page, values in zip(pages, stored.reshape(-1, *pages[0].shape)):
                is_lossless = page.compression.name in _LOSSLESS
                copy.write(
                    values,
                    photometric="rgb" if page.photometric.name == "YCBCR" else page.photometric,
                    planarconfig=page.planarconfig if page.samplesperpixel > 1 else None,
                    extrasamples=page.extrasamples or None,
                    colormap=page.colormap,
                    compression=page.compression if is_lossless else "zlib",
                    tile=page.tile,
                    predictor=page.predictor if is_lossless and page.predictor > 1 else None,
                    description=page.description.encode() or None,
                    software=page.software or False,
                    resolution=page.resolution,
                    resolutionunit=page.resolutionunit,
                    extratags=[tag.astuple() for tag in page.tags if tag.code not in written_anew],
                    metadata=None,
                )

    def write_like(self, path: Path, values: CellValues) -> None:
        write_stack(path, np.asarray(values))


def write_stack(path: Path, values: Array) -> None:
    dtype = np.float32 if values.dtype.kind == "f" else np.uint8
    _tifffile().imwrite(path, np.atleast_2d(values).astype(dtype), photometric="minisblack")


def read_tiff(path: Path, options: ReadOptions) -> Source:
    return _Stack(path, options) if _count_pages(path) > 1 else GeoTIFF(path, options)
