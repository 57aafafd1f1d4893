"""The command fill: the user's file, with its holes filled."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
import os
import time
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from glampen._api.applying import Asked, Filling
from glampen._api.calls import read_call
from glampen._api.filler import Filler, apply_filler, learn_filler
from glampen._api.filling import learn_and_estimate
from glampen._api.learning import Request
from glampen._api.loading import load
from glampen._base import CellValues, warn
from glampen._cli import report
from glampen._cli.arguments import model_defaults
from glampen._cli.common import check_outputs, interval_level, read_options
from glampen._cli.masks import allowed_cells, mask_name, warn_of_land
from glampen._cli.model_options import (
    extent_options,
    max_gaps,
    smooth_options,
    variable_options,
)
from glampen._cli.pictures import Picture
from glampen._containers.containers import Stacked
from glampen._containers.filling import with_estimates
from glampen._containers.labels import Labels
from glampen._files import formats, reading
from glampen._files.chunked import computed, own_threads
from glampen._files.options import ReadOptions
from glampen._files.series import FileSeries
from glampen._files.source import FLAG, FileVariable, Patches, ending
from glampen._files.targets import FOLDERS
from glampen._phrases import quoted
from glampen._results.replacing import hidden_beside, naming_a_full_disk, remove, replacing
from glampen._runtime import thread_limit

_LIMITS = ("lower", "upper")
_OTHER_FORMATS = (".xls", ".ods", ".json", ".h5")  # which no text file should be called


def _targets(out: str, paths: Sequence[Path]) -> list[Path]:
    """The files to write: one for all the inputs, or in a folder one for each."""
    file_format, target = formats.format_of(paths[0]), Path(out)
    is_folder = out.endswith(("/", os.sep)) or (target.is_dir() and ending(target) not in FOLDERS)
    if is_folder:
        if not target.is_dir():
            raise FileNotFoundError(f"cannot write into {out}: the folder does not exist")
        return [target / path.name for path in paths]
    is_same = formats.format_by_name(target) is file_format or ending(target) == ending(paths[0])
    changes_separator = {ending(path)[:4] for path in (target, paths[0])} == {".csv", ".tsv"}
    if not is_same or changes_separator or ending(target) in _OTHER_FORMATS:
        raise ValueError(
            f"fill writes the kind of file that it reads, so {out} must be {file_format.name}, "
            f"such as {target.stem}{ending(paths[0])}; `glampen smooth` writes other kinds"
        )
    return [target]


class _Filled(NamedTuple):
    """The variables on one grid, once they are filled."""

    series: FileSeries
    patches: dict[str, Patches]
    beyond: int
    filler: Filler | None


def _write(grids: Sequence[_Filled], targets: dict[Path, Path], joined: Path | None) -> None:
    """Write the copies.

    They take their places together, once each is complete and has been compared.
    """
    series, by_path = grids[0].series, defaultdict[Path, dict[str, Patches]](dict)
    for grid in grids:
        for index, part in enumerate(grid.series.parts):
            cut = functools.partial(grid.series.part_of, index)
            by_path[part.path] |= {name: patch.map(cut) for name, patch in grid.patches.items()}
    with contextlib.ExitStack() as scratch, contextlib.ExitStack() as stack, own_threads():
        pieces = []
        for part in series.parts:
            if joined is None:
                part.write_filled(targets[part.path], by_path[part.path], stack)
                continue
            pieces.append(hidden_beside(joined))
            scratch.callback(remove, pieces[-1])
            with naming_a_full_disk(joined, pieces[-1]):
                part.write_checked(pieces[-1], by_path[part.path])
        if joined is not None:
            axis = series.labels.names[series.axis]
            series.parts[0].join(pieces, axis, stack.enter_context(replacing(joined)))


def _saved_filler(flags: Namespace) -> Filler | None:
    """The filler of --filler, or None."""
    if flags.filler is None:
        return None
    for name, default in (model_defaults() | {"save": None}).items():
        if getattr(flags, name) != default:
            flag = "no-stiffen" if name == "stiffen" else name.replace("_", "-")
            raise ValueError(f"--filler has learned already, so it takes no --{flag}")
    if not isinstance(filler := load(flags.filler), Filler):
        raise ValueError(
            f"{flags.filler} holds a {type(filler).__name__}, and no filler of `fill --save`"
        )
    return filler


def _estimate(
    flags: Namespace,
    filler: Filler | None,
    y: Stacked,
    labels: Labels,
    arrays: dict[str, CellValues],
    where: CellValues | None,
    level: float | None,
) -> tuple[Filling, Filler | None]:
    """The estimates, and the filler if there is one to save.

    `labels` are those of one variable, and `arrays` the weights, offset and exposure.
    """
    keywords = {
        **arrays,
        "where": where,
        "max_gap": max_gaps(flags, labels),
        **extent_options(flags, labels),
    }
    if filler is None:
        learning = keywords | smooth_options(flags, labels) | variable_options(flags)
        learning["progress"] = False if flags.quiet else None
        call = read_call(y, learning)
        if flags.save is None:
            (part,) = call.parts
            request = Request.read("fill", part)
            with thread_limit(flags.threads):
                holes = request.holes_of(part.container)
                return learn_and_estimate(request, holes, level), None
        filler = learn_filler(call, learning)
    _, (filling,) = apply_filler(filler, y, keywords | {"threads": flags.threads}, Asked(level))
    return filling, filler if flags.save else None


def _fillable(variable: FileVariable, allowed: CellValues | None) -> CellValues:
    """The cells of a variable that may be filled.

    A measured value is never among them, whatever its weight.
    """
    masks = (np.isnan(variable.values), variable.may_fill, allowed)
    return functools.reduce(operator.and_, (mask for mask in masks if mask is not None))


def _patches(flags: Namespace, series: FileSeries, estimates: CellValues) -> dict[str, Patches]:
    """The patches by variable, from `estimates` shaped (means and limits, cells..., variables).

    A variable that had no hole gets its extra results only if it is the only one or was named, and
    has none yet.
    """
    patches = {}
    for number, name in enumerate(series.variables):
        means, *limits = estimates[..., number]
        is_filled = ~np.isnan(means)
        extras = {} if flags.no_flag else {FLAG: is_filled.astype(np.int8)}
        extras |= dict(zip(_LIMITS, limits))
        if not is_filled.any():
            is_expected = flags.values or len(series.variables) == 1
            lacking = [k for k in extras if not series.parts[0].has_extra(name, k)]
            extras = {k: extras[k] for k in lacking} if is_expected else {}
        patches[name] = Patches(means, extras)
    return patches


def _fill_grid(
    flags: Namespace,
    contents: reading.Contents,
    filler: Filler | None,
    level: float | None,
    keep: Callable[[CellValues], CellValues],
) -> _Filled:
    """Fill the variables of one grid. `keep` computes a lazy result, once."""
    series, sides = contents
    variables, labels = list(series.variables.values()), series.labels
    arrays = [variable.values for variable in variables]
    y = Stacked(arrays, labels, [variable.description for variable in variables])
    mask = sides.pop("where", None)
    each = [
        _fillable(variable, allowed_cells(flags.where, mask, variable.values, labels))
        for variable in variables
    ]
    fillable = np.stack(each, axis=-1) if len(variables) > 1 else each[0]
    filling, filler = _estimate(flags, filler, y, labels, sides, fillable, level)
    holes = with_estimates(filling.holes, filling.estimates[0])
    estimates = keep(np.where(holes, filling.estimates, np.nan))
    estimates = estimates if len(variables) > 1 else estimates[..., None]
    if flags.where is None:
        warn_of_land(series.values, ~np.isnan(estimates[0, ..., 0]), labels)
    return _Filled(series, _patches(flags, series, estimates), filling.beyond, filler)


def _other_grids(
    flags: Namespace,
    paths: Sequence[Path],
    options: ReadOptions,
    first: FileSeries,
    fill: Callable[[reading.Contents], _Filled],
) -> Iterator[_Filled]:
    """Fill the variables on the file's other grids, if they have holes.

    The options were given with the first grid in mind. A grid that they do not suit is left as it
    is, unless its variables were named.
    """
    for names in first.parts[0].other_grids:
        try:
            contents = reading.read(paths, dataclasses.replace(options, values=names, axes=None))
            variables = contents.series.variables.values()
            if not any(np.isnan(variable.values).any() for variable in variables):
                continue
            if flags.save or flags.filler or flags.only:
                raise ValueError("--save, --filler and --only are for the variables of one grid")
            yield fill(contents)
        except ValueError as error:
            if flags.values:
                raise
            warn(f"{quoted(names)} has other axes, and is left as it is: {error}")


def run_fill(flags: Namespace) -> None:
    began = time.perf_counter()
    paths, options = reading.expand([flags.file, *flags.more]), read_options(flags)
    if options.repeats == "sum":
        raise ValueError("a sum cannot be shared out among rows again; use --repeats mean")
    options = dataclasses.replace(options, where=mask_name(flags.where))
    level = interval_level(flags, flags.intervals, "they are written only with --intervals")
    extras = [*(() if flags.no_flag else [FLAG]), *(_LIMITS if flags.intervals else ())]
    targets = _targets(flags.out, paths)
    endings = {ending(path) for path in targets}
    inputs = [*paths, *filter(None, [flags.filler])]
    check_outputs(flags, inputs, options, targets, endings)
    filler = _saved_filler(flags)

    contents = reading.read(paths, options)
    series, by_path = contents.series, dict(zip(paths, targets))
    joined = targets[0] if len(targets) < len(paths) else None
    if joined is not None and not series.parts[0].can_join:
        raise ValueError("several such files cannot be written as one; give --out a folder")
    outputs = targets
    if joined is None:  # only now is it known which files go beside each
        outputs = [p for part in series.parts for p in part.outputs(by_path[part.path], extras)]
    check_outputs(flags, inputs, options, outputs, endings | {".prj"})
    picture = Picture(flags, series.labels, series.values.shape)

    with contextlib.ExitStack() as stack:

        def keep(values: CellValues) -> CellValues:
            return stack.enter_context(computed(values, targets[0]))

        fill = functools.partial(_fill_grid, flags, filler=filler, level=level, keep=keep)
        grids = [fill(contents), *_other_grids(flags, paths, options, series, fill)]
        parts = (part for grid in grids for part in grid.series.parts)
        rules = sum((part.hole_rules() for part in parts), Counter[str]())
        _write(grids, by_path, joined)
        if grids[0].filler is not None:
            grids[0].filler.save(flags.save)
        shown, patches = max(grids[0].patches.items(), key=lambda pair: bool(pair[1].extras))
        picture.draw_filling(series.variables[shown].values, patches.estimates)
        if not flags.quiet:
            beyond = sum(grid.beyond for grid in grids)
            report.fills([(grid.series, grid.patches) for grid in grids], rules, beyond)
            written = [*outputs, *filter(None, [flags.plot, flags.save])]
            report.files(written, time.perf_counter() - began)
