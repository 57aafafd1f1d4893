"""Large arrays, of which one tile is learned from. Low limits keep these tests quick."""

import numpy as np
import pytest
from records import slow

import glampen as gp
from glampen._fill import tiles, trial


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "LEARNED_NODES", (2000, 1000))
    monkeypatch.setattr(tiles, "PREDICTED_NODES_OF_A_SERIES", (2000, 1500))


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_tile_is_one_with_holes_and_with_a_signal():
    """The start is complete and at rest, so it is the best observed, and says nothing."""
    rng = np.random.default_rng(0)
    truth = slow(rng, 8000, 10) * (np.arange(8000) > 3000)
    holes = (np.arange(8000) % 100 < 12) & (np.arange(8000) > 3100)
    y = np.where(holes, np.nan, truth)
    one, two = (gp.fill(y, threads=threads) for threads in (1, 2))
    assert rms((one - truth)[holes]) < 0.05 * truth.std()
    np.testing.assert_array_equal(one, two)


def test_a_forecast_learns_from_the_whole_record():
    truth = 0.01 * np.arange(4000) + np.random.default_rng(0).normal(0, 0.1, 4000)
    filler = gp.Filler.learn(np.where(np.arange(4000) < 3900, truth, np.nan))
    assert "P-splines" in filler.summary()


def test_candidates_that_learn_side_by_side_give_the_same_fill(monkeypatch):
    monkeypatch.setattr(trial, "_THREADED_CELLS", 0)
    rng = np.random.default_rng(0)
    level = np.sin(np.arange(800) / 9)[:, None]
    y = np.exp(level * [1, 2, -1] + 0.1 * rng.standard_normal((800, 3)))
    y[rng.random(y.shape) < 0.1] = y[300:320, 0] = np.nan
    np.testing.assert_array_equal(gp.fill(y, threads=2), gp.fill(y, threads=1))
