"""Orthonormal transforms along each axis, and their Kronecker product U."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from glampen._base import Array, Sparse, cached_property
from glampen._runtime import thread_count
from glampen._tensor.kronecker import dense_product

_DENSE_LENGTH = 160  # up to here a product with the matrix is faster than the FFT
_WORTH_CUTTING = 0.7  # the share of a fast transform's rows below which dropping the rest pays
_THREADED_CELLS = 100_000  # below, starting the FFT's threads costs more than they save


class AxisTransform:
    """An orthonormal matrix, or its first rows. They are in order of frequency."""

    def __init__(self, matrix: Array) -> None:
        self.length = len(matrix)
        self.matrix = matrix

    @property
    def frequencies(self) -> Array:
        """The frequency of each row in radians for each step; zero where the axis has no order."""
        return np.zeros(self.length)

    @property
    def is_learned(self) -> bool:
        """Whether it is a given matrix, and no fixed set of waves."""
        return type(self) is AxisTransform

    @cached_property
    def _single(self) -> Array:
        return self.matrix.astype(np.float32)

    def apply(self, x: Array, axis: int, inverse: bool) -> Array:
        """Multiply x along this axis by the matrix, or for the `inverse` by its transpose."""
        matrix = self._single if x.dtype == np.float32 else self.matrix
        before, after = math.prod(x.shape[:axis]), math.prod(x.shape[axis + 1 :])
        product = dense_product(matrix.T if inverse else matrix, x, before, after)
        return product.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])

    def lowest(self, count: int) -> AxisTransform:
        """The transform to the first `count` frequencies alone, if that makes it faster."""
        return AxisTransform(self.matrix[:count]) if count < self.length else self


class Unchanged(AxisTransform):
    """The identity."""

    def __init__(self, length: int) -> None:
        self.length = length

    def apply(self, x: Array, axis: int, inverse: bool) -> Array:
        return x.copy()

    def lowest(self, count: int) -> AxisTransform:
        return self


class _Fast(AxisTransform):
    """A transform that the FFT can apply without its matrix."""

    def __init__(self, length: int) -> None:
        self.length = length
        if length <= _DENSE_LENGTH:
            self.matrix = self._by_fft(np.eye(length), 0, inverse=False, workers=1)

    def _by_fft(self, x: Array, axis: int, inverse: bool, workers: int) -> Array:
        raise NotImplementedError

    def apply(self, x: Array, axis: int, inverse: bool) -> Array:
        if self.length <= _DENSE_LENGTH:
            return super().apply(x, axis, inverse)
        return self._by_fft(x, axis, inverse, thread_count() if x.size > _THREADED_CELLS else 1)

    def lowest(self, count: int) -> AxisTransform:
        if self.length <= _DENSE_LENGTH:
            return super().lowest(count)
        return _Lowest(self, count) if count <= _WORTH_CUTTING * self.length else self


class _Lowest(AxisTransform):
    """The first rows of a fast transform, which leave less for the other axes to transform."""

    def __init__(self, whole: _Fast, count: int) -> None:
        self.length, self._whole = count, whole

    def apply(self, x: Array, axis: int, inverse: bool) -> Array:
        lowest = (slice(None),) * axis + (slice(self.length),)
        if not inverse:
            return self._whole.apply(x, axis, inverse)[lowest]
        padded = np.zeros((*x.shape[:axis], self._whole.length, *x.shape[axis + 1 :]), x.dtype)
        padded[lowest] = x
        return self._whole.apply(padded, axis, inverse)


class Cosines(_Fast):
    """The discrete cosine transform, whose rows are the eigenvectors of first differences."""

    @property
    def frequencies(self) -> Array:
        return np.pi * np.arange(self.length) / self.length

    def _by_fft(self, x: Array, axis: int, inverse: bool, workers: int) -> Array:
        return (fft.idct if inverse else fft.dct)(x, axis=axis, norm="ortho", workers=workers)


class Fourier(_Fast):
    """The real Fourier transform of a cycle: a constant, then pairs of a cosine and a sine."""

    @property
    def frequencies(self) -> Array:
        return 2 * np.pi * ((np.arange(self.length) + 1) // 2) / self.length

    def _by_fft(self, x: Array, axis: int, inverse: bool, workers: int) -> Array:
        n = self.length
        x = np.moveaxis(x, axis, -1)
        pairs = slice(1, n - 1 + n % 2)  # all but the constant and an alternating last one
        if inverse:
            parts = np.zeros((*x.shape[:-1], 2 * (n // 2 + 1)), x.dtype)
            parts[..., 0] = x[..., 0]
            parts[..., 2 : n + 1] = x[..., 1:]
            parts[..., 1:][..., pairs] /= math.sqrt(2)
            waves = parts.view(np.result_type(x.dtype, np.complex64))
            result = fft.irfft(waves, n, norm="ortho", workers=workers)
        else:
            waves = np.ascontiguousarray(fft.rfft(x, norm="ortho", workers=workers))
            parts = waves.view(x.dtype)
            result = np.concatenate([parts[..., :1], parts[..., 2 : n + 1]], axis=-1)
            result[..., pairs] *= math.sqrt(2)
        return np.ascontiguousarray(np.moveaxis(result, -1, axis))


def diagonal_in(transform: AxisTransform, matrix: Sparse) -> Array:
    """The diagonal of U M U', for a positive semidefinite M.

    Where U is not written out, M is taken to be constant along its diagonals, like its middle row.
    """
    if isinstance(transform, Unchanged):
        return matrix.diagonal()
    if hasattr(transform, "matrix"):
        return np.einsum("kj,jk->k", transform.matrix, matrix @ transform.matrix.T)
    middle = matrix[[transform.length // 2]].tocoo()
    lags = middle.col - transform.length // 2
    # As 1 - cos, which keeps the small values of a difference penalty from cancelling.
    drops = 2 * np.sin(np.outer(transform.frequencies, lags) / 2) ** 2
    return np.maximum(middle.data.sum() - drops @ middle.data, 0)


def fast_length(length: int) -> int:
    """The least length from this one upward at which the transforms are fast."""
    return length if length <= _DENSE_LENGTH else fft.next_fast_len(length, real=True)


class Transform:
    """U = U_1 kron ... kron U_d, on the last d axes of an array. It keeps the precision."""

    def __init__(self, axes: Sequence[AxisTransform]) -> None:
        self.axes = tuple(axes)
        self.shape = tuple(axis.length for axis in axes)

    def _apply(self, x: Array, inverse: bool) -> Array:
        numbered = list(enumerate(self.axes, start=x.ndim - len(self.axes)))
        # The last axis is one large product, so it gets the array at its largest.
        for number, axis in numbered if inverse else reversed(numbered):
            x = axis.apply(x, number, inverse)
        return x

    def forward(self, cells: Array) -> Array:
        return self._apply(cells, inverse=False)

    def inverse(self, coefficients: Array) -> Array:
        return self._apply(coefficients, inverse=True)

    def filter(self, gains: Array, cells: Array) -> Array:
        """U' diag(gains) U cells."""
        coefficients = self.forward(cells)
        coefficients *= gains
        return self.inverse(coefficients)
