"""ESRI's ASCII grids: a few lines of keywords, and then the rows from north to south."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from glampen._base import Array, CellValues
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import compression, source
from glampen._files.options import ReadOptions
from glampen._files.source import Filled, Source
from glampen._files.tabular.rows import rounded

_HEADER = re.compile(r"(?i)(\s*(?!nan\b)[a-z_]+[ \t]+\S+)+")
_NO_DATA = -9999  # the format's default


def _centres(header: dict[str, float], axis: str, count: int) -> Array:
    step = header.get("cellsize") or header[f"d{axis}"]
    corner = header.get(f"{axis}llcorner")
    first = header[f"{axis}llcenter"] if corner is None else corner + step / 2
    return first + step * np.arange(count)


class AsciiGrid(Source):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("an ASCII grid")
        text = compression.read_bytes(path).decode("latin-1")
        self._header = match[0] if (match := _HEADER.match(text)) else ""
        self._pieces = re.split(r"(\S+)", text[len(self._header) :])  # spaces and numbers in turn
        words = self._header.lower().split()
        try:
            header = dict(zip(words[::2], map(float, words[1::2])))
            shape = int(header["nrows"]), int(header["ncols"])
            self._stored = np.array(self._pieces[1::2], float).reshape(shape)
            coords = [_centres(header, "y", shape[0])[::-1], _centres(header, "x", shape[1])]
        except (KeyError, ValueError) as error:
            raise source.cut_short(path, error) from None
        self._code = header.get("nodata_value", _NO_DATA)
        self._packing = Packing(np.dtype(float), (self._code, *options.numeric_codes()))
        names = source.axis_names(options.axes, ("y", "x"))
        y = self._packing.unpack(self._stored)
        super().__init__(path, {"value": y}, Labels(names, list(coords)))

    def _write(self, path: Path, values: Array, changed: Array) -> None:
        pieces = list(self._pieces)
        for cell in np.flatnonzero(changed).tolist():
            pieces[2 * cell + 1] = repr(float(values.flat[cell])).removesuffix(".0")
        with compression.text_writer(path, "latin-1", self.path) as stream:
            stream.write(self._header + "".join(pieces))

    def write_copy(self, path: Path, filled: Filled) -> None:
        stored, estimates = self._stored.copy(), np.asarray(filled.estimates)
        source.put_estimates(
            stored, self._packing, rounded(estimates, np.asarray(self.arrays["value"]))
        )
        self._write(path, stored, ~np.isnan(estimates))

    def write_like(self, path: Path, values: CellValues) -> None:
        self._write(path, np.nan_to_num(values, nan=self._code), np.ones(values.shape, bool))

    def companions(self, target: Path) -> dict[Path, Path]:
        projection = self.path.with_suffix(".prj")
        return {target.with_suffix(".prj"): projection} if projection.exists() else {}
