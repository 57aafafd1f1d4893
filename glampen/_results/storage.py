"""The file format of saved models: an .npz of plain arrays and one JSON document.

docs/file-format.md describes it. Every released version must go on opening.
"""

from __future__ import annotations

import dataclasses
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from glampen._axes import calendars
from glampen._base import Array, Sparse, is_lazy, warn
from glampen._families.family import Family
from glampen._families.links import LINKS, Link
from glampen._results.grid import NOT_SAVED, PredictionGrid
from glampen._results.recovery import WithoutPickles, recover_calendars
from glampen._results.replacing import replacing
from glampen._runtime import require_memory
from glampen._storable import CLASSES, STORABLE, TAGS, restore
from glampen._version import __version__

VERSION = 1
_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # to the archive
    *(tokenize.TokenError, SyntaxError),  # to the header of an array
    *(LookupError, AttributeError, TypeError, ValueError, OverflowError),  # to what it holds
)


class _UnknownTag(Exception):
    """A file holds a class or a form of value that a later version has added."""


class _Writer:
    """An encoder of values as JSON, which sets arrays and objects aside and refers to them."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.objects: list[object] = []
        self._seen: dict[int, int] = {}
        self._tags = {cls: tag for cls, tag in TAGS.items() if tag in STORABLE}

    def encode(self, value: object) -> object:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": [self.encode(list(pair)) for pair in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return self._dates(value)
        if isinstance(value, np.ndarray | np.generic):
            self.arrays[name := f"a{len(self.arrays)}"] = np.asarray(value)
            return {"array": name}
        if sparse.issparse(value):
            m = sparse.csr_array(value)
            return {"csr": self.encode([m.data, m.indices, m.indptr, [int(n) for n in m.shape]])}
        if is_lazy(value):
            warn("an offset or exposure held in a Dask array is not saved; pass it to predict")
            return NOT_SAVED
        if isinstance(value, Link) and type(value) in LINKS.values():
            return {"link": value.name}
        return self._object(value)

    def _dates(self, values: Array) -> object:
        """An array of a model calendar's dates, which are the only objects that one may hold."""
        if (calendar := calendars.calendar_of(values)) is None:
            raise TypeError("an array of objects cannot be saved; pickle the result instead")
        parts = [calendars.to_ticks(values), calendar, values.flat[0].has_year_zero]
        return {"calendar": self.encode(parts)}

    def _object(self, value: object) -> object:
        """A reference to an instance of a storable class, which is written once."""
        # Prediction needs only the link of a user's family.
        is_users_family = isinstance(value, Family) and type(value) not in self._tags
        cls: type = Family if is_users_family else type(value)
        if cls not in self._tags:
            raise TypeError(
                f"a {cls.__name__} cannot be saved, because a model file holds no code; pickle the "
                "result instead"
            )
        if id(value) not in self._seen:
            fields = {f.name: self.encode(getattr(value, f.name)) for f in dataclasses.fields(cls)}
            self._seen[id(value)] = len(self.objects)
            self.objects.append({"type": self._tags[cls], "fields": fields})
        return {"object": self._seen[id(value)]}


def save(result: object, file: str | os.PathLike[str]) -> None:
    """Write a storable result to a file, which is replaced only if all goes well."""
    writer = _Writer()
    root = writer.encode(result)
    document = {"written_by": __version__, "root": root, "objects": writer.objects}
    header = np.frombuffer(json.dumps(document, allow_nan=False).encode(), np.uint8)
    members: dict[str, Any] = {
        "format_version": np.array(VERSION),
        "glampen": header,
        **writer.arrays,
    }
    with replacing(file) as temporary, temporary.open("wb") as stream:
        np.savez_compressed(stream, **members)
        stream.flush()
        os.fsync(stream.fileno())


def _decode(value: Any, arrays: WithoutPickles, objects: list[object]) -> Any:
    """The inverse of `_Writer.encode`."""
    if isinstance(value, list):
        return [_decode(item, arrays, objects) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = _decode(content, arrays, objects)
    readers: dict[str, Callable[..., object]] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "array": arrays.__getitem__,
        "object": objects.__getitem__,
        "link": lambda name: LINKS[name](),
        "csr": _read_csr,
        "calendar": lambda parts: calendars.from_ticks(*parts),
    }
    if kind not in readers:
        raise _UnknownTag(kind)
    if kind == "link" and content not in LINKS:
        raise _UnknownTag(content)
    return readers[kind](content)


def _read_csr(parts: list[Array]) -> Sparse:
    matrix = sparse.csr_array(tuple(parts[:3]), shape=tuple(parts[3]))
    matrix.check_format(full_check=True)  # the kernels trust the indices
    return matrix


def _read_object(tag: str, stored: dict[str, object]) -> object:
    """An instance of a storable class, without a call of its constructor."""
    if tag not in STORABLE:
        raise _UnknownTag(tag)
    cls: Any = CLASSES[tag]
    state = {}
    for field in dataclasses.fields(cls):
        if field.name in stored:
            state[field.name] = stored[field.name]
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"its {tag} lacks {field.name}")
    instance = cls.__new__(cls)
    restore(instance, state)
    return instance


def _read(arrays: WithoutPickles) -> object:
    document = json.loads(arrays["glampen"].tobytes())
    objects: list[object] = []
    for entry in document["objects"]:
        stored = {name: _decode(field, arrays, objects) for name, field in entry["fields"].items()}
        objects.append(_read_object(entry["type"], stored))
        if isinstance(objects[-1], PredictionGrid):
            recover_calendars(objects[-1])
    return _decode(document["root"], arrays, objects)


def read(file: str | os.PathLike[str]) -> object:
    """The result that `save` wrote."""
    with open(file, "rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as arrays:
                size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
                require_memory(size, f"the model in {file}", "load it on a larger machine")
                version = int(arrays["format_version"]) if "glampen" in arrays else 0
                if 1 <= version <= VERSION:
                    return _read(WithoutPickles(arrays))
        except _UnknownTag as tag:
            raise ValueError(
                f"{file} was written by a newer glampen: it holds a {str(tag)!r}, which this one "
                f"({__version__}) does not know, so please upgrade"
            ) from None
        except _SIGNS_OF_DAMAGE as error:
            raise ValueError(
                f"{file} is truncated or damaged, or is not a glampen model ({error})"
            ) from error
    if version > VERSION:
        raise ValueError(
            f"{file} has format version {version}, from a newer glampen; this one ({__version__}) "
            f"reads up to version {VERSION}, so please upgrade"
        )
    raise ValueError(f"{file} is an .npz file, but not a saved glampen model")
