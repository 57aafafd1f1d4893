"""Variables by the CF conventions, in the groups of a NetCDF file or a Zarr store.

xarray reads them as they are stored. It does not apply valid ranges or default fill values, so
`Packing` decodes the values, and xarray only the coordinates.
"""

from __future__ import annotations

import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import CellValues, DataArray, Dataset, optional
from glampen._containers import packing
from glampen._containers.labels import Labelled, Labels
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.numpy_files import CHUNK_BYTES
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, Filled, Source

AS_STORED = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
}
# Attributes that name other variables.
REFERENCES = (
    "coordinates",
    "grid_mapping",
    "bounds",
    "climatology",
    "cell_measures",
    "formula_terms",
)
_OF_STORAGE = (*packing.CODE_ATTRIBUTES, *packing.SCALE_ATTRIBUTES, *packing.RANGE_ATTRIBUTES)


def referenced(attrs: Mapping[str, Any], name: str) -> list[str]:
    """In "area: cell_area" the first word is a role, but in "crs: x y" a variable."""
    words = str(attrs.get(name, "")).split()
    return [own.rstrip(":") for own in words if name == "grid_mapping" or not own.endswith(":")]


def decoded(name: str, variable: Any) -> Any:
    """A coordinate. Times that are no dates, such as "months since", stay numbers."""
    xarray = optional("xarray", "xarray")
    alone = xarray.Dataset({name: variable})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of dates beyond NumPy's, which become cftime's
        try:
            result = xarray.decode_cf(alone, decode_coords=False)[name].variable.load()
        except (ValueError, OverflowError):
            result = xarray.decode_cf(alone, decode_times=False)[name].variable.load()
    if result.dtype.kind == "S":
        return xarray.Variable(result.dims, np.char.decode(result.values, "utf-8"), result.attrs)
    return result


class Groups:
    """Variables go by their paths, such as Grid/precipitation."""

    def __init__(self, path: Path, groups: Mapping[str, Dataset]) -> None:
        self._path = path
        self.groups = {name.strip("/."): group for name, group in groups.items()}
        self.variables = {
            posixpath.join(name, str(own)): variable
            for name, group in self.groups.items()
            for own, variable in group.variables.items()
        }

    def near(self, name: str, other: str) -> str | None:
        """In the group of the other variable, or else in the nearest that holds it."""
        group = posixpath.dirname(other)
        while True:
            path = posixpath.normpath(posixpath.join(group, name)).lstrip("/")
            if path in self.variables or not group:
                return path if path in self.variables else None
            group = posixpath.dirname(group)

    def find(self, name: str, other: str = "") -> str | None:
        alike = [own for own in self.variables if posixpath.basename(own) == name]
        return self.near(name, other) or (alike[0] if len(alike) == 1 else None)

    def require(self, name: str, other: str = "") -> str:
        if (path := self.find(name, other)) is None:
            raise ValueError(
                f"{self._path} holds no array {name!r}; it holds {list(self.variables)}"
            )
        return path

    def companions(self, path: str, kinds: tuple[str, ...] = REFERENCES) -> Iterator[str]:
        """Its coordinates, and the variables that its attributes name."""
        variable = self.variables[path]
        names = [*variable.dims, *(own for k in kinds for own in referenced(variable.attrs, k))]
        found = (self.near(name, path) for name in dict.fromkeys(names))
        return (own for own in found if own is not None and own != path)

    def only_grid(self, taken: list[str]) -> str:
        kinds = (*REFERENCES, "ancillary_variables")
        serving = {own for path in self.variables for own in self.companions(path, kinds)}
        plain = {
            path: variable.ndim
            for path, variable in self.variables.items()
            if variable.dtype.kind in "biuf"
            and path not in (*serving, *taken)
            and "flag_meanings" not in variable.attrs
        }
        grids = [path for path, ndim in plain.items() if ndim == max(plain.values())]
        return source.pick_value(self._path, grids, self.variables)

    def context(self, path: str) -> Dataset:
        """All that describes the variable, as it is stored."""
        first = list(self.companions(path))
        paths = [*first, *(own for other in first for own in self.companions(other))]
        attrs = self.groups.get("", self.groups[posixpath.dirname(path)]).attrs
        variables = {posixpath.basename(own): self.variables[own].compute() for own in paths}
        return optional("xarray", "xarray").Dataset(variables, attrs=attrs)

    def labelled(self, path: str, values: CellValues) -> DataArray:
        variable = self.variables[path]
        coords = {}
        for own in self.companions(path, ("coordinates", "grid_mapping")):
            coordinate = decoded(posixpath.basename(own), self.variables[own])
            if set(coordinate.dims) <= set(variable.dims):
                coords[posixpath.basename(own)] = coordinate
        attrs = {
            k: own for k, own in variable.attrs.items() if k not in (*_OF_STORAGE, "coordinates")
        }
        name = posixpath.basename(path)
        return optional("xarray", "xarray").DataArray(values, coords, variable.dims, name, attrs)


class DatasetSource(Source):
    has_room = True

    def __init__(self, path: Path, groups: Groups, options: ReadOptions, is_netcdf: bool) -> None:
        self.groups, self._options, self._is_netcdf = groups, options, is_netcdf
        self.path, names = path, options.roles
        value = names.pop("value", None)
        if value is None or (options.may_lack_value and groups.find(value) is None):
            self.name = groups.only_grid([groups.require(own) for own in names.values()])
        else:
            self.name = groups.require(value)
        self.dims = groups.variables[self.name].dims
        if options.axes and sorted(options.axes) != sorted(self.dims):
            raise ValueError(f"--axes must list the dimensions {list(self.dims)}, in any order")
        y = self._read(self.name).transpose(*(options.axes or self.dims))
        labels, arrays = Labels.of(y), {"value": y.data}
        for role, name in names.items():
            other = self._read(groups.require(name, self.name))
            arrays[role] = labels.align(role, Labelled(other.data, Labels.of(other)))
        self.context = groups.context(self.name)
        dates = [own.values for own in y.coords.values() if own.ndim == 0 and _is_time(own)]
        self.date = dates[0].reshape(1) if dates else None
        super().__init__(path, arrays, labels)

    def packing(self, path: str) -> Packing:
        variable = self.groups.variables[path]
        source.check_numbers(repr(path), variable.dtype)
        found = Packing.from_attributes(variable.dtype, variable.attrs, self._is_netcdf)
        return found.with_codes(self._options.numeric_codes())

    def _read(self, path: str) -> DataArray:
        variable = self.groups.variables[path]
        if variable.chunks is None:
            source.require_room(self.path, variable.shape, source.BY_CHUNK)
        try:
            stored = variable.data
        except (RuntimeError, OSError) as error:
            raise source.cut_short(self.path, error) from None
        if variable.chunks is not None and self._is_netcdf:
            stored = stored.rechunk("auto", block_size_limit=CHUNK_BYTES * stored.itemsize / 8)
        return self.groups.labelled(path, self.packing(path).unpack(stored))

    def as_stored(self, filled: Filled) -> Filled:
        order = [self.labels.names.index(dim) for dim in self.dims]
        return filled.map(lambda own: own.transpose(order))

    def describe_extra(self, extra: str) -> tuple[str, dict[str, Any]]:
        """The name and the attributes of a new variable beside the filled one."""
        group, name = posixpath.split(self.name)
        own = self.groups.variables[self.name].attrs
        shared = ("coordinates", "grid_mapping", *(() if extra == FLAG else ("units",)))
        attrs = {k: own[k] for k in shared if k in own}
        if extra == FLAG:
            attrs["long_name"] = f"whether {name} was filled by glampen"
            attrs |= {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "unchanged filled"}
        else:
            attrs["long_name"] = f"{extra} limit of the prediction interval of a filled {name}"
        return source.free_name(name, extra, self.groups.groups[group].variables), attrs


def _is_time(coordinate: DataArray) -> bool:
    is_date = coordinate.dtype.kind == "M" or hasattr(coordinate.values.item(), "calendar")
    return is_date and not re.search("ref|init", str(coordinate.name))  # of a forecast's start
