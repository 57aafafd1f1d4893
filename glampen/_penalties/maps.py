"""Linear maps of a term's coefficients, on which a penalty acts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from glampen._base import Array, AxisKey, Matrix, Sparse, axis_number, cached_property, integer
from glampen._storable import picklable
from glampen._tensor.kronecker import Factor, flat
from glampen._tensor.transforms import AxisTransform, Cosines, diagonal_in

_MOST_EXACT_MODES = 1100  # beyond, the eigenvectors take seconds to find and are slow to apply
_NULL_EIGENVALUE = 1e-14  # of the largest; anything less is the rounding of a zero


class Modes(NamedTuple):
    """The eigenvalues of A' A along an axis, and the transform to its eigenvectors."""

    values: Array
    transform: AxisTransform


class AxisMap:
    """The map A that applies a small matrix along one axis of the coefficients.

    Without a matrix it is the identity.
    """

    def __init__(self, shape: tuple[int, ...], matrix: Matrix | None = None, axis: int = 0) -> None:
        self.identity, self.source, self.axis = matrix is None, shape, axis
        self._before, self._after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        self._length = shape[axis]
        self._small = None if matrix is None else sparse.csr_array(matrix, dtype=float)
        length = shape[axis] if matrix is None else matrix.shape[0]
        self.shape = (*shape[:axis], length, *shape[axis + 1 :])  # of the result
        self.size = math.prod(self.shape)

    @cached_property
    def _factor(self) -> Factor:
        return Factor(self._small)

    @cached_property
    def gain(self) -> float:
        """The largest sum of magnitudes in a row."""
        return 1.0 if self._small is None else float(abs(self._small).sum(axis=1).max())

    def apply(self, coef: Array) -> Array:
        if self.identity:
            return coef
        return self._factor.product(flat(coef), self._before, self._after)

    def adjoint(self, rows: Array) -> Array:
        if self.identity:
            return rows
        return self._factor.product(flat(rows), self._before, self._after, transposed=True)

    @cached_property
    def _normal(self) -> Factor:
        return Factor(self._small.T @ self._small)  # type: ignore[union-attr]

    @property
    def along_axis(self) -> Sparse:
        return self._factor.csr

    @property
    def has_exact_modes(self) -> bool:
        return self._length <= _MOST_EXACT_MODES

    @cached_property
    def modes(self) -> Modes:
        """The eigenvalues and eigenvectors of A' A along the axis.

        On a long axis cosines stand in for the eigenvectors, which is right apart from the ends.
        """
        if not self.has_exact_modes:
            cosines = Cosines(self._length)
            return Modes(diagonal_in(cosines, self._normal.csr), cosines)
        values, vectors = np.linalg.eigh(self._normal.dense)
        values[values < _NULL_EIGENVALUE * values[-1]] = 0
        return Modes(values, AxisTransform(vectors.T.copy()))

    def normal(self, coef: Array) -> Array:
        """A' A coef, in one product."""
        if self.identity:
            return coef
        return self._normal.product(flat(coef), self._before, self._after)

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of A' diag(weights) A."""
        if self._small is None:
            return weights
        squares = Factor(self._small * self._small)
        return squares.product(flat(weights), self._before, self._after, transposed=True)

    @cached_property
    def matrix(self) -> Sparse:
        """A written out. Only a factorization needs it."""
        small = sparse.eye_array(self._length) if self.identity else self._small
        left = sparse.kron(sparse.eye_array(self._before), small, format="csr")
        return sparse.csr_array(sparse.kron(left, sparse.eye_array(self._after), format="csr"))

    @cached_property
    def gram(self) -> Sparse:
        return (self.matrix.T @ self.matrix).tocsr()


def difference_matrix(length: int, order: int, cyclic: bool) -> Sparse:
    matrix = sparse.eye_array(length, format="csr")
    for _ in range(order):
        following = matrix[np.roll(np.arange(length), -1)] if cyclic else matrix[1:]
        matrix = following - (matrix if cyclic else matrix[:-1])
    return matrix


def edge_matrix(edges: Array, length: int) -> Sparse:
    """The matrix of the differences across these pairs of indices."""
    identity = sparse.eye_array(length, format="csr")
    return identity[edges[:, 1]] - identity[edges[:, 0]]


def all_pairs(length: int) -> Array:
    return np.transpose(np.triu_indices(length, 1))


class Map:
    """A map along one axis, as a user names it. `bind_map` gives it the shape of a term."""

    axis: AxisKey

    def _matrix(self, length: int, cyclic: bool) -> Sparse:
        raise NotImplementedError


@picklable("differences")
@dataclass
class Differences(Map):
    """Differences of neighbouring coefficients along an axis.

    The result is shaped like the coefficients, with `order` fewer entries along `axis` (as many
    on a cyclic axis).

    Parameters
    ----------
    axis : int or str
    order : int
        1 for steps, 2 for changes of slope, and so on.
    cyclic : bool, optional
        Whether the last coefficient neighbours the first. By default, if the basis is cyclic.
    """

    axis: AxisKey = 0
    order: int = 1
    cyclic: bool | None = None

    def __post_init__(self) -> None:
        integer("order", self.order, 1)

    def _matrix(self, length: int, cyclic: bool) -> Sparse:
        return difference_matrix(length, self.order, cyclic if self.cyclic is None else self.cyclic)


@picklable("pairs")
@dataclass
class Pairs(Map):
    """The differences of all pairs of coefficients along an axis.

    An axis of length k becomes one of ``k (k - 1) / 2``, in the order of ``np.triu_indices``.

    Parameters
    ----------
    axis : int or str
    """

    axis: AxisKey = 0

    def _matrix(self, length: int, cyclic: bool) -> Sparse:
        return edge_matrix(all_pairs(length), length)


@picklable("graph")
@dataclass(eq=False)
class Graph(Map):
    """The differences across the edges of a graph whose nodes are the indices of an axis.

    Parameters
    ----------
    edges : array_like of int, shape (m, 2)
        The axis becomes one of length m.
    axis : int or str
    """

    edges: ArrayLike = field(repr=False)
    axis: AxisKey = 0

    def __post_init__(self) -> None:
        edges = self.edges = np.array(self.edges)
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.dtype.kind not in "iu":
            raise ValueError("edges must be pairs of indices, shaped (m, 2)")

    def _matrix(self, length: int, cyclic: bool) -> Sparse:
        edges = np.asarray(self.edges)
        if (outside := (edges < 0) | (edges >= length)).any():
            raise ValueError(
                f"edges name node {edges[outside][0]}, but axis {self.axis} has {length} "
                "coefficients"
            )
        return edge_matrix(edges, length)


@dataclass(eq=False)
class SpacedDifferences(Map):
    """Differences on uneven knots, given as their matrix."""

    axis: AxisKey
    order: int
    matrix: Sparse = field(repr=False)

    def _matrix(self, length: int, cyclic: bool) -> Sparse:
        return self.matrix


@dataclass
class Contrasts(Map):
    """Haar's orthogonal contrasts. Their sum of squares is that of `Pairs`, with far fewer rows."""

    axis: AxisKey

    def _matrix(self, length: int, cyclic: bool) -> Sparse:
        matrix = np.zeros((length - 1, length))
        ranges = [(0, length)]
        for row in matrix:
            start, stop = ranges.pop()
            middle = (start + stop) // 2
            row[start:middle], row[middle:stop] = 1 / (middle - start), -1 / (stop - middle)
            row *= math.sqrt(length / (row @ row))
            ranges += [(a, b) for a, b in ((start, middle), (middle, stop)) if b - a > 1]
        return sparse.csr_array(matrix)


MapLike: TypeAlias = Map | ArrayLike | sparse.sparray | sparse.spmatrix


def bind_map(
    on: MapLike | None, shape: tuple[int, ...], cyclic: tuple[bool, ...], names: tuple[str, ...]
) -> AxisMap:
    """The map that `on` stands for, on coefficients of this shape."""
    if on is None:
        return AxisMap(shape)
    if isinstance(on, Map):
        axis = axis_number(on.axis, len(shape), names)
        return AxisMap(shape, on._matrix(shape[axis], cyclic[axis]), axis)
    size = math.prod(shape)
    if np.ndim(on) != 2 or np.shape(on)[1] != size:
        raise ValueError(
            f"on must be Differences, Pairs, Graph, or a matrix with {size} columns, one for each "
            f"coefficient in C order; got shape {np.shape(on)}"
        )
    matrix = sparse.csr_array(on, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("the matrix given as `on` has missing or infinite entries")
    return AxisMap((size,), matrix)
