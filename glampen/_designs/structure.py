"""A design from the inside: where its coefficients lie, and its rows at any coordinates."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from glampen._axes.coordinates import Coordinates, point_columns
from glampen._base import Array, Matrix, check_shape, dimensions, spans
from glampen._designs.basis import Basis, IndicatorBasis, basis_matrix, is_cyclic
from glampen._designs.operator import Block, Operator
from glampen._designs.term import Term, read_multiplier
from glampen._tensor.kronecker import Factor, Kronecker, row_products

NewGrid: TypeAlias = Sequence[Coordinates | None]  # None keeps an axis as it is
Multipliers: TypeAlias = Mapping[str, ArrayLike]  # by the name of the term

_ENTRIES_AT_ONCE = 2e6  # of the design at scattered points, which bounds the memory


class Levels(NamedTuple):
    """The levels of a categorical term, and a row of coefficients for each."""

    labels: list[Hashable]
    rows: Array


class _Marginals(NamedTuple):
    matrices: list[Matrix]  # of one term, for each axis
    multiplier: Array | None


class Structure:
    """The terms of a design. Their coefficients lie end to end in one vector, each in C order."""

    takes_rows = False  # whether new data are a table, not coordinates
    has_intercepts = False  # whether a term has taken the intercept's place

    def __init__(self, terms: Mapping[str, Term]) -> None:
        self.terms = terms
        self.shapes = {name: self._shape(name) for name in terms}
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.spans = dict(zip(terms, spans(sizes)))
        self.size = sum(sizes)

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(1 if basis is None else basis.shape[1] for basis in self.terms[name].bases)

    def cyclic(self, name: str) -> tuple[bool, ...]:
        """For each axis of a term's coefficients, whether it wraps around."""
        return tuple(map(is_cyclic, self.terms[name].bases))

    def split(self, coef: Array) -> dict[str, Array]:
        """Each term's coefficients in its own shape, from the last axis of `coef`."""
        return {
            name: coef[..., self.spans[name]].reshape(coef.shape[:-1] + shape)
            for name, shape in self.shapes.items()
        }

    def strata(self) -> list[Array]:
        """Labels of the cells, of which each must stay in every training set."""
        return []

    def levels(self, name: str, coef: Array) -> Levels | None:
        """The levels of a term's first categorical axis, if it has one."""
        for axis, basis in enumerate(self.terms[name].bases):
            if isinstance(basis, IndicatorBasis):
                rows = np.moveaxis(coef, axis, 0).reshape(coef.shape[axis], -1)
                with_reference = np.pad(rows, ((int(basis.drop_first), 0), (0, 0)))
                return Levels(basis.levels.tolist(), with_reference)
        return None

    def describe(self, name: str, coef: Array) -> str:
        """A few words on a term without levels."""
        if coef.size == 1:
            return f"{coef.item():.6g}"
        return f"{np.count_nonzero(coef)} of {coef.size} coefficients are not zero"

    def check(self, shape: tuple[int, ...]) -> None:
        """Make sure that the design fits an array of this shape."""
        for name, term in self.terms.items():
            where = f" of term {name!r}" if len(self.terms) > 1 else ""
            if len(term.bases) != len(shape):
                raise ValueError(
                    f"y has {len(shape)} axes ({dimensions(shape)}), but the design{where} has "
                    f"factors for {len(term.bases)}"
                )
            for axis, (basis, n) in enumerate(zip(term.bases, shape)):
                if basis is not None and basis.shape[0] != n:
                    raise ValueError(
                        f"axis {axis} of y has length {n}, but its factor{where} has "
                        f"{basis.shape[0]} rows"
                    )
            if term.by is not None:
                check_shape(f"by{where}", term.by.shape, shape)

    def _marginals(
        self, shape: tuple[int, ...], at: NewGrid, by: Multipliers | None, derivative: Sequence[int]
    ) -> Iterator[_Marginals]:
        """Each term's matrices and multiplier, on the data's grid or on a new one."""
        lengths = [n if x is None else _length(x) for n, x in zip(shape, at)]
        moved = any(x is not None for x in at)
        multiplied = [name for name, term in self.terms.items() if term.by is not None]
        if unknown := [name for name in by or () if name not in multiplied]:
            raise ValueError(
                f"by names {unknown[0]!r}, but the terms with a multiplier are {multiplied}"
            )
        for name, term in self.terms.items():
            multiplier = term.by
            if multiplier is not None and by is not None and name in by:
                multiplier = read_multiplier(by[name])
            elif multiplier is not None and moved:
                raise ValueError(
                    f"term {name!r} is multiplied by an array that is known on the original grid "
                    f"only; pass its new values as by={{{name!r}: ...}}"
                )
            yield _Marginals(list(map(_marginal, term.bases, at, lengths, derivative)), multiplier)

    def operator(
        self,
        shape: tuple[int, ...],
        at: object = None,
        by: Multipliers | None = None,
        derivative: Sequence[int] | None = None,
    ) -> Operator:
        """The design on the data's grid, or on the grid `at`."""
        d = len(shape)
        if at is None:
            at = [None] * d
        elif not isinstance(at, list | tuple) or len(at) != d:
            raise ValueError(
                f"at must be a list with the coordinates of each of the {d} axes (None keeps an "
                "axis as it is); for scattered points use `points`"
            )
        blocks = []
        for matrices, multiplier in self._marginals(shape, at, by, derivative or [0] * d):
            x = Kronecker([Factor(matrix) for matrix in matrices])
            if multiplier is not None:
                check_shape("by", multiplier.shape, x.rows)
                multiplier = np.array(multiplier, ndmin=d)
            blocks.append(Block(x, multiplier))
        return Operator(blocks)

    def at_points(
        self, d: int, points: object, by: Multipliers | None, derivative: Sequence[int]
    ) -> Iterator[Operator]:
        """The design at scattered points, some rows at a time."""
        columns = point_columns(points, d)
        count = len(columns[0])
        terms, width = [], 0.0
        for matrices, multiplier in self._marginals((count,) * d, columns, by, derivative):
            factors = [sparse.csr_array(matrix) for matrix in matrices]
            if multiplier is not None:
                check_shape("by", multiplier.shape, (count,))
                multiplier = np.broadcast_to(multiplier, count)
            terms.append(_Marginals(factors, multiplier))
            width += math.prod(factor.nnz / count + 1 for factor in factors)
        step = max(1, int(_ENTRIES_AT_ONCE / width))
        for start in range(0, count, step):
            yield Operator([_point_block(term, slice(start, start + step)) for term in terms])


def _point_block(term: _Marginals, part: slice) -> Block:
    """A term's rows at some of the scattered points."""
    rows = functools.reduce(row_products, [matrix[part] for matrix in term.matrices])
    multiplier = None if term.multiplier is None else term.multiplier[part]
    return Block(Kronecker([Factor(rows)]), multiplier)


def _length(x: Coordinates) -> int:
    shape = x.shape if hasattr(x, "shape") else np.asarray(x).shape
    return shape[0] if shape else 1


def _marginal(basis: Basis | None, x: Coordinates | None, length: int, derivative: int) -> Matrix:
    if basis is None:
        return np.full((length, 1), float(derivative == 0))
    return basis_matrix(basis, derivative) if x is None else basis.evaluate(x, derivative)
