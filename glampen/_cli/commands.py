"""The commands."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen import plot
from glampen._base import (
    CellResult,
    GlampenWarning,
    is_lazy,
    number,
    optional,
    warn,
)
from glampen._cli.arguments import make_parser
from glampen._cli.demo import demo
from glampen._cli.model_options import by_axis, positions, smooth_options
from glampen._data.labels import Labelled
from glampen._files import arrays as files
from glampen._files import values
from glampen._files.options import ReadOptions
from glampen._files.tables import read_columns, read_coordinates
from glampen._files.targets import check_apart, check_writable
from glampen._results.fit import Fit, grid_of
from glampen._results.loading import load
from glampen._results.storage import replacing
from glampen._smooth.smoothing import smooth

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _results(fit: Fit, options: Namespace, **where: Any) -> dict[str, CellResult]:
    results = {"fitted": fit.predict(**where)}
    intervals = not options.no_intervals and fit.has_standard_errors
    if options.out is not None and options.out.suffix.lower() == ".npy":
        return results
    if intervals:
        results["lower"], results["upper"] = fit.interval(level=options.level, **where)
    if grid_of(fit).exposure is not None and not any(x is not None for x in where.values()):
        results["rate"] = fit.predict(exposure=1)
    if "discounted" in fit.details and all(x is None for x in where.values()):
        results["discounted"] = fit.details["discounted"] * 1.0
    return results


def _read_options(options: Namespace) -> ReadOptions:
    names = {field.name for field in dataclasses.fields(ReadOptions)}
    flags = {name: value for name, value in vars(options).items() if name in names}
    if options.scheduler is not None:
        flags["by_chunk"] = True
    return ReadOptions(**flags)


def _check_outputs(options: Namespace, source: Path) -> None:
    number("--level", options.level, 0, 1, strict=True)
    endings = {"out": files.WRITTEN, "plot": _PICTURES, "save": ()}
    outputs = {k: path for k in endings if (path := getattr(options, k, None)) is not None}
    # Beside a long table these options name columns, and no such files exist.
    named = (getattr(options, k, None) for k in ("points", "weights", "offset", "exposure"))
    inputs = [source, *(Path(name) for name in named if name and os.path.exists(name))]
    check_apart({f"--{option}": path for option, path in outputs.items()}, inputs)
    for option, path in outputs.items():
        check_writable(path, endings[option])
    if "plot" in outputs:
        optional("matplotlib", "plot").use("Agg")


def _smooth(options: Namespace) -> None:
    began = time.perf_counter()
    _check_outputs(options, options.file)
    arrays, labels = files.read(options.file, _read_options(options))
    y = arrays.pop("value")
    if (
        is_lazy(y)
        and y.size > 5e7
        and options.out
        and options.out.suffix.lower() not in (".zarr", ".nc")
    ):
        raise ValueError("the result is too large to be held in memory; write .zarr or .nc")
    settings: dict[str, Any] = smooth_options(options, labels.names) | arrays
    fit = smooth(Labelled(y, labels), **settings, progress=False if options.quiet else None)

    if options.save is not None:
        fit.save(options.save)
    if options.out is not None:
        files.write(options.out, _results(fit, options), dict(zip(*grid_of(fit).axes())))
        if (
            "exposure" in arrays
            and not is_lazy(y)
            and (count := np.isnan(arrays["exposure"]).sum())
        ):
            warn(f"{count} cell(s) have no exposure, so they have a rate but no fitted value")
    if options.plot is not None:
        axes = plot.profile(fit, y=y) if y.ndim == 1 else plot.slices(fit, y)[0]
        with replacing(options.plot) as temporary:
            optional("matplotlib.pyplot", "plot").figure(axes.figure).savefig(temporary, dpi=110)
    if not options.quiet:
        written = [str(path) for path in (options.out, options.plot, options.save) if path]
        done = (
            f"wrote {', '.join(written)}"
            if written
            else "wrote nothing: see --out, --plot and --save"
        )
        print(f"{_describe(fit)}\nTook {time.perf_counter() - began:.1f} s and {done}")


def _describe(fit: Fit) -> str:
    lines = [repr(fit)]
    for name, x in zip(*grid_of(fit).axes()):
        ends = files.texts(np.sort(x)[[0, -1]])
        lines.append(
            f"  {name:<12} "
            + (f"{len(x)} categories" if x.dtype.kind == "U" else " to ".join(ends))
        )
    return "\n".join(lines)


def _predict(options: Namespace) -> None:
    _check_outputs(options, options.model)
    fit = load(options.model)
    fit = getattr(fit, "best", fit)
    if not isinstance(fit, Fit):
        raise ValueError(f"{options.model} holds a {type(fit).__name__}, and predict needs one fit")
    names, coords = grid_of(fit).axes()
    where: dict[str, Any] = {}
    if (options.points or options.at) and grid_of(fit).structure.takes_rows:
        raise ValueError("a model of a Table predicts new rows in Python: fit.predict(data)")
    if options.points is not None:
        reading = _read_options(options)
        found, sheet = read_columns(options.points, names, reading)
        columns = [found[name] for name in names]
        point = values.decimal_mark(columns, sheet.separator, options.decimal)
        coords = read_coordinates(columns, sheet, point, reading)
        where["points"] = list(zip(*coords))
    elif options.at:
        where["at"] = by_axis("--at", options.at, names, positions)
        coords = [where["at"].get(axis, x) for axis, x in enumerate(coords)]
    if where and (grid_of(fit).exposure is not None or grid_of(fit).offset is not None):
        warn("at new coordinates the fitted values are rates: for exposure 1 and offset 0")
    results, axes = _results(fit, options, **where), dict(zip(names, coords))
    with tempfile.TemporaryDirectory() as folder:
        out = options.out or Path(folder, "out.csv")
        files.write(out, results, axes, scattered=options.points is not None)
        if options.out is None:
            sys.stdout.write(out.read_text("utf-8-sig"))
        else:
            print(f"Wrote {results['fitted'].size:,} fitted values to {out}")


def _run(options: Namespace) -> None:
    if options.command == "demo":
        check_writable(options.plot, _PICTURES)
        demo(options.plot)
    elif options.command == "info":
        model = load(options.model)
        print(_describe(model) if isinstance(model, Fit) else model)
    else:
        with contextlib.ExitStack() as stack:
            if options.scheduler is not None:
                stack.enter_context(
                    optional("distributed", "dask").Client(options.scheduler, timeout=10)
                )
            (_smooth if options.command == "smooth" else _predict)(options)


def _say(kind: str, message: object) -> None:
    print(f"glampen: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = make_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", GlampenWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _run(options)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except BrokenPipeError:  # the reader has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            if os.environ.get("GLAMPEN_DEBUG"):
                raise
            expected = isinstance(error, ValueError | OSError | ImportError | MemoryError)
            _say("error", error if expected else f"{error!r}; set GLAMPEN_DEBUG=1 for a traceback")
            return 1
    return 0
