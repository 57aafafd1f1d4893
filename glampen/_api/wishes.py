"""The options of filling that `smooth` lacks: what the variables are, and what to fill."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from glampen._api.options import read_bounds
from glampen._base import choice
from glampen._containers.containers import Container
from glampen._containers.datasets import GroupContainer
from glampen._containers.gaps import Extent
from glampen._containers.parts import Parts, Reading, take_apart
from glampen._phrases import quoted
from glampen._psplines.shape import Limits
from glampen._words import KINDS

Kinds: TypeAlias = str | Mapping[Any, str]
Bounds: TypeAlias = Limits | Mapping[Any, Limits]

SIDE_ARRAYS = ("weights", "offset", "exposure")
_BY_AXIS = ("coords", "period", "domain", "n_basis", "knots", "degree", "order", "lam", "monotone")


def _as_list(names: Any) -> list[Any] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) or np.ndim(names) == 0 else list(names)


@dataclass(frozen=True)
class Wishes:
    """The options that go by variable. A dict is keyed by their names, or by their positions if
    they have none."""

    kinds: Kinds | None = None
    bounds: Bounds | None = None
    only: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        for kind in self.kinds.values() if isinstance(self.kinds, Mapping) else [self.kinds]:
            if kind is not None:
                choice("kinds, or each kind in it,", kind, KINDS)
        for bounds in self.bounds.values() if isinstance(self.bounds, Mapping) else [self.bounds]:
            read_bounds(bounds)

    @property
    def named(self) -> list[Any]:
        """The variables that some option names."""
        by_name = (option for option in (self.kinds, self.bounds) if isinstance(option, Mapping))
        return [*(name for option in by_name for name in option), *(self.only or ())]

    def check_names(self, known: Sequence[str]) -> None:
        if unknown := [str(name) for name in self.named if str(name) not in known]:
            advice = "if an axis lists them, name it with `variables`"
            raise ValueError(
                f"there is no variable {quoted(unknown)}; "
                + (f"the variables are {quoted(known)}" if known else advice)
            )

    def among(self, known: Sequence[str]) -> Wishes:
        """The wishes that concern these variables."""

        def kept(option: Any) -> Any:
            if not isinstance(option, Mapping):
                return option
            return {name: value for name, value in option.items() if str(name) in known}

        only = None if self.only is None else [name for name in self.only if str(name) in known]
        return Wishes(kept(self.kinds), kept(self.bounds), only)

    @staticmethod
    def _lookup(option: Any, names: Sequence[str]) -> Any:
        if not isinstance(option, Mapping):
            return option
        return next((value for key, value in option.items() if str(key) in names), None)

    def kind_of(self, names: Sequence[str]) -> str | None:
        """The kind that is asked for the variable that goes by any of these names."""
        return self._lookup(self.kinds, names)

    def bounds_of(self, names: Sequence[str]) -> Limits:
        """The variable's bounds. Here an infinite bound differs from none: it lifts one that the
        data would suggest."""
        given = self._lookup(self.bounds, names)
        lower, upper = (None, None) if given is None else given
        return None if lower is None else float(lower), None if upper is None else float(upper)

    def includes(self, names: Sequence[str]) -> bool:
        return self.only is None or any(str(name) in names for name in self.only)


class Part(NamedTuple):
    """One array of the user's data, with the options as they apply to it."""

    container: Container
    wishes: Wishes
    extent: Extent
    keywords: dict[str, Any]  # those of `smooth`


class Call(NamedTuple):
    """A call that fills, taken apart."""

    parts: list[Part]
    whole: Parts
    reading: Reading


def _on_its_axes(option: Any, lacking: set[Any]) -> Any:
    """An option for the dimensions of a Dataset, without those that one group of it lacks."""
    if isinstance(option, Mapping):
        return {axis: value for axis, value in option.items() if axis not in lacking}
    return option


def _groups(
    whole: Parts, wishes: Wishes, extent: Extent, keywords: dict[str, Any]
) -> Iterator[Part]:
    """The parts of a Dataset: one for each group of variables with the same dimensions."""
    groups = [each for each in whole.containers if isinstance(each, GroupContainer)]
    names = [[str(each.name) for each in group.descriptions()] for group in groups]
    wishes.check_names([name for some in names for name in some])
    for group, known in zip(groups, names):
        lacking = {dim for other in groups for dim in other.dims} - {*group.dims}
        inside = extent.inside
        if not isinstance(inside, bool | None):
            inside = [axis for axis in _as_list(inside) or () if axis not in lacking]
        group_extent = Extent(extent.where, _on_its_axes(extent.max_gap, lacking), inside)
        options = {k: _on_its_axes(v, lacking) if k in _BY_AXIS else v for k, v in keywords.items()}
        yield Part(group, wishes.among(known), group_extent, options)


def read_call(y: Any, keywords: Mapping[str, Any], learned: Reading | None = None) -> Call:
    """Take a call that fills apart. A filler passes what it has `learned` of how to read such
    data."""
    rest = dict(keywords)
    kinds, bounds, only = (rest.pop(name, None) for name in ("kinds", "bounds", "only"))
    wishes = Wishes(kinds, bounds, _as_list(only))
    extent = Extent(*(rest.pop(name, None) for name in Extent._fields))
    side_arrays = (extent.where, *map(rest.get, SIDE_ARRAYS))
    sides = [column for column in side_arrays if isinstance(column, str)]
    reading = Reading(_as_list(rest.pop("axes", None)), rest.pop("step", None), wishes.named, sides)
    if learned is not None:
        reading = learned._replace(step=reading.step, sides=sides)
    whole = take_apart(y, reading)
    if isinstance(whole.containers[0], GroupContainer):
        return Call(list(_groups(whole, wishes, extent, rest)), whole, reading)
    return Call([Part(whole.containers[0], wishes, extent, rest)], whole, reading)
