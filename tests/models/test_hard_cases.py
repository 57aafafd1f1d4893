"""Inputs on which a fit could be wrong and still look converged."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import glampen as gp
from glampen import terms


@pytest.mark.parametrize(("n", "order"), [(4000, 1), (800, 2), (5000, 2), (300, 3)])
def test_the_largest_lambda_on_differences_and_the_dual_below_it(n, order):
    x = np.linspace(0, 1, n)
    y = np.abs(3 * x - 1) + 0.3 * np.random.default_rng(0).standard_normal(n)

    def largest_dual(residuals):
        for _ in range(order):
            residuals = np.cumsum(residuals)
        return np.abs(residuals).max() / n

    penalty = gp.Lasso(on=gp.Differences(0, order))
    path = gp.fit_path(
        [gp.indicator_basis(n)], y, penalty=penalty, n_lambdas=3, lambda_min_ratio=1e-3
    )
    polynomial = np.polyval(np.polyfit(x, y, order - 1), x)
    assert path.lambdas[0] == pytest.approx(largest_dual(y - polynomial), rel=1e-3)
    assert_allclose(path[0].predict(), polynomial, atol=1e-6)
    for fit in path[1:]:
        assert largest_dual(y - fit.predict()) == pytest.approx(fit.lam, rel=1e-3)
        assert order < fit.df < n / 10


@pytest.mark.parametrize("solver", ["auto", "pirls"])
def test_powers_of_the_year(solver):
    year = np.repeat(np.arange(1990, 2021.0), 6)
    t = (year - 2005) / 15
    y = t**3 - t + 0.2 * np.random.default_rng(1).standard_normal(len(t))
    fit = gp.fit([np.vander(year, 4)[:, :3]], y, lam=0, solver=solver)
    expected = sm.OLS(y, np.vander(t, 4)).fit()
    assert_allclose(fit.predict(), expected.fittedvalues, atol=1e-5)
    assert_allclose(fit.standard_errors(), expected.get_prediction().se_mean, rtol=1e-4)
    assert_allclose(fit.sample(2000).std(axis=0), fit.standard_errors(), rtol=0.1)
    assert fit.df == pytest.approx(4, abs=1e-5)


def test_the_ridge_pilot_does_not_depend_on_centring():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((200, 2))
    y = x @ [1, 0.5] + rng.standard_normal(200)
    empty = np.zeros((200, 1))  # so that no maximum likelihood estimate is unique
    fits = [
        gp.fit([np.hstack([x + shift, empty])], y, penalty=gp.Lasso(adaptive=True), lam=0.02)
        for shift in (0, 3000)
    ]
    assert_allclose(fits[1].coef, fits[0].coef, atol=1e-4)


def test_degrees_of_freedom_by_probes_and_with_redundant_free_terms():
    rng = np.random.default_rng(3)
    y = np.cumsum(rng.standard_normal((30, 30)), axis=0)
    options = {
        "penalty": gp.Lasso(on=gp.Differences(1)) + gp.Ridge(on=gp.Differences(0, 2)),
        "lam": 3e-4,
    }
    bases = [gp.bspline_basis(30, 9)] * 2
    exact, probed = (
        gp.fit(bases, y, solver=gp.PIRLS(linear=k), **options) for k in ("banded", "cg")
    )
    assert probed.df == pytest.approx(exact.df, rel=0.2)
    for n in (6, 30):
        a = gp.indicator_basis(n)
        design = gp.Design({"rows": [a, None], "columns": [None, a], "both": [a, a]})
        penalty = {"rows": None, "columns": None, "both": "lasso"}
        assert gp.fit(design, y[:n, :n], penalty=penalty, lam=10).df == 2 * n - 1


def test_a_reduced_rank_ridge_loses_degrees_of_freedom():
    y = np.outer(np.sin(np.arange(20) / 4), np.arange(15) / 15)
    bases = [gp.bspline_basis(20, 6), gp.bspline_basis(15, 5)]
    df = [gp.fit_reduced_rank(bases, y, penalty="ridge", lam=lam).df for lam in (1e-9, 1e-2, 1e3)]
    assert 9.9 < df[0] < 11.01 and df[0] - 1 > df[1] > 2 and df[2] < 1.01


def test_criteria_are_on_the_scale_of_the_log_likelihood():
    rng = np.random.default_rng(4)
    x = rng.standard_normal((300, 2))
    y = 1.0 + rng.negative_binomial(4, 4 / (4 + np.exp(1 + x[:, 0] / 2)))

    def likelihood(family, mu, dispersion):
        return {
            "gaussian": lambda: stats.norm.logpdf(y, mu, np.sqrt(dispersion)),
            "poisson": lambda: stats.poisson.logpmf(y, mu),
            "gamma": lambda: stats.gamma.logpdf(y, 1 / dispersion, scale=mu * dispersion),
            "inverse_gaussian": lambda: stats.invgauss.logpdf(
                y, mu * dispersion, scale=1 / dispersion
            ),
        }[family]().sum()

    for family in ("gaussian", "poisson", "gamma", "inverse_gaussian"):
        fit = gp.fit([x], y, family=family, lam=0)
        expected = -2 * likelihood(family, fit.predict(), fit.deviance / 300) + 6
        assert fit.criterion("aic") == pytest.approx(expected)
    shares = np.minimum(y, 9) / 9
    fit = gp.fit([x], shares, family="binomial", weights=9, lam=0)
    expected = -2 * stats.binom.logpmf(9 * shares, 9, fit.predict()).sum() + 6
    assert fit.criterion("aic") == pytest.approx(expected)
    with pytest.raises(ValueError, match="dispersion"):
        fit.criterion("aic", dispersion=0)


def test_a_users_family_keeps_its_criterion_when_saved(tmp_path):
    class Counts(gp.Poisson): ...

    fit = gp.fit([np.eye(5)], np.arange(5.0), family=Counts(), lam=0.1)
    fit.save(tmp_path / "model.npz")
    assert gp.load(tmp_path / "model.npz").criterion("bic") == fit.criterion("bic")


@pytest.mark.parametrize("criterion", ["aic", "bic", "gcv"])
def test_select_does_not_interpolate(criterion):
    rng = np.random.default_rng(5)
    x = rng.standard_normal((50, 120))
    path = gp.fit_path([x], 3 * x[:, 0] - 2 * x[:, 1] + rng.standard_normal(50), n_lambdas=25)
    assert path.df.max() >= 48
    assert path.select(criterion).df <= (10 if criterion == "bic" else 25)


def test_a_negative_binomial_refit_estimates_its_own_dispersion():
    rng = np.random.default_rng(6)
    x = rng.standard_normal((300, 3))
    y = rng.poisson(np.exp(1 + x[:, 0]) * rng.gamma(5, 0.2, 300))
    refit = gp.fit([x], y, family="negative_binomial", lam=0.5).refit()
    expected = sm.NegativeBinomial(y, sm.add_constant(x[:, refit.coef != 0])).fit(disp=0)
    assert refit.family.dispersion == pytest.approx(expected.params[-1], rel=1e-2)


def test_an_optimum_on_the_boundary_of_the_link():
    rng = np.random.default_rng(7)
    x = rng.random((80, 2))
    y = 1.0 * rng.poisson(5 * np.maximum(x[:, 0] - 0.4, 0))
    fit = gp.fit([x], y, family=gp.Poisson("identity"), lam=1e-3)
    b = cp.Variable(3)
    loss = cp.sum(cp.kl_div(y, b[0] + x @ b[1:])) / 80
    best = cp.Problem(cp.Minimize(loss + 1e-3 * cp.norm1(b[1:]))).solve(cp.CLARABEL)
    assert fit.objective == pytest.approx(best, rel=1e-5)
    assert 0 <= fit.predict().min() < 1e-4


@pytest.mark.parametrize("family", [gp.Gamma("inverse"), gp.Gamma("identity"), gp.Poisson("sqrt")])
def test_intervals_stay_in_the_domain_of_the_link(family):
    x = np.linspace(0, 1, 8)[:, None]
    y = np.array([0.3, 0.02, 1, 0.2, 4, 0.5, 1, 9])
    fit = gp.fit([x], y, family=family, lam=0)
    lower, upper = fit.interval(level=0.9999)
    assert ((lower >= 0) & (lower <= fit.predict()) & (fit.predict() <= upper)).all()
    assert lower.min() == 0 or np.isinf(upper).any()


RNG = np.random.default_rng(8)
DATA = {"g": list("abcd") * 30, "h": RNG.integers(3, size=120), "x": RNG.standard_normal(120)}
Y = np.tile([0, 2, 2, 2], 30) + DATA["x"] + 0.3 * RNG.standard_normal(120)


def test_factors_and_pilots_keep_a_tables_fusion():
    table = gp.Table(DATA, [terms.Nominal("g"), "x"])

    def coef(penalty, lam=0.05):
        return gp.fit(table, Y, penalty=penalty, lam=lam).coef

    assert_allclose(coef(gp.Lasso(factors=2), 0.025), coef("lasso"), atol=1e-6)
    by_term = {"g": gp.Lasso(factors=[3] * 6), "x": None}
    assert_allclose(coef(gp.Lasso(factors=[3, 3, 3, 0])), coef(by_term), atol=1e-6)
    assert_allclose(coef(gp.Lasso(adaptive=coef(None))), coef(gp.Lasso(adaptive=True)), atol=1e-5)
    with pytest.raises(ValueError, match="must be all the same"):
        coef(gp.Lasso(factors=[1, 2, 3, 4]))


@pytest.mark.parametrize(
    "penalty",
    [gp.GroupLasso(), gp.SparseGroupLasso(), gp.Lasso(factors=1), gp.GroupLasso([0, 0, 1, 1])],
)
def test_a_term_that_is_not_penalized_stays_so(penalty):
    table = gp.Table(DATA, [terms.Linear("x", penalized=False), terms.Nominal("g")])
    fit = gp.fit(table, Y, penalty=penalty, lam=10)
    assert_allclose(fit.coef, [np.polyfit(DATA["x"], Y, 1)[0], 0, 0, 0], atol=1e-4)


def test_a_grouped_factor_stays_or_leaves_whole_whatever_its_reference():
    fits = [
        gp.fit(
            gp.Table(DATA, [terms.Grouped("g", levels=levels), terms.Grouped("h"), "x"]),
            Y,
            lam=0.05,
        )
        for levels in (list("abcd"), list("dcba"))
    ]
    assert [len(fits[0].clusters()[name]) for name in "gh"] == [4, 1]
    assert_allclose(fits[0].predict(), fits[1].predict(), atol=1e-4)


@pytest.mark.parametrize("fit", [gp.fit_median, gp.fit_mode])
def test_the_size_of_outliers_does_not_matter(fit):
    rng = np.random.default_rng(9)
    x = rng.random((500, 1))
    y = 3 * x[:, 0] + rng.gamma(2, size=500)
    moderate, gross = (fit([x], np.where(np.arange(500) < 15, size, y)) for size in (300, 1e12))
    assert_allclose(gross.predict(), moderate.predict(), atol=0.01)


def test_rounded_readings_and_rare_counts_are_not_noise_free():
    rng = np.random.default_rng(10)
    readings = np.round(np.repeat([5.0, 9, 7], 400) + 0.25 * rng.standard_normal(1200))
    assert gp.segment(readings).breakpoints.tolist() == [400, 800]
    assert len(gp.segment(rng.poisson(0.05, 3000)).breakpoints) <= 6
    assert gp.segment(np.repeat([0.0, 1, 0, 1], [50, 2, 40, 9])).breakpoints.tolist() == [
        50,
        52,
        92,
    ]


def test_a_mistyped_multiplier_is_refused():
    basis, z = gp.bspline_basis(20, 5), np.arange(20.0)
    fit = gp.fit(gp.Design({"slope": gp.Term([basis], by=z)}), z, lam=1e-3)
    with pytest.raises(ValueError, match="by names 'slop'"):
        fit.predict(by={"slop": z})


@pytest.mark.parametrize(("q", "twin"), [(1, gp.Lasso()), (2, 2 * gp.Ridge())])
def test_the_ends_of_the_lq_family_are_the_lasso_and_the_ridge(q, twin):
    x = np.random.default_rng(0).standard_normal((120, 5))
    first, second = (gp.fit([x], Y, penalty=penalty, lam=0.1) for penalty in (gp.Lq(q), twin))
    assert_allclose(first.coef, second.coef, atol=1e-6)


def test_an_l0_path_on_too_many_coefficients_to_factor_passes_the_true_subset():
    rng = np.random.default_rng(0)
    factors, coef = [rng.standard_normal((60, 33)) for _ in range(2)], np.zeros((33, 33))
    coef[[2, 9, 30], [5, 20, 1]] = [3, -2, 1]
    y = factors[0] @ coef @ factors[1].T + rng.standard_normal((60, 60))
    path = gp.fit_path(factors, y, penalty="l0", n_lambdas=10)
    assert "reweighted lassos" in path[5].algorithm and not path[0].coef.any()
    assert any(np.array_equal(fit.coef != 0, coef != 0) for fit in path)
