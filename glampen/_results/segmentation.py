"""A sequence split into constant segments."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from glampen._base import Array, CellResult
from glampen._containers.labels import Labels
from glampen._results import storage
from glampen._storable import storable


@storable("segmentation")
@dataclass(eq=False, repr=False)
class Segmentation:
    """A sequence in constant pieces, as `segment` returns it.

    Attributes
    ----------
    breakpoints : ndarray of int, shape (k,)
        The first index of each segment but the first. Missing values between two segments belong
        to the earlier.
    means : ndarray, shape (k + 1,)
    fitted : ndarray, shape (n,)
    sigma : float
        The standard deviation of the noise at weight one.
    lam : float
    objective : float
        ``sum(w * (y - fitted)**2) / sigma**2 + lam * k``.
    converged : bool
    """

    breakpoints: Array
    means: Array
    sigma: float
    lam: float
    objective: float
    converged: bool
    _length: int
    _labels: Labels | None = None

    @property
    def fitted(self) -> CellResult:
        values = np.repeat(self.means, np.diff(self.breakpoints, prepend=0, append=self._length))
        return values if self._labels is None else self._labels.wrap(values)

    def predict(self) -> CellResult:
        """The mean of each value's segment, shaped (n,). It is the same as `fitted`."""
        return self.fitted

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the result to an .npz file that `load` reads.

        Parameters
        ----------
        file : path
        """
        storage.save(self, file)

    def __repr__(self) -> str:
        shown = np.array2string(self.breakpoints, threshold=12, separator=", ")
        return (
            f"Segmentation: {len(self.means)} segment(s) in {self._length:,} points, sigma = "
            f"{self.sigma:.4g}, lam = {self.lam:.4g}\n  breakpoints {shown}"
        )
