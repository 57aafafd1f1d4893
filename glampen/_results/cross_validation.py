"""The scores of a cross-validation, and the fits that they choose."""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glampen._base import Array, CellResult
from glampen._results import storage
from glampen._results.fit import Fit, detached
from glampen._results.grid import At
from glampen._results.path import Path, chosen_fit, detached_path
from glampen._storable import copy_of, storable


@storable("cross_validation")
@dataclass(eq=False, repr=False)
class CrossValidation:
    """A path with its held-out scores, as `cross_validate` returns it.

    Attributes
    ----------
    best : Fit
        The fit to all the data at the lambda with the least score.
    one_se : Fit
        The same at the largest lambda whose score is within one standard error of the least.
    path : Path
        The fits to all the data.
    lambdas : ndarray, shape (k,)
    mean : ndarray, shape (k,)
        The mean held-out score at each lambda.
    se : ndarray, shape (k,)
        The standard error of that across folds; NaN for a single fold.
    scores : ndarray, shape (folds, k)
    fold_weights : ndarray, shape (folds,)
        The weight that each fold held out.
    score : str
    best_index : int
    at_edge : bool
        Whether the best lambda is the largest or the smallest, so that a better may lie beyond.
    alternatives : dict
        With `over`, the least mean score of each value, best first.
    """

    path: Path
    scores: Array
    fold_weights: Array
    score: str
    alternatives: dict[float | str, float] = field(default_factory=dict)

    @property
    def lambdas(self) -> Array:
        return self.path.lambdas

    @property
    def mean(self) -> Array:
        return np.average(self.scores, axis=0, weights=self.fold_weights)

    @property
    def se(self) -> Array:
        with np.errstate(all="ignore"):
            spread = np.average((self.scores - self.mean) ** 2, axis=0, weights=self.fold_weights)
            return np.sqrt(spread / (len(self.scores) - 1 or np.nan))

    @property
    def best_index(self) -> int:
        return int(np.lexsort((-self.lambdas, self.mean))[0])

    @property
    def at_edge(self) -> bool:
        return "at_edge" in self.best.details

    @property
    def best(self) -> Fit:
        return chosen_fit(self.path, self.best_index, "cross-validation")

    @property
    def one_se(self) -> Fit:
        mean, best = self.mean, self.best_index
        close = mean <= mean[best] + np.nan_to_num(self.se[best])
        index = int(np.where(close, self.lambdas, -1).argmax())
        return chosen_fit(self.path, index, "cross-validation, one standard error")

    def predict(self, at: At | None = None, **options: Any) -> CellResult:
        """`Fit.predict` of the best fit."""
        return self.best.predict(at, **options)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the result to an .npz file that `load` reads. It holds no observed values.

        Parameters
        ----------
        file : path
        """
        storage.save(self._detached(), file)

    def _detached(self) -> CrossValidation:
        detached(self.best, with_covariance=True)  # shares what it works out with the path's own
        return dataclasses.replace(self, path=detached_path(self.path))

    def __copy__(self) -> CrossValidation:
        return copy_of(self, None)

    def __deepcopy__(self, memo: dict[int, object]) -> CrossValidation:
        return copy_of(self, memo)

    def __getstate__(self) -> dict[str, object]:
        return vars(self._detached())

    def __repr__(self) -> str:
        best = self.best_index
        edge = f"\n  at the edge: {self.best.details['at_edge']}" if self.at_edge else ""
        return (
            f"CrossValidation: {len(self.scores)} fold(s), {len(self.path)} lambdas, {self.score}\n"
            f"  best    lam = {self.best.lam:.4g} (index {best}), score {self.mean[best]:.6g} "
            f"+/- {self.se[best]:.2g}\n  one_se  lam = {self.one_se.lam:.4g}{edge}"
        )
