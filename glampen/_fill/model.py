"""Learning to fill: variables, a trial of the candidates, their weights, and the blend."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from glampen._base import ConvergenceWarning, warn
from glampen._fill.blend import Blend
from glampen._fill.calibration import Calibration
from glampen._fill.candidates import rivals
from glampen._fill.candidates.splines import GivenSplines, Splines
from glampen._fill.channels import Channels
from glampen._fill.cycles import Cycle, cycles_along
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Prediction
from glampen._fill.tiles import Sample
from glampen._fill.trial import choose_holes
from glampen._fill.verdict import TrialScores, Verdict
from glampen._runtime import progress_bar
from glampen._smooth.settings import Settings
from glampen._storable import storable


@storable("fill_model")
@dataclass(eq=False)
class FillModel:
    """All that was learned from one array. It holds no data."""

    channels: Channels | None  # None if the array is one channel
    blend: Blend
    scores: TrialScores | None = None  # None if there was no trial
    calibrations: list[Calibration | None] | None = None  # for each channel of Gaussian data
    cycles: list[Cycle] = field(default_factory=list)  # they number only the modelled channels
    needs_tiles: bool = True  # for large arrays; otherwise the one predictor works by chunk

    def encode(self, data: Panel) -> Panel:
        return data if self.channels is None else self.channels.encode(data)

    def predict(self, data: Panel) -> Prediction:
        """The prediction, in the data's own units."""
        prediction = self.blend.predict(self.encode(data))
        return prediction if self.channels is None else self.channels.decode(prediction, data)


def _alone(candidates: Sequence[Candidate], data: Panel) -> Blend:
    """A blend of just the first candidate that applies."""
    predictor = next(filter(None, (candidate.learn(data) for candidate in candidates)))
    return Blend.of_one(predictor, data.variable_count)


def _cycles(data: Panel) -> list[Cycle]:
    return [cycle for axis in data.smooth_axes for cycle in cycles_along(data, axis)]


def learn_model(data: Panel, sample: Sample, settings: Settings) -> FillModel:
    """Learn to fill these data. Candidates see the `sample`, which is all of them unless large."""
    channels = None
    if data.variable_axis is not None:
        channels = Channels.learn(data, sample.most_data, keep_all=not settings.is_spectral)
    if not settings.is_spectral:
        encoded = data if channels is None else channels.encode(data)
        return FillModel(channels, _alone([GivenSplines(settings)], encoded), needs_tiles=False)

    # A panel of its own keeps what learning leaves behind from the fill, which is then the same
    # whether or not the model has been saved in between.
    encoded = sample.data.replace() if channels is None else channels.encode(sample.data)
    holes = None if settings.penalty == "spectral" else choose_holes(sample.data, sample.wanted)
    with progress_bar(None, "learning", settings.progress) as tick:
        candidates_for = functools.partial(
            rivals, settings=settings, is_whole=sample.is_whole, tick=tick
        )
        if holes is None:
            candidates = candidates_for(encoded)
            # So few cells say little of a spectrum.
            candidates.sort(key=lambda candidate: not isinstance(candidate, Splines))
            model = FillModel(channels, _alone(candidates, encoded))
        else:
            verdict = Verdict(sample.data, sample.wanted, holes, candidates_for)
            modelled = np.zeros(1, int) if channels is None else channels.modelled
            blend = verdict.relearned(encoded, modelled)
            model = FillModel(channels, blend, verdict.scores, verdict.calibrations)
    model.cycles = _cycles(encoded)
    for part in model.blend.parts():
        if not part.settled:
            warn(f"{part.label} did not settle; the last estimate is used", ConvergenceWarning)
    return model
