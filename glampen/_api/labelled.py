"""DataArrays and pandas objects as arguments of the entry points."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

from glampen._containers.containers import Container, container_of
from glampen._containers.labels import Labelled, Labels, is_data_array, is_pandas
from glampen._designs.design import Design
from glampen._designs.term import Term, aligned_term
from glampen._psplines.axes import MOST_LEVELS
from glampen._tables.table import Table

F = TypeVar("F", bound=Callable[..., object])

_OF_SPLINES = ("lam", "n_basis", "knots", "order", "period", "domain")


def _arranged(design: Any, container: Container) -> object:
    """With bases that are given by name in the order of the axes, and multipliers aligned."""
    assert container.labels is not None
    names = container.labels.names
    terms = design.terms if type(design) is Design else design
    if not isinstance(terms, Mapping):
        return design
    if set(terms) == set(names) and not any(
        isinstance(own, Term | list | tuple) for own in terms.values()
    ):
        return [terms[name] for name in names]
    return {
        name: aligned_term(own, container.align) if isinstance(own, Term) else own
        for name, own in terms.items()
    }


def _without_row_names(labels: Labels, given: Mapping[str, Any]) -> Labels:
    """Text in a pandas index makes categories only where the call leaves that open."""
    sets_splines = any(given.get(name) is not None for name in _OF_SPLINES)
    most = 0 if sets_splines or len(labels.names) == 1 else MOST_LEVELS
    coords = [
        None if x is not None and x.dtype.kind == "U" and len(x) > most else x
        for x in labels.coords
    ]
    return dataclasses.replace(labels, coords=coords)


def _take_labels_off(given: dict[str, Any]) -> None:
    has_labels = is_data_array(given["y"]) or is_pandas(given["y"])
    container = container_of(given["y"] if has_labels else 0.0)
    for name in given.keys() & {"weights", "offset", "exposure"}:
        given[name] = container.align(name, given[name])
    if (labels := container.labels) is None:
        return
    if isinstance(given.get("folds"), Iterable):
        given["folds"] = [container.align_mask("a mask in folds", mask) for mask in given["folds"]]
    if "design" in given:
        given["design"] = _arranged(given["design"], container)
    if not labels.is_table:
        given["y"] = Labelled(container.values, labels)
    elif not isinstance(given.get("design"), Table):  # whose rows lie on no axis
        given["y"] = Labelled(container.values, _without_row_names(labels, given))


def accepts_labels(function: F) -> F:
    """Let a fitting function take a labelled `y`, and other arrays aligned with it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        bound = signature.bind(*args, **kwargs)
        _take_labels_off(bound.arguments)
        return function(*bound.args, **bound.kwargs)

    wrapper.__module__ = "glampen"  # where pickle must look for it
    return cast(F, wrapper)
