"""NumPy's .npy, with one array, and .npz, with several."""

from __future__ import annotations

import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_positions
from glampen._base import Array, CellValues, is_lazy, optional
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.options import ReadOptions
from glampen._files.source import Filled, Source

CHUNK_BYTES = 32e6


def _load(path: Path) -> Any:
    """An .npy file is mapped, and not yet read."""
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path} is cut short, or does not hold plain NumPy arrays") from None


def _packing(what: str, array: Array, options: ReadOptions) -> Packing:
    source.check_numbers(what, array.dtype)
    return Packing.from_attributes(array.dtype, {}).with_codes(options.numeric_codes())


def default_names(ndim: int) -> list[str]:
    return [f"axis{j}" for j in range(ndim)]


def save_array(path: Path, values: CellValues) -> None:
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


class _OneArray(Source):
    has_names = False

    def __init__(self, path: Path, stored: Array, options: ReadOptions) -> None:
        options.refuse_names("an .npy file")
        self._packing = _packing(str(path), stored, options)
        self.series_axis = None if stored.ndim == 2 else 0
        if options.by_chunk:
            da = optional("dask.array", "dask")
            chunks = da.core.normalize_chunks("auto", stored.shape, CHUNK_BYTES, stored.dtype)
            stored = da.from_array(stored, chunks, name=False)
        else:
            source.require_room(path, stored.shape, source.BY_CHUNK)
            stored = np.asarray(stored)
        names = source.axis_names(options.axes, default_names(stored.ndim))
        labels = Labels(names, [None] * stored.ndim)
        super().__init__(path, {"value": self._packing.unpack(stored)}, labels)

    def write_copy(self, path: Path, filled: Filled) -> None:
        shutil.copyfile(self.path, path)
        stored = np.load(path, mmap_mode="r+")
        source.put_estimates(stored, self._packing, filled.estimates)
        stored.flush()

    def write_like(self, path: Path, values: CellValues) -> None:
        save_array(path, values)


class _Archive(Source):
    has_room = True
    has_names = False

    def __init__(self, path: Path, held: dict[str, Array], options: ReadOptions) -> None:
        options.refuse_all_but((), "an .npz file")
        names = options.roles
        if options.may_lack_value and options.value not in held:
            names.pop("value", None)
        for name in names.values():
            if name not in held:
                raise ValueError(f"{path} holds no array {name!r}; it holds {list(held)}")
        most = max((array.ndim for array in held.values()), default=0)
        taken = [*names.values(), *(options.axes or ())]
        grids = [k for k, own in held.items() if own.ndim == most and k not in taken]
        self._name = names["value"] = names.get("value") or source.pick_value(path, grids, held)
        packings = {role: _packing(repr(k), held[k], options) for role, k in names.items()}
        self._held, self._packing = held, packings["value"]
        y = held[self._name]
        self.series_axis = None if y.ndim == 2 else 0
        axes = source.axis_names(options.axes, default_names(y.ndim))
        labels = Labels(axes, [as_positions(held[k]) if k in held else None for k in axes])
        labels.originals = {j: held[k] for j, k in enumerate(axes) if k in held}
        arrays = {role: packings[role].unpack(held[name]) for role, name in names.items()}
        super().__init__(path, arrays, labels)

    def write_copy(self, path: Path, filled: Filled) -> None:
        members: dict[str, Any] = self._held | {self._name: self._held[self._name].copy("K")}
        source.put_estimates(members[self._name], self._packing, filled.estimates)
        for extra, values in filled.extras.items():
            members[source.free_name(self._name, extra, members)] = values
        with zipfile.ZipFile(self.path) as original:
            compression = original.infolist()[0].compress_type
        save_archive(path, members, compression)


def save_archive(
    path: Path, members: dict[str, Any], compression: int = zipfile.ZIP_STORED
) -> None:
    """Unlike np.savez, it takes a member that is called "file"."""
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, values in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def read_numpy(path: Path, options: ReadOptions) -> Source:
    held = _load(path)
    return (
        _Archive(path, held, options) if isinstance(held, dict) else _OneArray(path, held, options)
    )
