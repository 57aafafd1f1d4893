"""Designs of named terms, as users write them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from glampen._base import dimensions
from glampen._designs.basis import FactorLike
from glampen._designs.structure import Structure
from glampen._designs.term import Term
from glampen._storable import storable

Factors: TypeAlias = Sequence[FactorLike | None]  # one for each axis


@storable("design")
@dataclass(eq=False, repr=False, init=False)
class Design:
    """Several named terms, whose predictors add up.

    Parameters
    ----------
    terms : mapping
        From a name to a `Term`, or to its list of bases.

    Examples
    --------
    >>> import glampen as gp
    >>> age, year = gp.bspline_basis(90, 12), gp.bspline_basis(50, 8)
    >>> gp.Design({"age": [age, None], "year": [None, year], "both": [age, year]})
    <Design: age (12 x 1), year (1 x 8), both (12 x 8)>
    """

    terms: dict[str, Term]

    def __init__(self, terms: Mapping[str, Term | Factors]) -> None:
        if not isinstance(terms, Mapping) or not terms:
            raise TypeError("a Design takes a dict from names to terms, with at least one term")
        self.terms = {
            str(name): term if isinstance(term, Term) else Term(term)
            for name, term in terms.items()
        }

    def _structure(self) -> Structure:
        return Structure(self.terms)

    def __repr__(self) -> str:
        shapes = self._structure().shapes
        terms = (f"{name} ({dimensions(shape)})" for name, shape in shapes.items())
        return f"<{type(self).__name__}: {', '.join(terms)}>"


# With a DataArray, a dict may also give one factor for each dimension.
DesignLike: TypeAlias = Design | Factors | Mapping[str, Term | Factors | FactorLike]


def as_design(design: DesignLike) -> Design:
    """A Design from what the user passed."""
    if isinstance(design, Design):
        return design
    return Design(design if isinstance(design, Mapping) else {"term": design})


def structure_of(design: DesignLike) -> Structure:
    """What the rest of the package needs to know of a design."""
    return as_design(design)._structure()
