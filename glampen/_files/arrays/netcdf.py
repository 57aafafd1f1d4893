"""NetCDF files. A filled one is a copy of the bytes, in which netCDF4 then writes the holes."""

from __future__ import annotations

import contextlib
import importlib.util
import itertools
import posixpath
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import CellValues, Dataset, optional
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.classic import check_length
from glampen._files.arrays.datasets import AS_STORED, DatasetSource, FileGroups
from glampen._files.arrays.netcdf_joins import all_groups, join_files, storage
from glampen._files.arrays.numpy_files import CHUNK_BYTES
from glampen._files.arrays.stored import put_estimates
from glampen._files.chunked import deferred_interrupts
from glampen._files.comparing import Held, Patched
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, Patches, Source
from glampen._results.replacing import require_disk

_DIGITS = "least_significant_digit"
_ROOM_FOR_HEADER = 65_536  # bytes


def _open(path: Path, by_chunk: bool = False) -> dict[str, Dataset]:
    """The groups of the file by their paths, with the numbers as they are stored."""
    check_length(path)
    xarray = optional("xarray", "xarray")
    options: dict[str, Any] = dict(AS_STORED)
    if by_chunk:
        optional("dask.array", "dask")
        options["chunks"] = {}
    try:
        if importlib.util.find_spec("netCDF4") is None:  # as in the first release's extra
            return {"": xarray.open_dataset(path, **options)}
        return xarray.open_groups(path, engine="netcdf4", **options)
    except PermissionError:
        raise
    except (OSError, ValueError) as error:
        raise source.cut_short(path, getattr(error, "strerror", None) or error) from None


def _library() -> Any:
    return optional("netCDF4", "xarray")


def _is_quantized(variable: Any) -> bool:
    """Whether the C library drops digits of all that is written, and again each time."""
    return any(name.startswith("_Quantize") for name in variable.ncattrs())


def _put_runs(variable: Any, packing: Packing, estimates: CellValues) -> None:
    """Write each run of holes along the last axis by itself, so that no other cell is written."""
    for block in source.blocks(estimates):
        values = np.asarray(estimates[block])
        edges = np.argwhere(np.diff(~np.isnan(values), axis=-1, prepend=False, append=False))
        for (*fibre, start), stop in zip(edges[::2].tolist(), edges[1::2, -1].tolist()):
            index = [k + part.start for k, part in zip(fibre, block)]
            run = slice(block[-1].start + start, block[-1].start + stop)
            stored = packing.pack(values[(*fibre, slice(start, stop))], variable.dtype)
            variable[(*index, run)] = stored


@contextlib.contextmanager
def _without_rounding(path: Path, names: Collection[str]) -> Iterator[None]:
    """Hide the attribute `least_significant_digit` of these variables for a while.

    netCDF4 rounds all that it writes to a variable that was opened with that attribute.
    """

    def rename(old: str, new: str) -> None:
        with _library().Dataset(path, "r+") as file:
            for name in names:
                file[name].renameAttribute(old, new)

    if names:
        rename(_DIGITS, _DIGITS.upper())
    yield
    if names:
        rename(_DIGITS.upper(), _DIGITS)


def _extra_dtype(variable: Any, extra: str) -> str:
    return "i1" if extra == FLAG else "f8" if variable.dtype.itemsize > 4 else "f4"


class _NetCDF(DatasetSource):
    """The variables of a NetCDF file."""

    def stored(self, path: str) -> CellValues:
        variable = self.groups.variables[path]
        if variable.chunks is not None:
            source.require_time(self.path, variable.shape, list(map(max, variable.chunks)))
            limit = CHUNK_BYTES * variable.dtype.itemsize / 8
            return variable.data.rechunk("auto", block_size_limit=limit)
        source.require_room(self.path, variable.shape, source.BY_CHUNK, len(self.packings))
        try:
            return variable.data
        except (RuntimeError, OSError) as error:
            raise source.cut_short(self.path, error) from None

    @contextlib.contextmanager
    def held(self, path: Path) -> Iterator[Held]:
        with _library().Dataset(path) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            facts: dict[tuple[str, str], object] = {("", "the format"): file.data_model}
            arrays: dict[str, Any] = {}
            for group in all_groups(file):
                home = group.path.strip("/")
                variables = {
                    posixpath.join(home, name): each for name, each in group.variables.items()
                }
                for name, dim in group.dimensions.items():
                    facts[home, f"the dimension {name}"] = len(dim), dim.isunlimited()
                for name, owner in {home: group, **variables}.items():
                    facts |= {(name, f"the attribute {k}"): v for k, v in vars(owner).items()}
                for name, variable in variables.items():
                    facts[name, "the dimensions"] = variable.dimensions
                    facts[name, "the storage"] = storage(variable)
                arrays |= variables
            yield Held(facts, arrays)

    def patched(self, patches: Mapping[str, Patches]) -> dict[str, Patched]:
        with _library().Dataset(self.path) as file:
            pairs = super().patched(patches).items()
            return {
                name: patch._replace(is_rounded=_is_quantized(file[name])) for name, patch in pairs
            }

    def write_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        patches = self.as_stored(patches)
        shutil.copyfile(self.path, path)
        with _library().Dataset(self.path) as file:
            rounded = [name for name in patches if _DIGITS in file[name].ncattrs()]
            if file.data_model.startswith("NETCDF3"):  # a failure to grow would crash the library
                sizes = (
                    file[name].size * np.dtype(_extra_dtype(file[name], extra)).itemsize
                    for name, patch in patches.items()
                    for extra in patch.extras
                )
                require_disk(path, sum(sizes) + _ROOM_FOR_HEADER)
        with _without_rounding(path, rounded), _library().Dataset(path, "r+") as file:
            extras = [
                (self._create_beside(file, name, extra), values)
                for name, patch in patches.items()
                for extra, values in patch.extras.items()
            ]
            for name, patch in patches.items():
                file[name].set_auto_maskandscale(False)
                put = _put_runs if _is_quantized(file[name]) else put_estimates
                put(file[name], self.packing(name), patch.estimates)
            for new, values in extras:
                for slices in source.blocks(values):
                    new[slices] = np.asarray(values[slices])

    def _create_beside(self, file: Any, path: str, extra: str) -> Any:
        """A new variable for an extra result, stored like the filled one."""
        variable, name = file[path], posixpath.basename(self.extra_path(path, extra))
        options: dict[str, Any] = {} if extra == FLAG else {"fill_value": np.nan}
        if file.data_model.startswith("NETCDF4"):
            options |= {"zlib": True, "complevel": 1, "chunksizes": storage(variable)["chunksizes"]}
        dtype = _extra_dtype(variable, extra)
        new = variable.group().createVariable(name, dtype, variable.dimensions, **options)
        new.setncatts(self.extra_attributes(path, extra))
        return new

    def join(self, parts: Sequence[Path], axis: str, path: Path) -> None:
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(_library().Dataset(part)) for part in parts]
            filled = [*self.variables, *itertools.chain(*self.other_grids)]
            join_files(files, path, axis, stepwise=() if axis in self.dims else filled)


@deferred_interrupts()
def read_netcdf(path: Path, options: ReadOptions) -> Source:
    groups = _open(path, options.by_chunk)
    try:
        return _NetCDF(path, FileGroups(path, groups), options, is_netcdf=True)
    finally:
        for group in groups.values():  # one that is read by chunk opens again by itself
            group.close()
