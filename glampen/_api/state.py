"""What a filler remembers of one array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, warn
from glampen._families.family import Family
from glampen._families.unit_loss import unit_loss
from glampen._fill.kinds.meters import Meter
from glampen._fill.layout import KnownAxis
from glampen._fill.model import FillModel
from glampen._fill.summary import patterns_in_words, row, summary_lines
from glampen._fill.variables import Variables
from glampen._phrases import quantity, quoted
from glampen._storable import storable


@storable("filler_state")
@dataclass(eq=False)
class FillerState:
    """A model, and what it takes to apply it to other data."""

    model: FillModel
    variables: Variables
    family: Family
    axes: list[KnownAxis]
    name: str | None  # of the whole array
    variable_names: list[str] | None  # None if they are only numbered
    are_variables_guessed: bool  # from the values, where the container did not say
    side_arrays: list[str]  # those that it was learned with
    monotone: list[Any]  # by axis
    is_included: Array  # for each variable, whether `only` lets it be filled
    max_gap: list[Any]  # by axis: None, a number of cells or a time span
    inside: list[int]
    beyond: Array  # for each variable, the holes before its first value or after its last

    @property
    def variable_axis(self) -> int | None:
        return self.variables.axis

    def names(self) -> list[str]:
        """The names of the variables, as a message shows them."""
        return shown_names(self.name, self.variable_names, self.axes, self.variable_axis)

    @property
    def is_empty(self) -> Array:
        """For each variable, whether it had no value. A meter with no increment still has some."""
        members, channels = self.variables.members, self.model.channels
        if channels is None:
            return np.zeros(len(members), bool)
        has_values = np.bincount(self.variables.owners, ~channels.is_empty) > 0
        return ~has_values & [not isinstance(each, Meter) for each in members]

    def warn_of_empty_variables(self, among: Array | bool = True) -> None:
        """Name the variables that had no value to learn from, if they are `among` those to fill."""
        if names := [name for name, empty in zip(self.names(), self.is_empty & among) if empty]:
            they = "it stays" if len(names) == 1 else "they stay"
            message = f"no value of {quoted(names)} was observed, so {they} empty"
            if self.are_variables_guessed:
                message += "; if that axis lists no variables, pass variables=False"
            warn(message)

    def summary(self) -> list[str]:
        """The lines of `Filler.summary` for this array."""
        axes = [axis.describe() for j, axis in enumerate(self.axes) if j != self.variable_axis]
        if self.variable_axis is not None:
            axis = self.axes[self.variable_axis]
            count = quantity(f"{axis.length:,}", "variables")
            guessed = ", judging by the values" if self.are_variables_guessed else ""
            axes.append(f"{axis.name}: {count}{guessed}")
        is_gaussian = unit_loss(self.family).is_quadratic
        lines = summary_lines(self.model, self.variables, self.names(), self.beyond, is_gaussian)
        if self.model.needs_tiles:  # a user's own P-splines look for nothing
            patterns = patterns_in_words(self.model, [axis.name for axis in self.axes])
            lines.insert(0, row("found", patterns))
        return [row("axes", "; ".join(axes)), *lines]


def shown_names(
    name: str | None, names: list[str] | None, axes: list[KnownAxis], axis: int | None
) -> list[str]:
    """The variables' `names`, or their indices along `axis`, or the `name` of the only one."""
    if axis is None:
        return [name or "values"]
    return names or [f"index {k} of {axes[axis].name}" for k in range(axes[axis].length)]
