"""One tensor-product term of a design."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import Array, reals
from glampen._designs.basis import Basis, FactorLike, as_basis
from glampen._storable import storable


def read_multiplier(by: ArrayLike) -> Array:
    """The array `by` of a term, checked."""
    values = np.array(reals("by", by))
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"by has {(~finite).sum()} missing or infinite cells, the first at index "
            f"{tuple(map(int, np.argwhere(~finite)[0]))}; put any number there and give those "
            "cells weight zero"
        )
    return values


@storable("term")
@dataclass(eq=False, init=False)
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
        length one. A DataArray is matched to `y` by name and coordinate.
    """

    bases: list[Basis | None]
    by: Array | None

    def __init__(
        self, bases: Sequence[FactorLike | None] | None = None, by: ArrayLike | None = None
    ) -> None:
        self.by = None if by is None else read_multiplier(by)
        if hasattr(by, "dims") or hasattr(by, "axes"):  # y's labels are not known yet
            self._labelled_by: Any = by
        if bases is None and self.by is not None:
            bases = [None] * self.by.ndim
        if not isinstance(bases, Sequence) or not bases:
            raise TypeError(
                "a design is a list with one basis or matrix for each axis, such as [X] for one "
                f"axis, or a Design; got {type(bases).__name__}"
            )
        self.bases = [
            None if basis is None else as_basis(f"the factor for axis {axis}", basis)
            for axis, basis in enumerate(bases)
        ]


def aligned_term(term: Term, align: Callable[[str, ArrayLike], ArrayLike]) -> Term:
    """The term with its multiplier along the axes of y; the same term if that has no labels."""
    if not hasattr(term, "_labelled_by"):
        return term
    has_bases = any(basis is not None for basis in term.bases)
    return Term(term.bases if has_bases else None, align("by", term._labelled_by))
