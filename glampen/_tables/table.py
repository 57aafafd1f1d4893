"""A design of one axis, made from the columns of a table."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from glampen._base import Array
from glampen._designs.design import Design
from glampen._designs.operator import Operator
from glampen._designs.structure import Levels, Multipliers, Structure
from glampen._designs.term import Term
from glampen._penalties.maps import AxisMap
from glampen._penalties.penalty import TermPenalty
from glampen._penalties.pieces import Piece, Target
from glampen._penalties.shapes import Square
from glampen._storable import storable
from glampen._tables.columns import Columns
from glampen._tables.terms import Coding, Linear, TableTerm, learn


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

    def __init__(
        self,
        data: Columns,
        terms: Sequence[str | TableTerm],
        *,
        level_weights: bool = True,
        rescale_adaptive: bool = False,
    ) -> None:
        given = [Linear(term) if isinstance(term, str) else term for term in terms]
        if isinstance(terms, str) or not given or not all(isinstance(t, TableTerm) for t in given):
            raise TypeError("terms must be a list of column names and terms from glampen.terms")
        specs = [spec for term in given for spec in learn(term, data)]
        self._specs = {str(spec.name): spec for spec in specs}
        if len(self._specs) < len(specs):
            raise ValueError(
                f"two terms share a name, among {[s.name for s in specs]}; pass `name`"
            )
        self.level_weights = bool(level_weights)
        self.rescale_adaptive = bool(rescale_adaptive)
        codings = self._codings()
        self.terms = _terms(codings, data)
        self._codes = [
            coding.level_codes(data) for coding in codings.values() if coding.level_codes
        ]

    def _codings(self) -> dict[str, Coding]:
        return {name: Coding(spec) for name, spec in self._specs.items()}

    def _structure(self) -> Structure:
        return TableStructure(self)


def _row_count(term: Term) -> int:
    (basis,) = term.bases
    assert basis is not None
    return basis.shape[0]


def _terms(codings: Mapping[str, Coding], data: Columns) -> dict[str, Term]:
    terms = {name: Term([coding.matrix(data)]) for name, coding in codings.items()}
    lengths = {name: _row_count(term) for name, term in terms.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns differ in length: {lengths}")
    return terms


def _as_one_group(pieces: Sequence[Piece], scale: float) -> Piece:
    """All of a term's rows as one group, so that the term stays or leaves whole.

    The rows count in proportion to their factors.
    """
    size = math.prod(pieces[0].map.source)
    rows = sparse.vstack([sparse.diags_array(p.by_row(p.factors)) @ p.map.matrix for p in pieces])
    on = AxisMap((size,))
    if len(pieces) > 1 or not pieces[0].map.identity:
        on = AxisMap((size,), rows * (math.sqrt(size) / (np.linalg.norm(rows.data) or 1.0)))
    labels = np.zeros(on.size, int) if on.size > 1 else None
    return Piece(Square(), on, pieces[0].span, np.array([scale * math.sqrt(size)]), labels)


class TableStructure(Structure):
    """The structure of a table, whose terms know their levels and the maps to be penalized."""

    takes_rows = True

    def __init__(self, table: Table) -> None:
        self._table = table
        self._codings = table._codings()
        self.has_intercepts = any(coding.is_intercept for coding in self._codings.values())
        super().__init__(table.terms)

    def _shape(self, name: str) -> tuple[int, ...]:
        (size,) = super()._shape(name)
        groups = self._codings[name].groups
        return (size,) if groups is None else (groups, size // groups)

    def cyclic(self, name: str) -> tuple[bool, ...]:
        return (False,) * len(self.shapes[name])

    def strata(self) -> list[Array]:
        return self._table._codes

    def levels(self, name: str, coef: Array) -> Levels | None:
        return self._codings[name].levels(coef)

    def describe(self, name: str, coef: Array) -> str:
        return self._codings[name].describe(coef)

    @property
    def free_coefficients(self) -> Array:
        """Which coefficients belong to terms that are not penalized."""
        free = np.zeros(self.size, bool)
        for name, coding in self._codings.items():
            free[self.spans[name]] = not coding.penalized_rows(False)
        return free

    def bind(
        self, name: str, penalty: TermPenalty, target: Target, scale: float, is_shared: bool
    ) -> list[Piece]:
        """The penalty's shapes on the term's own differences.

        If the penalty `is_shared` by all terms, its arrays have an entry for each coefficient of
        the table.
        """
        pieces: list[Piece] = []
        selecting: list[Piece] = []
        for rows in self._codings[name].penalized_rows(self._table.level_weights):
            on = AxisMap(target.shape, rows.matrix)
            labels = None
            if rows.grouping and on.size > len(rows.factors):
                labels = np.arange(on.size) // (on.size // len(rows.factors))
            piece = Piece(Square(), on, target.span, scale * rows.factors, labels)
            (pieces if rows.ridge else selecting).append(piece)
        whole = [_as_one_group(selecting, scale)] if selecting and penalty.whole_shapes else []
        for group, shapes in ((selecting, penalty.shapes), (whole, penalty.whole_shapes)):
            for piece in group:
                if shapes is penalty.whole_shapes or not penalty.whole_shapes:
                    piece = self._with_factors(name, piece, penalty, is_shared)
                factors = self._adapted(name, piece, target, penalty.adaptive, is_shared)
                for multiplier, shape in shapes:
                    if multiplier > 0:
                        pieces.append(
                            dataclasses.replace(piece, shape=shape, factors=multiplier * factors)
                        )
        return pieces

    def _of_term(self, what: str, name: str, values: Array, is_shared: bool) -> Array:
        """A term's part of an array that the user gave with the penalty."""
        if not is_shared or values.size == 1:
            return values.ravel()
        if values.size != self.size:
            raise ValueError(
                f"{what} has {values.size} entries, but the table has {self.size} coefficients"
            )
        return values.ravel()[self.spans[name]]

    def _with_factors(
        self, name: str, piece: Piece, penalty: TermPenalty, is_shared: bool
    ) -> Piece:
        """The piece, with the user's penalty factors multiplied in."""
        if penalty.factors is None:
            return piece
        given = self._of_term("factors", name, penalty.factors, is_shared and len(self.terms) > 1)
        may_be_by_row = piece.map.identity or not is_shared or len(self.terms) == 1
        is_by_row = may_be_by_row and len(given) == len(piece.factors)
        if not is_by_row and (given != given[0]).any():
            raise ValueError(
                f"term {name!r} is penalized through {len(piece.factors)} differences or groups, "
                "so its factors must be all the same, or in a dict of penalties one for each"
            )
        of_rows = given if is_by_row else given[0]
        with np.errstate(invalid="ignore"):
            factors = np.where(piece.factors > 0, of_rows * piece.factors, 0.0)
        if penalty.whole_shapes:  # a group's own factor replaces the root of its size
            factors = factors / math.sqrt(piece.map.source[0])
        return dataclasses.replace(piece, factors=factors)

    def _adapted(
        self, name: str, piece: Piece, target: Target, adaptive: bool | Array, is_shared: bool
    ) -> Array:
        """The piece's factors, divided by a first estimate if the penalty is adaptive."""
        if adaptive is False:
            return piece.factors
        if isinstance(adaptive, bool):
            pilot = target.pilot()[target.span]
        else:
            pilot = self._of_term("adaptive", name, adaptive, is_shared)
            if len(pilot) != math.prod(target.shape):
                raise ValueError(f"adaptive must have an entry for each coefficient of {name!r}")
        factors = piece.adapted(pilot)
        finite = np.isfinite(factors) & (factors > 0)
        if self._table.rescale_adaptive and finite.any():
            return factors / np.mean(factors[finite] / piece.factors[finite])
        return factors

    def operator(
        self,
        shape: tuple[int, ...],
        at: object = None,
        by: Multipliers | None = None,
        derivative: Sequence[int] | None = None,
    ) -> Operator:
        """The design on the training rows, or on the new rows `at`."""
        if derivative is not None and any(derivative):
            raise ValueError("a Table has no coordinates to take a derivative along")
        if by:
            raise ValueError("a Table has no term with a multiplier, so it takes no `by`")
        terms = self.terms if at is None else _terms(self._codings, cast(Columns, at))
        return Structure(terms).operator((_row_count(next(iter(terms.values()))),))
