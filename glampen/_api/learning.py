"""From the arguments of a call that fills to what a filler remembers."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from glampen._api.calls import SIDE_ARRAYS, CallPart
from glampen._api.labelled import take_labels_off
from glampen._api.options import Options, read_coords, read_settings
from glampen._api.state import FillerState, shown_names
from glampen._api.survey import (
    ContainerFacts,
    keys_of,
    read_variables,
    warn_of_codes,
    warn_of_doubts,
)
from glampen._api.variable_options import VariableOptions
from glampen._axes.coordinates import as_times
from glampen._base import Array, CellValues, axis_number, cached_property, is_lazy, per_axis
from glampen._containers.containers import Container
from glampen._containers.gaps import (
    Extent,
    NamedCoordinates,
    gaps_by_axis,
    holes_to_fill,
    inside_axes,
)
from glampen._containers.labels import Labelled
from glampen._containers.tables import TableContainer
from glampen._data.observations import Observations
from glampen._fill.cautions import extension
from glampen._fill.kinds.numbers import Continuous
from glampen._fill.layout import KnownAxis, lattice_of
from glampen._fill.model import learn_model
from glampen._fill.panel import Panel
from glampen._fill.scales import other_axes
from glampen._fill.tiles import Sample
from glampen._fill.variable_axis import Hints, find_variable_axis
from glampen._fill.variables import Variables
from glampen._smooth.settings import Settings, plain_monotone

_OF_A_CURVE = ("n_basis", "knots", "order", "lam")


def read_arguments(
    caller: str, container: Container, keywords: Mapping[str, Any]
) -> tuple[Observations, Options]:
    """The data and the options of a call that fills. The container holds y."""
    arguments = {**keywords, "y": container.values}
    if container.labels is not None and not isinstance(container, TableContainer):
        arguments["y"] = Labelled(container.values, container.labels)
    take_labels_off(container, arguments, has_variables=True)
    response = arguments.pop("y")
    options = Options.of(caller, arguments)
    return options.observations(response), options


def wanted_holes(
    container: Container, given: Observations, extent: Extent, axes: NamedCoordinates
) -> CellValues:
    """The cells that are missing or have weight zero, as far as the `extent` allows."""
    missing, weights = container.missing(), given.raw.weights
    if weights is not None:
        missing = missing | (weights == 0 if is_lazy(weights) else ~(np.ma.filled(weights, 0) > 0))
    return holes_to_fill(container, missing, extent, axes)


def storable_spans(option: Any) -> Any:
    """An option per axis, with its time spans in a form that a model file can hold."""
    if isinstance(option, Mapping):
        return {axis: storable_spans(each) for axis, each in option.items()}
    if isinstance(option, list | tuple):
        return list(map(storable_spans, option))
    return option if option is None or as_times(option) is None else as_times(option)


class Survey(NamedTuple):
    """The data as a filler sees them: their axes, their variables, and a sample to learn from."""

    data: Panel
    sample: Sample
    variables: Variables
    doubts: list[str]
    axes: list[KnownAxis]
    variable_names: list[str] | None
    shown_names: list[str]
    is_included: Array


@dataclass(eq=False)
class Request:
    """Data to learn from, with the options that describe them.

    Without `facts` the values are plain numbers, of no kind and no range, as they are to `smooth`.
    """

    given: Observations
    options: Options
    settings: Settings
    facts: ContainerFacts | None = None
    variable_options: VariableOptions = field(default_factory=VariableOptions)
    extent: Extent = field(default_factory=Extent)

    @classmethod
    def read(cls, caller: str, part: CallPart) -> Request:
        """The request of one part of a call. `caller` names the function in messages."""
        given, options = read_arguments(
            caller, part.container, {"penalty": "auto", **part.keywords}
        )
        settings, bounds = read_settings(given, options), part.variable_options.bounds
        if settings.penalty == "pspline" and not isinstance(bounds, Mapping):  # they can obey them
            settings = read_settings(given, dataclasses.replace(options, bounds=bounds))
        return cls(
            given,
            options,
            settings,
            ContainerFacts.of(part.container),
            part.variable_options,
            part.extent,
        )

    @cached_property
    def data(self) -> Panel:
        """The observations on their lattice."""
        axes = tuple(self.settings.options)
        return Panel.of(self.given, axes, tuple(map(lattice_of, axes, range(len(axes)))))

    @property
    def named_coordinates(self) -> NamedCoordinates:
        return NamedCoordinates(self.given.names, self._coords)

    def holes_of(self, container: Container) -> CellValues:
        """The holes that are to be filled."""
        return wanted_holes(container, self.given, self.extent, self.named_coordinates)

    def _hints(self) -> Hints:
        """What the options and the container say about which axis could list variables."""
        given, labels, axes = self.given, self.given.labels, self.settings.options
        shaped = [self.settings.splines.constraints.monotone]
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
        """The axis of variables, if the option `variables` names it or the container fixes it."""
        stated, axes = self.options.variables, self.settings.options
        if self.facts is not None and self.facts.must_list_variables:
            listing = self.facts.listing_axis
            if stated is not None and (
                stated is False or axis_number(stated, len(axes), self.given.names) != listing
            ):
                raise ValueError("the variables of y are its columns, so `variables` cannot differ")
            return listing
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
        """The axis that lists variables: as stated, or else as the `sample` suggests."""
        # The lasso's lambda is in the units of y, so standardizing would change its meaning.
        has_units = self.settings.penalty in ("lasso", "scad") and self.options.lam is not None
        if (stated := self.stated_variable_axis()) is not None or self.options.variables is False:
            return stated
        if (
            self.facts is not None
            and self.facts.listing_axis is not None
            and self.variable_options.named
        ):
            return self.facts.listing_axis
        if has_units or len(self.given.shape) == 1:
            return None
        hints, axes = self._hints(), self.settings.options
        if all(j in hints.ruled_out and not axis.is_categorical for j, axis in enumerate(axes)):
            return None  # which spares reading a sample
        axis = find_variable_axis(sample.data, hints)
        is_cut = axis is not None and sample.data.shape[axis] < self.given.shape[axis]
        return None if is_cut else axis

    def _variable_names(self, axis: int) -> list[str] | None:
        labels, coords = self.given.labels, self._coords[axis]
        if self.facts is not None and axis == self.facts.listing_axis and coords is not None:
            return [str(each.name) for each in self.facts.descriptions]
        if labels is not None and (coords is None or self.options.coords is None):
            return labels.level_names(axis)
        return None if coords is None else list(map(str, coords))

    def survey(self, wanted: CellValues) -> Survey:
        """Find the variables and their kinds, and warn of codes for "missing".

        `wanted` marks the holes that are to be filled.
        """
        data, sample = self.data, Sample(self.data, wanted, self.settings.seed)
        if (axis := self._variable_axis(sample)) is not None:
            data, sample = data.with_variables(axis), sample.with_variables(axis)
        axis_names = data.names or [f"axis {j}" for j in range(len(data.axes))]
        has_coords = [x is not None for x in self._coords]
        axes = list(map(KnownAxis.of, axis_names, data.axes, data.lattice, has_coords))
        names = None if axis is None else self._variable_names(axis)
        whole = None if self.facts is None else self.facts.name
        keys = keys_of(whole, names, None if axis is None else data.shape[axis])
        self.variable_options.check_names(list(dict.fromkeys(key for some in keys for key in some)))
        shown = shown_names(whole, names, axes, axis)
        if self.facts is None:
            variables, doubts = Variables([Continuous() for _ in keys], axis), [""] * len(keys)
        else:
            variables, doubts = read_variables(
                sample.most_data, self.facts, self.variable_options, self.settings, keys, shown
            )
        warn_of_codes([each.codes for each in variables.members], shown)
        is_included = np.array(list(map(self.variable_options.includes, keys)))
        return Survey(data, sample, variables, doubts, axes, names, shown, is_included)

    def learn(self, wanted: CellValues, survey: Survey | None = None) -> tuple[FillerState, Panel]:
        """Learn what a filler remembers, and return it with the data as it sees them.

        Trial holes look like those that are `wanted`. A caller that passes its `survey` will fill
        only these data, so it is not warned of variables that have no holes.
        """
        is_for_later = survey is None
        survey = survey or self.survey(wanted)
        data, variables, settings = survey.data, survey.variables, self.settings
        wanted = wanted & data.along(variables.axis, survey.is_included)
        matters, beyond = survey.is_included, np.zeros(len(variables.members), int)
        if not (is_lazy(wanted) or data.is_lazy):
            matters = matters & (is_for_later | wanted.any(axis=other_axes(data, variables.axis)))
            beyond = extension(data, wanted).counts
        warn_of_doubts(survey.doubts, survey.shown_names, matters)

        channels = variables.encode(data)
        if variables.adds_an_axis:
            settings = settings.with_one_more_axis(data.names)
        wanted = variables.spread(wanted) & ~channels.observed
        if channels is data:
            sample = survey.sample.wanting(wanted)
        else:
            sample = Sample(channels, wanted, settings.seed)
        axis, coordinates = variables.axis, self.named_coordinates
        gaps = gaps_by_axis(self.extent.max_gap, coordinates)
        has_order = axis is not None and not self.data.axes[axis].is_categorical
        state = FillerState(
            model=learn_model(channels, sample, settings),
            variables=variables,
            family=data.family,
            axes=survey.axes,
            name=None if self.facts is None else self.facts.name,
            variable_names=survey.variable_names,
            are_variables_guessed=has_order and self.stated_variable_axis() is None,
            side_arrays=self.options.given(*SIDE_ARRAYS),
            monotone=list(map(plain_monotone, self.settings.splines.constraints.monotone)),
            is_included=survey.is_included,
            max_gap=storable_spans(gaps),
            inside=inside_axes(self.extent.inside, coordinates),
            beyond=beyond,
        )
        return state, data
