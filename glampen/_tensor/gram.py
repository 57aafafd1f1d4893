"""Operators for X' W X that never form X, and the choice among them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload
from numpy.typing import DTypeLike
from scipy import sparse

from glampen._base import Array, Matrix
from glampen._compile import COMPILED, kernel
from glampen._tensor import kernels, simd
from glampen._tensor.crossproduct import CrossProduct, weighted_product
from glampen._tensor.kernels import DenseRotation, Fused, PaddedRows, Rotation, pack_rows
from glampen._tensor.kronecker import Factor, Kronecker, as_dense, flat
from glampen._tensor.separable import Groups, expand

Product: TypeAlias = Callable[[Array], Array]
# A compiled product is a named tuple of the matrices and the work space that its kernel needs.
Packed: TypeAlias = Rotation | DenseRotation | Fused

_KERNELS: dict[type, Callable[..., None]] = {
    Rotation: kernels.rotation_product,
    DenseRotation: kernels.dense_rotation_product,
    Fused: kernels.fused_product,
}


class ProductPair(NamedTuple):
    """Products with a matrix and with its transpose."""

    forward: Product
    adjoint: Product


class Restricted(NamedTuple):
    """Some rows and the same columns of a compiled operator."""

    whole: Packed
    chosen: Array
    work: Array  # two arrays of the whole's size, the first zero outside `chosen`


def _restricted_product(operator: Restricted, x: Array, out: Array) -> None:
    index, source, target = operator.chosen, operator.work[0], operator.work[1]
    for j in range(len(index)):
        source[index[j]] = x[j]
    multiply(operator.whole, source, target)
    for j in range(len(index)):
        out[j] = target[index[j]]


_KERNELS[Restricted] = kernel(_restricted_product)


def multiply(operator: Packed | Restricted | Product, x: Array, out: Array) -> None:
    """out = operator times x, for what `Gram.operator` returns. Compiled code can call it too."""
    if isinstance(operator, tuple):
        _KERNELS[type(operator)](operator, x, out)
    else:
        out[:] = operator(x)


@overload(multiply)
def _compiled_multiply(operator, x, out):  # type: ignore[no-untyped-def]
    product = _KERNELS[operator.instance_class]
    return lambda operator, x, out: product(operator, x, out)


def product_cost(operator: Packed | Restricted | Product, size: int) -> float:
    """A rough upper bound on the operations in one product with a vector of this size."""
    if isinstance(operator, Restricted):
        return product_cost(operator.whole, operator.work.shape[1])
    if callable(operator):
        return 200 * size
    cells = 0 if isinstance(operator, Rotation) else len(operator.weights)
    return 100 * (operator.work.shape[-1] + size) + cells


class Gram:
    """X' W X as a product with flat arrays, and its diagonal."""

    def __init__(self, product: Product, diagonal: Array) -> None:
        self._product, self.diagonal = product, diagonal

    def operator(self, rough: bool = False) -> Packed | Product:
        """What `multiply` takes: a tuple with its own work space if there is a compiled product,
        else a function. A rough one may work in single precision."""
        return self._product

    def matvec(self, x: Array, rough: bool = False) -> Array:
        out = np.empty(len(x))
        multiply(self.operator(rough), flat(x), out)
        return out


def _sizes(steps: Sequence[Array], size: int) -> Array:
    """The size of the array before each step, and after the last."""
    return size * np.cumprod([1, *(step.shape[0] / step.shape[1] for step in steps)])


def _dense_cost(steps: Sequence[Array], size: int) -> float:
    return float(_sizes(steps, size)[:-1] @ [step.shape[0] for step in steps])


def _dense_chain(steps: Sequence[Array], backward: Sequence[bool]) -> Callable[..., DenseRotation]:
    heights, widths = np.array([step.shape for step in steps], np.int64).T.copy()
    values = np.concatenate([step.T.ravel() for step in steps])
    return functools.partial(DenseRotation, values, heights, widths, np.array(backward))


class ChainGram(Gram):
    """Small matrices, each applied to the next axis in turn."""

    def __init__(self, pack: Callable[[Array], Packed], room: float, diagonal: Array) -> None:
        self._pack, self._room, self.diagonal = pack, round(room), diagonal

    @classmethod
    def of(cls, products: Sequence[Matrix], diagonal: Array) -> ChainGram:
        """The Kronecker product of square matrices."""
        widths = np.array([product.shape[0] for product in products], np.int64)
        entries = [m.size for m in products]  # of a sparse matrix, those stored
        # For each element: BLAS does four multiplications for the loop's one, which also rotates.
        if not COMPILED or widths.sum() / 4 < (entries / widths + 4).sum():
            dense = list(map(as_dense, products))
            unweighted = functools.partial(_dense_chain(dense, [False] * len(dense)), np.zeros(0))
            return cls(unweighted, len(diagonal), diagonal)
        parts = [(m.data, m.indices, m.indptr) for m in map(sparse.csr_array, products)]
        stack = [sparse.csr_array(part, shape=(n, widths.max())) for part, n in zip(parts, widths)]
        rows = pack_rows(sparse.vstack(stack, format="csr"))
        pack = functools.partial(Rotation, rows, np.append(0, widths.cumsum()), widths)
        return cls(pack, len(diagonal), diagonal)

    def operator(self, rough: bool = False) -> Packed:
        return self._pack(np.empty((2, self._room)))


def _aligned(size: int, dtype: DTypeLike) -> Array:
    """An empty array whose vectors do not straddle cache lines."""
    raw = np.empty(size + simd.BYTES, dtype)
    start = -raw.__array_interface__["data"][0] % simd.BYTES // raw.itemsize
    return raw[start : start + size]


class _Strips:
    """Banded factors in the layout of the fused kernel, for one precision."""

    def __init__(self, factors: Sequence[Factor], dtype: DTypeLike) -> None:
        self.dtype, self.lanes = dtype, simd.BYTES // np.dtype(dtype).itemsize
        *others, inner = [sparse.csr_array(np.ones((1, 1)))] * 2 + [f.csr for f in factors]
        middle = others.pop()
        outer = functools.reduce(
            functools.partial(sparse.kron, format="csr"), others[-len(factors) :]
        )
        self.outer, self.middle = pack_rows(outer, dtype), pack_rows(middle, dtype)
        self.p1, self.p2, self.length = outer.shape[1], middle.shape[1], inner.shape[0]

        starts = self.middle.starts.astype(np.int64)
        quads = self.middle.columns[starts[:-1, None] + np.arange(4)]
        wide = np.diff(starts) > 4
        breaks = (quads[1:] != quads[:-1]).any(axis=1) | wide[1:] | wide[:-1]
        self.runs = np.flatnonzero(np.concatenate([[True], breaks, [True]]))

        self.strips, inner = -(-self.length // self.lanes), inner.tocoo()
        strip, lane = np.divmod(inner.row.astype(np.int64), self.lanes)
        keys, place = np.unique(strip * inner.shape[1] + inner.col, return_inverse=True)
        values = _aligned(len(keys) * self.lanes, dtype)
        values[:] = 0
        values[place * self.lanes + lane] = inner.data
        starts = np.searchsorted(keys, np.arange(self.strips + 1) * inner.shape[1])
        columns = (keys % inner.shape[1]).astype(np.uint32)
        self.inner = PaddedRows(starts.astype(np.uint64), columns, values)

    def lay_out(self, weights: Array) -> Array:
        fibres = weights.size // self.length
        out = _aligned(self.strips * fibres * self.lanes, self.dtype)
        kernels.cut_strips(flat(weights), out, self.length, self.lanes)
        return out

    def pack(self, weights: Array) -> Fused:
        work = _aligned(2 * (self.p1 + 1) * self.p2 * self.lanes, self.dtype)
        parts = (self.outer, self.middle, self.runs, self.inner)
        return Fused(*parts, weights, work, self.p1, self.p2)


class FusedGram(Gram):
    """Banded factors and any weights."""

    def __init__(self, strips: Callable[[type], _Strips], weights: Array, diagonal: Array) -> None:
        self._strips, self.diagonal = strips, diagonal
        self._weights = functools.cache(lambda dtype: strips(dtype).lay_out(weights))

    def operator(self, rough: bool = False) -> Packed:
        dtype = np.float32 if rough else np.float64
        return self._strips(dtype).pack(self._weights(dtype))


def _group_products(left: Kronecker, right: Kronecker, groups: Groups) -> list[Matrix] | None:
    """X' W Z for each group of axes, or None where one would be larger than the data."""
    products = []
    for axes, weights in groups:
        a, b = (Kronecker([side.factors[j] for j in axes]) for side in (left, right))
        if len(axes) == 1:
            products.append(weighted_product(a.factors[0], b.factors[0], weights))
            continue
        cross = CrossProduct(a, b)
        if cross.entries * left.size / a.size > max(4 * math.prod(left.rows), 1e4):
            return None
        products.append(cross.matrix(cross.values(weights)).tocsr())
    return products


def _grouped_product(
    left: Kronecker, right: Kronecker, groups: Groups, products: Sequence[Matrix]
) -> ProductPair:
    chain = Kronecker([Factor(product) for product in products])
    order = [j for axes, _ in groups for j in axes]

    def through(step: Product, source: Kronecker, target: Kronecker, x: Array) -> Array:
        result = step(x.reshape(source.columns).transpose(order))
        return (
            result.reshape([target.columns[j] for j in order]).transpose(np.argsort(order)).ravel()
        )

    return ProductPair(
        functools.partial(through, chain.forward, right, left),
        functools.partial(through, chain.adjoint, left, right),
    )


def cross_products(left: Kronecker, right: Kronecker, groups: Groups) -> ProductPair | None:
    """Products with X' W Z and its transpose that do not touch the cells, if those are cheap."""
    products = _group_products(left, right, groups)
    return None if products is None else _grouped_product(left, right, groups, products)


class GramMaker:
    """Makes the fastest operator for X' W X that the weights allow."""

    def __init__(self, x: Kronecker) -> None:
        self.x = x
        self._strips = functools.cache(functools.partial(_Strips, x.factors))

    def __call__(self, groups: Groups) -> Gram:
        x = self.x
        # With more coefficients than cells, the way through the cells is the short one.
        if 2 * math.prod(x.rows) < x.size:
            return self._through_cells(expand(groups))
        if len(groups) == 1 < len(x.factors):
            return self._through_cells(groups[0][1])
        if (products := _group_products(x, x, groups)) is None:
            return self._through_cells(expand(groups))
        diagonal = expand(
            [
                (axes, product.diagonal().reshape([x.columns[j] for j in axes]))
                for (axes, _), product in zip(groups, products)
            ]
        ).ravel()
        order = [j for axes, _ in groups for j in axes]
        if order == sorted(order):
            return ChainGram.of(products, diagonal)
        return Gram(_grouped_product(x, x, groups, products).forward, diagonal)

    def _through_cells(self, weights: Array) -> Gram:
        x = self.x
        diagonal = x.squared.adjoint(weights).ravel()
        if COMPILED and all(factor.banded for factor in x.factors):
            return FusedGram(self._strips, weights, diagonal)

        if max(math.prod(x.rows), x.size) <= 1e5:  # small, so that calls would cost more than sums
            pack, room = self._there_and_back
            return ChainGram(functools.partial(pack, flat(weights)), room, diagonal)

        def product(coef: Array) -> Array:
            cells = x.forward(coef)
            cells *= weights
            return x.adjoint(cells).ravel()

        return Gram(product, diagonal)

    @functools.cached_property
    def _there_and_back(self) -> tuple[Callable[..., DenseRotation], float]:
        """X from whichever end is cheaper, then X' the opposite way."""
        steps, size = [factor.dense for factor in self.x.factors], self.x.size
        backward = _dense_cost(steps[::-1], size) < _dense_cost(steps, size)
        steps = steps[::-1] if backward else steps
        directions = [backward] * len(steps) + [not backward] * len(steps)
        pack = _dense_chain(steps + [step.T for step in steps[::-1]], directions)
        return pack, _sizes(steps, size).max()
