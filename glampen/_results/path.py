"""Fits along a sequence of lambdas."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from glampen._base import Array, CellResult, dimensions, is_lazy
from glampen._containers.labels import stack
from glampen._families.family import describe
from glampen._results import storage
from glampen._results.fit import (
    Fit,
    detached,
    estimates_dispersion,
    grid_of,
    price_of_df,
    with_details,
)
from glampen._results.grid import At
from glampen._runtime import require_memory
from glampen._storable import copy_of, storable


@storable("path")
@dataclass(eq=False, repr=False)
class Path:
    """A sequence of `Fit`, one for each lambda. It holds coefficients, and no fitted arrays.

    Attributes
    ----------
    lambdas : ndarray, shape (k,)
        The attributes `converged`, `status`, `objective`, `deviance`, `df` and `intercept` have
        this shape too, with the entry of each lambda's fit.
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

    def __getitem__(self, index: int | slice) -> Fit | Path:
        return Path(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def _each(self, name: str) -> Array:
        return np.array([getattr(fit, name) for fit in self])

    @property
    def lambdas(self) -> Array:
        return self._each("lam")

    @property
    def converged(self) -> Array:
        return self._each("converged")

    @property
    def status(self) -> Array:
        return self._each("status")

    @property
    def objective(self) -> Array:
        return self._each("objective")

    @property
    def deviance(self) -> Array:
        return self._each("deviance")

    @property
    def df(self) -> Array:
        return self._each("df")

    @property
    def intercept(self) -> Array:
        return self._each("intercept")

    @property
    def coef(self) -> Array:
        return self._each("coef")

    def predict(self, at: At | None = None, **options: Any) -> CellResult:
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
        return stack(results, "lam", self.lambdas)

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

        If the dispersion is unknown and the path comes near to interpolating, only fits with up
        to ``n / 2`` degrees of freedom compete, with a small-sample correction like that of AICc.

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
        n = path[0].n_observed
        if dispersion is None and estimates_dispersion(path[0]) and path.df.max() > n / 2:
            # Near the data the estimated dispersion vanishes, and every criterion with it.
            df = np.minimum(path.df, n / 2)
            if criterion != "gcv":
                correction = df * (df + 1) / np.maximum(n - df - 1, 1)
                scores = scores + price_of_df(path[0], criterion) * correction
            scores = np.where(path.df <= max(n / 2, path.df.min()), scores, np.inf)
        return chosen_fit(path, int(np.lexsort((-path.lambdas, scores))[0]), criterion)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the path to an .npz file that `load` reads. It holds no observed values.

        Parameters
        ----------
        file : path
        """
        storage.save(detached_path(self), file)

    def __copy__(self) -> Path:
        return copy_of(self, None)

    def __deepcopy__(self, memo: dict[int, object]) -> Path:
        return copy_of(self, memo)

    def __getstate__(self) -> dict[str, object]:
        return vars(detached_path(self))

    def __repr__(self) -> str:
        if not self._fits:
            return "Path: no lambdas"
        first, count = self[0], len(self)
        # A first fit at lambda_max took no solver of the penalty.
        algorithms = dict.fromkeys(fit.algorithm for fit in self._fits[1:] or self._fits)
        lines = [
            f"Path: {describe(first.family)}, {first.penalty}, {count} lambdas, "
            f"{self.converged.sum()} converged ({first.solver})",
            f"  by {'; '.join(algorithms)}",
            f"  {dimensions(grid_of(first).shape)} cells, {first.coef.size:,} coefficients",
            "  index         lam  not zero     deviance    objective  status",
        ]
        for k in np.unique(np.linspace(0, count - 1, 8).round().astype(int)):
            fit = self[int(k)]
            lines.append(
                f"  {k:5d} {fit.lam:11.4g} {np.count_nonzero(fit.coef):9d} "
                f"{fit.deviance:12.6g} {fit.objective:12.6g}  {fit.status}"
            )
        return "\n".join(lines)


def chosen_fit(path: Path, index: int, how: str) -> Fit:
    """A fit of the path that says how it was chosen."""
    fit, lambdas = path[index], path.lambdas
    details = {"chosen_by": how}
    if fit.lam in (lambdas.min(), lambdas.max()):
        end = "largest" if fit.lam == lambdas.max() else "smallest"
        details["at_edge"] = f"lambda is the {end} that was tried"
    return with_details(fit, details)


def detached_path(path: Path) -> Path:
    """The path without its data. It keeps only the covariances that are known already."""
    return Path([detached(fit, with_covariance=False) for fit in path])
