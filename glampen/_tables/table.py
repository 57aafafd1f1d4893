"""A design of one axis, made from the columns of a table."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array
from glampen._designs.design import Design, Term
from glampen._designs.operator import Operator
from glampen._penalties.maps import AxisMap
from glampen._penalties.penalty import adapt, is_plain_shape
from glampen._penalties.pieces import Piece
from glampen._penalties.shapes import Square
from glampen._storable import storable
from glampen._tables.terms import GroupSpecific, Linear, TableTerm


@storable("table")
@dataclass(eq=False, repr=False, init=False)
class Table(Design):
    """A design made from the columns of a data frame or a dict.

    It remembers levels and scaling, so ``fit.predict(new_data)`` works on new rows. A level that
    it has not seen, or a missing value in a column, is an error that names the column.

    Parameters
    ----------
    data : DataFrame or mapping of arrays, each of shape (n,)
    terms : sequence
        Terms from `glampen.terms`. A column's name stands for ``Linear(name)``.
    level_weights : bool
        Weight each difference of two levels by the root of their share of the rows, and scale
        each term's penalty to its number of free coefficients (Bondell and Reich 2009).
    rescale_adaptive : bool
        Scale each term's adaptive weights to a mean of one, which keeps terms comparable.

    Examples
    --------
    >>> import glampen as gp
    >>> data = {"size": [50, 70, 65, 90], "area": ["east", "west", "north", "west"]}
    >>> gp.Table(data, ["size", gp.terms.Nominal("area")])
    <Table: size (1), area (2)>
    """

    _specs: dict[str, TableTerm]
    _codes: list[Array]
    level_weights: bool
    rescale_adaptive: bool
    _takes_rows = True

    def __init__(
        self,
        data: Any,
        terms: Sequence[Any],
        *,
        level_weights: bool = True,
        rescale_adaptive: bool = False,
    ) -> None:
        given = [Linear(term) if isinstance(term, str) else term for term in terms]
        if isinstance(terms, str) or not given or not all(isinstance(t, TableTerm) for t in given):
            raise TypeError("terms must be a list of column names and terms from glampen.terms")
        specs: list[Any] = [spec for term in given for spec in term._learn(data)]
        self._specs = {spec.name: spec for spec in specs}
        if len(self._specs) < len(specs):
            raise ValueError(
                f"two terms share a name, among {[s.name for s in specs]}; pass `name`"
            )
        self.level_weights, self.rescale_adaptive = bool(level_weights), bool(rescale_adaptive)
        self.terms = self._terms(data)
        self._codes = [spec._codes(data) for spec in specs if hasattr(spec, "_codes")]

    def _terms(self, data: Any) -> dict[str, Term]:
        terms = {name: Term([spec._matrix(data)]) for name, spec in self._specs.items()}
        if len({term.bases[0].shape[0] for term in terms.values()}) > 1:
            lengths = {name: term.bases[0].shape[0] for name, term in terms.items()}
            raise ValueError(f"the columns differ in length: {lengths}")
        return terms

    @functools.cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        sizes = (
            (name, spec, self.terms[name].bases[0].shape[1]) for name, spec in self._specs.items()
        )
        return {
            name: (spec._count, p // spec._count) if isinstance(spec, GroupSpecific) else (p,)
            for name, spec, p in sizes
        }

    def _cyclic(self, name: str) -> tuple[bool, ...]:
        return (False,) * len(self._shapes[name])

    @property
    def _has_intercepts(self) -> bool:
        return any(spec._is_intercept for spec in self._specs.values())

    def _strata(self) -> list[Array]:
        return self._codes

    def _levels(self, name: str, coef: Array) -> tuple[list[Any], Array] | None:
        return self._specs[name]._levels(coef)

    def _describe(self, name: str, coef: Array) -> str:
        return self._specs[name]._describe(coef)

    def _structured(self, penalty: Any) -> bool:
        return is_plain_shape(penalty)

    def _bind(self, name: str, penalty: Any, target: Any, scale: float) -> list[Any]:
        if not self._structured(penalty):
            return super()._bind(name, penalty, target, scale)
        pieces = []
        for rows in self._specs[name]._rows(self.level_weights):
            on = AxisMap(target.shape, rows.matrix)
            labels = None
            if rows.grouping and on.size > len(rows.factors):
                labels = np.arange(on.size) // (on.size // len(rows.factors))
            piece = Piece(Square(), on, target.span, scale * rows.factors, labels)
            if rows.ridge:
                pieces.append(piece)
                continue
            factors = piece.factors
            if penalty.adaptive:
                factors = adapt(piece, target.pilot()[target.span])
                finite = np.isfinite(factors) & (factors > 0)
                if self.rescale_adaptive and finite.any():
                    factors = factors / np.mean(factors[finite] / piece.factors[finite])
            for share, shape in penalty._shapes():
                if share > 0:
                    pieces.append(Piece(shape, on, target.span, share * factors, labels))
        return pieces

    def _operator(
        self, shape: tuple[int, ...], at: Any = None, by: Any = None, derivative: Any = None
    ) -> Operator:
        if derivative is not None and any(derivative):
            raise ValueError("a Table has no coordinates to take a derivative along")
        design = Design(self.terms if at is None else self._terms(at))
        return design._operator((next(iter(design.terms.values())).bases[0].shape[0],))
