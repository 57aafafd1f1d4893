"""Zarr stores, which are always read by chunk."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import posixpath
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from glampen._base import CellValues, Dataset, optional, warn
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.datasets import AS_STORED, DatasetSource, FileGroups
from glampen._files.arrays.numpy_files import default_names
from glampen._files.arrays.stored import ArraySource, put_estimates
from glampen._files.comparing import Held
from glampen._files.options import ReadOptions
from glampen._files.source import ONLY, FileVariable, Patches, Source
from glampen._files.targets import mark_as_own
from glampen._results.replacing import hidden_beside, remove


def _zarr() -> Any:
    return optional("zarr", "dask")


def _copy_store(original: Path, path: Path) -> None:
    """Copy the files without their permissions, so that the copy can be written to."""
    for folder in [original, *filter(Path.is_dir, original.rglob("*"))]:
        (copy := path / folder.relative_to(original)).mkdir()
        for file in filter(Path.is_file, folder.iterdir()):
            shutil.copyfile(file, copy / file.name)


def _is_consolidated(store: Path) -> bool:
    metadata = store / "zarr.json"
    listed = metadata.exists() and json.loads(metadata.read_bytes()).get("consolidated_metadata")
    return bool(listed) or (store / ".zmetadata").exists()


def write_dataset(dataset: Dataset, path: Path, **options: Any) -> None:
    even = {dim: max(sizes) for dim, sizes in dataset.chunksizes.items()}  # as Zarr needs them
    (dataset.chunk(even) if even else dataset).to_zarr(path, consolidated=False, **options)


def _arrays(store: Path) -> dict[str, Any]:
    """All the arrays of a store, by their paths."""
    if _is_array(store):
        return {ONLY: _zarr().open_array(str(store), mode="r")}
    folders = [store]
    arrays = {}
    for folder in folders:  # it grows; the chunks of an array are never listed
        for child in sorted(filter(Path.is_dir, folder.iterdir())):
            if _is_array(child):
                name = child.relative_to(store).as_posix()
                arrays[name] = _zarr().open_array(str(child), mode="r")
            else:
                folders.append(child)
    return arrays


def _metadata(folder: Path) -> dict[str, Any]:
    """The metadata of a group or an array, in either version of the format."""
    found: dict[str, Any] = {}
    for name in (".zgroup", ".zarray", "zarr.json"):
        if (folder / name).exists():
            found |= json.loads((folder / name).read_bytes())
    if (folder / ".zattrs").exists():
        found["attributes"] = json.loads((folder / ".zattrs").read_bytes())
    return found


def _is_array(folder: Path) -> bool:
    return "shape" in _metadata(folder)


def _held(store: Path) -> Held:
    arrays = _arrays(store)
    facts: dict[tuple[str, str], object] = {}
    homes = [] if ONLY in arrays else [*arrays, *map(posixpath.dirname, arrays)]
    for home in dict.fromkeys(["", *homes]):
        metadata = _metadata(store / home)
        metadata.pop("consolidated_metadata", None)  # it repeats the rest
        attributes = metadata.pop("attributes", {})
        facts |= {(home, name): value for name, value in metadata.items()}
        facts |= {(home, f"the attribute {name}"): value for name, value in attributes.items()}
    return Held(facts, arrays)


def _fill_codes(array: Any) -> list[float]:
    """The array's fill value, if that marks holes. Zero is only Zarr's default, and marks none."""
    return [array.fill_value] if array.dtype.kind in "iuf" and array.fill_value else []


class _Store(DatasetSource):
    """The variables of a Zarr store that xarray can open."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._arrays = _arrays(path)
        xarray = optional("xarray", "xarray")
        opened = xarray.open_groups(
            path, engine="zarr", consolidated=False, chunks=None, **AS_STORED
        )
        groups = FileGroups(path, opened)
        for name, variable in groups.variables.items():
            stated = _metadata(path / name).get("attributes", {})
            if "_FillValue" not in stated and not _fill_codes(self._arrays[name]):
                variable.attrs.pop("_FillValue", None)  # xarray has made it of the fill value
        super().__init__(path, groups, options, is_netcdf=False)
        for name, packing in self.packings.items() if options.is_filling else ():
            is_packed = packing.scale != 1 and packing.dtype.kind != "f"
            if is_packed and not packing.codes:
                warn(f"{name} has the default fill value, 0; if that marks holes, pass --na 0")

    def stored(self, path: str) -> CellValues:
        array = self._arrays[path]
        source.require_time(self.path, array.shape, array.chunks)
        return optional("dask.array", "dask").from_zarr(array)

    def packing(self, path: str) -> Packing:
        packing = super().packing(path)
        codes = (*packing.codes, *_fill_codes(self._arrays[path]))
        return dataclasses.replace(packing, codes=codes)

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        yield _held(path)

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        _copy_store(self.path, path)
        for name, patch in self.as_stored(patches).items():
            stored = _zarr().open_array(str(path / name), mode="r+")
            put_estimates(stored, self.packing(name), patch.estimates)
            for extra, values in patch.extras.items():
                self._write_beside(path, name, extra, values)
        if _is_consolidated(self.path):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that Zarr's specification lacks it
                _zarr().consolidate_metadata(str(path))
        mark_as_own(path, path / self.name)

    def _write_beside(self, store: Path, path: str, extra: str, values: CellValues) -> None:
        """Add an extra result to the store.

        xarray writes it to a scratch store first, since it would rewrite the group's attributes.
        """
        target, dims = store / self.extra_path(path, extra), self.groups.variables[path].dims
        variable = (dims, values, self.extra_attributes(path, extra))
        version = 3 if (store / "zarr.json").exists() else 2
        scratch = hidden_beside(target)
        dataset = optional("xarray", "xarray").Dataset({"new": variable})
        write_dataset(dataset, scratch, zarr_format=version)
        (scratch / "new").rename(target)
        remove(scratch)


class _BareArray(ArraySource):
    """A store that is one array, without names or coordinates."""

    has_names = False
    series_axis = 0

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_names("a Zarr array")
        array = _arrays(path)[ONLY]
        source.check_numbers(str(path), array.dtype)
        source.require_time(path, array.shape, array.chunks)
        found = Packing.from_attributes(array.dtype, dict(array.attrs))
        self.packings = {ONLY: found.with_codes([*_fill_codes(array), *options.numeric_codes()])}
        y = self.packings[ONLY].unpack(optional("dask.array", "dask").from_zarr(array))
        labels = Labels(source.axis_names(options.axes, default_names(y.ndim)), [None] * y.ndim)
        super().__init__(path, {ONLY: FileVariable(y)}, labels)

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        yield _held(path)

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        _copy_store(self.path, path)
        stored = _zarr().open_array(str(path), mode="r+")
        put_estimates(stored, self.packings[ONLY], patches[ONLY].estimates)
        mark_as_own(path, path)

    def write_like(self, path: Path, values: CellValues) -> None:
        optional("dask.array", "dask").asarray(values).to_zarr(str(path))
        mark_as_own(path, path)


def read_store(path: Path, options: ReadOptions) -> Source:
    optional("dask.array", "dask")
    try:
        _zarr().open(str(path), mode="r")
        is_bare = ONLY in _arrays(path)
    except (KeyError, FileNotFoundError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is no Zarr store, or is damaged ({error})") from None
    return _BareArray(path, options) if is_bare else _Store(path, options)
