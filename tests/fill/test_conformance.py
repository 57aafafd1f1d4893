"""What every candidate must obey."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from records import rms, runs, slow, station
from trials import panel, panel_and_candidates

from glampen._fill.protocol import Predictor, learned
from glampen._fill.trial import Trial, choose_holes
from glampen._results import storage
from glampen._runtime import thread_limit
from glampen._storable import TAGS


def holed(rng, truth, count, longest):
    return np.where(runs(rng, truth.shape, count, longest), np.nan, truth)


def spiky_field():
    rng = np.random.default_rng(0)
    field = slow(rng, (170, 16), (5, 3)) * np.linspace(1, 4, 16) + rng.normal(0, 0.1, (170, 16))
    return holed(rng, field + 100 * (rng.random(field.shape) < 0.003), 3, 6)


def skewed_cycle():
    rng = np.random.default_rng(1)
    logs = np.sin(2 * np.pi * np.arange(520) / 13) + 0.4 * slow(rng, 520, 8)
    return holed(rng, np.exp(logs + rng.normal(0, 0.1, 520)), 8, 7)


def rough_series_with_a_lost_end():
    rng = np.random.default_rng(4)
    t, y = np.arange(120), slow(rng, 120, 2) + rng.normal(0, 0.05, 120)
    return np.where((t < 100) & (t % 4 != 1), y, np.nan)


def table():
    truth, holes = station(300)
    return np.where(holes, np.nan, truth)


def drifting_frames():
    rng = np.random.default_rng(2)
    field = slow(rng, (20, 44), 1.5)
    frames = np.stack([field[:, 2 * t : 2 * t + 20] for t in range(12)])
    frames[5, 5:15, 5:15] = np.nan
    return frames + rng.normal(0, 0.05, frames.shape)


def stations_by_day_and_hour():
    rng = np.random.default_rng(3)
    hours, days = slow(rng, (2, 24), (0, 2)), 1 + 0.3 * rng.standard_normal((2, 14))
    cube = np.einsum("ks,kd,kh->sdh", rng.standard_normal((2, 16)), days, hours)
    return holed(rng, cube + rng.normal(0, 0.1, cube.shape), 1, 2)


CASES = {
    "field": (spiky_field, None, {}),
    "cycle": (skewed_cycle, None, {}),
    "forecast": (rough_series_with_a_lost_end, None, {}),
    "variables": (table, 1, {}),
    "frames": (drifting_frames, None, {}),
    "cube": (stations_by_day_and_hour, None, {}),
    "counts": (lambda: np.round(5 * skewed_cycle()), None, {"family": "poisson"}),
    "uneven": (
        skewed_cycle,
        None,
        {"coords": np.random.default_rng(1).uniform(0, 0.9, 520) + np.arange(520)},
    ),
    "weighted": (
        skewed_cycle,
        None,
        {"weights": 1 + np.arange(520) % 3, "offset": np.arange(520) / 99},
    ),
}


def quick(rivals, data):
    """On more than one axis, the pilot stands in for a slow candidate."""
    return rivals if data.y.ndim == 1 else [each.pilot() or each for each in rivals]


def trial_predictions(y, variable_axis, options, change=lambda y, hidden: y):
    """The candidates too are chosen from the data that the trial keeps."""
    data = panel(y, variable_axis, **options)
    holes = choose_holes(data, ~data.observed)
    data = panel(change(y, holes.hidden), variable_axis, **options)
    assert_array_equal(choose_holes(data, ~data.observed).hidden, holes.hidden)
    _, rivals = panel_and_candidates(np.where(holes.hidden, np.nan, y), variable_axis, **options)
    trial = Trial(data, holes)
    entries = filter(None, map(trial.enter, quick(rivals, data)))
    return {entry.predictor.label: trial.eta(entry.prediction) for entry in entries}, trial.variable


@pytest.mark.parametrize("case", CASES)
def test_the_values_of_hidden_cells_change_no_trial_prediction(case):
    make, axis, options = CASES[case]
    first, _ = trial_predictions(make(), axis, options)
    second, _ = trial_predictions(
        make(), axis, options, lambda y, hidden: y + hidden * (2 * y + 100)
    )
    assert len(first) > 1 and first.keys() == second.keys()
    for label in first:
        assert_array_equal(first[label], second[label], label)


@pytest.mark.parametrize("is_skewed", [False, True])
def test_every_candidate_keeps_variables_apart(is_skewed):
    y, scale, shift = table(), np.array([1, 1024, 1, 1]), np.array([0, 0, 50, 0])
    y[:, 2] = np.exp(y[:, 2] / 3 - 5) if is_skewed else y[:, 2]
    first, variable = trial_predictions(y, 1, {})
    second, _ = trial_predictions(scale * y + shift, 1, {})
    assert first.keys() == second.keys() and any("scale" in label for label in first) == is_skewed
    deviations = np.nanstd(y, axis=0)[variable]
    for label in first:
        moved = (second[label] - shift[variable]) / scale[variable]
        assert_allclose(moved / deviations, first[label] / deviations, atol=0.02, err_msg=label)


@pytest.fixture(autouse=True)
def one_thread():
    """As in a call of `fill`."""
    with thread_limit(1):
        yield


@functools.cache
def predictors_of(case):
    make, axis, options = CASES[case]
    data, rivals = panel_and_candidates(make(), axis, **options)
    if axis is not None:  # as the candidates always see them
        data = data.replace(y=(data.y - np.nanmean(data.y, 0)) / np.nanstd(data.y, 0))
    return data.replace(), list(
        filter(None, (learned(candidate, data) for candidate in quick(rivals, data)))
    )


@pytest.mark.xdist_group("predictors")
def test_the_cases_bring_out_every_kind_of_predictor():
    seen = {
        type(part) for case in CASES for each in predictors_of(case)[1] for part in each.parts()
    }
    kinds = {kind for kind, tag in TAGS.items() if tag.endswith("_predictor")}
    assert seen == kinds and all(issubclass(kind, Predictor) for kind in kinds)


@pytest.mark.xdist_group("predictors")
@pytest.mark.parametrize("case", CASES)
def test_every_predictor_is_saved_whole_and_draws_with_its_variance(case, tmp_path):
    data, predictors = predictors_of(case)
    for predictor in predictors:
        prediction = predictor.predict(data.replace())
        known = ~np.isnan(prediction.mean)
        assert prediction.mean.shape == data.shape and known[~data.observed].mean() > 0.5, (
            predictor.label
        )

        storage.save(predictor, tmp_path / "predictor.npz")
        for twin in (
            storage.read(tmp_path / "predictor.npz"),
            pickle.loads(pickle.dumps(predictor)),
        ):
            assert_array_equal(twin.predict(data.replace()).mean, prediction.mean)

        draws = np.array(list(prediction.errors(60, 0)))
        ratios = draws.var(axis=0)[known] / prediction.variance()[known]
        assert np.median(ratios) == pytest.approx(1, abs=0.25), predictor.label


@pytest.mark.xdist_group("predictors")
@pytest.mark.parametrize("case", ["field", "cycle", "variables", "frames", "counts"])
def test_every_predictor_serves_another_stretch_and_data_without_values(case):
    (data, predictors), (_, axis, options) = predictors_of(case), CASES[case]
    length = len(data.y) * 3 // 4
    coords = [np.arange(length) + 9, *[None] * (data.y.ndim - 1)]
    later = panel(data.y[-length:], axis, coords=coords, **options)
    for predictor in predictors:
        whole = predictor.predict(data.replace())
        changes = predictor.predict(later.replace()).mean - whole.mean[-length:]
        deviation = np.sqrt(np.nanmean(whole.variance()) + np.nanmean(whole.noise.dispersion))
        assert rms(changes[~np.isnan(changes)]) < deviation, predictor.label

        nothing = predictor.predict(data.without(np.array(True))).mean
        assert nothing.shape == data.shape and not np.isinf(nothing).any()
        assert predictor.predict(panel(data.y[:2], axis, **options)).mean.shape == data.y[:2].shape
