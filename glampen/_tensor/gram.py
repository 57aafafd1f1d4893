"""Operators for X' W X that never form X, and the choice among them.

With separable weights, X' W X is the Kronecker product of the small matrices X_j' W_j X_j, and a
product with it does not touch the cells. With any others it is X' (w * (X theta)).
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import DTypeLike

from glampen._base import Array, Matrix, Sparse, cached_property
from glampen._compile import dispatch, has_vectors, kernel
from glampen._tensor import chains
from glampen._tensor.chains import DenseChain, SparseChain
from glampen._tensor.crossproduct import CrossProduct, weighted_product
from glampen._tensor.fused import Fused, Strips, fused_product
from glampen._tensor.kronecker import Factor, Kronecker, as_dense, flat
from glampen._tensor.separable import Groups, expand

Product: TypeAlias = Callable[[Array], Array]

# BLAS does this many multiplications for one in a sparse chain, whose every step costs a few more.
_BLAS_GAIN, _STEP_OVERHEAD = 2.5, 2
_MOST_PLAIN = 10_000  # cells or coefficients; so small a job is not worth compiling a product for
# Multiplications in X theta, up to which a dense chain is as fast, and compiles faster.
_MOST_DENSE_COST = 100_000
_MOST_SMALL_CELLS = 1e5  # up to which calls from Python would cost more than the sums
_KERNEL_COST, _PYTHON_COST = 20, 200  # operations for each entry of a product, at most and roughly
# Multiplications by a group's matrix, beyond which the way through the cells is shorter.
_MOST_COST_PER_CELL, _NEGLIGIBLE_COST = 4, 1e4


class ProductPair(NamedTuple):
    """Products with a matrix and with its transpose."""

    forward: Product
    adjoint: Product


class Mapped(NamedTuple):
    """E' G E, for a compiled operator G and a sparse matrix E with these entries."""

    whole: Packed
    rows: Array
    columns: Array
    values: Array
    work: Array  # two arrays of the whole's size


# A compiled product is a named tuple of the matrices and the work space that its kernel needs.
Packed: TypeAlias = SparseChain | DenseChain | Fused | Mapped


def mapped(whole: Packed, size: int, rows: Array, columns: Array, values: Array) -> Mapped:
    """E' G E for the operator `whole` on `size` coefficients, and E's entries."""
    dtype = precision_of(whole)
    indices = (rows.astype(np.uint32, copy=False), columns.astype(np.uint32, copy=False))
    return Mapped(whole, *indices, values.astype(dtype, copy=False), np.empty((2, size), dtype))


def restricted(whole: Packed, size: int, index: Array) -> Mapped:
    """The operator's rows in `index`, and the same columns."""
    if not isinstance(whole, Mapped):
        return mapped(whole, size, index, np.arange(len(index)), np.ones(len(index)))
    place = np.full(size, -1)
    place[index] = np.arange(len(index))
    kept = place[whole.columns] >= 0
    entries = whole.rows[kept], place[whole.columns[kept]], whole.values[kept]
    return mapped(whole.whole, whole.work.shape[1], *entries)


@kernel
def _mapped_product(operator: Mapped, x: Array, out: Array) -> None:
    """out = E' G E x."""
    whole, rows, columns, values, work = operator
    source, target = work[0], work[1]
    for j in range(len(source)):
        source[j] = 0
    for k in range(len(rows)):
        source[rows[k]] += values[k] * x[columns[k]]
    multiply(whole, source, target)
    for j in range(len(out)):
        out[j] = 0
    for k in range(len(rows)):
        out[columns[k]] += values[k] * target[rows[k]]


_KERNELS: dict[type, Callable[..., None]] = {
    SparseChain: chains.sparse_chain_product,
    DenseChain: chains.dense_chain_product,
    Fused: fused_product,
    Mapped: _mapped_product,
}


def multiply(operator: Packed | Product, x: Array, out: Array) -> None:
    """out = operator times x, for what `Gram.operator` returns and arrays in its precision.

    Compiled code can call it too.
    """
    if isinstance(operator, tuple):
        _KERNELS[type(operator)](operator, x, out)
    else:
        out[:] = operator(x)


dispatch(multiply, _KERNELS)


def precision_of(operator: Packed | Product) -> DTypeLike:
    """The type of the arrays that an operator takes and gives."""
    return np.float64 if callable(operator) else operator.work.dtype.type


def product_cost(operator: Packed | Product, size: int) -> float:
    """A rough upper bound on the operations in one product with a vector of this size."""
    if isinstance(operator, Mapped):
        return product_cost(operator.whole, operator.work.shape[1])
    if callable(operator):
        return _PYTHON_COST * size
    cells = 0 if isinstance(operator, SparseChain) else len(operator.weights)
    return _KERNEL_COST * (operator.work.shape[-1] + size) + cells


class Gram:
    """X' W X as a product with flat arrays, and its diagonal."""

    def __init__(self, product: Product, diagonal: Array | Callable[[], Array]) -> None:
        self._product, self._diagonal = product, diagonal

    def take_diagonal_from(self, other: Gram) -> None:
        """Use another operator's diagonal, which is fetched when it is first wanted."""
        self._diagonal = lambda: other.diagonal

    @cached_property
    def diagonal(self) -> Array:
        return self._diagonal() if callable(self._diagonal) else self._diagonal

    def operator(self, rough: bool = False) -> Packed | Product:
        """What `multiply` takes: a compiled product's tuple, or else a function.

        The tuple holds this thread's work space. A `rough` operator may work in single precision.
        """
        return self._product

    def matvec(self, x: Array, rough: bool = False) -> Array:
        """X' W X x, in double precision unless a `rough` result will do."""
        operator = self.operator(rough)
        x = flat(x).astype(precision_of(operator), copy=False)
        out = np.empty_like(x)
        multiply(operator, x, out)
        return out.astype(float, copy=False)


class CompiledGram(Gram):
    """A `Gram` whose product is a kernel. `pack` makes its argument for a given precision."""

    def __init__(
        self, pack: Callable[[type], Packed], diagonal: Array | Callable[[], Array]
    ) -> None:
        self._pack, self._diagonal = pack, diagonal
        self._packed: dict[tuple[int, type], Packed] = {}

    def operator(self, rough: bool = False) -> Packed:
        dtype = np.float32 if rough and has_vectors() else np.float64
        key = (threading.get_ident(), dtype)
        if key not in self._packed:
            self._packed[key] = self._pack(dtype)
        return self._packed[key]


class SmallGram(CompiledGram):
    """A `Gram` for a small job, which should not wait for the compiler.

    It uses the plain `product` until a compiled loop asks for the `compiled` one.
    """

    def __init__(
        self, product: Product, diagonal: Array | Callable[[], Array], compiled: Callable[[], Gram]
    ) -> None:
        self._product, self._diagonal = product, diagonal
        self._make_compiled = compiled
        self._compiled: Gram | None = None

    def operator(self, rough: bool = False) -> Packed:
        self._compiled = self._compiled or self._make_compiled()
        return cast(CompiledGram, self._compiled).operator(rough)

    def matvec(self, x: Array, rough: bool = False) -> Array:
        if self._compiled is None:
            return self._product(x).ravel()
        return self._compiled.matvec(x, rough)


def embedded(whole: CompiledGram, embedding: Sparse, diagonal: Callable[[], Array]) -> CompiledGram:
    """E' G E, for the operator G and the sparse `embedding` E."""
    entries, size = embedding.tocoo(), embedding.shape[0]

    def pack(dtype: type) -> Packed:
        inner = whole.operator(rough=dtype is np.float32)
        return mapped(inner, size, entries.row, entries.col, entries.data)

    return CompiledGram(pack, diagonal)


class ChainGram(CompiledGram):
    """A `Gram` made of small matrices, each applied to the next axis in turn."""

    @classmethod
    def of(cls, products: Sequence[Matrix], diagonal: Array) -> ChainGram:
        """The Kronecker product of square matrices."""
        size, widths = len(diagonal), np.array([product.shape[0] for product in products])
        entries = [product.size for product in products]  # of a sparse matrix, those stored
        is_sparse = widths.sum() / _BLAS_GAIN > (entries / widths + _STEP_OVERHEAD).sum()

        @functools.cache
        def chain(dtype: type) -> SparseChain | DenseChain:
            if is_sparse and size >= chains.LEAST_SPARSE_SIZE and has_vectors():
                return chains.sparse_chain(products, dtype)
            return chains.dense_chain(list(map(as_dense, products)), [False] * len(widths), dtype)

        return cls(lambda dtype: chains.with_work(chain(dtype), size), diagonal)

    def matvec(self, x: Array, rough: bool = False) -> Array:
        return super().matvec(x)  # a change of precision would cost as much as it saves


class FusedGram(CompiledGram):
    """A `Gram` for banded factors and any weights."""

    def __init__(
        self, strips: Callable[[type], Strips], weights: Array, diagonal: Callable[[], Array]
    ) -> None:
        laid_out = functools.cache(lambda dtype: strips(dtype).lay_out(weights))
        super().__init__(lambda dtype: strips(dtype).pack(laid_out(dtype)), diagonal)


def _sizes(steps: Sequence[Array | Factor], size: int) -> Array:
    """The size of the array before each step, and after the last."""
    return size * np.cumprod([1, *(step.shape[0] / step.shape[1] for step in steps)])


def _dense_cost(steps: Sequence[Array | Factor], size: int) -> float:
    """The multiplications that these steps take on an array of this size."""
    return float(_sizes(steps, size)[:-1] @ [step.shape[0] for step in steps])


def _group_products(left: Kronecker, right: Kronecker, groups: Groups) -> list[Matrix] | None:
    """X' W Z for each group of axes, or None where one would be larger than the data."""
    products = []
    for axes, weights in groups:
        a, b = (Kronecker([side.factors[j] for j in axes]) for side in (left, right))
        if len(axes) == 1:
            products.append(weighted_product(a.factors[0], b.factors[0], weights))
            continue
        cross = CrossProduct(a, b)
        cost = cross.entries * left.size / a.size
        if cost > max(_MOST_COST_PER_CELL * math.prod(left.rows), _NEGLIGIBLE_COST):
            return None
        products.append(cross.matrix(cross.values(weights)).tocsr())
    return products


def _grouped_product(
    left: Kronecker, right: Kronecker, groups: Groups, products: Sequence[Matrix]
) -> ProductPair:
    """Products with the Kronecker product of the groups' matrices, in any order of the axes."""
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
    """A maker of the fastest operator for X' W X that the weights allow."""

    def __init__(self, x: Kronecker) -> None:
        self.x = x
        self._strips = functools.cache(functools.partial(Strips, x.factors))
        self._there_and_back = functools.cache(self._chain_through_cells)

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
            chain = functools.partial(ChainGram.of, products, diagonal)
            if x.size > _MOST_PLAIN:
                return chain()
            whole = functools.cache(lambda: Kronecker(list(map(Factor, products))))
            return SmallGram(lambda coef: whole().forward(coef), diagonal, chain)
        return Gram(_grouped_product(x, x, groups, products).forward, diagonal)

    def diagonal(self, groups: Groups) -> Array:
        """The diagonal of X' W X, without an operator."""
        return self.x.squared.adjoint(groups[0][1] if len(groups) == 1 else expand(groups)).ravel()

    def _through_cells(self, weights: Array) -> Gram:
        """The operator that computes X' (w * (X theta))."""
        x = self.x

        def diagonal() -> Array:
            return x.squared.adjoint(weights).ravel()

        def product(coef: Array) -> Array:
            cells = x.forward(coef)
            cells *= weights
            return x.adjoint(cells).ravel()

        def pack(dtype: type) -> Packed:
            chain, room = self._there_and_back(dtype)
            weighted = chain._replace(weights=weights.astype(dtype, "C").ravel())
            return chains.with_work(weighted, room)

        def fastest() -> Gram:
            if self._is_worth_fusing:
                return FusedGram(self._strips, weights, diagonal)
            is_chained = largest <= _MOST_SMALL_CELLS
            return ChainGram(pack, diagonal) if is_chained else Gram(product, diagonal)

        largest = max(math.prod(x.rows), x.size)
        return SmallGram(product, diagonal, fastest) if largest <= _MOST_PLAIN else fastest()

    @cached_property
    def _is_worth_fusing(self) -> bool:
        factors = self.x.factors
        is_large = _dense_cost(factors, self.x.size) > _MOST_DENSE_COST
        return is_large and all(factor.banded for factor in factors) and has_vectors()

    def _chain_through_cells(self, dtype: type) -> tuple[DenseChain, int]:
        """X from whichever end is cheaper, then X' the opposite way; and the room that it needs."""
        steps, size = [factor.dense for factor in self.x.factors], self.x.size
        backward = _dense_cost(steps[::-1], size) < _dense_cost(steps, size)
        steps = steps[::-1] if backward else steps
        directions = [backward] * len(steps) + [not backward] * len(steps)
        chain = chains.dense_chain(steps + [step.T for step in steps[::-1]], directions, dtype)
        return chain, round(_sizes(steps, size).max())
