"""Fits along a sequence of lambdas."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from glampen._base import Array, dimensions, is_lazy
from glampen._results import storage
from glampen._results.fit import Fit
from glampen._runtime import require_memory
from glampen._storable import storable


@storable("path")
@dataclass(eq=False, repr=False)
class Path:
    """A sequence of `Fit`, one for each lambda. It holds coefficients, and no fitted arrays.

    Attributes
    ----------
    lambdas, converged, status, objective, deviance, df, intercept : ndarray, shape (k,)
        One entry for each lambda.
    coef : ndarray, shape (k, p1, ..., pd)
    """

    _fits: list[Fit]

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...

    @overload
    def __getitem__(self, index: slice) -> Path: ...

    def __getitem__(self, index: Any) -> Any:
        return Path(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def _each(self, name: str) -> Array:
        return np.array([getattr(fit, name) for fit in self])

    lambdas = property(lambda self: self._each("lam"))
    converged = property(lambda self: self._each("converged"))
    status = property(lambda self: self._each("status"))
    objective = property(lambda self: self._each("objective"))
    deviance = property(lambda self: self._each("deviance"))
    df = property(lambda self: self._each("df"))
    intercept = property(lambda self: self._each("intercept"))
    coef = property(lambda self: self._each("coef"))

    def predict(self, at: Any = None, **options: Any) -> Array:
        """`Fit.predict` for every lambda, stacked along a new first axis.

        That is k arrays at once; on a large grid, predict from ``path[k]`` instead.

        Returns
        -------
        ndarray, shape (k, ...)
        """
        first = self[0].predict(at, **options)
        size = 0 if is_lazy(first) else 16.0 * len(self) * first.size
        require_memory(size, f"{len(self)} predictions", "predict from one fit, path[k], at a time")
        results = [first, *(fit.predict(at, **options) for fit in self[1:])]
        labels = self[0]._model.labels
        return np.stack(results) if labels is None else labels.stack(results, self.lambdas)

    def criterion(self, name: str, *, dispersion: float | None = None) -> Array:
        """`Fit.criterion` for every lambda.

        Returns
        -------
        ndarray, shape (k,)
        """
        return np.array([fit.criterion(name, dispersion=dispersion) for fit in self])

    def select(
        self, criterion: str = "bic", *, refit: bool = False, dispersion: float | None = None
    ) -> Fit:
        """The fit with the least information criterion.

        Parameters
        ----------
        criterion : {"aic", "bic", "mbic", "gcv"}
        refit : bool
            Judge each structure by its unpenalized refit, and return that.
        dispersion : float, optional
            The dispersion, if it is known.

        Returns
        -------
        Fit
            Its `details` name the criterion, and say if its lambda is at an end of the path.
        """
        path = Path([fit.refit() for fit in self]) if refit else self
        scores = path.criterion(criterion, dispersion=dispersion)
        return path._chosen(int(np.lexsort((-path.lambdas, scores))[0]), criterion)

    def _chosen(self, index: int, how: str) -> Fit:
        """A fit that says how it was chosen."""
        fit, lambdas = self[index]._copy(), self.lambdas
        fit.details = {**fit.details, "chosen_by": how}
        if fit.lam in (lambdas.min(), lambdas.max()):
            end = "largest" if fit.lam == lambdas.max() else "smallest"
            fit.details["at_edge"] = f"lambda is the {end} that was tried"
        return fit

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the path to an .npz file that `load` reads. It holds no observed values.

        Parameters
        ----------
        file : path
        """
        storage.save(self._detached(), file)

    def _detached(self) -> Path:
        """The path without its data."""
        fits = [fit._copy() for fit in self]
        for fit in fits:
            fit._settle(alone=False)
            fit._source = None
        return Path(fits)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._detached())

    def __repr__(self) -> str:
        if not self._fits:
            return "Path: no lambdas"
        first, count = self[0], len(self)
        lines = [
            f"Path: {first.family._name}, {first.penalty}, {count} lambdas, "
            f"{self.converged.sum()} converged ({first.solver})",
            f"  {dimensions(first._model.shape)} cells, {len(first._theta):,} coefficients",
            "  index         lam  not zero     deviance    objective  status",
        ]
        for k in np.unique(np.linspace(0, count - 1, 8).round().astype(int)):
            fit = self[int(k)]
            lines.append(
                f"  {k:5d} {fit.lam:11.4g} {np.count_nonzero(fit._theta):9d} "
                f"{fit.deviance:12.6g} {fit.objective:12.6g}  {fit.status}"
            )
        return "\n".join(lines)
