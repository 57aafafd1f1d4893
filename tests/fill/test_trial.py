"""The trial, the weights, and what every candidate must obey."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from records import hourly, rms, runs, slow, station
from scipy import optimize

import glampen as gp
from glampen._api.filler import state_of
from glampen._api.learning import Request
from glampen._api.wishes import read_call
from glampen._data.trial_holes import hole_numbers, holes_like
from glampen._fill import candidates, model, weights
from glampen._fill.candidates.lines import Lines
from glampen._fill.candidates.spectrum import SpectrumPredictor
from glampen._fill.candidates.splines import SplinesPredictor
from glampen._fill.trial import Trial, choose_holes
from glampen._results import storage


def panel_and_candidates(y, variable_axis=None, **options):
    request = Request.read("fill", read_call(y, options).parts[0])
    data = request.data if variable_axis is None else request.data.with_variables(variable_axis)
    return data, candidates.rivals(data, request.settings, True, lambda: None)


def spiky_field():
    """To which every candidate applies."""
    rng = np.random.default_rng(0)
    field = slow(rng, (240, 16), (5, 3)) * np.linspace(1, 4, 16) + rng.normal(0, 0.1, (240, 16))
    field += 30 * (rng.random(field.shape) < 0.01)
    return np.where(runs(rng, field.shape, 4, 6), np.nan, field)


def table():
    truth, holes = station(300)
    return np.where(holes, np.nan, truth)


CASES = {
    "field": (spiky_field, None, {}),
    "variables": (table, 1, {}),
    "counts": (
        lambda: np.round(np.exp(spiky_field()[:, :6].clip(-3, 3))),
        None,
        {"family": "poisson"},
    ),
    "uneven": (lambda: table()[:, 0], None, {"coords": np.random.default_rng(1).random(300)}),
}


def predictions(data, rivals, holes):
    trial = Trial(data, holes)
    entries = filter(None, map(trial.enter, rivals))
    return {entry.predictor.label: trial.predict(entry.predictor) for entry in entries}


@pytest.mark.parametrize("case", CASES)
def test_the_values_of_hidden_cells_change_no_trial_prediction(case):
    make, axis, options = CASES[case]
    data, rivals = panel_and_candidates(make(), axis, **options)
    holes = choose_holes(data, ~data.observed)
    other = data.replace(y=np.where(holes.hidden, 3 * data.y + 100, data.y))
    assert_array_equal(choose_holes(other, ~data.observed).hidden, holes.hidden)
    first, second = (predictions(each, rivals, holes) for each in (data, other))
    assert len(first) == len(rivals) or case != "field"
    assert first.keys() == second.keys()
    for label in first:
        assert_array_equal(first[label], second[label], label)


def test_the_trial_error_is_a_fair_estimate_of_the_real_one():
    rng = np.random.default_rng(2)
    truth = slow(rng, (120, 100), 1.5) + rng.normal(0, 0.1, (120, 100))
    holes = np.kron(rng.random((30, 25)) < 0.06, np.ones((4, 4))) > 0
    y = np.where(holes, np.nan, truth)
    filler = gp.Filler.learn(y)
    (deviance,) = state_of(filler).model.scores.of_blend
    assert np.sqrt(deviance) == pytest.approx(rms((filler.fill(y) - truth)[holes]), rel=0.2)


@pytest.fixture(scope="module")
def learned_on_the_field():
    data, rivals = panel_and_candidates(spiky_field())
    return data, [candidate.learn(data.replace()) for candidate in rivals]


@pytest.mark.parametrize("number", range(6))
def test_every_predictor_conforms(number, learned_on_the_field, tmp_path):
    data, predictors = learned_on_the_field
    assert len(predictors) == 6
    predictor = predictors[number]
    prediction = predictor.predict(data.replace())
    known = ~np.isnan(prediction.mean)
    assert prediction.mean.shape == data.shape and known.mean() > 0.9

    storage.save(predictor, tmp_path / "predictor.npz")
    for twin in (storage.read(tmp_path / "predictor.npz"), pickle.loads(pickle.dumps(predictor))):
        assert_array_equal(twin.predict(data.replace()).mean, prediction.mean)
    assert len(pickle.dumps(predictor)) < data.y.nbytes / 2

    draws = np.array(list(prediction.errors(100, 0)))
    ratios = draws.var(axis=0)[known] / prediction.variance()[known]
    assert np.median(ratios) == pytest.approx(1, abs=0.15)

    longer, _ = panel_and_candidates(
        np.vstack([data.y, data.y[:77]]), coords=[np.arange(317) + 9, None]
    )
    changes = (predictor.predict(longer).mean[:200] - prediction.mean[:200])[known[:200]]
    assert rms(changes) < 0.5 * np.sqrt(
        np.mean(prediction.variance()[known]) + np.mean(prediction.noise.dispersion)
    )

    nothing = predictor.predict(data.without(np.array(True))).mean
    assert nothing.shape == data.shape and not np.isinf(nothing).any()


@pytest.mark.parametrize("number", range(3))
def test_every_candidate_keeps_variables_apart(number):
    y, scale, shift = table(), np.array([1, 1024, 1, 1]), np.array([0, 0, 50, 0])
    found = []
    for values in (y, scale * y + shift):
        data, rivals = panel_and_candidates(values, 1)
        holes = choose_holes(data, ~data.observed)
        found.append(list(predictions(data, rivals, holes).values())[number])
    variable = holes.hidden.nonzero()[1]
    deviations = np.nanstd(y, axis=0)[variable]
    moved = (found[1] - shift[variable]) / scale[variable]
    assert_allclose(moved / deviations, found[0] / deviations, atol=0.01)


def test_lines_are_numpys_and_abstain_beyond_the_data():
    y = np.cumsum(np.random.default_rng(3).standard_normal(200))
    y[:3] = y[40:49] = y[90] = np.nan
    data, _ = panel_and_candidates(y)
    predictor, seen = Lines(0).learn(data), np.flatnonzero(~np.isnan(y))
    assert_allclose(predictor.predict(data).mean, np.interp(range(200), seen, y[seen], left=np.nan))
    y[120:160] = np.nan
    assert np.isnan(predictor.predict(panel_and_candidates(y)[0]).mean[120:160]).all()


@pytest.mark.parametrize("share", [0.001, 0.05, 0.3, 0.7])
def test_trial_holes_have_the_shape_of_the_real_ones(share):
    rng = np.random.default_rng(4)
    holes = np.repeat(rng.random(2000) < share, 12)
    hidden = holes_like(~holes, holes, [0]).hidden
    sizes = np.bincount(hole_numbers(hidden))[1:]
    assert not (hidden & holes).any()
    assert 0.04 < hidden.sum() / (~holes).sum() <= 0.2
    assert 6 <= np.median(sizes) <= 24


def test_each_variable_is_tried_on_its_own_holes():
    y = station()[0]
    y[100:130, 0] = y[::9, 1] = np.nan
    data, _ = panel_and_candidates(y, 1)
    hidden = choose_holes(data, ~data.observed).hidden
    sizes = [np.bincount(hole_numbers(column))[1:] for column in hidden.T]
    assert sizes[0].max() >= 30 and sizes[1].max() <= 2 and not hidden[:, 2:].any()


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_minimize_their_objective(seed):
    rng = np.random.default_rng(seed)
    residuals = rng.standard_normal((60, 3)) @ rng.uniform(0, 1, (3, 3))
    evidence, prior = weights.Evidence.of(residuals, np.arange(60)), np.eye(3)[0]

    def objective(w):
        return evidence.holes * np.log(np.sum((residuals @ w) ** 2)) + weights._PULL * np.sum(
            (w - prior) ** 2
        )

    simplex = {"bounds": [(0, 1)] * 3, "constraints": optimize.LinearConstraint(np.ones(3), 1, 1)}
    best = min(optimize.minimize(objective, start, **simplex).fun for start in np.eye(3))
    found = weights._posterior_mode([evidence], prior)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert objective(found) < best + 1e-4


def test_evidence_is_counted_by_hole():
    errors = np.random.default_rng(5).standard_normal((300, 1)) * [1.0, 0.9]
    in_one_hole, apart = (
        weights.blend_weights([weights.Evidence.of(errors, hole)], np.eye(2)[0])[1, 0]
        for hole in (np.zeros(300, int), np.arange(300))
    )
    assert in_one_hole == 0 and apart == 1


def test_each_variable_gets_the_candidate_that_suits_it(monkeypatch):
    rng, time = np.random.default_rng(6), np.arange(1500)
    # One spectrum's noise cannot suit both a noisy cycle and a path that is nearly straight.
    path = np.interp(time, time[::150], rng.normal(0, 5, 10))
    truth = hourly(np.c_[np.sin(time) + rng.normal(0, 0.5, 1500), path], ["cycle", "path"])
    y = truth.mask(runs(rng, truth.shape, 30, 6))
    filler = gp.Filler.learn(y)
    blend = state_of(filler).model.blend
    assert blend.weights.min() >= 0 and blend.weights.sum(axis=0) == pytest.approx(1)
    assert blend.weights[0, 0] > 0.8 and blend.weights[0, 1] < 0.5
    blended = (filler.fill(y).path - path)[y.path.isna()].abs().median()

    monkeypatch.setattr(model, "blend_weights", lambda _, prior: np.tile(prior[:, None], 2))
    assert blended < 0.7 * (gp.fill(y).path - path)[y.path.isna()].abs().median()


def test_only_candidates_with_weight_learn_again_and_see_the_whole(monkeypatch):
    rng = np.random.default_rng(7)
    y = np.sin(np.arange(600)) + rng.normal(0, 0.1, 600)
    y[runs(rng, y.shape, 8, 10)] = np.nan
    seen = []
    for cls in (SpectrumPredictor, SplinesPredictor):

        def predict(self, data, original=cls.predict):
            if np.count_nonzero(data.observed) == np.count_nonzero(~np.isnan(y)):
                seen.append(type(self))
            return original(self, data)

        monkeypatch.setattr(cls, "predict", predict)
    filler = gp.Filler.learn(y)
    filler.fill(y)
    assert seen == [SpectrumPredictor]


def test_the_winner_learns_again_from_the_hidden_cells():
    time = np.arange(200.0)
    truth = (time / 50) ** 2
    y = np.where(time < 180, truth + np.random.default_rng(8).normal(0, 0.05, 200), np.nan)
    blend = state_of(gp.Filler.learn(y)).model.blend
    splines = blend.parts()[1]
    assert dataclasses.asdict(splines)["total_weight"] == 180
