"""What one pass over the data says about the spectrum."""

from __future__ import annotations

from typing import NamedTuple

from glampen._base import Array

LEAST_NUGGET = 1e-8  # of the data's variance; with less, solves in single precision stall


class Evidence(NamedTuple):
    """Minus twice the log-likelihood near the current spectrum, as a weighted Whittle sum.

        sum_k counts[k] log T[k] + powers[k] / T[k],    T = S + known_noise + nugget_unit * nugget
        + nugget_count log(nugget) + nugget_power / nugget

    S is the spectrum, so T is the variance that the data have at frequency k.
    For a complete array with equal weights it is exact: every count is one, and the powers are
    the periodogram. Otherwise it has the right gradient.
    """

    counts: Array  # how much of each frequency the observed cells reveal
    powers: Array
    known_noise: float
    nugget_unit: float  # at the most precise node
    typical_unit: float  # the same, averaged over the nodes
    nugget_count: float  # from unequal weights, and from cells that share a node
    nugget_power: float

    def noise(self, nugget: float) -> float:
        return self.known_noise + self.nugget_unit * nugget

    def without(self, places: Array) -> Evidence:
        """The evidence with nothing known of the frequencies at these flat indices."""
        if not len(places):
            return self
        counts, powers = self.counts.copy(), self.powers.copy()
        counts.flat[places] = powers.flat[places] = 0
        return self._replace(counts=counts, powers=powers)
