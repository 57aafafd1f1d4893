import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import draw, kron
from scipy import fft, ndimage, special

import glampen as gp
from glampen._fill import tiles
from glampen._spectral import learning
from glampen._spectral.padding import PaddedLattice
from glampen._tensor.transforms import Cosines, Fourier, Transform


def spectral(y, **options):
    return gp.smooth(y, penalty="spectral", **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def surface(shape=(30, 24)):
    u, v = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    return np.sin(5 * u) * np.cos(4 * v)


def with_hole(y):
    y = y.copy()
    y[8:16, 5:14] = np.nan
    return y


@pytest.mark.parametrize("length", [1, 2, 7, 8, 161, 162])
@pytest.mark.parametrize("kind", [Cosines, Fourier])
def test_a_transform_is_orthonormal_and_diagonalizes_differences(kind, length):
    transform = Transform([kind(length)])
    u = transform.forward(np.eye(length)).T
    steps = np.roll(np.eye(length), 1, axis=1) - np.eye(length)
    steps = steps if kind is Fourier else steps[:-1]
    eigenvalues = 4 * np.sin(transform.axes[0].frequencies / 2) ** 2
    assert_allclose(transform.inverse(u.T), np.eye(length), atol=1e-12)
    assert_allclose(u @ steps.T @ steps @ u.T, np.diag(eigenvalues), atol=1e-12)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_fit_is_the_dense_posterior_at_the_learned_spectrum(family, weighted):
    rng = np.random.default_rng(0)
    y = with_hole(draw(family, surface(), rng))
    w = rng.uniform(0.3, 3, y.shape) if weighted else np.ones(y.shape)
    fit = spectral(y, family=family, weights=w, tol=1e-7)
    model = fit._inference.lattice.model.blend.predictors[0].model
    prior = model.prior(PaddedLattice(fit._inference.lattice.data.lattice))
    u = kron([fft.dct(np.eye(n), axis=0, norm="ortho") for n in y.shape])
    penalty = u.T @ (u / (model.scaling.scale**2 * prior.variances.reshape(-1, 1)))

    eta = fit.predict(scale="link").ravel()
    mu, w, y = fit.predict().ravel(), (w * ~np.isnan(y)).ravel(), np.nan_to_num(y).ravel()
    working_residual = y - mu if family == "gaussian" else y / mu - 1
    precision = w / fit.dispersion
    if family == "poisson":
        precision = w * mu / (1 + prior.nugget * w * mu)
    covariance = np.linalg.inv(np.diag(precision) + penalty)
    newton_step = covariance @ (precision * working_residual - penalty @ fit.coef.ravel())
    assert_allclose(eta, fit.coef.ravel() + fit.intercept)
    assert np.abs(newton_step).max() < 1e-4
    assert fit.df == pytest.approx(covariance.diagonal() @ precision, rel=0.1)
    ratio = fit.standard_errors().ravel() / np.sqrt(covariance.diagonal())
    assert ratio.mean() == pytest.approx(1, abs=0.07)
    assert ratio.std() < 0.12


def test_it_comes_close_to_kriging_with_the_true_spectrum():
    rng, n = np.random.default_rng(1), 40
    eigenvalues = 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
    variances = 1 / (0.05 + eigenvalues[:, None] + 5 * eigenvalues) ** 2
    truth = fft.idctn(np.sqrt(variances) * rng.standard_normal((n, n)), norm="ortho").ravel()
    seen = rng.random(n * n) < 0.6
    y = np.where(seen, truth + 0.3 * rng.standard_normal(n * n), np.nan)
    u = kron([fft.dct(np.eye(n), axis=0, norm="ortho")] * 2)
    prior = u.T @ (variances.reshape(-1, 1) * u)
    best = prior[:, seen] @ np.linalg.solve(
        prior[seen][:, seen] + 0.09 * np.eye(seen.sum()), y[seen]
    )
    fit = spectral(y.reshape(n, n))
    assert rms(fit.predict().ravel() - truth) < 1.1 * rms(best - truth)
    assert fit.dispersion == pytest.approx(0.09, rel=0.35)


def test_it_finds_and_names_a_cycle_and_a_fixed_map():
    rng = np.random.default_rng(2)
    days = pd.date_range("2024-01-01", periods=140)
    truth = 2 * rng.standard_normal((12, 10, 1)) + np.sin(2 * np.pi * np.arange(140) / 7)
    y = truth + 0.3 * rng.standard_normal(truth.shape)
    y[:, :, 60:75] = np.nan
    fit = spectral(xr.DataArray(y, {"day": days}, ("north", "east", "day")))
    assert rms((fit.predict() - truth)[:, :, 60:75]) < 0.08
    assert fit.dispersion == pytest.approx(0.09, rel=0.05)
    assert 'a cycle of 7 days along "day"' in repr(fit)
    assert 'fixed along "day"' in repr(fit)


@pytest.mark.parametrize("period", [2, 3, 7, 30.5])
def test_a_cycle_in_white_noise_is_found_and_the_noise_removed(period):
    truth = 2 * np.cos(2 * np.pi * np.arange(900) / period + 1)
    y = truth + 0.5 * np.random.default_rng(3).standard_normal(900)
    y[400:450] = np.nan
    fit = spectral(y)
    assert rms((fit.predict() - truth)[400:450]) < 0.2
    assert rms(fit.predict() - truth) < 0.25


@pytest.mark.parametrize("names", [None, list("abcdefghijkl")])
def test_series_in_no_order_borrow_from_each_other(names):
    rng = np.random.default_rng(4)
    factors = 5 * ndimage.gaussian_filter1d(rng.standard_normal((600, 2)), 5, axis=0)
    truth = factors @ rng.standard_normal((2, 12))
    y = truth + 0.1 * rng.standard_normal(truth.shape)
    y[200:300, 3] = np.nan
    filled = spectral(y, coords=[None, names]).predict()
    assert rms((filled - truth)[200:300, 3]) < 0.15 * truth[:, 3].std()


def test_a_cyclic_axis_bridges_its_ends():
    hours = np.arange(96) / 4
    truth = np.sin(2 * np.pi * hours / 24) * np.linspace(1, 2, 20)[:, None]
    y = truth + 0.02 * np.random.default_rng(5).standard_normal(truth.shape)
    y[:, :8] = y[:, -8:] = np.nan
    fit = spectral(y, coords=[None, hours], period={1: 24})
    unwrapped = spectral(y, coords=[None, hours])
    assert rms(fit.predict() - truth) < 0.5 * rms(unwrapped.predict() - truth)
    assert_allclose(fit.predict({1: [-1.1]}), fit.predict({1: [22.9]}))


def test_absent_rows_are_holes_and_order_does_not_matter():
    rng = np.random.default_rng(6)
    y = draw("gaussian", 3 * surface(), rng)
    kept = rng.permutation([*range(10), *range(15, 30)])
    whole = np.full(y.shape, np.nan)
    whole[kept] = y[kept]
    fit = spectral(y[kept], coords=[kept, None])
    assert_allclose(fit.predict({0: np.arange(30)}), spectral(whole).predict(), atol=1e-3)


@pytest.mark.parametrize("spacing", ["graded", "random", "repeated"])
def test_uneven_coordinates(spacing):
    rng = np.random.default_rng(7)
    x = {
        "graded": np.geomspace(1, 5000, 300),
        "random": rng.uniform(0, 9, 300),
        "repeated": np.arange(300) % 60 / 7,
    }[spacing]
    truth = np.sin(np.log(x) if spacing == "graded" else x)
    fit = spectral(truth + 0.1 * rng.standard_normal(300), coords=x)
    assert rms(fit.predict() - truth) < 0.04
    assert fit.dispersion == pytest.approx(0.01, rel=0.3)


def test_new_coordinates_and_derivatives():
    x = np.linspace(0, 10, 200)
    fit = spectral(np.sin(x) + 0.01 * np.random.default_rng(8).standard_normal(200), coords=x)
    between = np.linspace(1, 9, 77)
    assert_allclose(fit.predict([between]), np.sin(between), atol=0.01)
    assert_allclose(fit.derivative(1, [between]), np.cos(between), atol=0.04)
    assert fit.standard_errors([between]).max() < 0.01


@pytest.mark.parametrize(
    "family",
    [
        "poisson",
        "negative_binomial",
        "tweedie",
        "gamma",
        "inverse_gaussian",
        "binomial",
        gp.Binomial("probit"),
        gp.Binomial("cloglog"),
        gp.Poisson("sqrt"),
        gp.Poisson("identity"),
        gp.Gamma("inverse"),
        gp.Gaussian("log"),
    ],
)
def test_every_family(family):
    rng, mean, weights = np.random.default_rng(9), 20 * np.exp(surface((50, 40))), None
    if "binomial" in str(family).lower() and family != "negative_binomial":
        mean, weights = special.expit(surface((50, 40))), 12
        y = rng.binomial(12, mean) / 12
    elif family == "inverse_gaussian":
        y = rng.wald(mean, 400)
    elif isinstance(family, gp.Gaussian):
        y = rng.normal(mean, 6)
    else:
        y = rng.poisson(mean) + 0.01
    fit = spectral(with_hole(y), family=family, weights=weights)
    assert rms(fit.predict() - mean) < 0.3 * rms(y - mean)


def test_exposure_offset_and_overdispersion():
    rng, rate = np.random.default_rng(10), np.exp(surface((60, 50)))
    exposure = rng.uniform(10, 100, rate.shape)
    y = with_hole(rng.poisson(exposure * rate * rng.gamma(10, 0.1, rate.shape)).astype(float))
    fit = spectral(y, family="negative_binomial", exposure=exposure)
    assert rms(fit.predict(exposure=1) / rate - 1) < 0.07
    assert fit.family.dispersion == pytest.approx(0.1, rel=0.2)
    by_offset = spectral(y, family="negative_binomial", offset=np.log(exposure))
    assert_allclose(by_offset.predict(), fit.predict(), rtol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_units_do_not_matter(scale, shift):
    y = with_hole(draw("gaussian", surface(), np.random.default_rng(11)))
    moved = spectral(scale * y + shift, weights=scale)
    assert_allclose((moved.predict() - shift) / scale, spectral(y).predict(), atol=2e-3)


def test_the_seed_hardly_matters_and_repeats_exactly():
    y = with_hole(draw("gaussian", 2 * surface((60, 50)), np.random.default_rng(12)))
    first = spectral(y, seed=1).predict()
    assert_array_equal(spectral(y, seed=1, threads=1).predict(), first)
    assert rms(spectral(y, seed=2).predict() - first) < 0.03


def test_saving_and_pickling(tmp_path):
    y = with_hole(draw("poisson", surface(), np.random.default_rng(13)))
    fit = spectral(y, family="poisson", period={1: 24})
    fit.save(tmp_path / "model.npz")
    for loaded in (gp.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(loaded.predict({0: [2.5]}), fit.predict({0: [2.5]}))
        assert_array_equal(loaded.interval(kind="prediction"), fit.interval(kind="prediction"))
        assert repr(loaded) == repr(fit)
        assert len(gp.plot.spectrum(loaded)) == 2


def test_a_spectrum_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(learning, "_MOST_STEPS", 2)
    with pytest.warns(gp.ConvergenceWarning, match="did not settle"):
        fit = spectral(with_hole(draw("gaussian", surface(), np.random.default_rng(14))))
    assert fit.status == "iteration limit"


def test_tiles_agree_with_the_whole_in_memory_and_on_dask(monkeypatch):
    da, rng = pytest.importorskip("dask.array"), np.random.default_rng(15)
    truth = 10 * ndimage.gaussian_filter(rng.standard_normal((200, 180)), 3)
    holes = np.kron(rng.random((40, 36)) < 0.3, np.ones((5, 5))) > 0
    y = np.where(holes, np.nan, truth + 0.1 * rng.standard_normal(truth.shape))
    whole = rms((gp.fill(y) - truth)[holes])
    monkeypatch.setattr(tiles, "PREDICTED_NODES", (10_000, 8000))
    monkeypatch.setattr(tiles, "LEARNED_NODES", (10_000, 8000))
    monkeypatch.setattr(tiles, "LEARNED_NODES_IF_DEMANDING", (10_000, 8000))
    fit = spectral(y)
    assert "tiles" in fit.details
    assert rms((fit.predict() - truth)[holes]) < 1.1 * whole
    assert np.mean(np.abs(fit.predict() - truth) < 2 * fit.standard_errors()) > 0.9
    lazy = gp.fill(da.from_array(y, (70, 50)))
    assert lazy.chunksize == (70, 50)
    filled = lazy.compute()
    assert_array_equal(filled[~holes], y[~holes])
    assert rms((filled - truth)[holes]) < 1.1 * whole


@pytest.mark.parametrize("option", [{"lam": 1}, {"n_basis": 8}, {"order": 1}, {"degree": 2}])
def test_options_of_splines_are_refused(option):
    with pytest.raises(ValueError, match="needs penalty='pspline'"):
        spectral(surface(), **option)


def test_a_domain_carries_the_cycle_on_beyond_the_data():
    time = np.arange(240)
    truth = np.sin(2 * np.pi * time / 12)
    y = truth[:216] + np.random.default_rng(0).normal(0, 0.05, 216)
    fit = gp.smooth(y, penalty="spectral", domain=(0, 239))
    assert fit.predict().shape == y.shape
    assert_allclose(fit.predict(time[216:228]), truth[216:228], atol=0.25)
