"""A change of basis that makes the columns of a design orthonormal, without writing them out.

A Cholesky factorization of X'WX loses whatever X holds below the root of the machine's precision.
So it stops early. The columns that are left are replaced by their residuals on the others, and the
products of those are taken from the cells again. That is Gram and Schmidt's method by blocks. It
is as accurate as a QR factorization, at one product for each column that is nearly dependent.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from glampen._base import Array
from glampen._runtime import checkpoint

_LEAST_PIVOT = 1e-6  # of the largest in its round, which leaves each pivot ten good digits
_EXACT = 1e-13  # a combination of unit columns that is this small is an exact dependence
UTMOST_CONDITION = _EXACT**-2
_MOST_ROUNDS = 8  # each goes three digits deeper
_POWER_STEPS = 10


def _largest_eigenvalue(factor: Array) -> float:
    """That of factor' factor, roughly."""
    vector = np.random.default_rng(0).standard_normal(factor.shape[1])
    for _ in range(_POWER_STEPS):
        vector = (factor @ (vector / np.linalg.norm(vector))) @ factor
    return float(np.linalg.norm(vector))


class Orthonormal(NamedTuple):
    """An orthonormal basis of a design's columns, once those are divided by their `norms`."""

    norms: Array  # shaped (p,); a column of zeros has a typical one
    basis: Array  # shaped (rank, p): combinations of the columns that are orthonormal
    root: Array  # shaped (rank, p): the columns in that basis, so that root' root = X'WX
    null: Array  # shaped (p - rank, p): the exact dependences

    @property
    def condition(self) -> float:
        """One over the least eigenvalue of X'WX, leaving out the exact dependences.

        By so much a look at one coefficient at a time can understate an error.
        """
        return max(_largest_eigenvalue(self.basis), 1.0) if len(self.basis) else 1.0


def orthonormalize(gram: Array, products: Callable[[Array], Array]) -> Orthonormal:
    """The orthonormal basis of the design whose X'WX is `gram`.

    For each row v of a matrix, `products` gives X'W(Xv), computed through the cells.
    """
    norms = np.sqrt(gram.diagonal())
    norms = np.where(norms > 0, norms, norms.mean() or 1.0)
    size = len(norms)
    basis, root = np.zeros((2, 0, size))
    pending = np.eye(size)  # combinations that are not in the basis yet
    shares = np.eye(size)  # of each of them in the columns
    pending_gram, largest = gram / np.outer(norms, norms), 1.0
    for _ in range(_MOST_ROUNDS):
        checkpoint()
        negligible = _EXACT**2 * np.square(pending).sum(axis=1).max()
        if largest <= negligible:
            break
        least = max(_LEAST_PIVOT * largest, negligible)
        if pending_gram.diagonal().max() > least:
            factor, order, rank, _ = lapack.dpstrf(pending_gram, tol=least)
            taken, left = order[:rank] - 1, order[rank:] - 1
            upper, coupling = np.triu(factor[:rank, :rank]), factor[:rank, rank:]
            added = linalg.solve_triangular(upper, pending[taken], trans="T")
            basis = np.vstack([basis, added])
            root = np.vstack([root, upper @ shares[taken] + coupling @ shares[left]])
            pending, shares = pending[left] - coupling.T @ added, shares[left]
            if not len(pending):
                break
        images = products(pending / norms) / norms
        pending_gram, overlaps = images @ pending.T, images @ basis.T
        largest = float(pending_gram.diagonal().max())
        # Rounding has left a little of the basis in them.
        pending, root = pending - overlaps @ basis, root + overlaps.T @ shares
        pending_gram = pending_gram - overlaps @ overlaps.T
    return Orthonormal(norms, basis, root, pending / np.linalg.norm(pending, axis=1)[:, None])
