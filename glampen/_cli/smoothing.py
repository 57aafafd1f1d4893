"""The commands smooth, predict and info."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np

from glampen._api.filler import Filler
from glampen._api.loading import load
from glampen._api.smoothing import smooth
from glampen._base import CellResult, is_lazy, optional, warn
from glampen._cli.common import check_outputs, interval_level, read_options
from glampen._cli.model_options import axis_values, by_axis, smooth_options
from glampen._cli.pictures import Picture
from glampen._containers.indexes import PackedIndex, pack
from glampen._containers.labels import Labelled, Labels
from glampen._files import formats, reading, results
from glampen._files.results import Axis, Results
from glampen._files.source import ending
from glampen._files.tabular.dates import ZONE
from glampen._results.fit import Fit, grid_of
from glampen._words import LEVEL


def _labels(fit: Fit) -> Labels:
    """The fit's labels, with a name and coordinates for every axis."""
    grid = grid_of(fit)
    names, coords = grid.axes()
    known = grid.labels or Labels(names, list(coords))
    pairs = known.originals.items()
    originals = {
        j: given for j, given in pairs if np.array_equal(coords[j], np.asarray(known.coords[j]))
    }
    return Labels(names, list(coords), originals=originals)


def _moved(labels: Labels, at: list[Any]) -> Labels:
    """The labels of new coordinates.

    Times that a table gave with one offset from UTC get that offset. With several, they are in UTC.
    """
    moved = labels.moved(at)
    for axis, old in labels.originals.items():
        new = moved.coords[axis]
        if at[axis] is None or new is None or new.dtype.kind != "M" or isinstance(old, PackedIndex):
            continue
        if offsets := {found[2] for text in old.tolist() if (found := ZONE.search(str(text)))}:
            pandas = optional("pandas", "tables")
            zone = pandas.Timestamp(str(old[0])).tz if len(offsets) == 1 else "UTC"
            moved.originals[axis] = pack(pandas.DatetimeIndex(new, tz="UTC").tz_convert(zone))
    return moved


def _axes(labels: Labels) -> dict[str, Axis]:
    axes = enumerate(zip(labels.names, labels.coords))
    return {name: Axis(np.asarray(x), labels.original(j)) for j, (name, x) in axes}


def _level(flags: Namespace) -> float | None:
    has_room = flags.out is None or ending(flags.out) not in results.ONLY_FITTED
    reason = "--no-intervals leaves them out" if has_room else f"{flags.out} has no room for them"
    return interval_level(flags, has_room and not flags.no_intervals, reason)


def _results(fit: Fit, flags: Namespace, **where: Any) -> dict[str, CellResult]:
    found = {"fitted": fit.predict(**where)}
    if flags.out is not None and ending(flags.out) in results.ONLY_FITTED:
        return found
    if (level := _level(flags)) is not None and fit.has_standard_errors:
        found["lower"], found["upper"] = fit.interval(level=level, **where)
    elif flags.level != LEVEL:
        warn("this model has no intervals, so --level has no effect")
    if grid_of(fit).exposure is not None and not where:
        found["rate"] = fit.predict(exposure=1)
    if "discounted" in fit.details and not where:
        found["discounted"] = fit.details["discounted"] * 1.0
    return found


def describe(fit: Fit) -> str:
    lines = [repr(fit)]
    for name, axis in _axes(_labels(fit)).items():
        ends = np.argsort(axis.positions)[[0, -1]]
        shown = results.axis_texts(Axis(axis.positions[ends], axis.given[ends]))
        extent = " to ".join(end.lstrip("'") for end in shown)
        if axis.positions.dtype.kind == "U":
            extent = f"{len(axis.positions)} categories"
        lines.append(f"  {name:<12} {extent}")
    return "\n".join(lines)


def run_smooth(flags: Namespace) -> None:
    began = time.perf_counter()
    paths, options = reading.expand([flags.file, *flags.more]), read_options(flags)
    _level(flags)
    check_outputs(flags, paths, options, [flags.out] if flags.out else [], results.WRITTEN)
    if len(options.values) > 1:
        raise ValueError("smooth takes one --value; fill takes several")
    series, arrays = reading.read(paths, options)
    y, labels = series.values, series.labels
    is_large = is_lazy(y) and y.size > results.MOST_HELD
    if is_large and flags.out and ending(flags.out) not in results.BY_CHUNK:
        raise ValueError("the result is too large to be held in memory; write .zarr or .nc")
    picture = Picture(flags, labels, y.shape)
    settings: dict[str, Any] = smooth_options(flags, labels) | arrays
    with results.reserved(flags.out) as output:
        fit = smooth(Labelled(y, labels), **settings, progress=False if flags.quiet else None)
        if flags.save is not None:
            fit.save(flags.save)
        if output is not None:
            Results(_results(fit, flags), _axes(_labels(fit))).write(output, series)
    if output is not None:
        exposure = arrays.get("exposure", np.zeros(0))
        if not is_lazy(exposure) and (count := np.isnan(exposure).sum()):
            warn(f"{count} cell(s) have no exposure, so they have a rate but no fitted value")
    picture.draw_fit(fit, y)
    if not flags.quiet:
        written = ", ".join(str(path) for path in (flags.out, flags.plot, flags.save) if path)
        done = written or "nothing: see --out, --plot and --save"
        print(f"{describe(fit)}\nTook {time.perf_counter() - began:.1f} s and wrote {done}")


def run_info(flags: Namespace) -> None:
    model = load(flags.model)
    if isinstance(model, Filler):
        print(model.summary())
    else:
        print(describe(model) if isinstance(model, Fit) else model)


def _load_fit(flags: Namespace) -> Fit:
    fit = load(flags.model)
    fit = getattr(fit, "best", fit)
    if not isinstance(fit, Fit):
        raise ValueError(f"{flags.model} holds a {type(fit).__name__}, and predict needs one fit")
    if (flags.points or flags.at) and grid_of(fit).structure.takes_rows:
        raise ValueError("a model of a Table predicts new rows in Python: fit.predict(data)")
    return fit


def run_predict(flags: Namespace) -> None:
    options = read_options(flags)
    if flags.points is None:
        options.refuse_all_but((), "predict without --points")
    _level(flags)
    inputs = [path for path in (flags.model, flags.points) if path is not None]
    check_outputs(flags, inputs, options, [flags.out] if flags.out else [], results.WRITTEN)
    fit = _load_fit(flags)
    labels, where = _labels(fit), dict[str, Any]()
    if flags.points is not None:
        columns = formats.read_points(flags.points, labels, options)
        where["points"] = np.array([np.array(list(column), object) for column in columns]).T
        labels = _moved(labels, columns)
    elif flags.at:
        at = by_axis(
            "--at", flags.at, labels.names, lambda text, axis: axis_values(text, labels, axis)
        )
        where["at"] = [(at or {}).get(axis) for axis in range(len(labels.names))]
        labels = _moved(labels, where["at"])
    if where and (grid_of(fit).exposure is not None or grid_of(fit).offset is not None):
        warn("at new coordinates the fitted values are rates: for exposure 1 and offset 0")
    arrays = _results(fit, flags, **where)
    found = Results(arrays, _axes(labels), scattered=flags.points is not None)
    with results.reserved(flags.out) as output:
        if output is None:
            found.write_rows(sys.stdout)
        else:
            found.write(output)
    if output is not None:
        print(f"Wrote {arrays['fitted'].size:,} fitted values to {flags.out}")
