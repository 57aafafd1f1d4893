"""Zarr stores, which are always read by chunk."""

from __future__ import annotations

import json
import posixpath
import shutil
import warnings
from pathlib import Path
from typing import Any

from glampen._base import CellValues, Dataset, optional
from glampen._containers.labels import Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.datasets import AS_STORED, DatasetSource, Groups
from glampen._files.arrays.numpy_files import default_names
from glampen._files.options import ReadOptions
from glampen._files.source import Filled, Source
from glampen._files.targets import mark_as_own


def _zarr() -> Any:
    return optional("zarr", "dask")


def _copy_store(original: Path, path: Path) -> None:
    """The copy is ours to write to, whatever the permissions of the original."""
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


class _Store(DatasetSource):
    def write_copy(self, path: Path, filled: Filled) -> None:
        filled, group = self.as_stored(filled), posixpath.dirname(self.name)
        _copy_store(self.path, path)
        stored = _zarr().open_array(str(path / self.name), mode="r+")
        source.put_estimates(stored, self.packing(self.name), filled.estimates)
        new = optional("xarray", "xarray").Dataset(attrs=self.groups.groups[group].attrs)
        for extra, values in filled.extras.items():
            name, attrs = self.describe_extra(extra)
            new[name] = (self.dims, values, attrs)
        if filled.extras:
            write_dataset(new, path, mode="a", group=group or None)
        if _is_consolidated(self.path):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that Zarr's specification lacks it
                _zarr().consolidate_metadata(str(path))
        mark_as_own(path, path / self.name)


class _BareArray(Source):
    has_names = False
    series_axis = 0

    def __init__(self, path: Path, array: Any, options: ReadOptions) -> None:
        options.refuse_names("a Zarr array")
        source.check_numbers(str(path), array.dtype)
        codes = [array.fill_value] if array.fill_value else []  # zero is only Zarr's default
        found = Packing.from_attributes(array.dtype, dict(array.attrs))
        self._packing = found.with_codes([*codes, *options.numeric_codes()])
        y = self._packing.unpack(optional("dask.array", "dask").from_zarr(array))
        labels = Labels(source.axis_names(options.axes, default_names(y.ndim)), [None] * y.ndim)
        super().__init__(path, {"value": y}, labels)

    def write_copy(self, path: Path, filled: Filled) -> None:
        _copy_store(self.path, path)
        source.put_estimates(
            _zarr().open_array(str(path), mode="r+"), self._packing, filled.estimates
        )
        mark_as_own(path, path)

    def write_like(self, path: Path, values: CellValues) -> None:
        optional("dask.array", "dask").asarray(values).to_zarr(str(path))
        mark_as_own(path, path)


def read_store(path: Path, options: ReadOptions) -> Source:
    optional("dask.array", "dask")
    try:
        if hasattr(store := _zarr().open(str(path), mode="r"), "shape"):
            return _BareArray(path, store, options)
    except (KeyError, FileNotFoundError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is no Zarr store, or is damaged ({error})") from None
    xarray = optional("xarray", "xarray")
    groups = xarray.open_groups(path, engine="zarr", consolidated=False, chunks={}, **AS_STORED)
    return _Store(path, Groups(path, groups), options, is_netcdf=False)
