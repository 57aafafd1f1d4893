"""What was learned, in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glampen._fill.model import FillModel


def verdict(model: FillModel) -> str:
    """The blend and the scores behind it, in one line."""
    blend, scores = model.blend, model.scores
    if scores is None:
        return f"{blend.label}, as there are few cells"
    tried = scores.of_candidates[:, scores.cells > 0]
    if model.variables is None:
        what, deviances = "the deviance in trial holes", tried[:, 0]
    else:  # variables have no common unit
        what = "the deviance in trial holes, relative to the first,"
        logs = np.log(np.maximum(tried, 1e-300))
        deviances = np.exp(np.mean(logs - logs[0], axis=1))
    listed = (f"{d:.3g} for {each.label}" for d, each in zip(deviances, blend.predictors))
    return f"{blend.label}; {what} is {', '.join(listed)}"


def _trial_error(model: FillModel, variable: int, is_gaussian: bool) -> str:
    scores = model.scores
    if scores is None or not scores.cells[variable]:
        return ""
    deviance = scores.of_blend[variable]
    error = (
        f"error {np.sqrt(deviance):.3g} (RMS)" if is_gaussian else f"mean deviance {deviance:.3g}"
    )
    return f"{error} in {scores.cells[variable]:,} hidden cells"


def _variable_rows(model: FillModel, variable: int, is_gaussian: bool) -> dict[str, str]:
    rows, column = {}, 0
    if (variables := model.variables) is not None:
        centre, deviation = (
            variables.scales.centres[variable],
            variables.scales.deviations[variable],
        )
        if variables.is_empty[variable]:
            return {"filled by": "nothing, as it has no observed value"}
        if deviation == 0:
            return {"filled by": f"its one value, {centre:.6g}"}
        if is_gaussian:
            rows["scale"] = f"mean {centre:.6g}, standard deviation {deviation:.3g}"
        column = int(np.searchsorted(variables.modelled, variable))
    rows["filled by"] = model.blend.describe(model.blend.weights[:, column])
    rows["trial"] = _trial_error(model, variable, is_gaussian)
    return rows


def summary_lines(model: FillModel, names: Sequence[str], is_gaussian: bool) -> list[str]:
    """What all variables share, and then a paragraph for each."""
    found = model.blend.findings().get("found")
    lines = [f"  {'found':<11}{found}"] if found else []
    for variable, name in enumerate(names):
        rows = _variable_rows(model, variable, is_gaussian)
        lines += [name, *(f"  {key:<11}{text}" for key, text in rows.items() if text)]
    return lines
