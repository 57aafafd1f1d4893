"""ESRI's ASCII grids: a few lines of keywords, and then the rows from north to south."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from glampen._base import Array, CellValues
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import compression, source
from glampen._files.arrays.stored import ArraySource
from glampen._files.comparing import Held, Patched
from glampen._files.digits import number_text, rounded_like
from glampen._files.options import ReadOptions
from glampen._files.source import ONLY, FileVariable, Patches

_HEADER = re.compile(r"(?i)(\s*(?!nan\b)[a-z_]{1,20}[ \t]+\S+(?!\S)){1,20}")
_NO_DATA = -9999  # the format's default


def _centres(header: dict[str, float], axis: str, count: int) -> Array:
    """The coordinates of the cells' centres along "x" or "y"."""
    step = header.get("cellsize") or header[f"d{axis}"]
    corner = header.get(f"{axis}llcorner")
    first = header[f"{axis}llcenter"] if corner is None else corner + step / 2
    return first + step * np.arange(count)


class _Text(NamedTuple):
    """A grid's text, in pieces that give it back to the byte, and what they say."""

    header: str
    pieces: list[str]  # spaces and numbers in turn
    keywords: dict[str, float]
    numbers: Array
    coords: list[Array | None]

    @classmethod
    def of(cls, path: Path) -> _Text:
        text = compression.read_bytes(path).decode("latin-1")
        header = match[0] if (match := _HEADER.match(text)) else ""
        pieces, words = re.split(r"(\S+)", text[len(header) :]), header.lower().split()
        try:
            keywords = dict(zip(words[::2], map(float, words[1::2])))
            shape = int(keywords["nrows"]), int(keywords["ncols"])
            if min(shape) < 1:
                raise ValueError(f"it has {shape[0]} rows and {shape[1]} columns")
            if not all(math.isfinite(v) or k == "nodata_value" for k, v in keywords.items()):
                raise ValueError("its header has a number that is not finite")
            numbers = np.array(pieces[1::2], float).reshape(shape)
            north, east = _centres(keywords, "y", shape[0]), _centres(keywords, "x", shape[1])
        except (KeyError, ValueError, OverflowError) as error:
            raise source.cut_short(path, error) from None
        return cls(header, pieces, keywords, numbers, [north[::-1], east])


class AsciiGrid(ArraySource):
    """An ASCII grid. A copy keeps the text of every cell that is not filled."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("an ASCII grid")
        self._text = text = _Text.of(path)
        self._code = text.keywords.get("nodata_value", _NO_DATA)
        self.packings = {ONLY: Packing(np.dtype(float), (self._code, *options.numeric_codes()))}
        labels = Labels(source.axis_names(options.axes, ("y", "x")), text.coords)
        super().__init__(
            path, {ONLY: FileVariable(self.packings[ONLY].unpack(text.numbers))}, labels
        )

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        text = self._text if path == self.path else _Text.of(path)
        yield Held({("", "the header"): text.header}, {ONLY: text.numbers})

    def patched(self, patches: Mapping[str, Patches]) -> dict[str, Patched]:
        packing, estimates = self.packings[ONLY], np.asarray(patches[ONLY].estimates)
        rounded = rounded_like(estimates, np.asarray(self.values), packing.codes)
        return {ONLY: Patched(rounded, packing)}

    def _write(self, path: Path, values: Array, changed: Array) -> None:
        pieces = list(self._text.pieces)
        for cell in np.flatnonzero(changed).tolist():
            pieces[2 * cell + 1] = number_text(float(values.flat[cell]))
        with compression.text_writer(path, "latin-1", self.path) as stream:
            stream.write(self._text.header + "".join(pieces))

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        estimates = np.asarray(self.patched(patches)[ONLY].estimates)
        self._write(path, estimates, ~np.isnan(estimates))

    def write_like(self, path: Path, values: CellValues) -> None:
        self._write(path, np.nan_to_num(values, nan=self._code), np.ones(values.shape, bool))

    def companions(self, target: Path) -> dict[Path, Path]:
        projection = self.path.with_suffix(".prj")
        return {target.with_suffix(".prj"): projection} if projection.exists() else {}
