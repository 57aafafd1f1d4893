"""A filler that is learned once: on other data, with its uncertainty, and saved."""

import pickle

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from records import DEVIATIONS, NAMES, hourly, rms, runs, slow, station

import glampen as gp
from glampen._fill import tiles

TRUTH, HOLES = station(2400)
FRAME = hourly(np.where(HOLES, np.nan, TRUTH))
EARLY, LATER = FRAME[:600], FRAME[600:]


@pytest.fixture(scope="module")
def filler():
    return gp.Filler.learn(EARLY)


def processes():
    rng, time = np.random.default_rng(0), np.arange(3000)
    daily = 3 * np.sin(2 * np.pi * time / 24) + slow(rng, 3000, 30) + rng.normal(0, 0.2, 3000)
    yield pytest.param(daily, 1, id="cycle")
    yield pytest.param(np.cumsum(rng.standard_normal(3000)), 1, id="walk")
    yield pytest.param(TRUTH, DEVIATIONS, id="table")
    fixed = rng.standard_normal((16, 16)) + rng.normal(0, 0.1, (160, 16, 16))
    yield pytest.param(fixed + slow(rng, fixed.shape, (2, 3, 3)), 1, id="maps")


@pytest.mark.parametrize(("truth", "units"), list(processes()))
def test_a_later_and_longer_stretch_is_filled_nearly_as_if_learned(truth, units, tmp_path):
    holes = runs(np.random.default_rng(1), truth.shape, len(truth) // 60, 10)
    y, cut = np.where(holes, np.nan, truth), len(truth) // 4
    gp.Filler.learn(y[:cut]).save(tmp_path / "filler.npz")
    saved, again = (
        rms(((filled - truth[cut:]) / units)[holes[cut:]])
        for filled in (gp.load(tmp_path / "filler.npz").fill(y[cut:]), gp.fill(y[cut:]))
    )
    assert saved < 1.15 * again


def test_a_short_piece_is_filled_with_the_cycle_that_was_learned():
    truth = np.sin(2 * np.pi * np.arange(1060) / 24)
    y = truth + np.random.default_rng(2).normal(0, 0.05, 1060)
    y[1020:1050] = np.nan
    assert rms(gp.Filler.learn(y[:1000]).fill(y[1007:]) - truth[1007:]) < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "pspline"}, {"max_gap": {0: 4}}, {"robust": True}]
)
def test_fill_is_learn_then_fill_also_through_a_file_or_a_pickle(options, tmp_path):
    filler = gp.Filler.learn(EARLY, **options)
    filler.save(tmp_path / "filler.npz")
    expected = gp.fill(EARLY, **options)
    for twin in (filler, gp.load(tmp_path / "filler.npz"), pickle.loads(pickle.dumps(filler))):
        pd.testing.assert_frame_equal(twin.fill(EARLY), expected, check_exact=True)
        assert twin.summary() == filler.summary()
        assert twin.fill(LATER).notna().to_numpy().mean() > 0.9


def test_it_holds_no_data():
    rng = np.random.default_rng(3)
    y = np.where(rng.random((200, 200)) < 0.1, np.nan, slow(rng, (200, 200), 3))
    pickled = pickle.dumps(gp.Filler.learn(y))
    assert len(pickled) < y.nbytes / 20
    assert b"glampen._" not in pickled


def test_new_data_are_matched_by_name_or_else_by_position(filler):
    expected = filler.fill(LATER)
    shuffled = LATER[NAMES[::-1]].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(filler.fill(shuffled), expected.loc[shuffled.index, NAMES[::-1]])
    assert_allclose(filler.fill(LATER.to_numpy()), expected, rtol=1e-6)
    turned = xr.DataArray(LATER, dims=("index", "columns")).T
    assert_array_equal(filler.fill(turned).T, expected)


def test_absent_rows_of_new_data_are_holes(filler):
    kept = np.random.default_rng(4).random(len(LATER)) < 0.2
    kept[[0, -1]] = True
    whole = filler.fill(LATER.where(pd.Series(kept, LATER.index), axis=0))
    assert_allclose(filler.fill(LATER[kept]), whole[kept], rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.parametrize("penalty", ["auto", "pspline"])
def test_a_few_new_rows(rows, penalty):
    y = hourly(TRUTH[700 : 700 + rows].copy())
    y.iloc[0, 2] = np.nan
    filled = gp.Filler.learn(EARLY, penalty=penalty).fill(y)
    assert abs(filled.iloc[0, 2] - TRUTH[700, 2]) < 2.5 * DEVIATIONS[2]


def test_a_variable_that_new_data_lack_is_predicted_from_the_others(filler):
    filled = filler.fill(LATER.assign(ph=np.nan))
    assert rms(filled.ph - TRUTH[600:, 0]) < 0.85 * TRUTH[600:, 0].std()


def test_a_variable_that_was_constant_is_named_once_it_varies():
    filler = gp.Filler.learn(EARLY.assign(ph=7.0))
    with pytest.warns(gp.GlampenWarning, match="'ph' had a single value"):
        filler.fill(LATER)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (LATER.drop(columns="ph"), {}, "other variables: the data lack 'ph'"),
        (LATER.rename(columns={"ph": "pH"}), {}, "does not know 'pH', and the data lack 'ph'"),
        (LATER.to_numpy()[:, :3], {}, "3 variables, and the filler was learned on 4"),
        (LATER.ph, {}, "1 axes"),
        (LATER[::2], {}, "step of 2 hours along index.* step of 1 hour"),
        (LATER.resample("10min").asfreq(), {}, "step of 10 minutes"),
        (LATER.set_axis(np.arange(len(LATER)) / 24), {}, "numbers along index"),
        (LATER * np.nan, {}, "no cell is observed"),
        (LATER, {"offset": 1.0}, "learned without `offset`"),
    ],
)
def test_other_variables_or_another_step_are_refused(filler, y, options, message):
    with pytest.raises(ValueError, match=message):
        filler.fill(y, **options)


def test_unknown_options_are_refused(filler):
    with pytest.raises(TypeError, match="'family'"):
        filler.interval(LATER, family="poisson")
    with pytest.raises(TypeError, match="learn.*'famly'"):
        gp.Filler.learn(EARLY, famly="poisson")


def test_intervals_cover_and_draws_agree_with_them(filler):
    lower, upper = filler.interval(LATER, level=0.9)
    draws, holes, truth = filler.sample(LATER, 40, seed=1), HOLES[600:], TRUTH[600:]
    for table in (lower, upper, *draws):
        pd.testing.assert_frame_equal(table.where(~holes), LATER, check_exact=True)
    lower, upper, draws = lower.to_numpy(), upper.to_numpy(), np.array(draws)
    assert 0.8 < ((lower < truth) & (truth < upper))[holes].mean() < 0.97
    assert ((lower < draws) & (draws < upper))[:, holes].mean() == pytest.approx(0.9, abs=0.03)
    errors = draws - filler.fill(LATER).to_numpy()
    pairs = holes[1:, 0] & holes[:-1, 0]
    assert (
        np.corrcoef(errors[:, 1:, 0][:, pairs].flat, errors[:, :-1, 0][:, pairs].flat)[0, 1] > 0.2
    )
    assert_array_equal(filler.sample(LATER, 40, seed=1), draws)
    assert not np.array_equal(filler.sample(LATER, 1, seed=2)[0], draws[0])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_with_an_exposure(family):
    rng = np.random.default_rng(5)
    exposure = rng.uniform(5, 50, 1500)
    counts = rng.poisson(exposure * np.exp(0.5 * slow(rng, 1500, 8)))
    holes = rng.random(1500) < 0.3
    y = np.where(holes, np.nan, counts)
    filler = gp.Filler.learn(y[:500], family=family, exposure=exposure[:500])
    with pytest.raises(ValueError, match="learned with `exposure`"):
        filler.fill(y)
    lower, upper = filler.interval(y, level=0.9, exposure=exposure)
    (draw,) = filler.sample(y, 1, exposure=exposure)
    assert_array_equal(np.round([lower, upper, draw]), [lower, upper, draw])
    assert 0.86 < ((lower <= counts) & (counts <= upper))[holes].mean() < 0.97


def test_uneven_and_cyclic_axes_of_new_data():
    rng = np.random.default_rng(6)
    x = np.sort(rng.uniform(0, 90, 900))
    truth = np.sin(x)[:, None] * np.cos(np.arange(24) * np.pi / 12)
    holes = rng.random(truth.shape) < 0.2
    y = np.where(holes, np.nan, truth + rng.normal(0, 0.05, truth.shape))
    filler = gp.Filler.learn(y[:300], coords=[x[:300], None], period={1: 24})
    filled = filler.fill(y[300:, 5:], coords=[x[300:], np.arange(5, 24)])
    assert rms((filled - truth[300:, 5:])[holes[300:, 5:]]) < 0.05
    with pytest.raises(ValueError, match="uneven coordinates.*pass `coords`"):
        filler.fill(y[300:])


@pytest.mark.parametrize("penalty", ["auto", "pspline"])
@pytest.mark.parametrize("is_tiled", [False, True])
def test_on_dask_everything_is_lazy_and_agrees(is_tiled, penalty, monkeypatch):
    if is_tiled:
        monkeypatch.setattr(tiles, "PREDICTED_NODES", (3000, 2000))
        monkeypatch.setattr(tiles, "LEARNED_NODES", (3000, 2000))
        monkeypatch.setattr(tiles, "LEARNED_NODES_IF_DEMANDING", (3000, 2000))
    y = FRAME.to_numpy()[:1200]
    lazy = da.from_array(y, (500, 4))
    filler = gp.Filler.learn(lazy, penalty=penalty)
    results = [filler.fill(lazy), *filler.interval(lazy), *filler.sample(lazy, 1)]
    assert {result.chunks for result in results} == {lazy.chunks}
    expected = [gp.fill(y, penalty=penalty), *filler.interval(y)]
    for result, same in zip(dask.compute(*results), expected):
        assert_allclose((result - same) / DEVIATIONS, 0, atol=0.01)
    assert 0 < rms((results[-1].compute() - expected[0]) / DEVIATIONS) < 0.1


def test_nothing_is_solved_for_a_dask_array_until_it_is_asked_for(filler, monkeypatch):
    lazy = da.from_array(LATER.to_numpy(), (900, 4))
    with monkeypatch.context() as patch:
        patch.delattr("glampen._spectral.posterior.Posterior.newton_step")
        results = [gp.fill(lazy), *filler.interval(lazy)]
    assert np.isfinite(dask.compute(*results)).all()


def test_the_summary_names_what_was_learned():
    cycle = np.sin(2 * np.pi * np.arange(600) / 24)
    y = (EARLY + 2 * np.outer(cycle, DEVIATIONS)).assign(empty=np.nan)
    text = gp.Filler.learn(y).summary()
    assert "in steps of 1 hour; columns: 5 variables" in text and "a cycle of 1 day" in text
    assert text.count("hidden cells") == text.count("a cycle of 24 hours") == 4
    assert "empty\n  filled by  nothing" in text


def test_a_family_of_ones_own_is_pickled_and_not_saved(tmp_path):
    class Own(gp.Poisson):
        pass

    filler = gp.Filler.learn(np.arange(60.0) % 7, family=Own())
    with pytest.raises(TypeError, match="pickle"):
        filler.save(tmp_path / "filler.npz")
    assert not list(tmp_path.iterdir())


def test_the_plot_shows_the_fills_and_their_band(filler):
    plt.switch_backend("Agg")
    axes = gp.plot.filled(EARLY, filler, level=0.8)
    assert [ax.get_ylabel() for ax in axes] == NAMES
    assert_array_equal(axes[1].lines[0].get_ydata(), filler.fill(EARLY).pressure)
    band = axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() == filler.interval(EARLY, level=0.8)[0].pressure.min()
    assert len(gp.plot.filled(EARLY, filler, {"columns": 2})) == 1

    y = gp.datasets.space_time_field((12, 10, 8), missing=0.3).y
    of_field = gp.Filler.learn(y)
    before, after = gp.plot.filled(y, of_field, {2: 3})
    assert_array_equal(before.collections[0].get_array().mask, np.isnan(y[..., 3]))
    assert not np.ma.is_masked(after.collections[0].get_array())
    plt.close("all")
