"""The trial: its holes, its scores, and what is learned after it."""

import numpy as np
import pytest
from records import rms, runs, slow, station
from scipy import ndimage
from trials import model_of, panel

import glampen as gp
from glampen._data.trial_holes import hole_numbers, holes_like
from glampen._fill.candidates.spectrum import SpectrumPredictor
from glampen._fill.candidates.splines import SplinesPredictor
from glampen._fill.trial import choose_holes


def test_the_trial_error_is_a_fair_estimate_of_the_real_one():
    rng = np.random.default_rng(2)
    truth = slow(rng, (120, 100), 1.5) + rng.normal(0, 0.1, (120, 100))
    holes = np.kron(rng.random((30, 25)) < 0.06, np.ones((4, 4))) > 0
    y = np.where(holes, np.nan, truth)
    filler = gp.Filler.learn(y)
    (deviance,) = model_of(filler).scores.of_blend
    assert np.sqrt(deviance) == pytest.approx(rms((filler.fill(y) - truth)[holes]), rel=0.2)


@pytest.mark.parametrize("share", [0.001, 0.05, 0.3, 0.7])
def test_trial_holes_have_the_shape_of_the_real_ones(share):
    rng = np.random.default_rng(4)
    holes = np.repeat(rng.random(2000) < share, 12)
    hidden = holes_like(~holes, holes, [0]).hidden
    sizes = np.bincount(hole_numbers(hidden))[1:]
    assert not (hidden & holes).any()
    assert 0.04 < hidden.sum() / (~holes).sum() <= 0.2
    assert 6 <= np.median(sizes) <= 24


def test_trial_holes_keep_apart_from_the_real_ones_and_from_the_ends():
    holes = runs(np.random.default_rng(5), (2000,), 12, 8)
    hidden = holes_like(~holes, holes, [0]).hidden
    assert not (hidden & ndimage.binary_dilation(holes)).any() and not hidden[[0, -1]].any()


@pytest.mark.parametrize(("length", "trials"), [(300, 2), (4000, 1)])
def test_a_small_array_gets_a_second_trial(length, trials):
    y = slow(np.random.default_rng(6), length, 2)
    y[np.arange(length) % 100 // 8 == 5] = np.nan
    data = panel(y)
    hidden = [choose_holes(data, ~data.observed, number).hidden for number in range(2)]
    assert (hidden[0] != hidden[1]).any()
    assert model_of(gp.Filler.learn(y)).scores.cells == np.sum(hidden[:trials])


def test_each_variable_is_tried_on_its_own_holes():
    y = station()[0]
    y[100:130, 0] = y[::9, 1] = np.nan
    data = panel(y, 1)
    hidden = choose_holes(data, ~data.observed).hidden
    sizes = [np.bincount(hole_numbers(column))[1:] for column in hidden.T]
    assert sizes[0].max() >= 30 and sizes[1].max() <= 2 and not hidden[:, 2:].any()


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
    assert set(seen) == {SpectrumPredictor}


def test_the_winner_learns_again_from_the_hidden_cells():
    time = np.arange(200.0)
    truth = (time / 50) ** 2
    y = np.where(time < 180, truth + np.random.default_rng(8).normal(0, 0.05, 200), np.nan)
    (splines,) = (
        p for p in model_of(gp.Filler.learn(y)).blend.parts() if isinstance(p, SplinesPredictor)
    )
    assert splines.total_weight == 180
