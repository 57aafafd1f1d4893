"""From the arguments of a call that fills to what a filler remembers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from glampen._api.labelled import take_labels_off
from glampen._api.options import Options, read_coords, read_settings
from glampen._base import Array, CellValues, axis_number, cached_property, per_axis, warn
from glampen._containers.containers import Container
from glampen._data.observations import Observations
from glampen._families.family import Family
from glampen._fill.layout import KnownAxis, lattice_of, listed
from glampen._fill.model import FillModel, learn_model
from glampen._fill.panel import Panel
from glampen._fill.tiles import Sample
from glampen._fill.variable_axis import Hints, find_variable_axis
from glampen._smooth.settings import Settings
from glampen._storable import storable

SIDE_ARRAYS = ("weights", "offset", "exposure")
_OF_A_CURVE = ("n_basis", "knots", "order", "lam")


@storable("filler_state")
@dataclass(eq=False)
class FillerState:
    """A model, and what it takes to apply it to other data."""

    model: FillModel
    family: Family
    axes: list[KnownAxis]
    variable_axis: int | None
    variable_names: list[str] | None  # None if they are only numbered
    are_variables_guessed: bool  # from the values, where the container did not say
    side_arrays: list[str]  # those that it was learned with

    def names(self) -> list[str]:
        """Of the variables, for a message."""
        if self.variable_axis is None:
            return []
        axis = self.axes[self.variable_axis]
        return self.variable_names or [f"index {k} of {axis.name}" for k in range(axis.length)]


def warn_of_empty_variables(state: FillerState, among: Array | bool = True) -> None:
    """Name the variables that had no value to learn from, if they are `among` those to fill."""
    if (variables := state.model.variables) is None:
        return
    if names := [name for name, empty in zip(state.names(), variables.is_empty & among) if empty]:
        they = "it stays" if len(names) == 1 else "they stay"
        advice = "; if that axis lists no variables, pass variables=False"
        advice *= state.are_variables_guessed
        warn(f"no value of {listed(names)} was observed, so {they} empty{advice}")


def read_arguments(
    caller: str, container: Container, y: Any, keywords: Mapping[str, Any]
) -> tuple[Observations, Options]:
    """The one way in for the data and options of a call that fills. The container holds y."""
    arguments = {**keywords, "y": y if container.labels is not None else container.values}
    take_labels_off(container, arguments, has_variables=True)
    response = arguments.pop("y")
    options = Options.of(caller, arguments)
    return options.observations(response), options


@dataclass(eq=False)
class Request:
    """Data to learn from, with the options that describe them."""

    given: Observations
    options: Options
    settings: Settings

    @classmethod
    def read(
        cls, caller: str, container: Container, y: Any, keywords: Mapping[str, Any]
    ) -> Request:
        given, options = read_arguments(caller, container, y, {"penalty": "auto", **keywords})
        return cls(given, options, read_settings(given, options))

    @cached_property
    def data(self) -> Panel:
        axes = tuple(self.settings.options)
        return Panel.of(self.given, axes, tuple(map(lattice_of, axes, range(len(axes)))))

    def _hints(self) -> Hints:
        given, labels, axes = self.given, self.given.labels, self.settings.options
        shaped = [self.settings.splines.shape.monotone]
        for name in self.options.given(*_OF_A_CURVE):
            value = getattr(self.options, name)
            shaped.append(
                [value] if len(axes) == 1 else per_axis(name, value, len(axes), given.names)
            )
        ruled_out = [
            number
            for number, axis in enumerate(axes)
            if not axis.separate and any(option[number] is not None for option in shaped)
        ]
        is_frame = labels is not None and labels.is_table and len(axes) == 2
        has_columns = is_frame and (self._coords[1] is None or axes[1].is_categorical)
        return Hints(1 if has_columns else None, ruled_out, self.settings.is_spectral)

    @cached_property
    def _coords(self) -> list[Array | None]:
        return read_coords(self.given, self.options.coords)

    def stated_variable_axis(self) -> int | None:
        """That of the option `variables`."""
        stated, axes = self.options.variables, self.settings.options
        if stated is None or stated is False:
            return None
        if stated is True:
            raise ValueError(
                "variables names the axis that lists them, by number or name, or is False"
            )
        axis = axis_number(stated, len(axes), self.given.names)
        if len(axes) == 1:
            raise ValueError("variables needs a second axis, along which each has its values")
        if axes[axis].period is not None or axes[axis].domain is not None:
            raise ValueError(f"axis {stated!r} lists variables, so it takes no period or domain")
        return axis

    def _variable_axis(self, sample: Sample) -> int | None:
        # The lasso's lambda is in the units of y, so standardizing would change its meaning.
        has_units = self.settings.penalty in ("lasso", "scad") and self.options.lam is not None
        if self.options.variables is not None or has_units or len(self.given.shape) == 1:
            return self.stated_variable_axis()
        hints, axes = self._hints(), self.settings.options
        if all(j in hints.ruled_out and not axis.is_categorical for j, axis in enumerate(axes)):
            return None  # which spares reading a sample
        axis = find_variable_axis(sample.data, hints)
        is_cut = axis is not None and sample.data.shape[axis] < self.given.shape[axis]
        return None if is_cut else axis

    def _variable_names(self, axis: int) -> list[str] | None:
        labels, coords = self.given.labels, self._coords[axis]
        if labels is not None and (coords is None or self.options.coords is None):
            return labels.level_names(axis)
        return None if coords is None else list(map(str, coords))

    def learn(self, wanted: CellValues) -> tuple[FillerState, Panel]:
        """What a filler remembers, and the data as it sees them. Trial holes look like those that
        are `wanted`."""
        data, names = self.data, self.given.names
        sample = Sample(data, wanted, self.settings.seed)
        axis = self._variable_axis(sample)
        is_guessed = axis is not None and not data.axes[axis].is_categorical
        if axis is not None:
            data, sample = data.with_variables(axis), sample.with_variables(axis)
        known = [
            KnownAxis.of(names[j] if names else f"axis {j}", *pair, self._coords[j] is not None)
            for j, pair in enumerate(zip(data.axes, data.lattice))
        ]
        state = FillerState(
            learn_model(data, sample, self.settings),
            data.family,
            known,
            axis,
            None if axis is None else self._variable_names(axis),
            is_guessed and self.options.variables is None,
            self.options.given(*SIDE_ARRAYS),
        )
        return state, data
