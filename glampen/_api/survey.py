"""A first look at the data: which axis lists variables, and of what kind each is."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glampen._api.variable_options import VariableOptions
from glampen._base import Array, warn
from glampen._containers.containers import Container, Description
from glampen._fill.kinds.numbers import Continuous
from glampen._fill.kinds.reading import FoundKind, Record, read_variable
from glampen._fill.kinds.variable import Variable
from glampen._fill.panel import Panel
from glampen._fill.variables import Variables, cells_of, timeline_of
from glampen._phrases import quoted
from glampen._smooth.settings import Settings

_MOST_DOUBTS = 3  # that a warning spells out


class ContainerFacts(NamedTuple):
    """What a container says of its variables. Unlike the container, it holds no values."""

    descriptions: Sequence[Description] = (Description(),)
    listing_axis: int | None = None
    must_list_variables: bool = False
    is_one_quantity: bool = False

    @classmethod
    def of(cls, container: Container) -> ContainerFacts:
        flags = container.must_list_variables, container.is_one_quantity
        return cls(container.descriptions(), container.listing_axis, *flags)

    @property
    def name(self) -> str | None:
        """The name of the whole array, if it is one variable."""
        return self.descriptions[0].name if len(self.descriptions) == 1 else None

    def describe(self, axis: int | None, variable: int, name: str | None) -> Description:
        """What the container says of one variable along this axis."""
        if axis is not None and axis == self.listing_axis:
            return self.descriptions[variable]
        shared = self.descriptions[0] if len(self.descriptions) == 1 else Description()
        return shared._replace(name=" ".join(filter(None, [shared.name, name])))


def keys_of(whole: str | None, names: Sequence[str] | None, count: int | None) -> list[list[str]]:
    """For each of `count` variables, the names by which an option may call it."""
    shared = [] if whole is None else [whole]
    if count is None:
        return [shared]
    return [[name, *shared] for name in names or map(str, range(count))]


def _check_model(variable: Variable, data: Panel, settings: Settings) -> None:
    """Refuse options that only a continuous variable takes."""
    if isinstance(variable, Continuous):
        return
    if not data.is_gaussian or data.offset is not None:
        raise ValueError(f"it is {variable.kind}, which takes no other family and no offset")
    if settings.splines.constraints.is_monotone:
        raise ValueError(f"it is {variable.kind}, and `monotone` is for continuous values")


def read_variables(
    sample: Panel,
    facts: ContainerFacts,
    variable_options: VariableOptions,
    settings: Settings,
    keys: Sequence[Sequence[str]],
    shown: Sequence[str],
) -> tuple[Variables, list[str]]:
    """The variables with their kinds, and for each what is in doubt.

    `keys` are their names in options, and `shown` their names in messages.
    """
    axis, timeline = sample.variable_axis, timeline_of(sample)
    ordered = [j for j, nodes in enumerate(sample.lattice) if nodes.kind != "categorical"]
    # Each of these says how to model the numbers, so they are taken as plain ones.
    has_stated_model = (
        not sample.is_gaussian
        or sample.offset is not None
        or settings.splines.constraints.is_monotone
    )

    def read(cells: Array, description: Description, names: Sequence[str], name: str) -> FoundKind:
        kind = variable_options.kind_of(names)
        if kind is None and has_stated_model:
            kind = "continuous"
        record = Record(cells, description, timeline, ordered)
        try:
            found = read_variable(
                record, kind, variable_options.bounds_of(names), settings.is_spectral
            )
            _check_model(found.variable, sample, settings)
        except ValueError as error:
            raise ValueError(f"the variable {name!r} cannot be filled so: {error}") from None
        if kind != variable_options.kind_of(names):
            found.variable.reason = ""
        return found

    if facts.is_one_quantity and {*map(str, variable_options.named)} <= {facts.name}:
        first = read(sample.y, facts.descriptions[0], keys[0], facts.name or "values")
        kinds = [first, *(FoundKind(copy.copy(first.variable)) for _ in keys[1:])]
    else:
        kinds = []
        for k, (names, name) in enumerate(zip(keys, shown)):
            description = facts.describe(axis, k, next(iter(names), None))
            kinds.append(read(cells_of(sample.y, axis, k), description, names, name))
    return Variables([each.variable for each in kinds], axis), [each.doubt for each in kinds]


def warn_of_doubts(doubts: Sequence[str], names: Sequence[str], matters: Array) -> None:
    """One warning for all the variables whose kind `matters`."""
    said = [f"{name!r} {doubt}" for name, doubt, m in zip(names, doubts, matters) if doubt and m]
    if said:
        more = f" (and {len(said) - _MOST_DOUBTS} more)" if len(said) > _MOST_DOUBTS else ""
        warn(f"{'. '.join(said[:_MOST_DOUBTS])} with `kinds`{more}")


def warn_of_codes(codes: Sequence[Sequence[float]], names: Sequence[str]) -> None:
    """One warning for all the variables that hold a likely code for "missing", such as -999."""
    if coded := [name for name, some in zip(names, codes) if len(some)]:
        shown = " and ".join(f"{code:.7g}" for code in np.unique(np.concatenate(codes)))
        warn(
            f'{shown} in {quoted(coded)} looks like a code for "missing". Those cells are kept, '
            "and no fill leans on them; set them to NaN to have them filled"
        )
