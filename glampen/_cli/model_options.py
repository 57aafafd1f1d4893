"""From the flags that describe a model to the options of `smooth`."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from glampen._axes.coordinates import as_numbers, like_axis, origin_of
from glampen._axes.maps import time_axis
from glampen._axes.ordered_text import is_clock_time, read_positions
from glampen._axes.spans import read_span
from glampen._base import Array, T, axis_number, number
from glampen._containers.labels import Labels
from glampen._files.tabular.axes import as_axis
from glampen._files.tabular.columns import Column, is_number
from glampen._files.tabular.dates import NO_DATES
from glampen._files.tabular.sheets import key
from glampen._psplines.axes import CELLS

_PASSED_ON = ("family", "penalty", "select", "robust", "quantile", "stiffen", "seed", "threads")
_MOST_STEPS = 1e7
# A colon within a time of day separates nothing.
_STAMP = re.compile(
    r"-?\d+-\d\d-\d\d[T ]\d\d(:\d\d(?![\d-])){0,2}(\.\d+)?(Z|[+-]\d\d:?\d\d)?|[^:]*"
)


def axis_named(name: str, names: Sequence[str]) -> int:
    known = dict(zip(map(key, names), names))
    axis = int(name) if name.isdigit() and name not in names else known.get(key(name), name)
    return axis_number(axis, len(names), names)


def by_axis(
    option: str, texts: Sequence[str] | None, names: Sequence[str], convert: Callable[[str, int], T]
) -> dict[int, T] | None:
    """A dict by axis number from AXIS=VALUE, or for all axes from VALUE."""
    given: dict[int, T] = {}
    for text in texts or ():
        name, named, value = text.rpartition("=")
        try:
            axes = [axis_named(name, names)] if named else range(len(names))
            given |= {axis: convert(value, axis) for axis in axes}
        except ValueError as error:
            raise ValueError(f"in {option} {text}: {error}") from None
    return given or None


def _parts(text: str) -> list[str]:
    """The parts of a text between colons, but for those within a time of day."""
    parts = []
    while match := _STAMP.match(text):
        parts.append(match[0])
        if len(match[0]) == len(text):
            break
        text = text[len(match[0]) + 1 :]
    return parts


def _coordinates(texts: Sequence[str], labels: Labels, axis: int) -> Array:
    """Texts as coordinates, read as the axis's own are."""
    x = labels.coords[axis]
    kind = "f" if x is None else x.dtype.kind
    if labels.takes_text(axis) and (kind in "UO" or not all(map(is_number, texts))):
        return np.array(texts)
    dates = read_positions(np.array(texts)) if kind == "M" else None
    if dates is not None and dates.dtype.kind == "M":
        return dates
    if kind == "M" and all(re.fullmatch(r"\d{4}", text) for text in texts):
        return np.array(texts, "datetime64[D]")
    column = Column("the list", texts, [1] * len(texts))
    return as_axis(column, date_format=None if kind == "M" else NO_DATES).positions


def axis_values(text: str, labels: Labels, axis: int) -> Array:
    """The coordinates of A,B,C or FROM:TO or FROM:TO:STEP. For dates the step is in days."""
    parts, x = _parts(text), labels.coords[axis]
    is_label = x is not None and x.dtype.kind == "U"
    is_time_of_day = is_clock_time(text) and bool(re.fullmatch(r"0\d:.*|.*:0\d|.*m\.?", text))
    if "," in text or len(parts) not in (2, 3) or is_label or is_time_of_day:
        return _coordinates(text.split(","), labels, axis)
    ends = _coordinates(parts[:2], labels, axis)
    origin = origin_of(x if x is not None and x.dtype == object else ends)
    low, high = as_numbers("a range", ends, origin)
    step = number("the step", float(parts[2]) if len(parts) == 3 else 1.0, strict=True)
    if not 0 <= (high - low) / step < _MOST_STEPS:
        raise ValueError("a range runs upward, in under ten million steps")
    return like_axis(low + step * np.arange(int((high - low) / step + 1e-6) + 1), origin)


def _monotone(text: str, labels: Labels, axis: int) -> object:
    direction, *ends = _parts(text)
    if len(ends) not in (0, 2):
        raise ValueError("write a direction, or DIRECTION:FROM:TO with either end left empty")
    limits = (_coordinates([end], labels, axis)[0] if end else None for end in ends)
    return (direction, *limits) if ends else text


def _gap(text: str, _: int) -> int | str:
    if text.isdigit():
        return int(text)
    read_span("it", text)
    return text


def max_gaps(flags: Namespace, labels: Labels) -> dict[int, int | str] | None:
    """The option `max_gap`. A bare limit is for time, if there is such an axis."""
    time = time_axis(labels.names, labels.coords)
    prefix = "" if time is None else f"{labels.names[time]}="
    texts = [text if "=" in text else prefix + text for text in flags.max_gap or ()]
    return by_axis("--max-gap", texts, labels.names, _gap)


def _bounds(text: str) -> tuple[float | None, ...]:
    try:
        lower, upper = (float(end) if end else None for end in text.split(":"))
    except ValueError:
        raise ValueError(f"--bounds is LOW:HIGH, and either may be empty; got {text}") from None
    return lower, upper


def _by_variable(flag: str, texts: Sequence[str], convert: Callable[[str], object]) -> object:
    """A dict by name from NAME=VALUE, or for all variables the last VALUE."""
    pairs = [text.rpartition("=") for text in texts]
    if not any(named for _, named, _ in pairs):
        return convert(texts[-1])
    if not all(named for _, named, _ in pairs):
        raise ValueError(f"give {flag} either one value for all variables, or each as NAME=VALUE")
    return {name: convert(value) for name, _, value in pairs}


def variable_options(flags: Namespace) -> dict[str, Any]:
    return {"kinds": flags.kind and _by_variable("--kind", flags.kind, str)}


def extent_options(flags: Namespace, labels: Labels) -> dict[str, Any]:
    """The options `inside` and `only`. A bare --inside is for time."""
    inside = flags.inside
    if inside in ("", "time") and inside not in labels.names:
        inside = True
    elif inside is not None:
        inside = axis_named(inside, labels.names)
    return {"inside": inside, "only": flags.only}


def smooth_options(flags: Namespace, labels: Labels) -> dict[str, Any]:
    readers: dict[str, Callable[[str, int], object]] = {
        "period": lambda text, _: float(text),
        "domain": lambda text, axis: _coordinates(_parts(text), labels, axis),
        "n_basis": lambda text, _: text if text == CELLS else int(text),
        "knots": lambda text, axis: axis_values(text, labels, axis),
        "monotone": lambda text, axis: _monotone(text, labels, axis),
        "order": lambda text, _: int(text),
        "lam": lambda text, _: float(text),
    }
    names = labels.names
    options: dict[str, Any] = {name: getattr(flags, name) for name in _PASSED_ON}
    for name, convert in readers.items():
        options[name] = by_axis(f"--{name.replace('_', '-')}", getattr(flags, name), names, convert)
    if flags.penalty in ("lasso", "scad") and options["lam"]:
        if any("=" in text for text in flags.lam):
            raise ValueError(f"with --penalty {flags.penalty}, --lam is one number")
        options["lam"] = options["lam"][0]
    if flags.along is not None:
        options["along"] = [axis_named(name, names) for name in flags.along]
        if flags.monotone and not any("=" in text for text in flags.monotone):
            options["monotone"] = {axis: options["monotone"][axis] for axis in options["along"]}
    if flags.variables is not None:
        says_none = flags.variables.lower() == "none" and flags.variables not in names
        options["variables"] = False if says_none else axis_named(flags.variables, names)
    if flags.bounds is not None:
        options["bounds"] = _by_variable("--bounds", flags.bounds, _bounds)
    return options
