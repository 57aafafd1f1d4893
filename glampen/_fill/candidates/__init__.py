"""The ways to fill that compete in a trial. A new one is a file here, and a line in `rivals`.

Cheap tests decide which are worth a trial: some here, and some in a candidate's `learn`.
"""

from __future__ import annotations

from collections.abc import Iterator

from glampen._fill.candidates.analogues import Analogues
from glampen._fill.candidates.bases import LearnedBases
from glampen._fill.candidates.calm import CalmParts
from glampen._fill.candidates.folded import Folded
from glampen._fill.candidates.levels import LevelsAsVariables
from glampen._fill.candidates.lines import Lines
from glampen._fill.candidates.motion import Motion
from glampen._fill.candidates.regression import Regression
from glampen._fill.candidates.spectrum import Spectrum
from glampen._fill.candidates.spikes import WithoutSpikes
from glampen._fill.candidates.splines import Splines
from glampen._fill.candidates.structural import Structural
from glampen._fill.candidates.transformed import Transformed, best_warps
from glampen._fill.cycles import cycles_along
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate
from glampen._fill.variable_axis import axis_of_groups, doubtful_axis, other_short_axes
from glampen._runtime import Tick
from glampen._smooth.settings import Settings
from glampen._spectral.model import TOL

_LEAST_PHASES, _LEAST_CYCLES = 4, 4  # to fold an axis
_MOST_FOLDED_NODES = 100_000  # beyond, a fold gains too little for the time that it takes


def _periods(data: Panel) -> list[float]:
    """The periods of the cycles along the time axis, if there is one. The main one comes first."""
    axis = data.time_axis
    if axis is None or data.lattice[axis].kind != "ordered":
        return []
    return [cycle.period for cycle in cycles_along(data, axis)]


def _folded(inner: Candidate, data: Panel, periods: list[float]) -> Iterator[Candidate]:
    """The candidate folded at the main cycle, and again if a longer cycle is a multiple of it."""
    axis = data.time_axis
    if axis is None or data.y.size > _MOST_FOLDED_NODES:
        return
    longest = data.lattice[axis].length / _LEAST_CYCLES
    if fitting := [period for period in periods if _LEAST_PHASES <= period <= longest]:
        main, *others = fitting
        for short, long in (sorted((main, other)) for other in others):
            if (long / short).is_integer() and long / short >= _LEAST_PHASES:
                yield Folded(Folded(inner, axis, long / short), axis, short)
                return
        yield Folded(inner, axis, main)


def _frame_axes(data: Panel) -> list[int]:
    """The axes along which a pattern may move. An image has two, and is read row by row."""
    axes = data.ordered_axes
    if len(data.smooth_axes) < 2 or not axes:
        return []
    if data.time_axis in axes:
        return [data.time_axis]
    return axes if len(axes) == 2 else list({axes[0], min(axes, key=data.shape.__getitem__)})


def _specialists(spectrum: Candidate, data: Panel) -> Iterator[Candidate]:
    """The candidates that suit special data, and that work on the other scale if there is one."""
    periods = _periods(data)
    yield from _folded(spectrum, data, periods)
    if (axis := doubtful_axis(data)) is not None:
        short = other_short_axes(data, axis)
        yield LevelsAsVariables(LearnedBases(spectrum, short) if short else spectrum, axis)
    if not data.is_gaussian:
        return
    is_series = len(data.smooth_axes) == len(data.ordered_axes) == 1
    period = next(iter(periods), None)
    if is_series:
        yield Structural(data.ordered_axes[0], period)
        yield Analogues(spectrum, data.ordered_axes[0])
    yield Regression(spectrum, period)
    yield from (Motion(spectrum, axis) for axis in _frame_axes(data))


def rivals(data: Panel, settings: Settings, is_whole: bool, tick: Tick) -> list[Candidate]:
    """The candidates for these data. The first always applies, and never abstains.

    `is_whole` says that the data are no tile of a larger array.
    """
    spectrum = Spectrum(settings.tol or TOL, settings.seed, tick, settings.penalty != "spectral")
    groups = axis_of_groups(data)

    def by_group(candidate: Candidate) -> Candidate:
        return candidate if groups is None else LevelsAsVariables(candidate, groups)

    is_robust = settings.splines.robust
    first = by_group(WithoutSpikes(spectrum, is_asked_for=True) if is_robust else spectrum)
    if settings.penalty == "spectral":
        return [first]
    splines = [Splines(settings, tick)] if is_whole else []
    if is_robust:
        axis = doubtful_axis(data)
        return [first, *([] if axis is None else [LevelsAsVariables(first, axis)]), *splines]
    others = list(map(by_group, _specialists(spectrum, data)))
    if data.is_gaussian and any(best_warps(data)):
        others = list(map(Transformed, [first, *others]))
    if groups is None:
        others.append(WithoutSpikes(spectrum))
    if data.is_gaussian:
        others.append(CalmParts(first))
    return [first, *others, *map(Lines, data.ordered_axes), *splines]
