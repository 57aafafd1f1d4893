"""The options of `smooth` that are not data: as they were read, and as they repeat a fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from glampen._axes.coordinates import as_period, as_positions
from glampen._base import per_axis
from glampen._data.observations import Observations
from glampen._psplines.axes import CELLS, Axis, AxisOptions
from glampen._psplines.constraints import Constraints, Monotone
from glampen._smooth.choice import Blocks, Choice, SplineRequest

FOLDS = 5


@dataclass(frozen=True)
class Settings:
    """The options, apart from the data."""

    penalty: str
    splines: SplineRequest
    tol: float | None
    progress: bool | None
    blocks: Blocks = Blocks(FOLDS, None)  # noqa: RUF009
    has_coords: bool = False

    @property
    def options(self) -> list[AxisOptions]:
        return list(self.splines.options)

    @property
    def seed(self) -> int:
        return self.splines.seed

    @property
    def is_spectral(self) -> bool:
        return self.penalty in ("spectral", "auto")

    def with_one_more_axis(self, names: tuple[str, ...]) -> Settings:
        """The settings for the same array with a last axis added, which has no options."""
        request, d = self.splines, len(self.splines.options)
        longer: dict[str, Any] = {"order": [*per_axis("order", request.order, d, names), None]}
        if self.penalty not in ("lasso", "scad"):
            longer["lam"] = [*per_axis("lam", request.lam, d, names), None]
        longer["constraints"] = Constraints([*request.constraints.monotone, None], None)
        return dataclasses.replace(self, splines=request._replace(**longer))

    def as_keywords(self, given: Observations) -> dict[str, object]:
        """The options of `smooth` that are set, in a form that a model file can hold."""
        options, request = self.options, self.splines
        keywords: dict[str, Any] = {
            "family": given.family,
            "penalty": self.penalty,
            "coords": [axis.coords if self.has_coords else None for axis in options],
            "period": [None if axis.period is None else as_period(axis.period) for axis in options],
            "domain": [
                None if axis.domain is None else as_positions(axis.domain) for axis in options
            ],
            "monotone": list(map(plain_monotone, request.constraints.monotone)),
            "bounds": request.constraints.bounds,
            "robust": request.robust or None,
            "quantile": request.quantile,
            "seed": self.seed,
            "tol": self.tol,
        }
        if any(axis.separate for axis in options):
            keywords["along"] = [j for j, axis in enumerate(options) if not axis.separate]
        return without_unset(keywords)


def without_unset(keywords: Mapping[str, object]) -> dict[str, object]:
    def is_set(value: object) -> bool:
        entries = value if isinstance(value, list) else [value]
        return any(entry is not None for entry in entries)

    return {name: value for name, value in keywords.items() if is_set(value)}


def plain_monotone(given: Monotone | None) -> object:
    if not isinstance(given, tuple | list):
        return given
    return (given[0], *(None if end is None else as_positions(end) for end in given[1:]))


def basis_settings(axes: Sequence[Axis], options: Sequence[AxisOptions]) -> dict[str, object]:
    """The options of `smooth` that name these bases."""
    sizes: list[int | str | None] = []
    for axis in axes:
        is_counted = axis.is_spline and axis.knots is None
        sizes.append(CELLS if axis.is_cellwise else axis.size if is_counted else None)
    return {
        "n_basis": sizes,
        "knots": [None if axis.knots is None else as_positions(axis.knots) for axis in axes],
        "degree": [given.degree if a.is_cellwise else a.degree for a, given in zip(axes, options)],
    }


def chosen_settings(choice: Choice, request: SplineRequest) -> dict[str, Any]:
    """The options of `smooth` that make this fit again without a search."""
    axes = choice.given_axes
    return basis_settings(axes, request.options) | {
        "penalty": "pspline",
        "order": [axis.order if axis.is_spline else None for axis in axes],
        "lam": [
            None if a.kind == "separate" else float(lam) for a, lam in zip(axes, choice.lambdas)
        ],
    }
