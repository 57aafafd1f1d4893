"""Designs of named terms, and their evaluation at new coordinates."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glampen._base import Array, dimensions, reals, spans
from glampen._designs.basis import Basis, IndicatorBasis, as_basis
from glampen._designs.operator import Block, Operator
from glampen._storable import storable
from glampen._tensor.kronecker import Factor, Kronecker, row_products


def _read_by(by: Any) -> Array:
    values = np.array(reals("by", by))
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"by has {(~finite).sum()} missing or infinite cells, the first at index "
            f"{tuple(map(int, np.argwhere(~finite)[0]))}; put any number there and give those "
            "cells weight zero"
        )
    return values


@storable("term")
@dataclass(eq=False)
class Term:
    """One tensor-product term of a `Design`.

    Parameters
    ----------
    bases : sequence, optional
        For each axis a `Basis`, a dense or sparse matrix shaped ``(n_j, p_j)``, or None where
        the term is constant along the axis (``p_j = 1``).
    by : array_like, shape (n_1, ..., n_d), optional
        A known array that multiplies the term cell by cell, which makes it a varying
        coefficient. Without `bases` it is a covariate with one coefficient. Any axis may have
        length one.
    """

    bases: Any = None
    by: Any = None

    def __post_init__(self) -> None:
        if self.by is not None:
            self.by = _read_by(self.by)
        if self.bases is None and self.by is not None:
            self.bases = [None] * self.by.ndim
        if not isinstance(self.bases, Sequence) or not self.bases:
            raise TypeError(
                "a design is a list with one basis or matrix for each axis, such as [X] for one "
                f"axis, or a Design; got {type(self.bases).__name__}"
            )
        self.bases = [
            None if basis is None else as_basis(f"the factor for axis {axis}", basis)
            for axis, basis in enumerate(self.bases)
        ]


@storable("design")
@dataclass(eq=False, repr=False)
class Design:
    """Several named terms, whose predictors add up.

    Parameters
    ----------
    terms : mapping
        From a name to a `Term`, or to its list of bases.

    Examples
    --------
    >>> import glampen as gp
    >>> age, year = gp.bspline_basis(90, 12), gp.bspline_basis(50, 8)
    >>> gp.Design({"age": [age, None], "year": [None, year], "both": [age, year]})
    <Design: age (12 x 1), year (1 x 8), both (12 x 8)>
    """

    terms: Any
    _takes_rows = False  # whether new data are a table, not coordinates

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Mapping) or not self.terms:
            raise TypeError("a Design takes a dict from names to terms, with at least one term")
        self.terms = {
            str(name): term if isinstance(term, Term) else Term(term)
            for name, term in self.terms.items()
        }

    @functools.cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each term's coefficients."""
        return {
            name: tuple(1 if basis is None else basis.shape[1] for basis in term.bases)
            for name, term in self.terms.items()
        }

    @functools.cached_property
    def _spans(self) -> dict[str, slice]:
        """Where each term lies among the flat coefficients."""
        return dict(zip(self.terms, spans(map(math.prod, self._shapes.values()))))

    @property
    def _size(self) -> int:
        return sum(map(math.prod, self._shapes.values()))

    def _cyclic(self, name: str) -> tuple[bool, ...]:
        return tuple(basis is not None and basis._cyclic for basis in self.terms[name].bases)

    @property
    def _has_intercepts(self) -> bool:
        """Whether a term has taken the intercept's place."""
        return False

    def _structured(self, penalty: Any) -> bool:
        """Whether the terms put this penalty on maps of their own."""
        return False

    def _bind(self, name: str, penalty: Any, target: Any, scale: float) -> list[Any]:
        return list(penalty._bind(target, scale))

    def _strata(self) -> list[Array]:
        """Labels of the cells, of which each must stay in every training set."""
        return []

    def _levels(self, name: str, coef: Array) -> tuple[list[Any], Array] | None:
        """For a term with a categorical axis (its first): the levels, and a row of coefficients
        for each."""
        for axis, basis in enumerate(self.terms[name].bases):
            if isinstance(basis, IndicatorBasis):
                rows = np.moveaxis(coef, axis, 0).reshape(coef.shape[axis], -1)
                return basis.levels.tolist(), np.pad(rows, ((int(basis.drop_first), 0), (0, 0)))
        return None

    def _describe(self, name: str, coef: Array) -> str:
        """A few words on a term without levels."""
        if coef.size == 1:
            return f"{coef.item():.6g}"
        return f"{np.count_nonzero(coef)} of {coef.size} coefficients are not zero"

    def _check(self, shape: tuple[int, ...]) -> None:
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
        self, shape: tuple[int, ...], at: Sequence[Any], by: Any, derivative: Sequence[int]
    ) -> Iterator[tuple[list[Any], Array | None]]:
        """For each term its matrices at the coordinates `at`, and its multiplier."""
        lengths = [n if x is None else _length(x) for n, x in zip(shape, at)]
        moved = any(x is not None for x in at)
        for name, term in self.terms.items():
            multiplier = term.by
            if multiplier is not None and by is not None and name in by:
                multiplier = _read_by(by[name])
            elif multiplier is not None and moved:
                raise ValueError(
                    f"term {name!r} is multiplied by an array that is known on the original grid "
                    f"only; pass its new values as by={{{name!r}: ...}}"
                )
            yield list(map(_marginal, term.bases, at, lengths, derivative)), multiplier

    def _operator(
        self,
        shape: tuple[int, ...],
        at: Any = None,
        by: Any = None,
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

    def _rows(self, d: int, points: Any, by: Any, derivative: Sequence[int]) -> Iterator[Operator]:
        """The design at scattered points, some rows at a time."""
        columns = point_columns(points, d)
        count = len(columns[0])
        terms = list(self._marginals((count,) * d, columns, by, derivative))
        terms = [([sparse.csr_array(m) for m in matrices], z) for matrices, z in terms]
        for _, z in terms:
            check_shape("by", () if z is None else z.shape, (count,))
        width = sum(math.prod(m.nnz / count + 1 for m in matrices) for matrices, _ in terms)
        step = max(1, int(2e6 / width))
        for part in (slice(start, start + step) for start in range(0, count, step)):
            yield Operator(
                [
                    Block(
                        Kronecker([Factor(functools.reduce(row_products, [m[part] for m in ms]))]),
                        None if z is None else np.broadcast_to(z, count)[part],
                    )
                    for ms, z in terms
                ]
            )

    def __repr__(self) -> str:
        terms = (f"{name} ({dimensions(shape)})" for name, shape in self._shapes.items())
        return f"<{type(self).__name__}: {', '.join(terms)}>"


def _length(x: Any) -> int:
    return np.shape(x)[0] if np.ndim(x) else 1


def _marginal(basis: Basis | None, x: Any, length: int, derivative: int) -> Any:
    if basis is None:
        return np.full((length, 1), float(derivative == 0))
    if x is not None:
        return basis.evaluate(x, derivative)
    return basis._evaluate(basis.x, derivative) if derivative else basis._matrix


def point_columns(points: Any, d: int | None = None) -> list[Any]:
    """The coordinates of scattered points, one vector for each axis."""
    if hasattr(points, "columns"):
        columns = [np.asarray(points[name]) for name in points.columns]
    else:
        table = points if isinstance(points, np.ndarray) else np.array(points, dtype=object)
        columns = [table] if table.ndim == 1 else list(table.T) if table.ndim == 2 else []
    if not columns or len(columns) != (d or len(columns)) or not len(columns[0]):
        raise ValueError(f"points must be shaped (m, {d or 'd'}), with one row for each point")
    return columns


def check_shape(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Accept a scalar, or the cells' shape with any of its lengths replaced by one."""
    if given and len(given) != len(shape):
        raise ValueError(
            f"{name} has shape {given}, but the cells have shape {shape}; give it {len(shape)} "
            "axes, with length 1 along those where it is constant"
        )
    for axis, (m, n) in enumerate(zip(given, shape)):
        if m not in (1, n):
            raise ValueError(
                f"{name} has shape {given}, but the cells have shape {shape}: they differ along "
                f"axis {axis}"
            )


def as_design(design: Any) -> Design:
    """A Design from what the user passed."""
    if isinstance(design, Design):
        return design
    return Design(design if isinstance(design, Mapping) else {"term": design})
