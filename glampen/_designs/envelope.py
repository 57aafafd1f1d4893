"""One Kronecker product that spans all of a design's terms, so that one kernel serves them all.

B-splines sum to one, so a term that is constant along some axes lies in the span of a term that
has B-splines there: a place effect and an hour effect in that of their interaction.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glampen._base import Array, Sparse
from glampen._tensor.kronecker import Factor, Kronecker

_ROUNDING = 1e-13  # of a factor's largest entry
_MOST_WORK = 1e8  # rows times columns squared, of a factor to solve least squares with
_MOST_ENTRIES = 20  # of the embedding, for each coefficient; more would cost as much as they save


class Envelope(NamedTuple):
    """A Kronecker product `x` that spans the design: X = x times the embedding."""

    x: Kronecker
    embedding: Sparse | None  # None for the identity

    def embed(self, coef: Array) -> Array:
        """The envelope's coefficients for those of the design."""
        return coef if self.embedding is None else self.embedding @ coef

    def pull_back(self, sums: Array) -> Array:
        """X' u, from x' u."""
        return sums.ravel() if self.embedding is None else sums.ravel() @ self.embedding


def _in_terms_of(widest: Factor, factor: Factor) -> Sparse | None:
    """E with factor = widest times E, if there is one."""
    (n, p), same_shape = widest.shape, factor.shape == widest.shape
    if same_shape and not (factor.csr != widest.csr).nnz:
        return sparse.csr_array(sparse.identity(p))
    if factor.shape[1] == 1:
        guess = np.full((p, 1), factor.dense[0, 0])
    elif n * p**2 <= _MOST_WORK:
        guess = np.linalg.lstsq(widest.dense, factor.dense, rcond=None)[0]
        guess[np.abs(guess) < _ROUNDING * np.abs(guess).max(axis=0)] = 0
    else:
        return None
    errors = np.abs(widest.matrix @ guess - factor.dense)
    is_exact = (errors <= _ROUNDING * np.abs(factor.dense).max(axis=0)).all()
    return sparse.csr_array(guess) if is_exact else None


def find_envelope(terms: Sequence[Kronecker]) -> Envelope | None:
    """The envelope made of the widest factor of each axis; None if those do not span the others."""
    if len(terms) == 1:
        return Envelope(terms[0], None)
    by_axis = zip(*(term.factors for term in terms))
    x = Kronecker([max(factors, key=lambda factor: factor.shape[1]) for factors in by_axis])
    most = _MOST_ENTRIES * sum(term.size for term in terms)
    blocks = []
    for term in terms:
        parts = [part for part in map(_in_terms_of, x.factors, term.factors) if part is not None]
        if len(parts) < len(x.factors) or np.prod([float(part.nnz) for part in parts]) > most:
            return None
        blocks.append(functools.reduce(functools.partial(sparse.kron, format="csr"), parts))
    return Envelope(x, sparse.csr_array(sparse.hstack(blocks)))
