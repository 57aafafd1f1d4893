"""Tying a penalty to the coefficients of a design."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from glampen._base import Array
from glampen._designs.structure import Structure
from glampen._penalties.maps import AxisMap
from glampen._penalties.penalty import (
    Penalties,
    Penalty,
    as_term_penalty,
    bind,
    summands,
    uses_axes,
)
from glampen._penalties.pieces import Part, Piece, Target
from glampen._tables.table import TableStructure


def bind_penalty(
    penalty: Penalties, structure: Structure, names: tuple[str, ...], pilot: Callable[[], Array]
) -> list[Part]:
    """The parts of a penalty on this design.

    `names` are those of the axes, and `pilot` gives a first estimate for adaptive factors.
    """

    def on_term(name: str, summand: Penalty, scale: float, is_shared: bool) -> Sequence[Part]:
        shape = structure.shapes[name]
        target = Target(structure.spans[name], shape, structure.cyclic(name), names, pilot)
        if isinstance(structure, TableStructure) and (on_levels := as_term_penalty(summand)):
            return structure.bind(name, on_levels, target, scale, is_shared)
        return bind(summand, target, scale)

    parts: list[Part] = []
    if isinstance(penalty, Mapping):
        if set(penalty) != set(structure.terms):
            raise ValueError(
                f"penalty must have one entry for each term, {list(structure.terms)}, with None "
                f"for no penalty; got {list(penalty)}"
            )
        for name in structure.terms:
            for scale, summand in summands(penalty[name]):
                if scale > 0:
                    parts += on_term(name, summand, scale, False)
        return parts

    whole = Target(slice(0, structure.size), (structure.size,), (False,), (), pilot)
    for scale, summand in summands(penalty):
        if scale > 0 and _goes_term_by_term(summand, structure):
            parts += [
                part for name in structure.terms for part in on_term(name, summand, scale, True)
            ]
        elif scale > 0:
            parts += _sparing_free_terms(bind(summand, whole, scale), structure)
    return parts


def _goes_term_by_term(summand: Penalty, structure: Structure) -> bool:
    on_table_maps = isinstance(structure, TableStructure) and as_term_penalty(summand) is not None
    return on_table_maps or uses_axes(summand) or len(structure.terms) == 1


def _sparing_free_terms(parts: list[Part], structure: Structure) -> list[Part]:
    """The user's own groups of a table's coefficients, without its terms that are not penalized."""
    if not isinstance(structure, TableStructure) or not (free := structure.free_coefficients).any():
        return parts
    spared = []
    for part in parts:
        if isinstance(part, Piece) and part.map.identity:
            kept = AxisMap((structure.size,), np.diag(1.0 * ~free))
            if part.labels is None:
                part = dataclasses.replace(part, factors=np.where(free, 0.0, part.factors))
            else:
                part = dataclasses.replace(part, map=kept)
        spared.append(part)
    return spared
