"""`Filler`: what `fill` learns, kept for intervals, imputations and other data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from glampen._api.applying import Asked, Filling, apply_state
from glampen._api.calls import SIDE_ARRAYS, Call, CallPart, read_call
from glampen._api.learning import Request, storable_spans
from glampen._api.state import FillerState
from glampen._axes.coordinates import Coordinates
from glampen._base import Axes, PerAxis, integer, number
from glampen._containers.filling import fill_holes, with_estimates
from glampen._containers.gaps import Gap
from glampen._containers.parts import DataOptions
from glampen._families.family import describe
from glampen._phrases import quantity, quoted
from glampen._results import storage
from glampen._runtime import thread_limit
from glampen._storable import TAGS, storable

Grid = TypeVar("Grid")

_OF_FILLING = ("where", "max_gap", "inside", "only", "step", "coords", *SIDE_ARRAYS, "threads")


@storable("filler")
@dataclass(eq=False, repr=False)
class Filler:
    """A way to fill holes that was learned from one array, and serves for others like it.

    Make one with `Filler.learn`. It holds parameters and no data: the kind and scale of each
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

    _states: list[FillerState]  # a Dataset has one for each set of dimensions
    _axes: list[Any] | None  # these say how to read a table or a Dataset
    _named: list[Any]
    _classes: dict[str, list[Any]]
    _columns: dict[str, str]  # the options that named a column
    _step: Any

    @classmethod
    def learn(cls, y: Any, **options: Any) -> Filler:
        """Learn how to fill data like these.

        Parameters
        ----------
        y : array, masked array, DataArray, Dataset or table, shape (n1, ..., nd)
            It need have no holes. If it has some, the models are judged on holes like those. Of a
            Dask array, what is needed is read at once.
        **options
            Those of `glampen.fill`. The filler remembers them, but for arrays that belong to these
            data, such as `where` and `weights`: pass those again when you fill.

        Returns
        -------
        Filler
        """
        return learn_filler(read_call(y, options), options)

    def fill(
        self,
        y: Grid,
        *,
        where: ArrayLike | None = None,
        max_gap: PerAxis[Gap] | None = None,
        inside: Axes | bool | None = None,
        only: Sequence[Any] | None = None,
        step: PerAxis[Gap | float] | None = None,
        coords: PerAxis[Coordinates] | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        threads: int | None = None,
    ) -> Grid:
        """`y` with its holes filled, and nothing else changed.

        Parameters
        ----------
        y : array, masked array, DataArray, Dataset or table, shape (n1, ..., nd)
            Axes and variables are matched by name if both have names, and otherwise by position.
            A Dask array gives a lazy result.
        where, max_gap, inside, only, step : optional
            As for `glampen.fill`. By default they are those that the filler was learned with.
        coords : list or dict of array_like, shapes (n_j,), optional
            By default those of `y`. Rows without coordinates are taken to be one step apart.
        weights, offset, exposure : array_like, optional
            Those of `y`. Each is needed if the filler was learned with it.
        threads : int, optional

        Returns
        -------
        Like `y`, in type, dtype and labels
        """
        keywords = {name: value for name, value in locals().items() if name in _OF_FILLING}
        return self._completed(y, keywords, Asked())[0]

    def interval(self, y: Grid, *, level: float = 0.95, **options: Any) -> tuple[Grid, Grid]:
        """Prediction intervals for the values that are missing.

        Parameters
        ----------
        y : array, masked array, DataArray, Dataset or table, shape (n1, ..., nd)
        level : float
            The share of the missing values that should lie between the limits.
        **options
            Those of `Filler.fill`.

        Returns
        -------
        lower, upper : like `y`, in type, dtype and labels
            Each is `y` with that limit in its holes, so the two agree in the observed cells.
            For an angle they are the ends of an arc, and for a class the least and the greatest
            of the likely ones.
        """
        level = number("level", level, 0, 1, strict=True)
        lower, upper = self._completed(y, options, Asked(level), skip=1)
        return lower, upper

    def sample(self, y: Grid, count: int, *, seed: int = 0, **options: Any) -> list[Grid]:
        """Completed copies of `y`, for multiple imputation.

        Each has a random draw in its holes: the mean, its error, which neighbouring cells share,
        and the noise of an observation.

        Parameters
        ----------
        y : array, masked array, DataArray, Dataset or table, shape (n1, ..., nd)
        count : int
        seed : int
        **options
            Those of `Filler.fill`.

        Returns
        -------
        list of `count` arrays like `y`, in type, dtype and labels
        """
        count, seed = integer("count", count, 1), integer("seed", seed, 0)
        return self._completed(y, options, Asked(None, count, seed), skip=1)

    def _completed(
        self, y: Any, keywords: Mapping[str, Any], asked: Asked, skip: int = 0
    ) -> list[Any]:
        """Copies of `y` with estimates in the holes, less the first `skip` of them.

        The first copy has the means, and one follows for each limit and each draw that is `asked`.
        """
        call, fillings = apply_filler(self, y, keywords, asked)
        layers = []
        for part, (holes, values, _) in zip(call.parts, fillings):
            holes = with_estimates(holes, values[0])
            layers.append([fill_holes(part.container, holes, layer) for layer in values[skip:]])
        return [call.whole.join(list(results)) for results in zip(*layers)]

    def summary(self) -> str:
        """A report of what was learned.

        It gives the axes and the cycles. For each variable it gives the kind, the range and the
        scale, the models that fill it with their weights, and its error in the trial holes.
        """
        lines = [line for state in self._states for line in state.summary()]
        return "\n".join([f"Filler: {describe(self._states[0].family)}", *lines])

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the filler to an .npz file that `glampen.load` reads.

        Parameters
        ----------
        file : path
        """
        if type(self._states[0].family) not in TAGS:
            raise TypeError(
                "a filler needs the code of your own family, which a file cannot hold; pickle it"
            )
        storage.save(self, file)

    def __repr__(self) -> str:
        count = sum(len(state.names()) for state in self._states)
        blends = "; ".join(state.model.blend.label for state in self._states)
        return f"<Filler of {quantity(str(count), 'variables')}: {blends}>"


def state_of(filler: Filler) -> FillerState:
    """The state of a filler that was learned on one array."""
    if len(filler._states) > 1:
        raise ValueError("the filler was learned on a Dataset whose variables have different axes")
    return filler._states[0]


def learn_filler(call: Call, keywords: Mapping[str, Any]) -> Filler:
    """Learn one state for each part of a call, and remember how its data were read."""
    states: list[FillerState] = []
    classes: dict[str, list[Any]] = {}
    for part in call.parts:
        request = Request.read("learn", part)
        with thread_limit(request.options.threads):
            holes = request.holes_of(part.container)
            states.append(request.learn(holes)[0])
        described = part.container.descriptions()
        classes |= {str(each.name): each.categories for each in described if each.categories}
    data_options = call.data_options
    columns = {
        name: keywords[name]
        for name in ("where", *SIDE_ARRAYS)
        if isinstance(keywords.get(name), str)
    }
    axes = None if data_options.axes is None else list(data_options.axes)
    return Filler(
        states, axes, list(data_options.named), classes, columns, storable_spans(data_options.step)
    )


def _state_for(part: CallPart, states: Sequence[FillerState]) -> FillerState:
    """The state that was learned on the variables of this part."""
    names = {str(each.name) for each in part.container.descriptions()}
    for state in states:
        if len(states) == 1 or names & {*state.names(), state.name}:
            return state
    raise ValueError(
        f"the filler was learned on other variables: it does not know {quoted(sorted(names))}"
    )


def apply_filler(
    filler: Filler, y: Any, keywords: Mapping[str, Any], asked: Asked
) -> tuple[Call, list[Filling]]:
    """The call taken apart, and the estimates for each part.

    `keywords` are those of `Filler.fill`.
    """
    if unknown := keywords.keys() - {*_OF_FILLING}:
        raise TypeError(f"a filler takes no option {min(unknown)!r}; see Filler.fill")
    given = {name: value for name, value in keywords.items() if value is not None}
    learned = DataOptions(filler._axes, None, filler._named, (), filler._classes)
    call = read_call(y, {"step": filler._step, **filler._columns, **given}, learned)
    with thread_limit(keywords.get("threads")):
        fillings = [apply_state(_state_for(p, filler._states), p, asked) for p in call.parts]
    return call, fillings
