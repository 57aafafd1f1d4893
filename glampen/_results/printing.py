"""How a fit prints."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from glampen._base import dimensions

if TYPE_CHECKING:
    from glampen._results.fit import Fit


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"array of {dimensions(value.shape)}"
    if isinstance(value, tuple):
        return ", ".join(map(_show, value))
    return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)


def overview(fit: Fit) -> str:
    model, shapes = fit._model, fit._model.design._shapes
    size = dimensions(next(iter(shapes.values()))) if len(shapes) == 1 else f"{len(shapes)} terms"
    axes = f" ({', '.join(model.names)})" if model.names else ""
    rows: dict[str, str] = {
        "cells": f"{dimensions(model.shape)}{axes}, {fit.n_observed:,} observed",
        "coefficients": f"{size}, {np.count_nonzero(fit._theta):,} not zero",
        "intercept": f"{fit.intercept:.6g}" if fit.intercept else "",
        "penalty": f"{fit.penalty}, lam = {fit.lam:.4g}" * ("lambdas" not in fit.details),
        **{k.replace("_", " "): _show(v) for k, v in fit.details.items()},
        "deviance": f"{fit.deviance:.6g}, objective {fit.objective:.6g}",
        **{k: f"{fit._known[k]:.5g}" for k in ("df", "dispersion") if k in fit._known},
        "solver": f"{fit.solver}, {'NOT CONVERGED: ' * (not fit.converged)}{fit.status}",
    }
    if (draws := getattr(fit._known.get("covariance"), "draws", None)) is not None:
        rows["errors"] = f"estimated from {len(draws)} random draws"
    body = (f"  {key:<13}{value}" for key, value in rows.items() if value)
    return "\n".join([f"Fit: {fit.family._name}", *body])


def summary(fit: Fit) -> str:
    lines, named, clusters = [repr(fit)], fit.by_name(), fit.clusters()
    for name, coef in fit.coefs.items():
        if name not in clusters:
            lines.append(f"{name}: {fit._model.design._describe(name, coef)}")
            continue
        lines.append(f"{name}: {len(clusters[name])} cluster(s) of {len(named[name])} levels")
        for labels in clusters[name]:
            values = np.atleast_1d(named[name][labels[0]])
            shown = " ".join(f"{v:10.4g}" for v in values[:4]) + " ..." * (len(values) > 4)
            lines.append(f"  {shown}  {', '.join(map(str, labels))}")
    return "\n".join(lines)
