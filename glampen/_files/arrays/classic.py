"""The length that a NetCDF-3 file should have. The library reads zeros where it is cut short."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

from glampen._files.source import cut_short

_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def _padded(size: int) -> int:
    return -(-size // 4) * 4


class _Header:
    """A reader of the header, by the grammar in the NetCDF User's Guide (versions 1, 2 and 5)."""

    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream = stream
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def _integer(self, size: int) -> int:
        if len(raw := self._stream.read(size)) < size:
            raise EOFError("it ends within its header")
        return int.from_bytes(raw, "big", signed=True)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _entries(self) -> range:
        self._integer(4)  # the tag
        return range(self._count())

    def _skip_values(self, size: int = 1) -> None:
        self._stream.seek(_padded(self._count() * size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip_values()
            self._skip_values(_TYPE_SIZES[self._integer(4)])

    def end_of_data(self) -> int:
        """The position at which the last variable's numbers end."""
        records, lengths = self._count(), []
        for _ in self._entries():
            self._skip_values()
            lengths.append(self._count())
        self._skip_attributes()
        ends, in_records = [0], []
        for _ in self._entries():
            self._skip_values()
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_SIZES[self._integer(4)] * math.prod(filter(None, shape))
            self._count()  # the size again, which overflows for a large variable
            begin = self._integer(self._offset_bytes)
            if 0 in shape:  # the unlimited dimension
                in_records.append((begin, size))
            else:
                ends.append(begin + size)
        sizes = [size for _, size in in_records]
        stride = sum(map(_padded, sizes)) if len(sizes) > 1 else sum(sizes)
        ends += [begin + (records - 1) * stride + size for begin, size in in_records if records > 0]
        return max(ends)


def check_length(path: Path) -> None:
    """Refuse a NetCDF-3 file that is shorter than its header says."""
    with path.open("rb") as stream:
        if (magic := stream.read(4))[:3] != b"CDF":
            return
        try:
            needed = _Header(stream, int.from_bytes(magic[3:], "big")).end_of_data()
        except (EOFError, LookupError) as error:
            raise cut_short(path, error) from None
    if (size := path.stat().st_size) < needed:
        raise cut_short(path, f"it has {size:,} of its {needed:,} bytes")
