"""Tying a penalty to the coefficients of a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from glampen._base import Array
from glampen._designs.structure import Structure
from glampen._penalties.penalty import Penalties, Penalty, as_plain, bind, summands, uses_axes
from glampen._penalties.pieces import Part, Target
from glampen._tables.table import TableStructure


def bind_penalty(
    penalty: Penalties, structure: Structure, names: tuple[str, ...], pilot: Callable[[], Array]
) -> list[Part]:
    """`names` are those of the axes, and `pilot` gives a first estimate for adaptive factors."""

    def on_term(name: str, summand: Penalty, scale: float) -> Sequence[Part]:
        shape = structure.shapes[name]
        target = Target(structure.spans[name], shape, structure.cyclic(name), names, pilot)
        if isinstance(structure, TableStructure) and (plain := as_plain(summand)):
            return structure.bind(name, plain, target, scale)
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
                    parts += on_term(name, summand, scale)
        return parts

    whole = Target(slice(0, structure.size), (structure.size,), (False,), (), pilot)
    for scale, summand in summands(penalty):
        if scale > 0 and _goes_term_by_term(summand, structure):
            parts += [part for name in structure.terms for part in on_term(name, summand, scale)]
        elif scale > 0:
            parts += bind(summand, whole, scale)
    return parts


def _goes_term_by_term(summand: Penalty, structure: Structure) -> bool:
    on_table_maps = isinstance(structure, TableStructure) and as_plain(summand) is not None
    return on_table_maps or uses_axes(summand) or len(structure.terms) == 1
