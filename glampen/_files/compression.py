"""Compressed text, by the ending of the name or by its first bytes."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from glampen._files.source import COMPRESSED_ENDINGS, cut_short

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MAGIC = {b"\x1f\x8b": ".gz", b"BZh91AY": ".bz2", b"\xfd7zXZ": ".xz", b"PK\x03\x04": ".zip"}


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    names = [
        name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
    ]
    if len(names) != 1:
        raise ValueError(f"{path} is a ZIP archive of {len(names)} files, which is not read")
    return names[0]


def read_bytes(path: Path, size: int = -1) -> bytes:
    """The first `size` bytes of a file, unpacked if it is compressed."""
    with path.open("rb") as stream:
        start = stream.read(8)
    start = start[:3] + b"9" + start[4:] if start.startswith(b"BZh") else start  # any level
    kind = next((suffix for magic, suffix in _MAGIC.items() if start.startswith(magic)), "")
    try:
        if kind == ".zip":
            with (
                zipfile.ZipFile(path) as archive,
                archive.open(_only_member(path, archive)) as member,
            ):
                return member.read(size)
        with _OPENERS.get(kind, open)(path, "rb") as stream:
            return stream.read(size)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise cut_short(path, error) from None


@contextlib.contextmanager
def binary_writer(path: Path, like: Path) -> Iterator[IO[bytes]]:
    """A stream that compresses as the path's ending says.

    Within an archive, the contents get the name of the file `like`.
    """
    name = like.stem if like.suffix.lower() in COMPRESSED_ENDINGS else like.name
    suffix = path.suffix.lower()
    if suffix == ".zip":
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(name, "w", force_zip64=True) as member,
        ):
            yield member
    elif suffix == ".gz":  # its header would hold the name of the temporary file
        with path.open("wb") as file, gzip.GzipFile(name, "wb", 6, file) as stream:
            yield stream  # type: ignore[misc]
    else:
        with _OPENERS.get(suffix, open)(path, "wb") as stream:
            yield stream


@contextlib.contextmanager
def text_writer(path: Path, encoding: str, like: Path) -> Iterator[IO[str]]:
    with binary_writer(path, like) as raw, io.TextIOWrapper(raw, encoding, newline="") as stream:
        yield stream
