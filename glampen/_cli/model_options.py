"""From the flags that describe a model to the options of `smooth`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from glampen._base import Array, T, axis_number, number
from glampen._files import values
from glampen._files.sheets import key
from glampen._psplines.axes import CELLS

_PASSED_ON = ("family", "penalty", "select", "robust", "quantile", "stiffen", "seed", "threads")


def _axis(name: str, names: Sequence[str]) -> int:
    known = {key(own): own for own in names}
    axis = int(name) if name.isdigit() and name not in names else known.get(key(name), name)
    return axis_number(axis, len(names), names)


def by_axis(
    option: str, texts: Sequence[str] | None, names: Sequence[str], convert: Callable[[str], T]
) -> dict[int, T] | None:
    """A dict by axis number from AXIS=VALUE, or for all axes from VALUE."""
    given: dict[int, T] = {}
    for text in texts or ():
        name, named, value = text.rpartition("=")
        try:
            axes = [_axis(name, names)] if named else range(len(names))
            given |= dict.fromkeys(axes, convert(value))
        except ValueError as error:
            raise ValueError(f"in {option} {text}: {error}") from None
    return given or None


def _coordinates(texts: Sequence[str]) -> Array:
    return values.coordinates(values.Column("the list", texts, [1] * len(texts)), ".", None)


def positions(text: str) -> Array:
    """A,B,C or FROM:TO or FROM:TO:STEP. For dates the step is in days."""
    parts = text.split(":")
    if "," in text or len(parts) not in (2, 3) or "T" in text:
        return _coordinates(text.split(","))
    low, high = _coordinates(parts[:2])
    step = number("the step", float(parts[2]) if len(parts) == 3 else 1.0, strict=True)
    unit = np.timedelta64(round(step * 864e8), "us") if isinstance(low, np.datetime64) else step
    if isinstance(low, str) or not 0 <= (high - low) / unit < 1e7:
        raise ValueError(
            "a range runs upward, between numbers or dates, in under ten million steps"
        )
    return low + unit * np.arange(int((high - low) / unit + 1e-9) + 1)


def _monotone(text: str) -> object:
    direction, *ends = text.split(":")
    if len(ends) not in (0, 2):
        raise ValueError("write a direction, or DIRECTION:FROM:TO with either end left empty")
    return (direction, *(_coordinates([end])[0] if end else None for end in ends)) if ends else text


def _bounds(text: str) -> tuple[float | None, ...]:
    try:
        lower, upper = (float(own) if own else None for own in text.split(":"))
    except ValueError:
        raise ValueError(f"--bounds is LOW:HIGH, and either may be empty; got {text}") from None
    return lower, upper


_BY_AXIS: dict[str, Callable[[str], object]] = {
    "period": float,
    "domain": lambda text: _coordinates(text.split(":")),
    "n_basis": lambda text: text if text == CELLS else int(text),
    "knots": positions,
    "monotone": _monotone,
    "order": int,
    "lam": float,
}


def smooth_options(flags: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """`names` are those of the axes."""
    options: dict[str, Any] = {name: getattr(flags, name) for name in _PASSED_ON}
    for name, convert in _BY_AXIS.items():
        options[name] = by_axis(f"--{name.replace('_', '-')}", getattr(flags, name), names, convert)
    if flags.penalty in ("lasso", "scad") and options["lam"]:
        if any("=" in text for text in flags.lam):
            raise ValueError(f"with --penalty {flags.penalty}, --lam is one number")
        options["lam"] = options["lam"][0]
    if flags.along is not None:
        options["along"] = [_axis(name, names) for name in flags.along]
        if flags.monotone and not any("=" in text for text in flags.monotone):
            options["monotone"] = {axis: options["monotone"][axis] for axis in options["along"]}
    if flags.bounds is not None:
        options["bounds"] = _bounds(flags.bounds)
    return options
