"""NumPy's .npy, with one array, and .npz, with several."""

from __future__ import annotations

import contextlib
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_positions
from glampen._base import Array, CellValues, is_lazy, optional
from glampen._containers.containers import Description
from glampen._containers.labels import Labels
from glampen._containers.names import is_measured
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.stored import ArraySource, put_estimates
from glampen._files.comparing import Held, Patched
from glampen._files.options import ReadOptions
from glampen._files.source import ONLY, FileVariable, Patches, Source

CHUNK_BYTES = 32e6


def _load(path: Path) -> Any:
    """The array of an .npy file, which is mapped and not yet read, or the dict of an .npz file."""
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return dict(loaded)
    except (ValueError, EOFError, tokenize.TokenError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path} is cut short, or does not hold plain NumPy arrays") from None


def _packing(what: str, array: Array, options: ReadOptions) -> Packing:
    source.check_numbers(what, array.dtype)
    return Packing.from_attributes(array.dtype, {}).with_codes(options.numeric_codes())


def default_names(ndim: int) -> list[str]:
    return [f"axis{j}" for j in range(ndim)]


def save_array(path: Path, values: CellValues) -> None:
    """Write an .npy file. A lazy array is written block by block."""
    if not is_lazy(values):
        with path.open("wb") as stream:
            np.save(stream, values)
        return
    target = np.lib.format.open_memmap(path, "w+", values.dtype, values.shape)
    with path.open("r+b") as stream:  # a full disk would crash a write to the map
        stream.seek(target.offset)
        for start in range(target.offset, path.stat().st_size, int(CHUNK_BYTES)):
            stream.write(bytes(min(int(CHUNK_BYTES), target.offset + target.nbytes - start)))
    for slices in source.blocks(values):
        target[slices] = np.asarray(values[slices])
    target.flush()


class _OneArray(ArraySource):
    """An .npy file."""

    has_names = False

    def __init__(self, path: Path, stored: Array, options: ReadOptions) -> None:
        options.refuse_names("an .npy file")
        self.packings = {ONLY: _packing(str(path), stored, options)}
        self.series_axis = None if stored.ndim == 2 else 0
        if options.by_chunk:
            source.require_time(path, stored.shape, stored.shape)
            da = optional("dask.array", "dask")
            chunks = da.core.normalize_chunks("auto", stored.shape, CHUNK_BYTES, stored.dtype)
            stored = da.from_array(stored, chunks, name=False)
        else:
            source.require_room(path, stored.shape, source.BY_CHUNK)
            stored = np.asarray(stored)
        names = source.axis_names(options.axes, default_names(stored.ndim))
        labels = Labels(names, [None] * stored.ndim)
        super().__init__(path, {ONLY: FileVariable(self.packings[ONLY].unpack(stored))}, labels)

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        array = _load(path)
        yield Held({(ONLY, "the order"): array.flags.f_contiguous}, {ONLY: array})

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        shutil.copyfile(self.path, path)
        stored = np.load(path, mmap_mode="r+")
        put_estimates(stored, self.packings[ONLY], patches[ONLY].estimates)
        stored.flush()

    def write_like(self, path: Path, values: CellValues) -> None:
        save_array(path, values)


def _grids(held: Mapping[str, Array], options: ReadOptions) -> list[list[str]]:
    """The names of the arrays to use, grouped by shape.

    An array with fewer axes than the others may be their coordinates, so it is left alone.
    """
    names = list(options.values)
    if not names or (options.may_lack_value and names[0] not in held):
        most = max((array.ndim for array in held.values()), default=0)
        taken = [*options.roles.values(), *(options.axes or ())]
        names = [k for k, array in held.items() if array.ndim == most and k not in taken]
        measured = [k for k in names if held[k].dtype.kind in "biuf" and is_measured(k, {}, held)]
        names = measured or names
    if not options.is_filling:
        return [names] if names else []
    by_shape: dict[tuple[int, ...], list[str]] = {}
    for name in names:
        by_shape.setdefault(held[name].shape, []).append(name)
    return list(by_shape.values())


class _Archive(ArraySource):
    """The arrays of one shape in an .npz file."""

    has_room = True
    has_names = False

    def __init__(self, path: Path, held: dict[str, Array], options: ReadOptions) -> None:
        options.refuse_all_but((), "an .npz file")
        for name in [*options.roles.values(), *(() if options.may_lack_value else options.values)]:
            if name not in held:
                raise ValueError(f"{path} holds no array {name!r}; it holds {list(held)}")
        self._held, self._options = held, options
        grids = source.pick_values(path, _grids(held, options), held, options.is_filling)
        names, *self.other_grids = grids
        self.packings = {name: self._packing(name) for name in names}
        ndim = held[names[0]].ndim
        self.series_axis = None if ndim == 2 else 0
        axes = source.axis_names(options.axes, default_names(ndim))
        labels = Labels(axes, [as_positions(held[k]) if k in held else None for k in axes])
        labels.originals = {j: held[k] for j, k in enumerate(axes) if k in held}
        variables = {name: FileVariable(self._values(name), Description(name)) for name in names}
        sides = {role: self._values(name) for role, name in options.roles.items()}
        super().__init__(path, variables, labels, sides)

    def _packing(self, name: str) -> Packing:
        return _packing(repr(name), self._held[name], self._options)

    def _values(self, name: str) -> CellValues:
        return self._packing(name).unpack(self._held[name])

    def has_extra(self, name: str, extra: str) -> bool:
        return f"{name}_{extra}" in self._held

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        yield Held({}, self._held if path == self.path else _load(path))

    def patched(self, patches: Mapping[str, Patches]) -> dict[str, Patched]:
        return {
            name: Patched(patch.estimates, self._packing(name)) for name, patch in patches.items()
        }

    def added(self, patches: Mapping[str, Patches]) -> dict[str, CellValues]:
        return {
            source.free_name(name, extra, self._held): values
            for name, patch in patches.items()
            for extra, values in patch.extras.items()
        }

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        members: dict[str, Any] = self._held | self.added(patches)
        for name, patch in patches.items():
            members[name] = members[name].copy("K")
            put_estimates(members[name], self._packing(name), patch.estimates)
        with zipfile.ZipFile(self.path) as original:
            compression = original.infolist()[0].compress_type
        save_archive(path, members, compression)


def save_archive(
    path: Path, members: dict[str, Any], compression: int = zipfile.ZIP_STORED
) -> None:
    """Write an .npz file. Unlike np.savez, this takes a member that is called "file"."""
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, values in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def read_numpy(path: Path, options: ReadOptions) -> Source:
    held = _load(path)
    if isinstance(held, dict):
        return _Archive(path, held, options)
    return _OneArray(path, held, options)
