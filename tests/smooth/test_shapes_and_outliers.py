"""`monotone`, `bounds`, `quantile`, `robust` and `along`."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import FAMILIES, convex_optimum, data_file, differences, draw, kron
from scipy import stats

import glampen as gp
from glampen._cli.commands import main

SIZES, LAMBDAS = (9, 7), (1e-3, 3e-4)
U, V = np.ix_(np.linspace(0, 1, 26), np.linspace(0, 1, 18))
TRUTH = np.sin(4 * U) + 0.5 * np.cos(5 * V)
X = kron([gp.bspline_basis(n, p, clamped=False) for n, p in zip(TRUTH.shape, SIZES)])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def roughness(theta):
    parts = (cp.sum_squares(differences(SIZES, j, 2) @ theta) for j in (0, 1))
    return sum(lam * part / 2 for lam, part in zip(LAMBDAS, parts))


@pytest.mark.parametrize("family", FAMILIES)
def test_monotone_and_bounded_fits_match_cvxpy(family):
    rng = np.random.default_rng(0)
    y, w = draw(family, TRUTH, rng), rng.random(TRUTH.shape)
    w[5:12, 4:9] = 0
    link = gp.smooth(y, family=family, lam=1).family.link
    fit = gp.smooth(
        y,
        family=family,
        weights=w,
        n_basis=SIZES,
        lam=LAMBDAS,
        monotone=["increasing", "decreasing"],
        bounds=(None, float(link.mu(np.array(1.1)))),
    )

    def limits(theta):
        return [
            differences(SIZES, 0) @ theta >= 0,
            differences(SIZES, 1) @ theta <= 0,
            theta <= 1.1,
        ]

    best, _ = convex_optimum(X, y, family, roughness, w, intercept=False, limits=limits)
    assert fit.objective == pytest.approx(best, rel=1e-7)
    eta = fit.predict([np.linspace(-5, 30, 200), np.linspace(-5, 25, 100)], scale="link")
    assert np.diff(eta, axis=0).min() > -1e-12 and np.diff(eta, axis=1).max() < 1e-12
    assert fit.interval(scale="link")[1].max() <= 1.1 + 1e-12
    assert 0 < fit.df < gp.smooth(y, family=family, weights=w, n_basis=SIZES, lam=LAMBDAS).df


@pytest.mark.parametrize("monotone", [None, {0: "increasing"}])
@pytest.mark.parametrize("quantile", [0.03, 0.5, 0.9])
def test_quantile_fits_match_cvxpy(quantile, monotone):
    rng = np.random.default_rng(1)
    y, w = TRUTH + 0.3 * rng.standard_t(2, TRUTH.shape), rng.random(TRUTH.shape)
    fit = gp.smooth(y, weights=w, n_basis=SIZES, lam=LAMBDAS, quantile=quantile, monotone=monotone)
    theta = cp.Variable(X.shape[1])
    residuals = y.ravel() - X @ theta
    checks = w.ravel() @ cp.maximum(quantile * residuals, (quantile - 1) * residuals) / w.sum()
    limits = [differences(SIZES, 0) @ theta >= 0] if monotone else []
    best = cp.Problem(cp.Minimize(checks + roughness(theta)), limits).solve(cp.CLARABEL)
    assert fit.objective == pytest.approx(best, rel=1e-6)
    theta.value = fit.coef.ravel()
    assert (checks + roughness(theta)).value == pytest.approx(fit.objective)


@pytest.mark.parametrize("scale", [1, 1e6])
@pytest.mark.parametrize("quantile", [0.1, 0.75])
def test_a_quantile_chooses_its_smoothness(quantile, scale):
    centre = np.sin(np.arange(2000) / 120)
    spread = 0.2 * (1.5 + centre)
    y = centre + spread * np.random.default_rng(2).standard_normal(2000)
    fitted = gp.smooth(scale * y, quantile=quantile).predict() / scale
    assert np.mean(y < fitted) == pytest.approx(quantile, abs=0.01)
    assert rms(fitted - centre - spread * stats.norm.ppf(quantile)) < 0.07


def test_bounds_on_a_map_in_a_general_fit():
    x = np.linspace(-1, 1, 60)
    y = np.abs(x) + 0.2 * np.random.default_rng(3).standard_normal(60)
    d = differences((60,), 0, 2)
    fit = gp.fit([np.eye(60)], y, penalty=gp.Bounds(0, on=gp.Differences(0, 2)))
    best, _ = convex_optimum(np.eye(60), y, "gaussian", lambda t: 0, limits=lambda t: [d @ t >= 0])
    assert fit.objective == pytest.approx(best, rel=1e-7)
    assert fit.df == pytest.approx(2 + np.count_nonzero(d @ fit.coef > 1e-8), abs=1e-3)
    with pytest.raises(ValueError, match="contradict"):
        gp.fit([np.eye(60)], y, penalty=gp.Bounds(1, on=gp.Differences(0)) + gp.Bounds(0, 5))


def test_swedish_mortality_rises_from_thirty_in_every_year():
    table = pd.read_csv(data_file("sweden_female_mortality.csv")).query("exposure > 0")
    grid = gp.to_grid(table, ["age", "year"], ["deaths", "exposure"])
    options = {"family": "poisson", "exposure": grid.exposure}
    fit = gp.smooth(grid.deaths, monotone={"age": ("increasing", 30, None)}, **options)
    steps = np.log(fit.predict(exposure=1)).diff("age", label="lower")
    assert steps.sel(age=slice(30, None)).min() > -1e-12
    assert steps.sel(age=0).max() < -0.5


@pytest.mark.parametrize("kind", ["scattered", "one side", "burst"])
def test_robust_discounts_outliers_and_names_them(kind):
    rng, truth = np.random.default_rng(4), np.sin(np.arange(600) / 30)
    clean = truth + 0.2 * rng.standard_normal(600)
    bad = rng.random(600) < (0.04 if kind == "scattered" else 0.2)
    bad = np.abs(np.arange(600) - 300) < 4 if kind == "burst" else bad
    signs = rng.choice([-1, 1], 600) if kind == "scattered" else 1
    fit = gp.smooth((clean + 5 * signs * bad)[::-1], coords=np.arange(600)[::-1], robust=True)
    assert rms(fit.predict()[::-1] - truth) < 1.3 * rms(gp.smooth(clean).predict() - truth)
    assert_array_equal(fit.details["discounted"][::-1], bad)
    assert f"{bad.sum()} cells were discounted" in repr(fit)


@pytest.mark.parametrize("penalty", ["pspline", "spectral"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_robust_costs_clean_data_nothing(family, penalty):
    y = draw(family, TRUTH - 1, np.random.default_rng(5))
    fit = gp.smooth(y, family=family, penalty=penalty, robust=True)
    assert not fit.details["discounted"].any()
    assert_allclose(
        fit.predict(), gp.smooth(y, family=family, penalty=penalty).predict(), atol=0.02
    )


def test_along_smooths_each_series_on_its_own():
    rng = np.random.default_rng(6)
    truth = rng.normal(0, 5, (300, 1)) + np.sin(np.arange(80) / 6 + rng.uniform(0, 6, (300, 1)))
    y = truth + 0.2 * rng.standard_normal(truth.shape)
    y[rng.random(y.shape) < 0.2] = np.nan
    fit = gp.smooth(y, along=1, coords=[[f"well {k}" for k in range(300)], None])
    assert rms(fit.predict() - truth) < 0.12
    for k in (0, 17):
        lam = fit.details["lambdas"][1] * fit.n_observed / np.isfinite(y[k]).sum()
        size, order = fit.details["n_basis"][1], fit.details["order"][1]
        alone = gp.smooth(y[k], n_basis=size, order=order, lam=lam)
        assert_allclose(fit.predict({0: [f"well {k}"]})[0], alone.predict(), atol=1e-6)
    y[5] = np.nan
    with pytest.warns(gp.GlampenWarning, match="1 series have no value.*index 5"):
        filled = gp.fill(y, along=1)
    assert np.isnan(filled).any(axis=1).tolist() == [k == 5 for k in range(300)]


def test_limits_and_along_work_by_chunk():
    y = draw("poisson", TRUTH, np.random.default_rng(7))
    options = {"family": "poisson", "along": 0, "monotone": "increasing", "n_basis": 7, "lam": 1e-3}
    lazy = gp.smooth(da.from_array(y, 13), **options)
    assert_allclose(lazy.predict().compute(), gp.smooth(y, **options).predict(), rtol=1e-6)


def test_each_is_a_flag(tmp_path):
    y = draw("gaussian", TRUTH, np.random.default_rng(8))
    np.save(tmp_path / "y.npy", y)
    flags = {
        "--monotone 0=increasing:5: --bounds=-0.5: --knots 1=3,8,9": {
            "monotone": {0: ("increasing", 5, None)},
            "bounds": (-0.5, None),
            "knots": {1: [3, 8, 9]},
        },
        "--along 1 --robust --no-stiffen": {"along": 1, "robust": True, "stiffen": False},
        "--quantile 0.2": {"quantile": 0.2},
    }
    for text, options in flags.items():
        files = [str(tmp_path / "y.npy"), "--out", str(tmp_path / "out.npz")]
        assert main(["smooth", *files, *text.split()]) == 0
        assert_allclose(np.load(tmp_path / "out.npz")["fitted"], gp.smooth(y, **options).predict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": "up"}, "increasing"),
        ({"monotone": "increasing", "period": 30}, "cannot be monotone"),
        ({"monotone": {0: ("increasing", 9, 3)}}, "start below"),
        ({"monotone": "increasing", "penalty": "spectral"}, "needs penalty='pspline'"),
        ({"bounds": (1, 0)}, "lower limit below"),
        ({"bounds": 0}, r"\(lower, upper\)"),
        ({"bounds": (None, 0), "family": "gamma"}, "allows no mean"),
        ({"quantile": 1}, "quantile"),
        ({"quantile": 0.5, "family": "gamma"}, "no `family`"),
        ({"quantile": 0.5, "robust": True}, "robust by itself"),
        ({"robust": 3}, "True or False"),
        ({"robust": True, "penalty": "lasso"}, "needs penalty='pspline'"),
        ({"along": []}, "at least one"),
        ({"along": 0, "period": {1: 5}}, "not in `along`"),
        ({"along": 0, "lam": {1: 5}}, "not in `along`"),
        ({"knots": {0: [3, 3]}}, "distinct"),
        ({"knots": {0: [3]}, "n_basis": 5}, "either n_basis or knots"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gp.smooth(np.exp(TRUTH), **options)


@pytest.mark.parametrize("options", [{}, {"lam": 0.01, "n_basis": 20}], ids=["chosen", "given"])
def test_a_quantile_does_not_depend_on_the_size_of_a_wild_value(options):
    x = np.linspace(0, 1, 300)
    y = np.sin(6 * x) + np.random.default_rng(3).normal(0, 0.3, 300)
    mild, wild = (
        gp.smooth(np.where(np.arange(300) == 70, value, y), coords=x, quantile=0.8, **options)
        for value in (20, 1e20)
    )
    assert_allclose(wild.predict(), mild.predict(), atol=0.01)
    assert wild.deviance == pytest.approx(2 * 0.8 * 1e20)


@pytest.mark.parametrize("quantile", [0.005, 0.99])
def test_a_quantile_in_the_tail_does_not_follow_the_noise(quantile):
    rng, truth = np.random.default_rng(7), np.sin(np.linspace(0, 6, 300))
    for _ in range(3):
        fit = gp.smooth(rng.normal(truth, 0.3), quantile=quantile)
        below = np.mean(rng.normal(truth, 0.3, (100, 300)) < fit.predict())
        assert abs(below - quantile) < 0.04 and fit.df < 15
