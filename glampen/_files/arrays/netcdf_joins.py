"""Several NetCDF files as one, stored as the first is."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, Slices, optional, warn
from glampen._containers import packing
from glampen._files.arrays.datasets import referenced
from glampen._files.comparing import blocks_of, compare_block

_CODECS = ("zlib", "zstd", "bzip2", "szip")
_PACKING = (*packing.CODE_ATTRIBUTES, *packing.SCALE_ATTRIBUTES)


def all_groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from all_groups(child)


def storage(variable: Any) -> dict[str, Any]:
    """A variable's chunks and compression, as the options of `createVariable`."""
    filters, chunks = variable.filters() or {}, variable.chunking()
    options = {
        name: filters[name] for name in ("shuffle", "fletcher32", "complevel") if name in filters
    }
    options["compression"] = next((name for name in _CODECS if filters.get(name)), None)
    if blosc := filters.get("blosc"):
        options |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    if szip := filters.get("szip"):
        options |= {f"szip_{name}": value for name, value in szip.items()}
    return options | {"chunksizes": chunks if isinstance(chunks, list) else None}


class _Joined(NamedTuple):
    """One variable of the joined file."""

    pieces: Sequence[Any]
    dtype: Any
    attrs: dict[str, Any]
    convert: Callable[[Any, Array], Array] = lambda _, values: values  # of a piece's numbers


def _time_attributes(variable: Any) -> dict[str, Any]:
    """The units and the calendar of a variable. The bounds of times have those of the times."""
    others = variable.group().variables.values()
    bounded = (other for other in others if vars(other).get("bounds") == variable.name)
    attrs = vars(next(bounded, variable))
    return {name: attrs[name] for name in ("units", "calendar") if name in attrs}


def _in_first_units(pieces: Sequence[Any]) -> _Joined:
    """Pieces of a time variable, converted to the units of the first."""
    first, wanted = pieces[0], _time_attributes(pieces[0])
    if " since " not in str(wanted.get("units")):
        raise ValueError(f"the files have {first.name} in different units; give --out a folder")
    cftime = optional("cftime", "xarray")

    def convert(piece: Any, values: Array) -> Array:
        dates = cftime.num2date(values, **_time_attributes(piece))
        return np.asarray(cftime.date2num(dates, **wanted), float)

    attrs = {name: value for name, value in vars(first).items() if name != "_FillValue"}
    return _Joined(pieces, "f8", attrs, convert)


def _alike(pieces: Sequence[Any]) -> _Joined:
    """The pieces as one variable, with one meaning for the numbers of all."""
    first = pieces[0]
    if any(_time_attributes(piece) != _time_attributes(first) for piece in pieces):
        return _in_first_units(pieces)
    if len({(piece.dtype, *(str(vars(piece).get(k)) for k in _PACKING)) for piece in pieces}) == 1:
        return _Joined(pieces, first.dtype, dict(vars(first)))
    warn(f"the files pack {first.name} in different ways, so the joined file holds it unpacked")

    def convert(piece: Any, values: Array) -> Array:
        as_stored = packing.Packing.from_attributes(piece.dtype, vars(piece), True)
        return np.asarray(as_stored.unpack(values))

    dropped = (*_PACKING, *packing.RANGE_ATTRIBUTES)
    attrs = {name: value for name, value in vars(first).items() if name not in dropped}
    return _Joined(pieces, "f8", attrs | {"_FillValue": np.nan}, convert)


def _are_equal(pieces: Sequence[Any]) -> bool:
    def content(piece: Any) -> object:
        values = np.asarray(piece[...])
        return values.tolist() if values.dtype == object else values.tobytes()

    return all(content(piece) == content(pieces[0]) for piece in pieces[1:])


def _varies(pieces: Sequence[Any], axis: str, stepwise: Collection[str]) -> bool:
    """Whether the joined variable runs along the `axis`.

    `stepwise` names the filled variables if each file is one step, and is otherwise empty.
    """
    first, group = pieces[0], pieces[0].group()
    if not stepwise:
        return axis in first.dimensions
    steps = {axis, *referenced(vars(group[axis]) if axis in group.variables else {}, "bounds")}
    path = posixpath.join(group.path, first.name).strip("/")
    is_filled = any(path == name or path.startswith(f"{name}_") for name in stepwise)
    return first.name in steps or is_filled or not _are_equal(pieces)


def _placed(joined: _Joined, position: int | None, is_new: bool) -> Iterator[tuple[Slices, Array]]:
    """Each block of the joined variable. The pieces follow each other along that `position`."""
    start = 0
    for piece in joined.pieces:
        for block in blocks_of(piece):
            values, place = joined.convert(piece, np.asarray(piece[block or ...])), list(block)
            if is_new:
                values, place = values[None], [slice(start, start + 1), *place]
            elif position is not None:
                place[position] = slice(start + block[position].start, start + block[position].stop)
            yield tuple(place), values
        start += 1 if is_new or position is None else piece.shape[position]


def _add_variable(group: Any, pieces: Sequence[Any], axis: str, stepwise: Collection[str]) -> None:
    """Write the joined variable into the group, and read it back to compare."""
    first, options, dims = pieces[0], storage(pieces[0]), pieces[0].dimensions
    varies = _varies(pieces, axis, stepwise)
    joined, is_new = _alike(pieces if varies else pieces[:1]), varies and axis not in dims
    if is_new:
        dims, chunks = (axis, *dims), options["chunksizes"]
        options["chunksizes"] = chunks and [1, *chunks]
    attrs = dict(joined.attrs)
    options["fill_value"] = attrs.pop("_FillValue", None)
    new = group.createVariable(first.name, joined.dtype, dims, **options)
    new.set_auto_maskandscale(False)
    position = dims.index(axis) if varies else None
    for block, values in _placed(joined, position, is_new):
        new[block or ...] = values
    for block, values in _placed(joined, position, is_new):
        compare_block(first.name, block, values, np.asarray(new[block or ...]))
    new.setncatts(attrs)  # only now, since some make the library round or scale what it writes


def join_files(files: Sequence[Any], path: Path, axis: str, stepwise: Collection[str]) -> None:
    """Write open files that follow each other along the `axis` as one file.

    If each file is one step, `stepwise` names the variables that were filled.
    """
    layouts = [
        [(group.path, sorted(group.variables)) for group in all_groups(file)] for file in files
    ]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("the files differ in their groups or variables; give --out a folder")
    for file in files:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
    with optional("netCDF4", "xarray").Dataset(path, "w", format=files[0].data_model) as whole:
        if stepwise and axis not in files[0].dimensions:
            whole.createDimension(axis, len(files))
        for groups in zip(*map(all_groups, files)):
            first = groups[0]
            group = whole if first.path == "/" else whole.createGroup(first.path)
            group.setncatts(vars(first))
            for name, dim in first.dimensions.items():
                pieces = groups if name == axis else [first]
                size = sum(len(piece.dimensions[name]) for piece in pieces)
                group.createDimension(name, None if dim.isunlimited() else size)
            for name in first.variables:
                _add_variable(group, [each[name] for each in groups], axis, stepwise)
