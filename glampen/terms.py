"""Terms for a `Table`: each turns columns into part of the design, and says what to penalize.

The penalty passed to the fit, such as ``"lasso"``, ``"l0"`` or ``gp.Lasso(adaptive=True)``, is put
on each term's own differences.
"""

from glampen._tables.terms import (
    Grouped,
    GroupSpecific,
    Linear,
    Neighbours,
    Nominal,
    Ordinal,
    Smooth,
    Varying,
)

__all__ = [
    "GroupSpecific",
    "Grouped",
    "Linear",
    "Neighbours",
    "Nominal",
    "Ordinal",
    "Smooth",
    "Varying",
]
