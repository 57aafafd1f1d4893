"""From the names on the command line to arrays: the data, and the files that go with them."""

from __future__ import annotations

import dataclasses
import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from glampen._base import CellValues, dimensions
from glampen._containers.labels import Labelled, Labels
from glampen._files.formats import Format, format_of
from glampen._files.options import NO_STEP, ROLES, ReadOptions
from glampen._files.series import FileSeries, natural_order
from glampen._files.source import Source, ending


class SideFile(NamedTuple):
    """A file of weights, offsets, exposures or a mask, beside the data."""

    path: Path
    name: str | None  # of a column or variable in it


def expand(names: Sequence[Path]) -> list[Path]:
    """The files that these names and patterns stand for. Windows leaves patterns to the program."""
    paths: list[Path] = []
    for name in names:
        is_pattern = glob.has_magic(str(name)) and not name.exists()
        matches = sorted(glob.glob(str(name)), key=natural_order) if is_pattern else [str(name)]
        if not matches:
            raise FileNotFoundError(f"no file matches {name}")
        paths += map(Path, matches)
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError("a file is named twice")
    if len(names) > 1 and list(map(str, names)) == sorted(map(str, names)):  # as a shell sorts
        paths.sort(key=natural_order)
    return paths


def side_files(options: ReadOptions) -> dict[str, SideFile]:
    """The roles that name a file, as FILE or FILE:NAME, and no column or variable."""
    found = {}
    may_name_columns = bool(options.values or options.axes)
    for role, text in options.roles.items():
        file, _, name = text.rpartition(":")
        for candidate in (SideFile(Path(text), None), SideFile(Path(file), name)):
            is_a_file = candidate.path.is_file() and not may_name_columns
            if is_a_file or (ending(candidate.path) and candidate.path.exists()):
                found[role] = candidate
    return found


def _named_like(labels: Labels, shape: tuple[int, ...], side: Source) -> Labels:
    """The side file's axes under the names of ours."""
    theirs, their_shape = side.labels, side.values.shape
    if side.has_names and set(theirs.names) <= set(labels.names):
        return theirs
    if side.has_names and set(theirs.names) & set(labels.names) and len(their_shape) != len(shape):
        return theirs  # the alignment will name the dimension that is not ours
    count = len(their_shape)
    if count == len(shape) or their_shape == shape[-count:]:
        return Labels(labels.names[-count:], theirs.coords)
    if their_shape == shape[:count]:
        return Labels(labels.names[:count], theirs.coords)
    raise ValueError(
        f"{side.path} has {dimensions(their_shape)} cells, and the data {dimensions(shape)}"
    )


def _read_side(
    file: SideFile, file_format: Format, series: FileSeries, options: ReadOptions
) -> CellValues:
    """A side file's values, aligned with the data.

    It is read with the data's options, as far as those apply to its format.
    """
    names = series.labels.names
    is_table = "layout" in file_format.flags
    side_options = dataclasses.replace(
        options.only(file_format.flags).without(ROLES),
        axes=names if is_table else None,
        values=[file.name] if file.name else options.values[:1],
        step=(),
        is_filling=False,
        is_side_file=True,
        may_lack_value=file.name is None,
    )
    side = file_format.read(file.path, side_options)
    labels = _named_like(series.labels, series.values.shape, side)
    values = Labelled(side.values, labels)
    return series.labels.align(str(file.path), values)  # type: ignore[return-value]


class Contents(NamedTuple):
    """The data, and the arrays that go with them."""

    series: FileSeries
    sides: dict[str, CellValues]  # by role


def read(paths: Sequence[Path], options: ReadOptions) -> Contents:
    """The data of these files as one array, with the side arrays that the options name."""
    formats = list(map(format_of, paths))
    if len(set(formats)) > 1:
        raise ValueError(
            f"the files are of several kinds: {sorted({each.name for each in formats})}"
        )
    sides = side_files(options)
    side_formats = {role: format_of(file.path) for role, file in sides.items()}
    file_format = formats[0]
    options.refuse_all_but(
        {flag for each in (file_format, *side_formats.values()) for flag in each.flags},
        file_format.name,
    )
    within = options.only(file_format.flags).without(sides)
    if sides and "step" in file_format.flags and not within.step:
        # A second file has no weight or exposure for steps that the first lacks.
        within = dataclasses.replace(within, step=[NO_STEP])
    series = FileSeries([file_format.read(path, within) for path in paths])
    arrays = series.sides
    for role, file in sides.items():
        of_role = dataclasses.replace(options, na=()) if role == "where" else options
        arrays[role] = _read_side(file, side_formats[role], series, of_role)
    if "weights" in arrays:  # a missing weight is zero
        arrays["weights"] = np.where(np.isnan(arrays["weights"]), 0.0, arrays["weights"])
    return Contents(series, arrays)
