"""The ways to fill that compete in a trial. A new one is a file here, and a line in `rivals`."""

from __future__ import annotations

from glampen._fill.candidates.levels import LevelsAsVariables
from glampen._fill.candidates.lines import Lines
from glampen._fill.candidates.spectrum import Spectrum
from glampen._fill.candidates.spikes import WithoutSpikes
from glampen._fill.candidates.splines import Splines
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate
from glampen._fill.variable_axis import axis_of_groups, doubtful_axis
from glampen._runtime import Tick
from glampen._smooth.settings import Settings
from glampen._spectral.model import TOL


def rivals(data: Panel, settings: Settings, is_whole: bool, tick: Tick) -> list[Candidate]:
    """The candidates for these data. The first always applies, and never abstains.

    `is_whole` says that the data are no tile of a larger array.
    """
    spectrum = Spectrum(settings.tol or TOL, settings.seed, tick)
    is_robust = settings.splines.robust
    first: Candidate = WithoutSpikes(spectrum, is_asked_for=True) if is_robust else spectrum
    if (groups := axis_of_groups(data)) is not None:
        first = LevelsAsVariables(first, groups)
    if settings.penalty == "spectral":
        return [first]
    candidates: list[Candidate] = [first]
    if is_whole:
        candidates.append(Splines(settings, tick))
    if (axis := doubtful_axis(data)) is not None:
        candidates.append(LevelsAsVariables(first, axis))
    if not is_robust and groups is None:
        candidates.append(WithoutSpikes(spectrum))
    if not is_robust and not data.observed.all():  # lines remove no noise
        candidates += [Lines(axis) for axis in data.ordered_axes]
    return candidates
