"""Variables by the CF conventions, in the groups of a NetCDF file or a Zarr store.

xarray reads them as they are stored. It does not apply valid ranges or default fill values, so
`Packing` decodes the values, and xarray only the coordinates.
"""

from __future__ import annotations

import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import CellValues, DataArray, Dataset, optional
from glampen._containers import packing
from glampen._containers.containers import Description
from glampen._containers.labels import Labelled, Labels
from glampen._containers.names import is_measured
from glampen._containers.packing import Packing
from glampen._files import source
from glampen._files.arrays.stored import ArraySource
from glampen._files.comparing import Patched
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, FileVariable, Patches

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
_PLACE_OR_TIME = re.compile(r" since |^degrees?_?([NE]|north|east)$")  # by its units
_MASK = re.compile(r"(?i)mask|^(lsm|lat(itude)?|lon(gitude)?)$")
_OF_STORAGE = (*packing.CODE_ATTRIBUTES, *packing.SCALE_ATTRIBUTES, *packing.RANGE_ATTRIBUTES)


def referenced(attrs: Mapping[str, Any], name: str) -> list[str]:
    """The variables that an attribute names.

    In "area: cell_area" the first word is a role, but in "crs: x y" it is a variable.
    """
    words = str(attrs.get(name, "")).split()
    return [word.rstrip(":") for word in words if name == "grid_mapping" or not word.endswith(":")]


def decoded(name: str, variable: Any) -> Any:
    """A coordinate with its dates and text decoded.

    Times that are no dates, such as "months since", stay numbers.
    """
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


class FileGroups:
    """The variables of all the groups of a file, by their paths, such as Grid/precipitation."""

    def __init__(self, path: Path, groups: Mapping[str, Dataset]) -> None:
        self._path = path
        self.groups = {name.strip("/."): group for name, group in groups.items()}
        self.variables = {
            posixpath.join(name, str(key)): variable
            for name, group in self.groups.items()
            for key, variable in group.variables.items()
        }

    def near(self, name: str, other: str) -> str | None:
        """The path of the variable `name`, as seen from the variable `other`.

        CF searches in the group of the `other` first, and then in the groups above it.
        """
        group = posixpath.dirname(other)
        while True:
            path = posixpath.normpath(posixpath.join(group, name)).lstrip("/")
            if path in self.variables or not group:
                return path if path in self.variables else None
            group = posixpath.dirname(group)

    def find(self, name: str, other: str = "") -> str | None:
        """As `near`, or else the only variable of that name anywhere."""
        alike = [candidate for candidate in self.variables if posixpath.basename(candidate) == name]
        return self.near(name, other) or (alike[0] if len(alike) == 1 else None)

    def require(self, name: str, other: str = "") -> str:
        if (path := self.find(name, other)) is None:
            raise ValueError(
                f"{self._path} holds no array {name!r}; it holds {list(self.variables)}"
            )
        return path

    def companions(self, path: str, kinds: tuple[str, ...] = REFERENCES) -> Iterator[str]:
        """The paths of a variable's coordinates, and of what these `kinds` of attribute name."""
        variable = self.variables[path]
        named = (name for kind in kinds for name in referenced(variable.attrs, kind))
        names = [*variable.dims, *named]
        found = (self.near(name, path) for name in dict.fromkeys(names))
        return (candidate for candidate in found if candidate is not None and candidate != path)

    def measured(self, taken: list[str]) -> tuple[list[str], list[str]]:
        """The arrays of numbers that serve no other: those that are measured, and the rest."""
        kinds = (*REFERENCES, "ancillary_variables")
        serving = {other for path in self.variables for other in self.companions(path, kinds)}
        plain = [
            path
            for path, variable in self.variables.items()
            if variable.dtype.kind in "biuf" and variable.size and variable.ndim
            if path not in (*serving, *taken) and variable.dims != (posixpath.basename(path),)
        ]
        measured = plain if len(plain) == 1 else list(filter(self._is_measured, plain))
        return measured, [path for path in plain if path not in measured]

    def _is_measured(self, path: str) -> bool:
        (group, name), attrs = posixpath.split(path), self.variables[path].attrs
        is_place = _PLACE_OR_TIME.search(str(attrs.get("units", ""))) or _MASK.search(name)
        is_flag = "flag_meanings" in attrs
        return not (is_place or is_flag) and is_measured(name, attrs, self.groups[group].variables)

    def by_grid(self, paths: list[str]) -> list[list[str]]:
        """The variables grouped by their dimensions, those with the most axes first."""
        grids: dict[object, list[str]] = {}
        for path in sorted(dict.fromkeys(paths), key=lambda path: -self.variables[path].ndim):
            variable = self.variables[path]
            grids.setdefault((posixpath.dirname(path), variable.dims), []).append(path)
        return list(grids.values())

    def context(self, path: str) -> Dataset:
        """All that describes the variable, as it is stored."""
        first = list(self.companions(path))
        paths = [*first, *(second for other in first for second in self.companions(other))]
        attrs = self.groups.get("", self.groups[posixpath.dirname(path)]).attrs
        variables = {
            posixpath.basename(companion): self.variables[companion].compute()
            for companion in paths
        }
        return optional("xarray", "xarray").Dataset(variables, attrs=attrs)

    def labelled(self, path: str, values: CellValues) -> DataArray:
        """Values with the variable's name, decoded coordinates and attributes."""
        variable = self.variables[path]
        coords = {}
        for companion in self.companions(path, ("coordinates", "grid_mapping")):
            coordinate = decoded(posixpath.basename(companion), self.variables[companion])
            if set(coordinate.dims) <= set(variable.dims):
                coords[posixpath.basename(companion)] = coordinate
        dropped = (*_OF_STORAGE, "coordinates")
        attrs = {k: value for k, value in variable.attrs.items() if k not in dropped}
        name = posixpath.basename(path)
        return optional("xarray", "xarray").DataArray(values, coords, variable.dims, name, attrs)


class DatasetSource(ArraySource):
    """The variables of a CF file that share the largest grid. `other_grids` lists the rest."""

    has_room = True

    def __init__(
        self, path: Path, groups: FileGroups, options: ReadOptions, is_netcdf: bool
    ) -> None:
        self.groups, self._options, self._is_netcdf, self.path = groups, options, is_netcdf, path
        names, *self.other_grids = self._grids()
        self.name, self.dims = names[0], groups.variables[names[0]].dims
        if options.axes and sorted(options.axes) != sorted(self.dims):
            raise ValueError(f"--axes must list the dimensions {list(self.dims)}, in any order")
        self.packings = {name: self.packing(name) for name in names}
        arrays = [self._read(name).transpose(*(options.axes or self.dims)) for name in names]
        variables = {
            name: FileVariable(array.data, Description(array.name, attrs=array.attrs))
            for name, array in zip(names, arrays)
        }
        labels, sides = Labels.of(arrays[0]), {}
        for role, name in options.roles.items():
            other = self._read(groups.require(name, self.name))
            sides[role] = labels.align(role, Labelled(other.data, Labels.of(other)))
        self.context = groups.context(self.name)
        dates = [x.values for x in arrays[0].coords.values() if x.ndim == 0 and _is_time(x)]
        self.date = dates[0].reshape(1) if dates else None
        super().__init__(path, variables, labels, sides)

    def _grids(self) -> Sequence[Sequence[str]]:
        """The variables to use, by grid: those of --value, or else the measured ones."""
        groups, options = self.groups, self._options
        if options.values and not (options.may_lack_value and not groups.find(options.values[0])):
            return groups.by_grid(list(map(groups.require, options.values)))
        sides = list(map(groups.require, options.roles.values()))
        measured, self.left_alone = groups.measured(sides)
        grids = groups.by_grid(measured)
        if not options.is_filling and grids:  # another of as many axes could be meant as well
            ndim = groups.variables[grids[0][0]].ndim
            grids = [[name for name in measured if groups.variables[name].ndim == ndim]]
        return source.pick_values(self.path, grids, groups.variables, options.is_filling)

    def packing(self, path: str) -> Packing:
        """How a variable's numbers are stored, with the codes of --na added."""
        variable = self.groups.variables[path]
        source.check_numbers(repr(path), variable.dtype)
        found = Packing.from_attributes(variable.dtype, variable.attrs, self._is_netcdf)
        return found.with_codes(self._options.numeric_codes())

    def stored(self, path: str) -> CellValues:
        """The numbers of a variable, in memory or by chunk."""
        raise NotImplementedError

    def _read(self, path: str) -> DataArray:
        return self.groups.labelled(path, self.packing(path).unpack(self.stored(path)))

    def as_stored(self, patches: Mapping[str, Patches]) -> dict[str, Patches]:
        """The patches in the file's order of axes, which --axes may have changed for this grid."""
        order = [self.labels.names.index(dim) for dim in self.dims]
        stored = dict(patches)
        for name in stored.keys() & self.variables.keys():
            stored[name] = stored[name].map(lambda values: values.transpose(order))
        return stored

    def patched(self, patches: Mapping[str, Patches]) -> dict[str, Patched]:
        pairs = self.as_stored(patches).items()
        return {name: Patched(patch.estimates, self.packing(name)) for name, patch in pairs}

    def added(self, patches: Mapping[str, Patches]) -> list[str]:
        return [
            self.extra_path(name, extra)
            for name, patch in patches.items()
            for extra in patch.extras
        ]

    def has_extra(self, name: str, extra: str) -> bool:
        return f"{name}_{extra}" in self.groups.variables

    def extra_path(self, path: str, extra: str) -> str:
        return source.free_name(path, extra, self.groups.variables)

    def extra_attributes(self, path: str, extra: str) -> dict[str, Any]:
        """The attributes of a new variable beside a filled one."""
        name, original = posixpath.basename(path), self.groups.variables[path].attrs
        shared = ("coordinates", "grid_mapping", *(() if extra == FLAG else ("units",)))
        attrs = {k: original[k] for k in shared if k in original}
        if extra == FLAG:
            attrs["long_name"] = f"whether {name} was filled by glampen"
            attrs |= {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "unchanged filled"}
        else:
            attrs["long_name"] = f"{extra} limit of the prediction interval of a filled {name}"
        return attrs


def _is_time(coordinate: DataArray) -> bool:
    is_date = coordinate.dtype.kind == "M" or hasattr(coordinate.values.item(), "calendar")
    return is_date and not re.search("ref|init", str(coordinate.name))  # of a forecast's start
