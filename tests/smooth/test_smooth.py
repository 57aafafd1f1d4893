import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import differences, draw, kron, score
from scipy import ndimage, optimize

import glampen as gp
from glampen._inference import design as source


def surface(shape=(30, 24)):
    u, v = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    return np.sin(5 * u) * np.cos(4 * v) + np.exp(-((u - 0.6) ** 2 + (v - 0.4) ** 2) / 0.03)


def dense_parts(shape, sizes, orders):
    x = kron([gp.bspline_basis(n, p, clamped=False) for n, p in zip(shape, sizes)])
    return x, [(d := differences(sizes, j, order)).T @ d for j, order in enumerate(orders)]


@pytest.mark.parametrize("sizes", [(8, 7), (20, 18)])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_fixed_lambdas_match_the_dense_formulas(family, sizes):
    rng = np.random.default_rng(0)
    y, w = draw(family, surface(), rng), 8 * rng.random((30, 24))
    w[8:16, 5:14] = 0
    fit = gp.smooth(y, family=family, weights=w, n_basis=sizes, order=(2, 1), lam=(1e-3, 2e-4))
    x, (first, second) = dense_parts(y.shape, sizes, (2, 1))
    penalty, coef = w.sum() * (1e-3 * first + 2e-4 * second), np.zeros(x.shape[1])
    for _ in range(40):
        eta = x @ coef
        bend = {"poisson": np.exp(eta), "binomial": 0.25 / np.cosh(eta / 2) ** 2}.get(family, 1)
        gram = x.T @ ((w.ravel() * bend)[:, None] * x)
        coef -= np.linalg.solve(
            gram + penalty, x.T @ (w.ravel() * score(family, y.ravel(), eta)) + penalty @ coef
        )
    inverse = np.linalg.inv(gram + penalty)
    assert_allclose(fit.coef.ravel(), coef, atol=1e-6)
    assert fit.df == pytest.approx(np.trace(inverse @ gram), rel=1e-6)
    if family in ("gaussian", "gamma"):
        pearson = w.ravel() @ score(family, y.ravel(), eta) ** 2
        assert fit.dispersion == pytest.approx(pearson / (np.count_nonzero(w) - fit.df), rel=1e-6)
    errors = np.sqrt(fit.dispersion * ((x @ inverse) * x).sum(axis=1)).reshape(y.shape)
    assert_allclose(fit.standard_errors(), errors, rtol=1e-6)
    assert_allclose(
        fit.standard_errors(points=[[3, 4], [29, 0]]), errors[[3, 29], [4, 0]], rtol=1e-6
    )
    assert errors[w == 0].mean() > 1.2 * errors[5:-5, 4:-4][w[5:-5, 4:-4] > 0].mean()


def test_the_lambdas_maximize_the_restricted_likelihood():
    y = draw("gaussian", surface(), np.random.default_rng(1)).ravel()
    x, parts = dense_parts((30, 24), (10, 9), (2, 2))

    def criterion(logs):
        penalty = y.size * sum(np.exp(t) * part for t, part in zip(logs, parts))
        system = x.T @ x + penalty
        misfit = y @ y - y @ x @ np.linalg.solve(system, x.T @ y)
        spread = np.linalg.slogdet(system)[1] - np.log(np.linalg.eigvalsh(penalty)[4:]).sum()
        return (y.size - 4) * np.log(misfit) + spread

    best = optimize.minimize(criterion, [-8, -8], method="Nelder-Mead").x
    fit = gp.smooth(y.reshape(30, 24), n_basis=(10, 9), order=2)
    assert_allclose(np.log(fit.details["lambdas"]), best, atol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_intervals_cover(family):
    rng, truth, covered = np.random.default_rng(2), surface(), []
    mean = truth if family == "gaussian" else np.exp(truth + 1)
    for _ in range(25):
        y = draw(family, truth, rng)
        y[10:15, 6:12] = np.nan
        lower, upper = gp.smooth(y, family=family).interval()
        covered.append(np.mean((lower < mean) & (mean < upper)))
    assert 0.92 <= np.mean(covered) <= 0.98


def test_sampled_errors_are_close_seeded_and_declared(monkeypatch):
    y = gp.datasets.space_time_field((16, 14, 12)).y
    exact = gp.smooth(y).standard_errors()
    monkeypatch.setattr(source, "needed_entries", lambda design: None)
    fit = gp.smooth(y)
    ratio = fit.standard_errors() / exact
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert 0.03 < ratio.std() < 0.11
    assert "random draws" in repr(fit)
    assert_allclose(gp.smooth(y).standard_errors(), fit.standard_errors(), rtol=0)


def test_a_large_field_is_filled_by_the_iterative_path():
    field = gp.datasets.space_time_field((36, 40, 44))
    fit, holes = gp.smooth(field.y), np.isnan(field.y)
    assert "probes" in fit.details["traces"]
    assert np.sqrt(np.mean((fit.predict() - field.truth)[holes] ** 2)) < 0.12
    assert fit.dispersion == pytest.approx(0.25, rel=0.03)


def test_the_basis_grows_to_a_fine_signal_and_the_order_suits_the_field():
    rng = np.random.default_rng(3)
    wave = np.sin(np.arange(400) / 3)[:, None] * np.ones(60)
    assert np.std(gp.smooth(wave + 0.5 * rng.standard_normal(wave.shape)).predict() - wave) < 0.1
    rough = ndimage.gaussian_filter(rng.standard_normal((80, 80)), 1.5)
    rough[np.kron(rng.random((8, 8)) < 0.2, np.ones((10, 10))) > 0] = np.nan
    assert gp.smooth(rough).details["order"] == (1, 1)
    assert gp.smooth(draw("gaussian", 3 * surface(), rng)).details["order"] == (2, 2)


def test_overdispersion_is_allowed_for():
    rng, mean = np.random.default_rng(4), 50 * np.exp(surface())
    fit = gp.smooth(8 * rng.poisson(mean / 8), family="poisson")
    assert fit.dispersion == pytest.approx(8, rel=0.2)
    assert fit.df < 100


@pytest.mark.parametrize(
    "family", ["negative_binomial", "tweedie", "inverse_gaussian", gp.Binomial("probit")]
)
def test_the_other_families(family):
    rng, mean = np.random.default_rng(5), np.exp(surface((70, 60)) - 2.2)
    y = {"negative_binomial": rng.poisson(40 * mean * rng.gamma(5, 0.2, mean.shape)) / 1}.get(
        str(family), mean * rng.uniform(0.7, 1.3, mean.shape)
    )
    fit = gp.smooth(y, family=family, weights=30 if isinstance(family, gp.Binomial) else None)
    truth = 40 * mean if family == "negative_binomial" else mean
    relative_error = fit.predict() / truth - 1
    noise = np.std(y / truth)
    assert abs(relative_error.mean()) < 0.05 * noise
    assert np.sqrt(np.mean(relative_error**2)) < 0.25 * noise
    if family == "negative_binomial":
        assert fit.family.dispersion == pytest.approx(0.2, abs=0.03)


def test_block_cross_validation_resists_correlated_noise():
    rng, truth = np.random.default_rng(6), surface((60, 60))
    y = truth + 2 * ndimage.gaussian_filter(rng.standard_normal(truth.shape), 1)
    plain, blocked = (np.std(gp.smooth(y, select=s).predict() - truth) for s in ("reml", "cv"))
    assert blocked < 0.6 * plain


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_lunds_smoother(penalty):
    fit = gp.smooth(draw("gaussian", surface(), np.random.default_rng(7)), penalty=penalty)
    assert np.std(fit.predict() - surface()) < 0.2
    with pytest.raises(ValueError, match="biased"):
        fit.standard_errors()


def test_a_cyclic_axis_bridges_its_ends():
    hours = np.arange(48) / 2
    y = np.cos(2 * np.pi * hours / 24) + 0.02 * np.random.default_rng(8).standard_normal(48)
    y[:3] = y[-3:] = np.nan
    fit = gp.smooth(y, coords=hours, period=24)
    assert_allclose(fit.predict([[0, 24, -24]]), 1, atol=0.04)
    assert_allclose(fit.derivative(1, [[1e-9]]), fit.derivative(1, [[24 - 1e-9]]), atol=1e-6)


def test_forecasts_and_derivatives():
    age, year = np.arange(40, 90), np.arange(1980, 2010)
    log_rate = lambda t: -9 + 0.08 * age[:, None] - 0.02 * (t - 1980)
    deaths = np.random.default_rng(9).poisson(1e5 * np.exp(log_rate(year)))
    fit = gp.smooth(
        deaths, coords=[age, year], family="poisson", exposure=1e5, domain={1: (1980, 2030)}
    )
    future = np.array([2009, 2020, 2030])
    assert_allclose(fit.predict({1: future}, scale="link"), log_rate(future), atol=0.08)
    assert (np.diff(fit.standard_errors({1: future})) > 0).all()
    assert_allclose(fit.derivative({1: 1}), -0.02, atol=0.003)
    above, below = (fit.predict([age + h, None], scale="link") for h in (1e-4, -1e-4))
    assert_allclose(fit.derivative((1, 0)), (above - below) / 2e-4, atol=1e-6)


def test_a_categorical_axis_borrows_from_the_other_levels():
    rng, curve = np.random.default_rng(10), np.sin(np.arange(50) / 6)
    y = curve + 0.1 * rng.standard_normal((3, 50))
    y[1, 15:35] = np.nan
    assert_allclose(
        gp.smooth(y, coords=[["c", "a", "b"], None]).predict([["a"], None])[0], curve, atol=0.12
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": [np.arange(5), None]}, "axis 0 of y has length 30"),
        ({"n_basis": (5, 5, 5)}, "each of the 2 axes"),
        ({"period": {2: 5}}, "axis 2 does not exist"),
        ({"lam": -1}, "lam"),
        ({"penalty": "lasso", "order": 2}, "pspline"),
        ({"block": 3}, "select='cv'"),
        ({"lam": 1, "select": "cv"}, "either"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gp.smooth(surface(), **options)
