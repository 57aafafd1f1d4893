"""Reading the columns of a data frame or a dict."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

from glampen._axes.coordinates import Coordinates, as_labels, as_numbers, as_times
from glampen._base import Array, reals

_EPOCH = "1970-01-01"


class Columns(Protocol):
    """A data frame, or a dict of vectors."""

    def __getitem__(self, name: Any, /) -> Any: ...


def _column(data: Columns, name: Hashable) -> Any:
    try:
        values = data[name]
    except (KeyError, IndexError, TypeError, ValueError):
        known = list(data.keys()) if hasattr(data, "keys") else "none: pass a data frame or a dict"
        raise ValueError(f"the data have no column {name!r}; their columns are {known}") from None
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"column {name!r} must be a vector with a value for each row")
    return values


def _refuse_missing(name: Hashable, missing: Array) -> None:
    if missing.any():
        raise ValueError(
            f"column {name!r} has {missing.sum()} missing or infinite value(s), the first in row "
            f"{missing.argmax()}; drop those rows or fill them in"
        )


def numbers(data: Columns, name: Hashable, may_be_missing: bool = False) -> Array:
    """A column of finite numbers, or with NaN if they `may_be_missing`."""
    values = reals(f"column {name!r}", _column(data, name))
    _refuse_missing(name, np.isinf(values) if may_be_missing else ~np.isfinite(values))
    return values


def covariate(data: Columns, name: Hashable) -> Array:
    """A column as numbers. A date counts as its days since 1970, and a duration as its days."""
    if (times := as_times(_column(data, name))) is None:
        return numbers(data, name)
    _refuse_missing(name, np.isnat(times))
    return as_numbers(f"column {name!r}", times, _EPOCH if times.dtype.kind == "M" else None)


def labels(data: Columns, name: Hashable) -> Array:
    """A column of labels, none of them missing."""
    values = _column(data, name)
    if hasattr(values, "isna"):
        missing = np.asarray(values.isna())
    else:
        missing = np.array([v is None or v is np.ma.masked or v != v for v in values])
    _refuse_missing(name, missing)
    return as_labels(values)


def levels_of(data: Columns, name: Hashable, given: Coordinates | None, ordered: bool) -> Array:
    """The levels given, or those that occur: in a categorical column's own order, or sorted."""
    present = np.unique(labels(data, name))
    if given is not None:
        levels = as_labels(given)
        if levels.ndim != 1 or len(np.unique(levels)) != len(levels):
            raise ValueError(f"the levels of column {name!r} must be a list without repeats")
    elif (declared := getattr(data[name], "cat", None)) is not None:
        levels = as_labels(declared.categories)
        levels = levels[np.isin(levels, present)]
    elif ordered and present.dtype.kind in "US":
        raise ValueError(
            f"column {name!r} holds text, which has no order; list its `levels` in order"
        )
    else:
        levels = present
    if len(levels) < 2:
        raise ValueError(f"column {name!r} has a single level, so it can explain nothing; drop it")
    return levels
