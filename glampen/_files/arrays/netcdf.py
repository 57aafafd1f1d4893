"""NetCDF files. A filled one is a copy of the bytes, in which netCDF4 then writes the holes."""

from __future__ import annotations

import importlib.util
import posixpath
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import Dataset, optional, warn
from glampen._containers import packing
from glampen._files import source
from glampen._files.arrays.classic import check_length
from glampen._files.arrays.datasets import AS_STORED, DatasetSource, Groups, referenced
from glampen._files.chunked import deferred_interrupts
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, Filled, Source

_PACKING = (*packing.CODE_ATTRIBUTES, *packing.SCALE_ATTRIBUTES)


def _open(path: Path, by_chunk: bool = False) -> dict[str, Dataset]:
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


class _NetCDF(DatasetSource):
    def write_copy(self, path: Path, filled: Filled) -> None:
        filled = self.as_stored(filled)
        shutil.copyfile(self.path, path)
        with optional("netCDF4", "xarray").Dataset(path, "r+") as file:
            variable = file[self.name]
            variable.set_auto_maskandscale(False)
            source.put_estimates(variable, self.packing(self.name), filled.estimates)
            for extra, values in filled.extras.items():
                new = self._create_beside(variable, extra)
                for slices in source.blocks(values):
                    new[slices] = np.asarray(values[slices])

    def _create_beside(self, variable: Any, extra: str) -> Any:
        name, attrs = self.describe_extra(extra)
        dtype = "i1" if extra == FLAG else "f8" if variable.dtype.itemsize > 4 else "f4"
        options: dict[str, Any] = {} if extra == FLAG else {"fill_value": np.nan}
        if variable.group().data_model.startswith("NETCDF4"):
            chunks = variable.chunking()
            options |= {"zlib": True, "chunksizes": None if chunks == "contiguous" else chunks}
        new = variable.group().createVariable(name, dtype, variable.dimensions, **options)
        new.setncatts(attrs)
        return new

    @deferred_interrupts()
    def join(self, parts: Sequence[Path], axis: str, path: Path) -> None:
        with optional("netCDF4", "xarray").Dataset(parts[0]) as first:
            model = first.data_model.replace("_OFFSET", "")
        files = [_open(own, self.groups.variables[self.name].chunks is not None) for own in parts]
        try:
            if any(own.keys() != files[0].keys() for own in files):
                raise ValueError("the files differ in their groups; give --out a folder")
            for k, group in enumerate(files[0]):
                joined = self._joined([own[group] for own in files], group.strip("/"), axis)
                place = {"group": group} if group != "/" else {}
                joined.to_netcdf(path, "a" if k else "w", model, engine="netcdf4", **place)
        finally:
            for group in (group for own in files for group in own.values()):
                group.close()

    def _joined(self, parts: list[Dataset], group: str, axis: str) -> Dataset:
        first = parts[0]
        if any(own.variables.keys() != first.variables.keys() for own in parts):
            raise ValueError("the files differ in their variables; give --out a folder")
        if axis in self.dims:
            varying = [name for name, own in first.variables.items() if axis in own.dims]
        else:  # each file is one step
            is_own = group == posixpath.dirname(self.name)
            steps = {axis, *referenced(getattr(first.variables.get(axis), "attrs", {}), "bounds")}
            varying = [
                name
                for name, own in first.variables.items()
                if name in steps
                or not all(own.equals(other.variables[name]) for other in parts)
                or (is_own and str(name).startswith(posixpath.basename(self.name)))
            ]
        xarray = optional("xarray", "xarray")
        variables = {name: own.copy(deep=False) for name, own in first.variables.items()}
        for name in varying:
            pieces = _alike(str(name), parts)
            variables[name] = xarray.Variable.concat(pieces, axis)
            kept = ("zlib", "complevel", "shuffle")
            variables[name].encoding = {k: v for k, v in pieces[0].encoding.items() if k in kept}
        for variable in variables.values():
            if "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None
        joined = xarray.Dataset(variables, attrs=first.attrs)
        joined.encoding["unlimited_dims"] = first.encoding.get("unlimited_dims", ())
        return joined


def _differ(variables: Sequence[Any], names: Sequence[str]) -> bool:
    return len({(own.dtype, *(str(own.attrs.get(k)) for k in names)) for own in variables}) > 1


def _time_attributes(name: str, part: Dataset) -> dict[str, Any]:
    """The bounds of times are in the units of the times."""
    variables = part.variables
    bounded = (own for own in variables.values() if own.attrs.get("bounds") == name)
    attrs = next(bounded, variables[name]).attrs
    return {k: attrs[k] for k in ("units", "calendar") if k in attrs}


def _alike(name: str, parts: list[Dataset]) -> list[Any]:
    """The variable in each file, with one meaning for the numbers of all."""
    pieces = [part.variables[name].to_base_variable() for part in parts]
    units = [_time_attributes(name, part) for part in parts]
    if any(own != units[0] for own in units):
        return [_in_units(name, own, theirs, units[0]) for own, theirs in zip(pieces, units)]
    if not _differ(pieces, _PACKING):
        return pieces
    warn(f"the files pack {name} in different ways, so the joined file holds it unpacked")
    unpacked = []
    for own in pieces:
        values = packing.Packing.from_attributes(own.dtype, own.attrs, True).unpack(own.data)
        dropped = (*_PACKING, *packing.RANGE_ATTRIBUTES)
        attrs = {k: v for k, v in own.attrs.items() if k not in dropped} | {"_FillValue": np.nan}
        unpacked.append(type(own)(own.dims, values, attrs, own.encoding))
    return unpacked


def _in_units(name: str, variable: Any, given: dict[str, Any], wanted: dict[str, Any]) -> Any:
    if " since " not in str(wanted.get("units")):
        raise ValueError(f"the files have {name} in different units; give --out a folder")
    cftime = optional("cftime", "xarray")
    dates = cftime.num2date(variable.values, **given)
    numbers = np.asarray(cftime.date2num(dates, **wanted), float)
    attrs = {k: wanted.get(k, own) for k, own in variable.attrs.items() if k != "_FillValue"}
    return type(variable)(variable.dims, numbers, attrs)


@deferred_interrupts()
def read_netcdf(path: Path, options: ReadOptions) -> Source:
    groups = _open(path, options.by_chunk)
    try:
        return _NetCDF(path, Groups(path, groups), options, is_netcdf=True)
    finally:
        for group in groups.values():  # one that is read by chunk opens again by itself
            group.close()
