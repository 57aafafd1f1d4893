"""Large clean tables, which pyarrow parses and holds without a Python object for each cell."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from glampen._base import Array, optional
from glampen._files.tabular.columns import Distinct, TextCells

_DIGITS_ALIKE = bytes.maketrans(b"0123456789", b"1" * 10)
_BEFORE_A_NUMBER = np.frombuffer(b"+- \x92", np.uint8)  # the last ends Unicode's minus sign


def arrow() -> Any:
    """The library pyarrow, or an error that says how to install it."""
    return optional("pyarrow", "tables")


def _factorized(texts: Any) -> Distinct:
    encoded = texts.dictionary_encode()
    return Distinct(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())


class _ArrowCells(TextCells):
    """The fields of a column, as an Arrow array of strings."""

    def __init__(self, texts: Any) -> None:
        self._texts = texts

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, row: Any) -> Any:
        return self._texts[row].as_py()

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts.to_pylist())

    def take(self, rows: Array) -> list[str]:
        return list(self._texts.take(rows).to_pylist())

    def distinct(self) -> Distinct:
        return _factorized(self._texts)

    def shapes(self) -> Distinct:
        _, offsets, data = self._texts.buffers()
        starts = np.frombuffer(offsets, np.int64, len(self) + 1)
        raw = np.frombuffer(data, np.uint8, starts[-1])
        is_first = np.zeros(len(raw) + 1, bool)
        is_first[starts] = True
        for byte in _BEFORE_A_NUMBER:
            is_first[1:] |= raw == byte
        alike = np.frombuffer(raw.tobytes().translate(_DIGITS_ALIKE), np.uint8)
        shapes = arrow().py_buffer(alike - (is_first[:-1] & (raw == ord("0"))))
        return _factorized(arrow().LargeStringArray.from_buffers(len(self), offsets, shapes))

    def floats(self, rows: Array, point: str) -> Array:
        compute = optional("pyarrow.compute", "tables")
        texts = compute.ascii_trim(self._texts.take(rows), " +")
        texts = texts if point == "." else compute.replace_substring(texts, ",", ".")
        return np.asarray(texts.cast("float64"))


def parse_columns(text: str, separator: str, length: int) -> list[Sequence[str]] | None:
    """The columns of a text, or None unless each line is one row of this length.

    After a None, the slow parser says what is wrong.
    """
    library, csv = arrow(), optional("pyarrow.csv", "tables")
    if not separator.isascii() or ('"' in text and f'{separator} "' in text):
        return None
    names = list(map(str, range(length)))
    try:
        table = csv.read_csv(
            library.BufferReader(text.encode()),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=separator),
            csv.ConvertOptions(column_types=dict.fromkeys(names, library.large_string())),
        )
    except library.ArrowInvalid:
        return None
    if len(table) != (text.count("\n") or text.count("\r")) + 1:
        return None
    return [_ArrowCells(column.combine_chunks()) for column in table.columns]
