"""Badly conditioned fits, against the same model in a tidy form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import kron

import glampen as gp
from glampen._tensor.orthonormal import orthonormalize


def least_squares(x, y):
    return np.square(y.ravel() - x @ np.linalg.lstsq(x, y.ravel(), rcond=None)[0]).sum()


@pytest.mark.parametrize("seed", range(4))
def test_the_orthonormal_basis_has_the_singular_values_of_the_columns(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, 9)))[0] for n in (40, 12))
    x = left * np.geomspace(1, 1e-10, 9) @ right.T * 10 ** rng.uniform(-3, 3, 12)
    found = orthonormalize(x.T @ x, lambda rows: rows @ x.T @ x)
    unit = x / found.norms
    values = np.linalg.svd(unit, compute_uv=False)[:9]
    assert_allclose(np.linalg.svd(found.root, compute_uv=False), values, rtol=1e-3)
    assert_allclose(np.linalg.svd(unit @ found.basis.T, compute_uv=False), 1, rtol=1e-3)
    assert len(found.null) == 3 and np.abs(unit @ found.null.T).max() < 1e-13
    assert 0.5 < found.condition * values[-1] ** 2 < 12  # it is a rough one


@pytest.mark.parametrize("solver", ["auto", "gdpg", "pirls", "lqa"])
def test_condition_numbers_multiply_across_axes(solver):
    t = np.linspace(-1, 1, 5)
    y = kron([t[:, None]] * 5).reshape([5] * 5) + np.random.default_rng(0).normal(0, 0.1, [5] * 5)
    fit = gp.fit([np.c_[np.ones(5), t + 9]] * 5, y, lam=0, solver=solver)
    assert fit.deviance == pytest.approx(least_squares(kron([np.c_[np.ones(5), t]] * 5), y))
    assert fit.df == pytest.approx(32, abs=1e-3)


@pytest.mark.parametrize("size", [4, 23])  # the second is too large to be measured as a whole
def test_terms_that_are_collinear_with_each_other(size):
    rng, basis, day = np.random.default_rng(0), gp.bspline_basis(30, size), np.arange(6.0)
    y = rng.standard_normal((30, 30, 1)) * day + rng.standard_normal((30, 30, 6))

    def fitted(origin):
        trend = gp.Term([basis, basis, None], by=(origin + day)[None, None])
        design = gp.Design({"level": [basis, basis, None], "trend": trend})
        return gp.fit(design, y, lam=0, solver="auto" if origin else "pirls")

    assert fitted(2.46e6).deviance == pytest.approx(fitted(-2.5).deviance, rel=1e-6)


def test_a_long_table_with_many_levels_keeps_the_square_of_the_year():
    rng = np.random.default_rng(0)
    year, shop = 1.0 * rng.integers(2000, 2021, 30_000), rng.integers(700, size=30_000)
    y = 0.02 * (year - 2010) ** 2 + shop % 3 + rng.normal(0, 0.3, len(year))
    data = {"year": year, "square": year**2, "shop": shop}
    fit = gp.fit(gp.Table(data, ["year", "square", gp.terms.Nominal("shop")]), y, lam=0)
    assert fit.coefs["square"].item() == pytest.approx(0.02, abs=3e-4)  # five standard errors


def test_a_design_beyond_double_precision_says_so():
    t = np.linspace(-1, 1, 6)
    y = np.random.default_rng(0).standard_normal((6, 6, 6))
    with pytest.warns(gp.GlampenWarning) as caught:
        assert not gp.fit([np.c_[np.ones(6), t + 1e6]] * 3, y, lam=0).converged
    assert "centre them" in str(caught[0].message)


def test_a_constant_column_does_not_drift_against_the_intercept():
    for seed in range(30):
        y = np.random.default_rng(seed).standard_normal((8, 8, 8))
        fit = gp.fit([np.c_[np.ones(8), np.linspace(0, 2, 8)]] * 3, y, lam=0)
        assert abs(fit.intercept) < 10
        assert fit.deviance == pytest.approx(np.square(y - fit.predict()).sum(), rel=1e-8)


@pytest.mark.parametrize(
    ("penalty", "lam"),
    [
        (None, 0),
        (gp.Ridge(on=gp.Differences(0, 2)), 1e-3),
        (gp.Lasso(on=gp.Differences(0)) + gp.Lasso(on=gp.Differences(1)), 1e-3),
        (gp.L0(on=gp.Differences(0)), 1e-4),
        (gp.Bounds(0, on=gp.Differences(0)), 1),
    ],
    ids=str,
)
def test_the_level_of_y_does_not_matter_without_an_intercept(penalty, lam):
    bases, wave = [gp.bspline_basis(20, 7)] * 2, np.sin(np.arange(20) / 3)
    y = np.outer(wave, wave) + np.random.default_rng(0).normal(0, 0.05, (20, 20))
    near, far = (
        gp.fit(bases, y + level, penalty=penalty, lam=lam, intercept=False) for level in (0, 1e9)
    )
    assert far.objective == pytest.approx(near.objective, rel=1e-4)


def noisy_wave(n):
    return np.sin(np.linspace(0, 8, n)) + np.random.default_rng(1).normal(0, 0.3, n)


@pytest.mark.parametrize(("order", "n"), [(3, 10_000), (4, 250), (4, 3000)])
def test_a_trend_filter_of_high_order_starts_at_the_polynomial_and_counts_its_knots(order, n):
    y, penalty = noisy_wave(n), gp.Lasso(on=gp.Differences(0, order))
    path = gp.fit_path([gp.indicator_basis(n)], y, penalty=penalty, n_lambdas=3)
    powers = np.linalg.qr(np.vander(np.linspace(-1, 1, n), order))[0]
    duals = (y - (polynomial := powers @ (y @ powers))) / n
    for _ in range(order):
        duals = np.cumsum(duals)
    assert path.lambdas[0] == pytest.approx(np.abs(duals).max(), rel=1e-3)
    above = gp.fit([gp.indicator_basis(n)], y, penalty=penalty, lam=2 * path.lambdas[0])
    assert_allclose(above.predict(), polynomial, atol=1e-4)
    assert above.df == pytest.approx(order, abs=0.01)
    for fit in path[1:]:
        bends = np.abs(np.diff(fit.coef, order))
        assert fit.df == pytest.approx(order + np.sum(bends > 1e-12), abs=1.01)
        assert order < fit.df < 25


@pytest.mark.parametrize("kind", [gp.SCAD, gp.MCP])
@pytest.mark.parametrize(("lam", "unit"), [(0.05, 1), (0.2, 1), (0.1, 1e-3)])
def test_concave_penalties_on_differences_find_the_jumps(kind, lam, unit):
    truth = np.repeat([0.0, 2.5, 0.0, -3.0], [240, 120, 120, 120])
    y = unit * (truth + np.random.default_rng(0).normal(0, 0.3, 600))
    fit = gp.fit([gp.indicator_basis(600)], y, penalty=kind(on=gp.Differences(0)), lam=lam * unit)
    assert np.flatnonzero(np.diff(fit.coef)).tolist() == [239, 359, 479]
