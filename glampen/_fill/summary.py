"""What was learned, in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glampen._base import TINY, Array
from glampen._fill.candidates.spectrum import SpectrumPredictor
from glampen._fill.kinds.numbers import Continuous
from glampen._fill.kinds.variable import Variable
from glampen._fill.model import FillModel
from glampen._fill.variables import Variables

_MOST_CYCLES = 4


def trial_in_words(model: FillModel) -> str:
    """The blend and the scores behind it, in one line."""
    blend, scores = model.blend, model.scores
    if scores is None:
        return f"{blend.label}, as there are few cells"
    tried = scores.of_candidates[:, scores.cells > 0]
    if model.channels is None:
        what, deviances = "the deviance in trial holes", tried[:, 0]
    else:  # variables have no common unit
        what = "the deviance in trial holes, relative to the first,"
        logs = np.log(np.maximum(tried, TINY))
        deviances = np.exp(np.mean(logs - logs[0], axis=1))
    listed = (f"{d:.3g} for {each.label}" for d, each in zip(deviances, blend.predictors))
    return f"{blend.label}; {what} is {', '.join(listed)}"


def _fixed_patterns(model: FillModel, axis_names: Sequence[str]) -> list[str]:
    first = model.blend.predictors[0].parts()
    axes = next((part.fixed_axes for part in first if isinstance(part, SpectrumPredictor)), [])
    return [f'a pattern that is fixed along "{axis_names[axis]}"' for axis in axes]


def patterns_in_words(model: FillModel, axis_names: Sequence[str]) -> str:
    """The fixed patterns and the cycles of the whole array."""
    cycles = [
        f'a cycle of {c.duration()} along "{axis_names[c.axis]}"'
        for c in model.cycles[:_MOST_CYCLES]
    ]
    return "; ".join(_fixed_patterns(model, axis_names) + cycles) or "no cycle and no fixed pattern"


def _uses(model: FillModel, columns: Array, names: Sequence[str]) -> str:
    """What was found in one variable, and how it is used.

    `columns` are its modelled channels, and `names` are those of all the modelled channels.
    """
    cycles = [c for c in model.cycles if np.isin(c.variables, columns).any()]
    texts = [f"a cycle of {cycle.duration(with_hours=True)}" for cycle in cycles]
    texts += [text for column in columns for text in model.blend.remarks(column, names)]
    return "; ".join(dict.fromkeys(texts))


def _trial_error(model: FillModel, variable: Variable, places: Array, is_gaussian: bool) -> str:
    """A variable's error in the trial holes, in words. `places` are those of its channels."""
    scores = model.scores
    if scores is None or not scores.cells[places].any():
        return ""
    deviances = scores.of_blend[places]
    error = variable.error(deviances) if is_gaussian else f"mean deviance {deviances[0]:.3g}"
    return f"{error} in {scores.cells[places].max():,} hidden cells"


def _kind(variable: Variable) -> str:
    reason = variable.reason and f" ({variable.reason})"
    return ", ".join(filter(None, [variable.kind + reason, variable.range.describe()]))


def _variable_rows(
    model: FillModel, variable: Variable, places: Array, names: Sequence[str], is_gaussian: bool
) -> dict[str, str]:
    """The lines of the summary on one variable, by their headings."""
    rows, columns = {"kind": _kind(variable)}, np.zeros(1, int)
    rows["ignored"] = ", ".join(f"{code:g}" for code in variable.codes)
    if (channels := model.channels) is not None:
        if channels.is_empty[places].all():
            return {"filled by": "nothing, as it has no observed value"}
        columns = np.flatnonzero(np.isin(channels.modelled, places))
        if not len(columns):
            constant = "its one value" if isinstance(variable, Continuous) else "a constant"
            return rows | {"filled by": constant}
        if is_gaussian and isinstance(variable, Continuous):
            centre = channels.scales.centres[places[0]]
            deviation = channels.scales.deviations[places[0]]
            rows["scale"] = f"mean {centre:.6g}, standard deviation {deviation:.3g}"
    rows["uses"] = _uses(model, columns, names)
    rows["filled by"] = model.blend.describe(model.blend.by_variable[:, columns].mean(axis=1))
    rows["trial"] = _trial_error(model, variable, places, is_gaussian)
    return rows


def row(key: str, text: object) -> str:
    return f"  {key:<11}{text}"


def summary_lines(
    model: FillModel, variables: Variables, names: Sequence[str], beyond: Array, is_gaussian: bool
) -> list[str]:
    """The lines of the summary, with a paragraph for each variable.

    `beyond` counts the holes of each that lie before its first value or after its last.
    """
    owners, lines = variables.owners, []
    modelled = owners if model.channels is None else owners[model.channels.modelled]
    channel_names = [names[owner] for owner in modelled]
    for number, (name, variable) in enumerate(zip(names, variables.members)):
        rows = _variable_rows(
            model, variable, np.flatnonzero(owners == number), channel_names, is_gaussian
        )
        if beyond[number] and "kind" in rows:
            rows["extended"] = (
                f"{beyond[number]:,} fills lie before its first value or after its last"
            )
        lines += [name, *(row(key, text) for key, text in rows.items() if text)]
    return lines
