"""A call that fills, taken apart into arrays, each with the options that apply to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from glampen._api.variable_options import VariableOptions
from glampen._containers.containers import Container
from glampen._containers.datasets import GroupContainer
from glampen._containers.gaps import Extent
from glampen._containers.parts import DataOptions, Parts, take_apart

SIDE_ARRAYS = ("weights", "offset", "exposure")
_BY_AXIS = ("coords", "period", "domain", "n_basis", "knots", "degree", "order", "lam", "monotone")


def _as_list(names: Any) -> list[Any] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) or np.ndim(names) == 0 else list(names)


class CallPart(NamedTuple):
    """One array of the user's data, with the options as they apply to it."""

    container: Container
    variable_options: VariableOptions
    extent: Extent
    keywords: dict[str, Any]  # those of `smooth`


class Call(NamedTuple):
    """A call that fills, taken apart."""

    parts: list[CallPart]
    whole: Parts
    data_options: DataOptions


def _on_its_axes(option: Any, lacking: set[Any]) -> Any:
    """An option for the dimensions of a Dataset, without those that one group of it lacks."""
    if isinstance(option, Mapping):
        return {axis: value for axis, value in option.items() if axis not in lacking}
    return option


def _groups(
    whole: Parts, variable_options: VariableOptions, extent: Extent, keywords: dict[str, Any]
) -> Iterator[CallPart]:
    """The parts of a Dataset: one for each group of variables with the same dimensions."""
    groups = [each for each in whole.containers if isinstance(each, GroupContainer)]
    names = [[str(each.name) for each in group.descriptions()] for group in groups]
    variable_options.check_names([name for some in names for name in some])
    for group, known in zip(groups, names):
        lacking = {dim for other in groups for dim in other.dims} - {*group.dims}
        inside = extent.inside
        if not isinstance(inside, bool | None):
            inside = [axis for axis in _as_list(inside) or () if axis not in lacking]
        group_extent = Extent(extent.where, _on_its_axes(extent.max_gap, lacking), inside)
        options = {k: _on_its_axes(v, lacking) if k in _BY_AXIS else v for k, v in keywords.items()}
        yield CallPart(group, variable_options.among(known), group_extent, options)


def read_call(y: Any, keywords: Mapping[str, Any], learned: DataOptions | None = None) -> Call:
    """Take a call that fills apart.

    A filler passes what it has `learned` of how to read such data.
    """
    rest = dict(keywords)
    kinds, bounds, only = (rest.pop(name, None) for name in ("kinds", "bounds", "only"))
    variable_options = VariableOptions(kinds, bounds, _as_list(only))
    extent = Extent(*(rest.pop(name, None) for name in Extent._fields))
    side_arrays = (extent.where, *map(rest.get, SIDE_ARRAYS))
    sides = [column for column in side_arrays if isinstance(column, str)]
    axes, step = _as_list(rest.pop("axes", None)), rest.pop("step", None)
    data_options = DataOptions(axes, step, variable_options.named, sides)
    if learned is not None:
        data_options = learned._replace(step=step, sides=sides)
    whole = take_apart(y, data_options)
    if isinstance(whole.containers[0], GroupContainer):
        return Call(list(_groups(whole, variable_options, extent, rest)), whole, data_options)
    return Call(
        [CallPart(whole.containers[0], variable_options, extent, rest)], whole, data_options
    )
