"""`Filler`: what `fill` learns, kept for intervals, imputations and other data."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.applying import Filling, estimate_holes, match, wanted_holes
from glampen._api.learning import FillerState, Request
from glampen._axes.coordinates import Coordinates, Period, as_times
from glampen._base import AxisKey, PerAxis, integer, number, per_axis
from glampen._containers.containers import Container, container_on_a_grid
from glampen._containers.filling import fill_holes, with_estimates
from glampen._families.family import describe
from glampen._families.unit_loss import unit_loss
from glampen._fill.estimates import Estimates
from glampen._fill.summary import summary_lines
from glampen._results import storage
from glampen._runtime import thread_limit
from glampen._storable import TAGS, storable

Grid = TypeVar("Grid", bound=ArrayLike)

_OF_NEW_DATA = ("coords", "weights", "offset", "exposure")


@storable("filler")
@dataclass(eq=False, repr=False)
class Filler:
    """A way to fill holes that was learned from one array, and serves for others like it.

    Make one with `Filler.learn`. It holds parameters and no data: the centre and scale of each
    variable, what each model has learned, and the models' weights. It fills new data from their own
    observed cells. They must have the same variables and the same step, but along an ordered axis
    they may start anywhere and have any length.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> y = np.sin(np.arange(900) / 9) + np.random.default_rng(0).normal(0, 0.05, 900)
    >>> y[100:105] = y[700:705] = np.nan
    >>> filler = gp.Filler.learn(y[:300])
    >>> later = y[300:]
    >>> filler.fill(later)[400:405].round(1)
    array([0.7, 0.6, 0.5, 0.4, 0.3])
    >>> lower, upper = filler.interval(later, level=0.9)
    >>> bool((upper - lower)[400:405].max() < 0.3)
    True
    """

    _state: FillerState
    _max_gap: list[Any]  # for each of its axes: None, a number of cells or a time span

    @classmethod
    def learn(
        cls,
        y: ArrayLike,
        *,
        where: ArrayLike | None = None,
        max_gap: PerAxis[int | Period] | None = None,
        variables: AxisKey | Literal[False] | None = None,
        penalty: str = "auto",
        **options: Any,
    ) -> Filler:
        """Learn how to fill data like these.

        Parameters
        ----------
        y : array, masked array, DataArray, Series or DataFrame, shape (n1, ..., nd)
            It need have no holes. If it has some, the models are judged on holes like those. Of a
            Dask array, what is needed is read at once.
        where, max_gap : optional
            As for `glampen.fill`. They say which holes matter. The filler remembers `max_gap`, but
            `where` belongs to these data, so pass it again when you fill.
        variables, penalty, **options
            As for `glampen.fill`.

        Returns
        -------
        Filler
        """
        container = container_on_a_grid(y)
        keywords = options | {"variables": variables, "penalty": penalty}
        return learn_filler(
            Request.read("learn", container, y, keywords), container, where, max_gap
        )

    def fill(
        self,
        y: Grid,
        *,
        where: ArrayLike | None = None,
        max_gap: PerAxis[int | Period] | None = None,
        coords: PerAxis[Coordinates] | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        threads: int | None = None,
    ) -> Grid:
        """`y` with its holes filled, and nothing else changed.

        Parameters
        ----------
        y : array, masked array, DataArray, Series or DataFrame, shape (n1, ..., nd)
            Axes and variables are matched by name if both have names, and otherwise by position.
            A Dask array gives a lazy result.
        where, max_gap : optional
            As for `glampen.fill`.
        coords : list or dict of array_like, shapes (n_j,), optional
            By default those of `y`. Rows without coordinates are taken to be one step apart.
        weights, offset, exposure : array_like, optional
            Those of `y`. Each is needed if the filler was learned with it.
        threads : int, optional

        Returns
        -------
        Like `y`, in type, dtype and labels
        """
        keywords: dict[str, Any] = {
            "coords": coords,
            "weights": weights,
            "offset": offset,
            "exposure": exposure,
        }
        keywords |= {"where": where, "max_gap": max_gap, "threads": threads}
        return self._completed(y, keywords, Estimates(self._state.model))[0]

    def interval(self, y: Grid, *, level: float = 0.95, **options: Any) -> tuple[Grid, Grid]:
        """Prediction intervals for the values that are missing.

        Parameters
        ----------
        y : array, masked array, DataArray, Series or DataFrame, shape (n1, ..., nd)
        level : float
            The share of the missing values that should lie between the limits.
        **options
            Those of `Filler.fill`.

        Returns
        -------
        lower, upper : like `y`, in type, dtype and labels
            Each is `y` with that limit in its holes, so the two agree in the observed cells.
        """
        level = number("level", level, 0, 1, strict=True)
        lower, upper = self._completed(y, options, Estimates(self._state.model, level), skip=1)
        return lower, upper

    def sample(self, y: Grid, count: int, *, seed: int = 0, **options: Any) -> list[Grid]:
        """Completed copies of `y`, for multiple imputation.

        Each has a random draw in its holes: the mean, its error, which neighbouring cells share,
        and the noise of an observation.

        Parameters
        ----------
        y : array, masked array, DataArray, Series or DataFrame, shape (n1, ..., nd)
        count : int
        seed : int
        **options
            Those of `Filler.fill`.

        Returns
        -------
        list of `count` arrays like `y`, in type, dtype and labels
        """
        count, seed = integer("count", count, 1), integer("seed", seed, 0)
        return self._completed(y, options, Estimates(self._state.model, None, count, seed), skip=1)

    def _completed(
        self, y: Any, keywords: Mapping[str, Any], estimates: Estimates, skip: int = 0
    ) -> list[Any]:
        container = container_on_a_grid(y)
        holes, values = apply_filler(self, container, y, keywords, estimates)
        holes = with_estimates(holes, values[0])
        return [fill_holes(container, holes, values[k]) for k in range(skip, estimates.count)]

    def summary(self) -> str:
        """What was learned: the axes and cycles, and for each variable its scale, the models that
        fill it with their weights, and its error in the trial holes."""
        state = self._state
        axes = [axis.describe() for j, axis in enumerate(state.axes) if j != state.variable_axis]
        if state.variable_axis is not None:
            axis = state.axes[state.variable_axis]
            guessed = ", judging by the values" * state.are_variables_guessed
            axes.append(f"{axis.name}: {axis.length:,} variables{guessed}")
        is_gaussian = unit_loss(state.family).is_quadratic
        lines = summary_lines(state.model, state.names() or ["values"], is_gaussian)
        return "\n".join(
            [f"Filler: {describe(state.family)}", f"  {'axes':<11}{'; '.join(axes)}", *lines]
        )

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the filler to an .npz file that `glampen.load` reads.

        Parameters
        ----------
        file : path
        """
        if type(self._state.family) not in TAGS:
            raise TypeError(
                "a filler needs the code of your own family, which a file cannot hold; pickle it"
            )
        storage.save(self, file)

    def __repr__(self) -> str:
        count = len(self._state.names()) or 1
        return f"<Filler of {count} variable{'s' * (count > 1)}: {self._state.model.blend.label}>"


def state_of(filler: Filler) -> FillerState:
    return filler._state


def learn_filler(
    request: Request,
    container: Container,
    where: ArrayLike | None,
    max_gap: PerAxis[int | Period] | None,
) -> Filler:
    given = request.given
    with thread_limit(request.options.threads):
        state, _ = request.learn(wanted_holes(container, given, where, max_gap))
    gaps = per_axis("max_gap", max_gap, len(given.shape), given.names)
    return Filler(
        state, [gap if gap is None or as_times(gap) is None else as_times(gap) for gap in gaps]
    )


def apply_filler(
    filler: Filler, container: Container, y: Any, keywords: Mapping[str, Any], estimates: Estimates
) -> Filling:
    """`keywords` are those of `Filler.fill`."""
    if unknown := keywords.keys() - {*_OF_NEW_DATA, "where", "max_gap", "threads"}:
        raise TypeError(f"a filler takes no option {min(unknown)!r}; see Filler.fill")
    with thread_limit(keywords.get("threads")):
        described = {name: keywords.get(name) for name in _OF_NEW_DATA}
        given, data, arrangement = match(filler._state, container, y, described)
        max_gap = keywords.get("max_gap")
        if max_gap is None:
            max_gap = [filler._max_gap[ours] for ours in np.argsort(arrangement.axes)]
        holes = wanted_holes(container, given, keywords.get("where"), max_gap)
        return estimate_holes(filler._state, data, holes, estimates, arrangement)
