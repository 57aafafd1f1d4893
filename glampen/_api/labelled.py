"""DataArrays and pandas objects as arguments of the entry points."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from glampen._containers.containers import Container, container_of
from glampen._containers.labels import Labelled, Labels, is_data_array, is_pandas
from glampen._designs.design import Design
from glampen._designs.term import Term, aligned_term
from glampen._psplines.axes import MOST_LEVELS
from glampen._tables.table import Table

F = TypeVar("F", bound=Callable[..., object])

_OF_SPLINES = ("lam", "n_basis", "knots", "order", "period", "domain")


def _arranged(design: Any, container: Container) -> object:
    """The design, arranged like y.

    Bases that are given by name are put in the order of the axes, and each term's multiplier is
    aligned with y.
    """
    assert container.labels is not None
    names = container.labels.names
    terms = design.terms if type(design) is Design else design
    if not isinstance(terms, Mapping):
        return design
    if set(terms) == set(names) and not any(
        isinstance(basis, Term | list | tuple) for basis in terms.values()
    ):
        return [terms[name] for name in names]
    return {
        name: aligned_term(term, container.align) if isinstance(term, Term) else term
        for name, term in terms.items()
    }


def _without_row_names(labels: Labels, given: Mapping[str, Any], has_variables: bool) -> Labels:
    """The labels of a pandas object, without text that only names its rows.

    Text in an index makes categories only where the call leaves that open. For a call that knows
    variables, a frame's last axis of text always stays, since it may list them.
    """
    sets_splines = any(given.get(name) is not None for name in _OF_SPLINES)
    most = 0 if sets_splines or len(labels.names) == 1 else MOST_LEVELS
    coords = list(labels.coords)
    of_text = [j for j, x in enumerate(coords) if x is not None and x.dtype.kind == "U"]
    for axis in of_text[:-1] if has_variables and len(coords) == 2 else of_text:
        if np.size(coords[axis]) > most:  # type: ignore[arg-type]
            coords[axis] = None
    return dataclasses.replace(labels, coords=coords)


def take_labels_off(container: Container, given: dict[str, Any], has_variables: bool) -> None:
    """Align the arrays among a call's arguments with y, which the container holds.

    The arguments are changed in place. A labelled y becomes `Labelled`.
    """
    for name in given.keys() & {"weights", "offset", "exposure"}:
        given[name] = container.align(name, given[name])
    if (labels := container.labels) is None:
        return
    if isinstance(given.get("folds"), Iterable):
        given["folds"] = [container.align_mask("a mask in folds", mask) for mask in given["folds"]]
    if "design" in given:
        given["design"] = _arranged(given["design"], container)
    if not labels.is_table or isinstance(given["y"], Labelled):
        given["y"] = Labelled(container.values, labels)
    elif not isinstance(given.get("design"), Table):  # whose rows lie on no axis
        given["y"] = Labelled(container.values, _without_row_names(labels, given, has_variables))


def accepts_labels(function: F) -> F:
    """Let a fitting function take a labelled `y`, and other arrays aligned with it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        bound = signature.bind(*args, **kwargs)
        y, penalty = bound.arguments["y"], bound.arguments.get("penalty")
        container = container_of(y if is_data_array(y) or is_pandas(y) else 0.0)
        has_variables = isinstance(penalty, str) and penalty in ("auto", "spectral")
        take_labels_off(container, bound.arguments, has_variables)
        return function(*bound.args, **bound.kwargs)

    wrapper.__module__ = "glampen"  # where pickle must look for it
    return cast(F, wrapper)
