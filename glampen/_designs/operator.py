"""A design on a grid of cells, as the solvers see it: products with flat coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from glampen._base import Array, Sparse, cached_property, spans
from glampen._designs.envelope import Envelope, find_envelope
from glampen._runtime import require_memory
from glampen._tensor import separable
from glampen._tensor.crossproduct import CrossProduct
from glampen._tensor.gram import CompiledGram, Gram, GramMaker, cross_products, embedded
from glampen._tensor.kronecker import Factor, Kronecker
from glampen._tensor.separable import Groups
from glampen._tensor.thinning import find_thinning

Lookup: TypeAlias = Callable[[Array, Array], Array]  # entries of a matrix, by row and column


class BandOrder(NamedTuple):
    """An order of the coefficients in which X' W X is a band matrix."""

    position: Array  # of each coefficient in the band
    width: int  # how far the band reaches from the diagonal


class Thinned(NamedTuple):
    """The design on some of the cells."""

    operator: Operator
    lumping: Kronecker  # from the weights of all cells to theirs


class Block(NamedTuple):
    """Columns that are a Kronecker product, times an array of cells if `by` is one."""

    x: Kronecker
    by: Array | None = None


def _times(cells: Array, *others: Array | None) -> Array:
    """The cells times each of the other arrays that is not None."""
    for other in others:
        cells = cells if other is None else cells * other
    return cells


def _part(cells: Array | None, slices: Sequence[slice]) -> Array | None:
    """A block of an array that may have length one along any axis."""
    if cells is None:
        return None
    return cells[tuple(part if n > 1 else slice(None) for part, n in zip(slices, cells.shape))]


class Operator:
    """The design X = [X_1 | ... | X_c], with one block of columns for each term."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        if len(blocks[0].x.rows) == 1 and (len(blocks) > 1 or blocks[0].by is not None):
            blocks = [self._side_by_side(blocks)]
        self.blocks = list(blocks)
        self.shape = blocks[0].x.rows
        self.spans = spans(block.x.size for block in blocks)
        self.size = self.spans[-1].stop
        self._makers = [GramMaker(block.x) for block in blocks]
        self._pairs = list(itertools.combinations_with_replacement(range(len(blocks)), 2))

    def __reduce__(self) -> tuple[object, ...]:
        return Operator, (self.blocks,)  # without the caches, which can be large

    @staticmethod
    def _side_by_side(blocks: Sequence[Block]) -> Block:
        """The terms of a design with one axis as a single matrix, which one product serves."""
        parts = [
            x.factors[0].csr if by is None else x.factors[0].csr.multiply(by[:, None])
            for x, by in blocks
        ]
        return Block(Kronecker([Factor(sparse.hstack(parts, format="csr"))]))

    @cached_property
    def envelope(self) -> Envelope | None:
        """One Kronecker product that spans all the terms, if there is one."""
        if any(by is not None for _, by in self.blocks):
            return None
        return find_envelope([block.x for block in self.blocks])

    @cached_property
    def thinned(self) -> Thinned | None:
        """The design on fewer cells, if its bases are smooth enough for that."""
        if self.envelope is None or (thinning := find_thinning(self.envelope.x)) is None:
            return None
        operator = Operator([Block(block.x.block(thinning.kept)) for block in self.blocks])
        operator.envelope = self.envelope._replace(x=self.envelope.x.block(thinning.kept))
        return Thinned(operator, thinning.lumping)

    def forward(self, coef: Array) -> Array:
        """X theta, as a new array of cells: Lund's map H (36)."""
        parts = (
            _times(x.forward(coef[span]), by) for (x, by), span in zip(self.blocks, self.spans)
        )
        total = next(parts)
        for part in parts:
            total += part
        return total

    def adjoint(self, cells: Array) -> Array:
        """X' u: Lund's map G (37)."""
        return np.concatenate([x.adjoint(_times(cells, by)).ravel() for x, by in self.blocks])

    def columns(self, index: Array) -> Array:
        """Some columns of X written out, each in a row."""
        rows = np.empty((len(index), *self.shape))
        for (x, by), span in zip(self.blocks, self.spans):
            is_here = (span.start <= index) & (index < span.stop)
            rows[is_here] = _times(x.some_columns(index[is_here] - span.start), by)
        return rows.reshape(len(index), -1)

    def weighted_sums(self, groups: Groups) -> Array:
        """X' w, for weights in groups."""

        def sums(block: Block) -> Array:
            if block.by is not None:
                return block.x.adjoint(separable.expand(groups) * block.by)
            parts = [
                (axes, Kronecker([block.x.factors[j] for j in axes]).adjoint(weights))
                for axes, weights in groups
            ]
            return separable.expand(parts)

        return np.concatenate([sums(block).ravel() for block in self.blocks])

    @cached_property
    def _envelope_maker(self) -> GramMaker:
        assert self.envelope is not None
        return GramMaker(self.envelope.x)

    def _gram_in_envelope(self, groups: Groups) -> Gram | None:
        if self.envelope is None or self.envelope.embedding is None:
            return None
        whole = self._envelope_maker(groups)
        if not isinstance(whole, CompiledGram):
            return None

        def diagonal() -> Array:
            return np.concatenate([maker.diagonal(groups) for maker in self._makers])

        return embedded(whole, self.envelope.embedding, diagonal)

    def gram(self, groups: Groups) -> Gram:
        """X' W X: in the envelope, block by block (Lund's 42), or else through the cells."""
        if len(self.blocks) > 1 and (gram := self._gram_in_envelope(groups)) is not None:
            return gram

        def weights(r: int, m: int) -> Groups:
            a, b = self.blocks[r].by, self.blocks[m].by
            if a is None and b is None:
                return groups
            return separable.separate(_times(separable.expand(groups), a, b))

        within = [maker(weights(r, r)) for r, maker in enumerate(self._makers)]
        if len(within) == 1:
            return within[0]
        diagonal = np.concatenate([gram.diagonal for gram in within])
        crosses = []
        for r, m in itertools.combinations(range(len(within)), 2):
            pair = cross_products(self.blocks[r].x, self.blocks[m].x, weights(r, m))
            if pair is None:
                cells = separable.expand(groups)
                return Gram(lambda coef: self.adjoint(cells * self.forward(coef)), diagonal)  # noqa: B023
            crosses.append((self.spans[r], self.spans[m], *pair))

        def product(coef: Array) -> Array:
            out = np.concatenate(
                [gram.matvec(coef[span]) for gram, span in zip(within, self.spans)]
            )
            for left, right, upper, lower in crosses:
                out[left] += upper(coef[right])
                out[right] += lower(coef[left])
            return out

        return Gram(product, diagonal)

    @cached_property
    def norm_bound(self) -> float:
        """A bound on the spectral radius of X' X (Lund's 25)."""
        return sum(
            x.norm_squared * (1.0 if by is None else float(np.abs(by).max()) ** 2)
            for x, by in self.blocks
        )

    @cached_property
    def crosses(self) -> list[CrossProduct]:
        """The cross products X_r' W X_m of the terms, for r <= m."""
        return [CrossProduct(self.blocks[r].x, self.blocks[m].x) for r, m in self._pairs]

    @property
    def gram_entries(self) -> int:
        """How many entries X' W X has when written out."""
        return sum(
            cross.entries * (1 + (r != m)) for cross, (r, m) in zip(self.crosses, self._pairs)
        )

    @cached_property
    def narrow_order(self) -> BandOrder | None:
        """For one term: an order of the coefficients that gives X' W X a narrow band."""
        if len(self.blocks) > 1:
            return None
        axes = []
        for pairs, p in zip(self.crosses[0].pairs, self.blocks[0].x.columns):
            i, j = np.divmod(pairs, p)
            plain = np.arange(p)
            folded = np.minimum(2 * plain, 2 * (p - plain) - 1)  # keeps a cycle's ends together
            reaches = [int(np.abs(place[i] - place[j]).max(initial=0)) for place in (plain, folded)]
            axes.append(((plain, folded)[np.argmin(reaches)], min(reaches)))
        position, stride, width = np.zeros(self.blocks[0].x.columns, np.int64), 1, 0
        # An axis whose columns never meet goes outermost, where it adds no width.
        for axis in sorted(range(len(axes)), key=lambda a: len(axes[a][0]) / (axes[a][1] + 1e-9)):
            place, reach = axes[axis]
            position += stride * place.reshape(-1, *[1] * (len(axes) - axis - 1))
            width, stride = width + stride * reach, stride * len(place)
        return BandOrder(position.ravel(), width)

    def gram_values(self, weights: Array) -> Array:
        """The entries of the upper blocks of X' W X. Those of blocks of cells add up."""
        return np.concatenate(
            [
                cross.values(_times(weights, self.blocks[r].by, self.blocks[m].by))
                for cross, (r, m) in zip(self.crosses, self._pairs)
            ]
        )

    def grouped_values(self, groups: Groups) -> Array:
        """`gram_values` for weights in groups, without a pass over the cells if possible."""
        if len(groups) < len(self.shape) or any(by is not None for _, by in self.blocks):
            return self.gram_values(separable.expand(groups))
        return np.concatenate([cross.separable_values(groups) for cross in self.crosses])

    @cached_property
    def _layout(self) -> Sparse:
        """X' W X with, in each entry, its place among `gram_values`."""
        require_memory(48 * self.gram_entries, "X'WX", "use fewer basis functions")
        rows, columns, places, start = [], [], [], 0
        for cross, (r, m) in zip(self.crosses, self._pairs):
            i, j = cross.indices()
            i, j = i + self.spans[r].start, j + self.spans[m].start
            rows += [i] if r == m else [i, j]
            columns += [j] if r == m else [j, i]
            places += [np.arange(start, start + len(i), dtype=np.uint32)] * (1 + (r != m))
            start += len(i)
        where = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(places), where), shape=(self.size, self.size))

    def gram_matrix(self, values: Array | None = None) -> Sparse:
        """X' W X as a sparse matrix from `gram_values`; without them, its pattern."""
        layout = self._layout
        data = np.ones(layout.nnz) if values is None else values[layout.data]
        return sparse.csr_array((data, layout.indices, layout.indptr), shape=layout.shape)

    def variances(self, lookup: Lookup) -> Array:
        """The diagonal of X A X', where `lookup(rows, columns)` gives entries of a symmetric A."""
        total = np.zeros(self.shape)
        for cross, (r, m) in zip(self.crosses, self._pairs):
            i, j = cross.indices()
            entries = lookup(i + self.spans[r].start, j + self.spans[m].start)
            if len(self.shape) == 1:
                x = cross.left.factors[0].csr
                part = x.multiply(x @ cross.matrix(entries)).sum(axis=1)
            else:
                part = cross.row_tensors.forward(entries)
            total += (1 + (r != m)) * _times(part, self.blocks[r].by, self.blocks[m].by)
        return total

    def block(
        self, slices: Sequence[slice], pairs: Sequence[Sequence[Array]] | None = None
    ) -> Operator:
        """The rows of the design for a block of cells.

        Given the `pairs` of the whole design's `crosses`, it lays out its `gram_values` as the
        whole does.
        """
        part = Operator([Block(x.block(slices), _part(by, slices)) for x, by in self.blocks])
        if pairs is not None:
            sides = ((part.blocks[r].x, part.blocks[m].x) for r, m in self._pairs)
            part.crosses = [
                CrossProduct(*both, kept_pairs) for both, kept_pairs in zip(sides, pairs)
            ]
        return part

    @property
    def cells(self) -> int:
        return math.prod(self.shape)
