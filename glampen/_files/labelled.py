"""DataArrays as arguments of the entry points."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

from glampen._data.labels import Labelled, Labels, is_data_array
from glampen._designs.term import Term

F = TypeVar("F", bound=Callable[..., object])


def _arrange(design: object, labels: Labels) -> object:
    """Bases given by dimension name, in the order of the axes."""
    if not isinstance(design, Mapping) or set(design) != set(labels.names):
        return design
    if any(isinstance(own, Term | list | tuple) for own in design.values()):
        return design
    return [design[name] for name in labels.names]


def accepts_labels(function: F) -> F:
    """Let a fitting function take a DataArray as `y`, and others aligned with it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        bound = signature.bind(*args, **kwargs)
        given = bound.arguments
        labels = Labels.of(given["y"]) if is_data_array(given["y"]) else None
        for name in given.keys() & {"weights", "offset", "exposure"}:
            if labels is not None:
                given[name] = labels.align(name, given[name])
            elif is_data_array(given[name]):
                given[name] = given[name].data
        if labels is not None:
            given["y"] = Labelled(given["y"].data, labels)
            if "design" in given:
                given["design"] = _arrange(given["design"], labels)
            if isinstance(given.get("folds"), list | tuple):
                given["folds"] = [labels.align("a mask in folds", mask) for mask in given["folds"]]
        return function(*bound.args, **bound.kwargs)

    wrapper.__module__ = "glampen"  # where pickle must look for it
    return cast(F, wrapper)
