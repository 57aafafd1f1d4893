"""The rows of all of a penalty's maps, one under another, and quadratic forms on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from glampen._base import EPS, TINY, Array, Matrix, Sparse, cached_property, spans
from glampen._penalties.pieces import Piece

_MOST_DENSE_COLUMNS, _MOST_DENSE_ENTRIES = 400, 100_000
_LEAST_IMPORTANCE = 1e-9  # of the largest curvature, so that coefficients without data have a mean


def join(arrays: Sequence[Array]) -> Array:
    return np.concatenate(arrays) if arrays else np.zeros(0)


class Stack:
    """The matrix A that holds the rows of all the maps, with those rows in groups."""

    def __init__(self, pieces: Sequence[Piece], size: int) -> None:
        self.pieces, self.size = pieces, size
        self.rows = spans([piece.map.size for piece in pieces])
        self.groups = spans([len(piece.factors) for piece in pieces])
        self.labels: Array | None = None
        if any(piece.labels is not None for piece in pieces):
            by_piece = [p.by_row(np.arange(g.start, g.stop)) for p, g in zip(pieces, self.groups)]
            self.labels = join(by_piece)
        # For a table the calls cost more than the arithmetic.
        count = sum(piece.map.size for piece in pieces)
        self.dense: Array | None = None
        if size <= _MOST_DENSE_COLUMNS and count * size <= _MOST_DENSE_ENTRIES:
            self.dense = self.matrix.toarray()

    @cached_property
    def matrix(self) -> Sparse:
        parts = [sparse.csr_array((0, self.size))]
        for piece in self.pieces:
            rows = piece.map.matrix
            shifted = (rows.data, rows.indices + piece.span.start, rows.indptr)
            parts.append(sparse.csr_array(shifted, shape=(rows.shape[0], self.size)))
        return sparse.vstack(parts, format="csr")

    @cached_property
    def row_squares(self) -> Array:
        """The squared length of each row."""
        return (self.matrix * self.matrix).sum(axis=1)

    def apply(self, coef: Array) -> Array:
        if self.dense is not None:
            return self.dense @ coef
        return join([piece.map.apply(coef[piece.span]) for piece in self.pieces])

    def curvatures(self, diagonal: Array) -> Array:
        """How a loss with this diagonal curves along each row, ignoring columns without data."""
        compliances = np.divide(1, diagonal, out=np.zeros(self.size), where=diagonal > 1e-280)
        return 1 / np.maximum((self.matrix * self.matrix) @ compliances, 1e-280)

    def rounding(self, coef: Array) -> Array:
        """What each row may be for no other reason than that the coefficients are rounded."""
        return 8 * EPS * self._lengths * np.abs(coef).max(initial=0)

    @cached_property
    def _lengths(self) -> Array:
        """The sum of the sizes of each row's entries; zero if nothing cancels in it."""
        return abs(self.matrix).sum(axis=1) * (np.diff(self.matrix.indptr) > 1)

    def adjoint(self, rows: Array) -> Array:
        if self.dense is not None:
            return rows @ self.dense
        out = np.zeros(self.size)
        for piece, span in zip(self.pieces, self.rows):
            out[piece.span] += piece.map.adjoint(rows[span])
        return out

    def by_row(self, values: Array) -> Array:
        return values if self.labels is None else values[self.labels]

    def by_group(self, rows: Array) -> Array:
        """The sum in each group."""
        return rows if self.labels is None else np.bincount(self.labels, rows)

    def snap(self, coef: Array, zero: Array, diagonal: Array) -> Array:
        """The nearest coefficients at which the groups marked `zero` vanish.

        They vanish exactly where a row holds one coefficient or compares two, and otherwise to
        rounding. Coefficients that are tied together take their mean, weighted by the `diagonal`
        of X' W X.
        """
        if not zero.any():
            return coef
        importance = diagonal + _LEAST_IMPORTANCE * (diagonal.max() or 1.0)
        rows = self.matrix[np.flatnonzero(self.by_row(zero))]
        counts = np.diff(rows.indptr)
        single, pair = counts == 1, (counts == 2) & (rows.sum(axis=1) == 0)
        first = rows.indptr[:-1]
        ground = np.full(single.sum(), self.size)  # an extra node, whose value is zero
        ends = (
            np.concatenate([rows.indices[first[single]], rows.indices[first[pair]]]),
            np.concatenate([ground, rows.indices[first[pair] + 1]]),
        )
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(self.size + 1,) * 2)
        labels = csgraph.connected_components(graph, directed=False)[1]
        free = labels[:-1] != labels[-1]
        members = sparse.csr_array((free * 1.0, (np.arange(self.size), labels[:-1])))
        mass = np.maximum(members.T @ importance, TINY)
        values = members.T @ (importance * coef) / mass
        if (other := (counts > 1) & ~pair).any():
            rest = rows[np.flatnonzero(other)] @ members
            normal = rest @ rest.T
            ridge = 1e-14 * (normal.diagonal().max() or 1.0) * sparse.eye_array(normal.shape[0])
            solve = splu((normal + ridge).tocsc()).solve
            for _ in range(10):
                values = values - rest.T @ solve(rest @ values)
        return members @ values


class DiagonalBlock(NamedTuple):
    """``scale * matrix``, placed on the diagonal from the coefficient `start`."""

    matrix: Sparse
    scale: float
    start: int


@dataclass
class Form:
    """A' B A, where B is diag(weights), less (u v' + v u') / 2 inside each group."""

    stack: Stack
    weights: Array
    u: Array | None = None
    v: Array | None = None

    @cached_property
    def levels(self) -> list[float] | None:
        """The weight of each piece, if it is the same in all its rows."""
        by_piece = [self.weights[span] for span in self.stack.rows]
        return (
            [float(w[0]) for w in by_piece] if all(w.min() == w.max() for w in by_piece) else None
        )

    def apply(self, coef: Array) -> Array:
        stack = self.stack
        if stack.dense is None and self.u is None and self.levels is not None:
            out = np.zeros(stack.size)
            for piece, level in zip(stack.pieces, self.levels):
                blas.daxpy(piece.map.normal(coef[piece.span]), out[piece.span], a=level)
            return out
        rows = stack.apply(coef)
        out = self.weights * rows
        if self.u is not None and self.v is not None:
            for a, b in ((self.u, self.v), (self.v, self.u)):
                out -= a * stack.by_row(stack.by_group(b * rows)) / 2
        return stack.adjoint(out)

    def value(self, coef: Array) -> float:
        """Half of coef' A' diag(weights) A coef."""
        return float(self.weights @ self.stack.apply(coef) ** 2) / 2

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of A' diag(weights) A. Like the matrices below, it leaves out u and v."""
        if self.stack.dense is not None:
            return self.weights @ self.stack.dense**2
        out = np.zeros(self.stack.size)
        for piece, span in zip(self.stack.pieces, self.stack.rows):
            out[piece.span] += piece.map.diagonal(self.weights[span])
        return out

    def blocks(self) -> Iterator[DiagonalBlock]:
        """Sparse diagonal blocks that add up to the form."""
        for piece, span in zip(self.stack.pieces, self.stack.rows):
            weights = self.weights[span]
            if weights.min() == weights.max():
                yield DiagonalBlock(piece.map.gram, float(weights[0]), piece.span.start)
            else:
                a = piece.map.matrix
                weighted = (a.T @ a.multiply(weights[:, None])).tocsr()
                yield DiagonalBlock(weighted, 1.0, piece.span.start)

    def matrix(self) -> Matrix:
        if (a := self.stack.dense) is not None:
            return a.T @ (self.weights[:, None] * a)
        a = self.stack.matrix
        return a.T @ a.multiply(self.weights[:, None])
