"""Putting a fit's means into the holes of an array."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import CellValues, is_lazy, warn
from glampen._containers.containers import Container
from glampen._containers.labels import Labelled


def fill_holes(container: Container, holes: CellValues, means: ArrayLike | Labelled) -> Any:
    """The container's original, with the means in those holes for which there is one."""
    aligned = container.align("the fit", means)
    estimates = aligned if is_lazy(aligned) else np.asarray(aligned)
    if estimates.shape != container.values.shape:
        raise ValueError(
            f"y has shape {container.values.shape}, but the fit has shape {estimates.shape}"
        )
    return container.replaced(with_estimates(holes, estimates), estimates)


def with_estimates(holes: CellValues, estimates: CellValues) -> CellValues:
    """The holes that have a finite estimate. It warns of the others."""
    known = np.isfinite(estimates)
    if not is_lazy(holes) and not is_lazy(known) and (left := np.count_nonzero(holes & ~known)):
        warn(f"{left} hole(s) have no exposure or offset, or no finite mean, and stay empty")
    return holes & known
