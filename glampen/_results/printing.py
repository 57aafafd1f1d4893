"""How a fit prints."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Protocol

import numpy as np

from glampen._base import Array, dimensions
from glampen._families.family import Family, describe
from glampen._inference.covariance import Covariance
from glampen._results.grid import PredictionGrid


class Printable(Protocol):
    """The part of a fit that its printout shows."""

    intercept: float
    lam: float
    objective: float
    deviance: float
    status: str
    solver: str
    algorithm: str
    family: Family
    penalty: str
    n_observed: int
    details: dict[str, Any]

    @property
    def converged(self) -> bool: ...

    @property
    def coef(self) -> Array: ...

    @property
    def coefs(self) -> dict[str, Array]: ...

    def by_name(self) -> dict[str, Any]: ...

    def clusters(self) -> dict[str, list[list[Hashable]]]: ...


def _show(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"array of {dimensions(value.shape)}"
    if isinstance(value, tuple):
        return ", ".join(map(_show, value))
    return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)


def overview(fit: Printable, grid: PredictionGrid, known: Mapping[str, object]) -> str:
    """The fit's printout. `known` is what it has worked out so far; printing adds nothing."""
    shapes = list(grid.structure.shapes.values())
    size = dimensions(shapes[0]) if len(shapes) == 1 else f"{len(shapes)} terms"
    axes = f" ({', '.join(grid.names)})" if grid.names else ""
    rows = {
        "cells": f"{dimensions(grid.shape)}{axes}, {fit.n_observed:,} observed",
        "coefficients": f"{size}, {np.count_nonzero(fit.coef):,} not zero",
    }
    if fit.intercept:
        rows["intercept"] = f"{fit.intercept:.6g}"
    if "lambdas" not in fit.details:
        rows["penalty"] = f"{fit.penalty}, lam = {fit.lam:.4g}"
    rows |= {key.replace("_", " "): _show(value) for key, value in fit.details.items()}
    rows["deviance"] = f"{fit.deviance:.6g}, objective {fit.objective:.6g}"
    rows |= {key: f"{known[key]:.5g}" for key in ("df", "dispersion") if key in known}
    rows["solver"] = f"{fit.solver}, {'' if fit.converged else 'NOT CONVERGED: '}{fit.status}"
    rows["algorithm"] = fit.algorithm
    covariance = known.get("covariance")
    if isinstance(covariance, Covariance) and covariance.draw_count:
        rows["errors"] = f"estimated from {covariance.draw_count} random draws"
    body = (f"  {key:<13}{value}" for key, value in rows.items() if value)
    return "\n".join([f"Fit: {describe(fit.family)}", *body])


def summary(fit: Printable, grid: PredictionGrid, known: Mapping[str, object]) -> str:
    """The overview, and each term's coefficients or clusters."""
    lines = [overview(fit, grid, known)]
    named = fit.by_name()
    clusters = fit.clusters()
    for name, coef in fit.coefs.items():
        if name not in clusters:
            lines.append(f"{name}: {grid.structure.describe(name, coef)}")
            continue
        lines.append(f"{name}: {len(clusters[name])} cluster(s) of {len(named[name])} levels")
        for labels in clusters[name]:
            values = np.atleast_1d(named[name][labels[0]])
            shown = " ".join(f"{v:10.4g}" for v in values[:4])
            if len(values) > 4:
                shown += " ..."
            lines.append(f"  {shown}  {', '.join(map(str, labels))}")
    return "\n".join(lines)
