"""NIfTI images, through nibabel."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import Array, CellValues, optional
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import compression, source
from glampen._files.arrays.geotiff import TOO_LARGE
from glampen._files.arrays.stored import ArraySource, put_estimates
from glampen._files.comparing import Held
from glampen._files.options import ReadOptions
from glampen._files.source import ONLY, FileVariable, Patches

_AXES = ("i", "j", "k", "time", "u", "v", "w")  # voxel indices, which need not be x, y and z


def _nibabel() -> Any:
    return optional("nibabel", "nifti")


class Image(ArraySource):
    """A NIfTI image. Its fourth axis, if it has one, is time."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("a NIfTI image")
        unreadable = (
            _nibabel().filebasedimages.ImageFileError,
            _nibabel().spatialimages.HeaderDataError,
        )
        try:
            self._image = image = _nibabel().load(path, mmap=False)
            source.require_room(path, image.shape, TOO_LARGE)
            self._stored = image.dataobj.get_unscaled()
        except PermissionError:
            raise
        except (OSError, EOFError, zlib.error, *unreadable) as error:
            raise source.cut_short(path, error) from None
        source.check_numbers(str(path), self._stored.dtype)
        attrs = {"scale_factor": image.dataobj.slope, "add_offset": image.dataobj.inter}
        packing = Packing.from_attributes(self._stored.dtype, attrs)
        self.packings = {ONLY: packing.with_codes(options.numeric_codes())}
        self.series_axis = 3 if len(image.shape) > 3 else None
        names = source.axis_names(options.axes, _AXES[: len(image.shape)])
        labels = Labels(names, [None] * len(names))
        super().__init__(
            path, {ONLY: FileVariable(self.packings[ONLY].unpack(self._stored))}, labels
        )

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        data = _nibabel().load(path, mmap=False).dataobj
        header = compression.read_bytes(path, data.offset)
        yield Held({("", "the header"): header}, {ONLY: data.get_unscaled()})

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        """Copy the bytes around the numbers, since nibabel would mend the header."""
        stored = self._stored.copy("F")
        put_estimates(stored, self.packings[ONLY], patches[ONLY].estimates)
        original, start = compression.read_bytes(self.path), self._image.dataobj.offset
        with compression.binary_writer(path, self.path) as stream:
            for piece in (original[:start], stored.tobytes("F"), original[start + stored.nbytes :]):
                stream.write(piece)

    def write_like(self, path: Path, values: CellValues) -> None:
        is_flag = values.dtype.kind != "f"
        dtype = np.uint8 if is_flag else np.result_type(self._stored.dtype, np.float32)
        image = type(self._image)(np.asarray(values).astype(dtype), None, self._image.header)
        image.set_data_dtype(dtype)
        image.header.set_slope_inter(1.0, 0.0)  # or else nibabel would choose another scale
        if dtype != self._stored.dtype:
            image.header["cal_min"] = image.header["cal_max"] = 0
        image.to_filename(path)


def write_image(path: Path, values: Array) -> None:
    """Write an array from another format, which says nothing of where the voxels lie."""
    is_long = max(values.shape) > np.iinfo(np.int16).max
    kind = _nibabel().Nifti2Image if is_long else _nibabel().Nifti1Image
    kind(values, None).to_filename(path)
