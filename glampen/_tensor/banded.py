"""Symmetric band matrices: assembly, the Cholesky factor, and the band of the inverse.

A band of width b is stored as an array whose entry [j, k] is the matrix's entry (j + k, j), for k
from 0 to b. That is LAPACK's lower band storage, transposed.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from glampen._base import Array, Sparse
from glampen._compile import allocating, has_vectors, kernel
from glampen._runtime import checkpoint

_NARROW = 24  # up to this width, a loop is faster than BLAS on blocks
_LEAST_BLOCK, _MOST_BLOCK = 24, 64  # rows of the inverse that are worked out together
# Up to so many entries of a matrix, and rows of a band, a kernel is not worth compiling.
_SMALL_ENTRIES, _SMALL_SIZE = 200_000, 1000


@kernel
def _scatter(
    indptr: Array, indices: Array, data: Array, scale: float, position: Array, band: Array
) -> None:
    """Add the lower triangle of a CSR matrix, scaled and reordered, to a band."""
    for row in range(len(indptr) - 1):
        j = position[row]
        for k in range(indptr[row], indptr[row + 1]):
            i = position[indices[k]]
            if i >= j:
                band[j, i - j] += scale * data[k]


@kernel
def _rotate_in(row: Array, start: int, factor: Array) -> None:
    """Take a row that begins at column `start` into the factor, by Givens rotations.

    The factor's rows must reach no further than this row can.
    """
    length = min(len(row), len(factor) - start)
    for j in range(length):
        if row[j] == 0:
            continue
        target = factor[start + j]
        size = np.hypot(target[0], row[j])
        cosine, sine = target[0] / size, row[j] / size
        for k in range(length - j):
            a, b = target[k], row[j + k]
            target[k] = cosine * a + sine * b
            row[j + k] = cosine * b - sine * a


@allocating
def _merge_rows(
    old: Array, indptr: Array, columns: Array, data: Array, starts: Array, order: Array, new: Array
) -> None:
    """The factor `new`, from the rows of the factor `old` and those of a CSR matrix.

    The rows go in by their first column, so that none is filled in beyond the band.
    """
    row = np.empty(old.shape[1])
    done = 0
    for start in range(len(old)):
        while done < len(order) and starts[order[done]] == start:
            row[:] = 0
            for k in range(indptr[order[done]], indptr[order[done] + 1]):
                row[columns[k] - start] = data[k]
            _rotate_in(row, start, new)
            done += 1
        for k in range(len(row)):
            row[k] = old[start, k]
        _rotate_in(row, start, new)


@kernel
def _narrow_inverse(factor: Array, inverse: Array) -> None:
    """The band of the inverse from the factor, by Takahashi's recurrence."""
    size, length = factor.shape
    for j in range(size - 1, -1, -1):
        reach = min(length, size - j)
        for i in range(reach - 1, -1, -1):
            total = 1 / factor[j, 0] if i == 0 else 0.0
            for k in range(1, reach):
                total -= factor[j, k] * inverse[j + min(i, k), abs(i - k)]
            inverse[j, i] = total / factor[j, 0]


@allocating
def _inverse_by_roots(factor: Array, inverse: Array) -> None:
    """The band of the inverse from a factor that has heavy rows.

    Takahashi's recurrence would square their rounding. This one carries a triangular root of the
    inverse's next few rows, and keeps it triangular by rotations.
    """
    size, length = factor.shape
    root = np.zeros((length, length))
    for j in range(size - 1, -1, -1):
        for i in range(length - 1, 0, -1):
            for k in range(i, 0, -1):
                root[i, k] = root[i - 1, k - 1]
            root[i, 0] = 0
        root[0, 0] = 1 / factor[j, 0]
        for k in range(1, length):
            total = 0.0
            for i in range(k, min(length, size - j)):
                total -= factor[j, i] * root[i, k]
            root[0, k] = total / factor[j, 0]
        for k in range(length - 1, 0, -1):
            norm = np.hypot(root[0, 0], root[0, k])
            cosine, sine = root[0, 0] / norm, root[0, k] / norm
            root[0, 0], root[0, k] = norm, 0.0
            for i in range(k, length):
                a, b = root[i, 0], root[i, k]
                root[i, 0], root[i, k] = cosine * a + sine * b, cosine * b - sine * a
        for i in range(length):
            inverse[j, i] = root[i, 0] * root[0, 0]


def bandwidth(pattern: Sparse, position: Array) -> int:
    """The widest spread of positions within a row of a CSR matrix."""
    starts = pattern.indptr[:-1][np.diff(pattern.indptr) > 0]
    if not len(starts):
        return 0
    places = position[pattern.indices]
    return int((np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)).max())


def half_width(pattern: Sparse, position: Array) -> int:
    """How far a square CSR matrix reaches from its diagonal, once reordered."""
    rows = np.repeat(position, np.diff(pattern.indptr))
    return int(np.abs(rows - position[pattern.indices]).max(initial=0))


class Band:
    """A symmetric matrix whose row and column j lie at `position[j]` of a band."""

    def __init__(self, position: Array, width: int) -> None:
        self.position = position
        self.values = np.zeros((len(position), width + 1))  # [j, k] holds entry (j + k, j)
        self._has_heavy_rows = False

    def add(self, matrix: Sparse, scale: float = 1.0, start: int = 0) -> None:
        """Add a symmetric CSR matrix, as the diagonal block that begins at `start`."""
        if matrix.nnz <= _SMALL_ENTRIES:
            i = self.position[start + matrix.indices]
            j = np.repeat(self.position[start : start + matrix.shape[0]], np.diff(matrix.indptr))
            places = (j * self.values.shape[1] + i - j)[i >= j]
            np.add.at(self.values.reshape(-1), places, scale * matrix.data[i >= j])
            return
        indptr, indices = (np.asarray(a, np.int32) for a in (matrix.indptr, matrix.indices))
        _scatter(indptr, indices, matrix.data, scale, self.position[start:], self.values)

    def add_diagonal(self, diagonal: Array) -> None:
        self.values[self.position, 0] += diagonal

    def factor(self) -> bool:
        """Replace the matrix by its Cholesky factor; False if it is not positive definite."""
        return lapack.dpbtrf(self.values.T, lower=1, overwrite_ab=1)[1] == 0

    def add_rows(self, rows: Sparse) -> None:
        """Turn the factor into that of the matrix plus rows' rows.

        Rotations never square the rows, so these may outweigh the matrix by far more than double
        precision.
        """
        self._has_heavy_rows = True
        rows = rows[np.flatnonzero(np.diff(rows.indptr))]
        columns = self.position[rows.indices]
        starts = np.minimum.reduceat(columns, rows.indptr[:-1])
        old, self.values = self.values, np.zeros_like(self.values)
        indptr = rows.indptr.astype(np.int64)
        _merge_rows(old, indptr, columns, rows.data, starts, np.argsort(starts), self.values)

    def solve(self, right: Array) -> Array:
        """Solve with the factor, for a vector or for columns."""
        ordered = np.empty(right.shape, order="F")
        ordered[self.position] = right
        return lapack.dpbtrs(self.values.T, ordered, lower=1, overwrite_b=1)[0][self.position]

    def lookup(self, rows: Array, columns: Array) -> Array:
        """The entries at these rows and columns, which must lie inside the band."""
        i, j = self.position[rows], self.position[columns]
        return self.values[np.minimum(i, j), np.abs(i - j)]

    def inverse(self) -> Band:
        """From the factor, the entries of the inverse inside the band.

        This is Takahashi's recurrence, by blocks. It costs about two factorizations.
        """
        size, width = self.values.shape[0], self.values.shape[1] - 1
        out = Band(self.position, width)
        if self._has_heavy_rows:
            _inverse_by_roots(self.values, out.values)
            return out
        if width <= _NARROW and size > _SMALL_SIZE and has_vectors():
            _narrow_inverse(self.values, out.values)
            return out
        block = min(max(width, _LEAST_BLOCK), _MOST_BLOCK)
        window = np.zeros((width, width))  # the inverse just below the current block
        for start in reversed(range(0, size, block)):
            checkpoint()
            count = min(block, size - start)
            panel = np.zeros((count, count + width))
            down, across = panel.strides
            skewed = as_strided(panel, (count, width + 1), (down + across, across))
            skewed[:] = self.values[start : start + count]
            upper = lapack.dtrtri(panel[:, :count])[0]
            coupling = upper @ panel[:, count:]
            side = -coupling @ window
            corner = upper @ upper.T - side @ coupling.T
            panel[:, :count], panel[:, count:] = (corner + corner.T) / 2, side
            out.values[start : start + count] = skewed
            kept, moved = min(count, width), np.empty_like(window)
            moved[:kept], moved[:, :kept] = panel[:kept, :width], panel[:kept, :width].T
            moved[kept:, kept:] = window[: width - kept, : width - kept]
            window = moved
        return out
