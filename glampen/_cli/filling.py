"""The command fill: the user's file, with its holes filled."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from glampen._api.applying import Asked, Filling, wanted_holes
from glampen._api.filler import Filler, apply_filler, learn_filler
from glampen._api.filling import learn_and_estimate
from glampen._api.learning import Request
from glampen._api.loading import load
from glampen._api.wishes import read_call
from glampen._axes.absent import absent_count
from glampen._base import CellValues, GlampenWarning
from glampen._cli.arguments import model_defaults
from glampen._cli.common import check_outputs, interval_level, read_options
from glampen._cli.masks import allowed_cells, mask_name, warn_of_land
from glampen._cli.model_options import (
    extent_options,
    max_gaps,
    smooth_options,
    steps,
    variable_options,
)
from glampen._cli.pictures import Picture
from glampen._containers.filling import with_estimates
from glampen._containers.labels import Labelled, Labels
from glampen._files import kinds, reading
from glampen._files.chunked import computed, own_threads
from glampen._files.options import ReadOptions
from glampen._files.series import Series
from glampen._files.source import FLAG, Filled, ending
from glampen._results.replacing import hidden_beside, naming_a_full_disk, remove, replacing
from glampen._runtime import thread_limit

_LIMITS = ("lower", "upper")
_MOST_NAMED = 4  # of the files that were written
_OTHER_FORMATS = (".xls", ".ods", ".json", ".h5")  # which no text file should be called


def _targets(out: str, paths: Sequence[Path]) -> list[Path]:
    """One file for all, or in a folder one for each."""
    kind, target = kinds.kind_of(paths[0]), Path(out)
    is_folder = out.endswith(("/", os.sep)) or (target.is_dir() and ending(target) != ".zarr")
    if is_folder:
        if not target.is_dir():
            raise FileNotFoundError(f"cannot write into {out}: the folder does not exist")
        return [target / path.name for path in paths]
    is_same = kinds.kind_by_name(target) is kind or ending(target) == ending(paths[0])
    changes_separator = {ending(own)[:4] for own in (target, paths[0])} == {".csv", ".tsv"}
    if not is_same or changes_separator or ending(target) in _OTHER_FORMATS:
        raise ValueError(
            f"fill writes the kind of file that it reads, so {out} must be {kind.name}, such as "
            f"{target.stem}{ending(paths[0])}; `glampen smooth` writes other kinds"
        )
    return [target]


def _filled(filling: Filling, flags: Namespace, near: Path, stack: contextlib.ExitStack) -> Filled:
    holes = with_estimates(filling.holes, filling.estimates[0])
    estimates, *limits = stack.enter_context(
        computed(np.where(holes, filling.estimates, np.nan), near)
    )
    flag = {} if flags.no_flag else {FLAG: (~np.isnan(estimates)).astype(np.int8)}
    return Filled(estimates, flag | dict(zip(_LIMITS, limits)))


def _write(series: Series, filled: Filled, targets: dict[Path, Path], joined: Path | None) -> None:
    """All the files take their places together, once each is complete."""
    with contextlib.ExitStack() as scratch, contextlib.ExitStack() as stack, own_threads():
        pieces = []
        for index, part in enumerate(series.parts):
            own = filled.map(lambda values, index=index: series.part_of(index, values))
            if joined is None:
                part.write_filled(targets[part.path], own, stack)
                continue
            pieces.append(hidden_beside(joined))
            scratch.callback(remove, pieces[-1])
            with naming_a_full_disk(joined, pieces[-1]):
                part.write_copy(pieces[-1], own)
        if joined is not None:
            axis = series.labels.names[series.axis]
            series.parts[0].join(pieces, axis, stack.enter_context(replacing(joined)))


def _saved_filler(flags: Namespace) -> Filler | None:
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
    y: Labelled,
    arrays: dict[str, CellValues],
    where: CellValues | None,
    level: float | None,
) -> tuple[Filling, Filler | None]:
    """And the filler, if there is one to save. `arrays` are the weights, offset and exposure."""
    keywords = {
        **arrays,
        "where": where,
        "max_gap": max_gaps(flags, y.labels),
        **extent_options(flags, y.labels),
    }
    if filler is None:
        learning = keywords | smooth_options(flags, y.labels) | variable_options(flags)
        learning["progress"] = False if flags.quiet else None
        call = read_call(y, learning)
        if flags.save is None:
            (part,) = call.parts
            request = Request.read("fill", part)
            with thread_limit(flags.threads):
                holes = wanted_holes(
                    part.container, request.given, part.extent, request.named_coordinates
                )
                return learn_and_estimate(request, holes, level), None
        filler = learn_filler(call, learning)
    _, (filling,) = apply_filler(filler, y, keywords | {"threads": flags.threads}, Asked(level))
    return filling, filler if flags.save else None


def _with_absent_rows(
    flags: Namespace,
    contents: reading.Contents,
    options: ReadOptions,
    near: Path,
    scratch: contextlib.ExitStack,
) -> reading.Contents:
    """What a scratch copy of the file holds, to which --step has added empty rows."""
    for axis, step in steps(flags, contents.series.labels).items():
        if len(contents.series.parts) > 1:
            raise ValueError("--step takes one file")
        longer = hidden_beside(near)
        scratch.callback(remove, longer)
        with naming_a_full_disk(near, longer):
            contents.series.parts[0].write_with_absent_rows(longer, axis, step)
        with warnings.catch_warnings():  # the first reading has given them
            warnings.simplefilter("ignore", GlampenWarning)
            contents = reading.read([longer], options)
    return contents


def run_fill(flags: Namespace) -> None:
    with contextlib.ExitStack() as scratch:
        _fill(flags, scratch)


def _fill(flags: Namespace, scratch: contextlib.ExitStack) -> None:
    began = time.perf_counter()
    paths, options = reading.expand([flags.file, *flags.more]), read_options(flags)
    if options.repeats == "sum":
        raise ValueError("a sum cannot be shared out among rows again; use --repeats mean")
    options = dataclasses.replace(options, where=mask_name(flags.where))
    level = interval_level(flags, flags.intervals, "they are written only with --intervals")
    extras = [*(() if flags.no_flag else [FLAG]), *(_LIMITS if flags.intervals else ())]
    targets = _targets(flags.out, paths)
    endings = {ending(own) for own in targets}
    inputs = [*paths, *filter(None, [flags.filler])]
    check_outputs(flags, inputs, options, targets, endings)
    filler = _saved_filler(flags)

    series, _, arrays = _with_absent_rows(
        flags, reading.read(paths, options), options, targets[0], scratch
    )
    joined = targets[0] if len(targets) < len(paths) else None
    if joined is not None and not series.parts[0].can_join:
        raise ValueError("several such files cannot be written as one; give --out a folder")
    by_path = dict(zip([series.parts[0].path] if flags.step else paths, targets))
    outputs = targets
    if joined is None:  # only now is it known which files go beside each
        outputs = [p for own in series.parts for p in own.outputs(by_path[own.path], extras)]
    check_outputs(flags, inputs, options, outputs, endings | {".prj"})
    y, labels = arrays.pop("value"), series.labels
    picture = Picture(flags, labels, y.shape)
    allowed = allowed_cells(flags.where, arrays.pop("where", None), y, labels)
    filling, filler = _estimate(flags, filler, Labelled(y, labels), arrays, allowed, level)
    if allowed is None:
        warn_of_land(y, filling.holes, labels)

    with contextlib.ExitStack() as stack:
        filled = _filled(filling, flags, targets[0], stack)
        _write(series, filled, by_path, joined)
        if filler is not None:
            filler.save(flags.save)
        picture.draw_filling(y, filled.estimates)
        if not flags.quiet:
            written = [*outputs, *filter(None, [flags.plot, flags.save])]
            _report(y, filled, labels, filling.beyond)
            _report_files(written, time.perf_counter() - began)


def _report(y: CellValues, filled: Filled, labels: Labels, beyond: int) -> None:
    is_filled = ~np.isnan(filled.estimates)
    count, left = int(is_filled.sum()), int((np.isnan(y) & ~is_filled).sum())
    print(f"Filled {count:,} of {y.size:,} cells" + (f"; {left:,} stay empty" if left else ""))
    if beyond:
        print(f"{beyond:,} of those lie before the first value or after the last; see --inside")
    absent = {
        name: absent_count(x) for name, x in zip(labels.names, labels.coords) if x is not None
    }
    for name, steps_absent in absent.items():
        if steps_absent:
            print(f"{steps_absent:,} steps along {name} are absent; in a table, see --step")
    if not (count + left or any(absent.values())):
        print("The file has no holes. If a code such as -999 marks them, pass --na=-999")


def _report_files(written: Sequence[Path], seconds: float) -> None:
    names = ", ".join(map(str, written[:_MOST_NAMED]))
    if others := len(written[_MOST_NAMED:]):
        names += f" and {others} more"
    print(f"Took {seconds:.1f} s and wrote {names}")
