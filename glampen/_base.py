"""Warnings, type names and argument checks that every layer uses."""

from __future__ import annotations

import functools
import importlib
import itertools
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import FrameType, ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

T = TypeVar("T")

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array
Matrix: TypeAlias = Array | Sparse
Slices: TypeAlias = tuple[slice, ...]
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

# An axis goes by its number or its name. An option is one for all axes, or one for each.
AxisKey: TypeAlias = int | str
Axes: TypeAlias = AxisKey | Sequence[AxisKey]
ByAxis: TypeAlias = Mapping[int, T] | Mapping[str, T] | Mapping[AxisKey, T]
PerAxis: TypeAlias = T | Sequence[T | None] | Array | ByAxis[T]

if TYPE_CHECKING:
    from dask.array import Array as DaskArray
    from xarray import DataArray, Dataset
else:  # they belong to extras, so at run time these only stand in for them

    class DaskArray: ...

    class DataArray: ...

    class Dataset: ...


# A value for each cell: in memory or in chunks, and for the user also with labels.
CellValues: TypeAlias = Array | DaskArray
CellResult: TypeAlias = Array | DaskArray | DataArray

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # a floor that keeps zero out of a denominator or a logarithm


class GlampenWarning(UserWarning):
    """A result was returned, but something about the data or the fit needs attention."""


class ConvergenceWarning(GlampenWarning):
    """A fit stopped before it met its tolerance."""


class cached_property(functools.cached_property[T]):
    """A cached property that takes no lock.

    Before Python 3.12 the standard one holds one lock for all instances, so threads that work on
    different fits wait for each other. If two get to the same instance, the first value stays.
    """

    if not TYPE_CHECKING:

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


def warn(message: str, category: type[Warning] = GlampenWarning) -> None:
    """Warn at the first frame outside the package, however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "glampen":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise ImportError(
            f"this needs {name}: pip install {name.replace('sklearn', 'scikit-learn')}, or install "
            f"glampen with its extra, pip install 'glampen[{extra}]'"
        ) from error


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Return `value` if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def integer(name: str, value: object, least: int) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value` if it is finite and between the limits, which `strict` excludes."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and math.isfinite(value):
        x = float(value)
        if low < x < high or (not strict and x in (low, high)):
            return x
    left, right = "()" if strict else "[)" if high == math.inf else "[]"
    raise ValueError(
        f"{name} must be a finite number in {left}{low:g}, {high:g}{right}; got {value!r}"
    )


def axis_number(axis: object, ndim: int, names: Sequence[str] = ()) -> int:
    """Return `axis`, a number or one of the names, as a non-negative index."""
    if isinstance(axis, str) and names:
        return list(names).index(choice("the axis", axis, names))
    if not isinstance(axis, numbers.Integral) or not -ndim <= int(axis) < ndim:
        raise ValueError(f"axis {axis!r} does not exist: there are {ndim} axes, numbered from 0")
    return int(axis) % ndim


def axis_numbers(axes: Axes | None, ndim: int, names: Sequence[str] = ()) -> list[int]:
    """Return none, one or several axes as indices, sorted and without repeats."""
    listed = axes if isinstance(axes, list | tuple) else [] if axes is None else [axes]
    return sorted({axis_number(axis, ndim, names) for axis in listed})


def per_axis(
    name: str, value: Any, d: int, names: Sequence[str], default: object = None
) -> list[Any]:
    """An option for each axis: from one for all, a sequence, or a dict by number or name."""
    if isinstance(value, Mapping):
        given = {axis_number(axis, d, names): option for axis, option in value.items()}
        return [given.get(axis, default) for axis in range(d)]
    if not (isinstance(value, list | tuple) or np.ndim(value) > 0):
        return [default if value is None else value] * d
    if len(value) != d:
        raise ValueError(f"{name} must have one entry for each of the {d} axes; got {len(value)}")
    return list(value)


def is_lazy(values: object) -> TypeGuard[DaskArray]:
    """Whether this is a Dask array, plain or wrapped."""
    return hasattr(values, "__dask_graph__") and values.__dask_graph__() is not None


def _holds_a_mask(values: object) -> bool:
    if not isinstance(values, list | tuple):
        return isinstance(values, np.ma.MaskedArray)
    is_flat = not values or isinstance(values[0], float | int)  # NumPy makes NaN of a masked number
    return not is_flat and any(map(_holds_a_mask, values))


def with_masks(values: Any) -> Array:
    """Like `np.asarray`, but it keeps the masks of a list's rows, and of a file's array."""
    if isinstance(values, list | tuple) and _holds_a_mask(values):
        return np.ma.stack(list(map(with_masks, values)))
    array = np.asanyarray(values)
    return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


def reals(name: str, values: Any) -> Array:
    """Return `values` as float64, with NaN for masked entries. May share memory with the input."""
    if is_lazy(values):
        raise TypeError(
            f"{name} cannot be read by chunk; call .compute() on it if it fits in memory"
        )
    if not isinstance(values, np.ma.MaskedArray):
        if hasattr(values, "isna") and hasattr(values, "to_numpy"):
            is_missing, values = np.asarray(values.isna()), values.to_numpy()
            if values.dtype.kind not in "Mm":  # dates are refused below, and cannot hold NaN
                values = np.where(is_missing, np.nan, values)
        values = with_masks(values)
    try:
        if values.dtype.kind not in "biufO":
            raise TypeError
        return np.asarray(np.ma.filled(values.astype(float, copy=False), np.nan))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers; got dtype {values.dtype}") from None


def check_shape(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Accept a scalar, or the cells' shape with any of its lengths replaced by one."""
    if given and len(given) != len(shape):
        raise ValueError(
            f"{name} has shape {given}, but the cells have shape {shape}; give it {len(shape)} "
            "axes, with length 1 along those where it is constant"
        )
    for axis, (m, n) in enumerate(zip(given, shape)):
        if m not in (1, n):
            raise ValueError(
                f"{name} has shape {given}, but the cells have shape {shape}: they differ along "
                f"axis {axis}"
            )


def spans(sizes: Iterable[int]) -> list[slice]:
    """Where parts of these sizes lie when laid end to end."""
    ends = [0, *itertools.accumulate(sizes)]
    return list(map(slice, ends, ends[1:]))


def dimensions(shape: tuple[int, ...]) -> str:
    """Write a shape as `3 x 4`."""
    return " x ".join(map(str, shape))
