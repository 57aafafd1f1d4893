"""The options of `smooth`, `fill` and `Filler.learn`: their defaults, and their checks."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from glampen._axes.coordinates import Coordinates, Period, as_positions
from glampen._base import (
    Array,
    Axes,
    AxisKey,
    PerAxis,
    axis_numbers,
    choice,
    integer,
    number,
    per_axis,
)
from glampen._containers.labels import Labelled
from glampen._data.folds import Folds
from glampen._data.observations import Observations
from glampen._families.family import FamilyLike
from glampen._families.unit_loss import unit_loss
from glampen._psplines.axes import CUBIC, AxisOptions
from glampen._psplines.constraints import Constraints, Limits, Monotone
from glampen._smooth.choice import Blocks, SplineRequest
from glampen._smooth.settings import FOLDS, Settings
from glampen._words import PENALTIES

_ONLY_FOR_PSPLINES = ("order", "along", "monotone", "bounds", "quantile")
_ONLY_FOR_BSPLINES = ("n_basis", "knots", "lam", "select")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options as the user gave them. The docstring of `smooth` describes each."""

    coords: PerAxis[Coordinates] | None = None
    family: FamilyLike = "gaussian"
    weights: ArrayLike | None = None
    offset: ArrayLike | None = None
    exposure: ArrayLike | None = None
    period: PerAxis[Period] | None = None
    domain: PerAxis[Coordinates] | None = None
    along: Axes | None = None
    variables: AxisKey | Literal[False] | None = None
    n_basis: PerAxis[int | str] | None = None
    knots: PerAxis[Coordinates] | None = None
    degree: PerAxis[int] = CUBIC
    order: PerAxis[int] | None = None
    lam: PerAxis[float] | None = None
    penalty: str = "pspline"
    monotone: PerAxis[Monotone] | None = None
    bounds: Limits | None = None
    robust: bool = False
    quantile: float | None = None
    select: str | None = None
    stiffen: bool = True
    folds: Folds = FOLDS
    block: PerAxis[int] | None = None
    seed: int = 0
    tol: float | None = None
    threads: int | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, caller: str, keywords: Mapping[str, Any]) -> Options:
        known = {field.name for field in dataclasses.fields(cls)}
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"{caller}() got an unexpected keyword argument {unknown[0]!r}")
        return cls(**keywords)

    def given(self, *names: str) -> list[str]:
        """Those of these options that the user has set."""
        return [name for name in names if getattr(self, name) is not None]

    def observations(self, y: ArrayLike | Labelled) -> Observations:
        return Observations(y, self.family, self.weights, self.offset, self.exposure)


def _vector_per_axis(
    name: str, value: Any, d: int, names: tuple[str, ...]
) -> list[Coordinates | None]:
    """An option that holds a vector for each axis.

    With one axis, the vector needs no list around it.
    """
    is_bare = d == 1 and np.ndim(value) == 1 and next(iter(value), 0) is not None
    return per_axis(name, [value] if is_bare else value, d, names)


def _is_one_range(domain: Any) -> bool:
    if isinstance(domain, Mapping) or not hasattr(domain, "__len__") or len(domain) != 2:
        return False
    return all(end is not None and np.ndim(end) == 0 for end in domain)


def _domains(options: Options, d: int, names: tuple[str, ...]) -> list[Coordinates | None]:
    """The domain of each axis. A single (low, high) serves for all."""
    domain: Any = options.domain
    return [domain] * d if _is_one_range(domain) else _vector_per_axis("domain", domain, d, names)


def _check_separate(given: Observations, options: Options, axis: int) -> None:
    """Refuse an option that is meant for an axis outside `along`.

    One value for all axes is taken to be meant only for those that are smoothed.
    """
    for name in options.given("period", "domain", "n_basis", "knots", "order", "lam"):
        value = getattr(options, name)
        is_by_axis = isinstance(value, Mapping | list | tuple | np.ndarray)
        is_by_axis &= not (name == "domain" and _is_one_range(value))
        if is_by_axis and per_axis(name, value, len(given.shape), given.names)[axis] is not None:
            raise ValueError(f"axis {axis} is not in `along`, so it takes no `{name}`")


def read_coords(given: Observations, coords: PerAxis[Coordinates] | None) -> list[Array | None]:
    """The coordinates of each axis: those of the option, or else of y's labels, or else None."""
    d = len(given.shape)
    positions = _vector_per_axis("coords", coords, d, given.names)
    if given.labels is not None:
        positions = [label if x is None else x for x, label in zip(positions, given.labels.coords)]
    read: list[Array | None] = []
    for j, (n, x) in enumerate(zip(given.shape, positions)):
        if np.ma.is_masked(x):
            raise ValueError(f"the coords of axis {j} have masked entries")
        read.append(None if x is None else as_positions(x))
        if x is not None and (shape := np.shape(read[-1])) != (n,):  # type: ignore[arg-type]
            raise ValueError(f"axis {j} of y has length {n}, but its coords have shape {shape}")
    return read


def _read_axes(given: Observations, options: Options) -> list[AxisOptions]:
    d, names = len(given.shape), given.names
    degrees = [integer("degree", k, 0) for k in per_axis("degree", options.degree, d, names, CUBIC)]
    periods = per_axis("period", options.period, d, names)
    domains = _domains(options, d, names)
    knots = _vector_per_axis("knots", options.knots, d, names)
    sizes = per_axis("n_basis", options.n_basis, d, names)
    smoothed = range(d) if options.along is None else axis_numbers(options.along, d, names)
    if not smoothed:
        raise ValueError("along must name at least one axis")
    axes = []
    for j, (n, x) in enumerate(zip(given.shape, read_coords(given, options.coords))):
        x = np.arange(n) if x is None else x
        axes.append(AxisOptions(x, periods[j], domains[j], sizes[j], knots[j], degrees[j], False))
        if j not in smoothed:
            _check_separate(given, options, j)
            axes[j] = AxisOptions(x, None, None, None, None, CUBIC, separate=True)
    return axes


def _read_constraints(
    given: Observations, options: Options, axes: list[AxisOptions]
) -> Constraints:
    """The constraints on the fit's shape: monotone axes and bounds."""
    d = len(axes)
    monotone: Any = options.monotone
    if isinstance(monotone, str):
        monotone = [None if axis.separate else monotone for axis in axes]
    elif d == 1 and isinstance(monotone, tuple) and len(monotone) == 3:
        monotone = [monotone]
    return Constraints(per_axis("monotone", monotone, d, given.names), read_bounds(options.bounds))


def read_bounds(bounds: Any) -> Limits | None:
    """The option `bounds` as (lower, upper), or None if it sets no limit."""
    if bounds is None:
        return None
    if not (isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2):
        raise ValueError(f"bounds must be (lower, upper), with None for no limit; got {bounds!r}")
    lower, upper = (
        None if bound in (None, unlimited) else number("each of bounds", bound, -math.inf)
        for bound, unlimited in zip(bounds, (-math.inf, math.inf))
    )
    if lower is not None and upper is not None and lower >= upper:
        raise ValueError(f"bounds must have its lower limit below its upper one; got {bounds}")
    return None if lower is None and upper is None else (lower, upper)


def _read_penalty(options: Options, axes: list[AxisOptions]) -> str:
    """The penalty that will run, once it is seen to take all the options that are set."""
    penalty = choice("penalty", options.penalty, PENALTIES)
    asked = options.given(*_ONLY_FOR_BSPLINES, *_ONLY_FOR_PSPLINES)
    if any(axis.degree != CUBIC for axis in axes):
        asked.append("degree")
    if asked and penalty == "spectral":
        raise ValueError(f"`{asked[0]}` needs penalty='pspline', and the spectrum does not take it")
    if penalty in ("lasso", "scad"):
        if options.select == "reml":
            raise ValueError(f"select='reml' needs penalty='pspline'; {penalty} uses 'cv'")
        if asked := options.given(*_ONLY_FOR_PSPLINES) or (["robust"] if options.robust else []):
            raise ValueError(f"`{asked[0]}` needs penalty='pspline', and not {penalty!r}")
    return "pspline" if asked and penalty == "auto" else penalty


def _read_quantile(given: Observations, options: Options) -> float | None:
    if options.quantile is None:
        return None
    if not unit_loss(given.family).is_quadratic:
        raise ValueError("`quantile` assumes no distribution, so it takes no `family`")
    if options.robust or options.select == "cv":
        raise ValueError(
            "`quantile` is robust by itself, and takes neither `robust` nor select='cv'"
        )
    return number("quantile", options.quantile, 0, 1, strict=True)


def read_settings(given: Observations, options: Options) -> Settings:
    """The options, checked against each other and against the data."""
    for name in ("robust", "stiffen"):
        if not isinstance(getattr(options, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {getattr(options, name)!r}")
    axes = _read_axes(given, options)
    penalty = _read_penalty(options, axes)
    is_sparse = penalty in ("lasso", "scad")
    select = choice("select", options.select or ("cv" if is_sparse else "reml"), ("reml", "cv"))
    has_usual_folds = isinstance(options.folds, numbers.Integral) and options.folds == FOLDS
    if select == "reml" and (options.block is not None or not has_usual_folds):
        raise ValueError("`folds` and `block` need select='cv'")
    if penalty == "pspline" and select == "cv":
        lambdas = per_axis("lam", options.lam, len(axes), given.names)
        if any(lam is not None for lam in lambdas):
            raise ValueError("give either lam or select='cv', which chooses it")
    blocks = Blocks(options.folds, options.block)
    request = SplineRequest(
        axes,
        order=options.order,
        lam=options.lam,
        constraints=_read_constraints(given, options, axes),
        robust=bool(options.robust),
        quantile=_read_quantile(given, options),
        stiffen=bool(options.stiffen),
        blocks=blocks if select == "cv" else None,
        seed=options.seed,
    )
    tol = None if options.tol is None else number("tol", options.tol, 0, 1, strict=True)
    has_coords = options.coords is not None or (given.labels is not None and given.labels.is_table)
    return Settings(penalty, request, tol, options.progress, blocks, has_coords)
