import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import kron

import glampen as gp
from glampen._families.family import describe
from glampen._families.unit_loss import unit_loss

F, L = sm.families, sm.families.links
RNG = np.random.default_rng(0)
FACTORS = [RNG.standard_normal((14, 2)), RNG.standard_normal((12, 3))]
X = sm.add_constant(kron(FACTORS))
ETA = X @ [0.5, 0.2, -0.1, 0.1, 0.15, 0, -0.2]
COUNTS, POSITIVE = (
    RNG.negative_binomial(3, 3 / (3 + 3 * np.exp(ETA))),
    RNG.gamma(5, np.exp(ETA) / 5),
)
SHARES = RNG.binomial(6, 1 / (1 + np.exp(-ETA))) / 6


class Softplus(gp.Link):
    def eta(self, mu):
        return np.log(np.expm1(mu))

    def mu(self, eta):
        return np.logaddexp(0, eta)

    def slope(self, eta):
        return 1 / (1 + np.exp(-eta))


class OwnGamma(gp.Family):
    def variance(self, mu):
        return mu**2

    def deviance(self, y, mu):
        return 2 * (y / mu - 1 - np.log(y / mu))


CASES = [
    (gp.Gaussian(), F.Gaussian(), POSITIVE),
    (gp.Gaussian("log"), F.Gaussian(L.Log()), POSITIVE),
    (gp.Poisson(), F.Poisson(), COUNTS),
    (gp.Poisson("sqrt"), F.Poisson(L.Sqrt()), COUNTS),
    (gp.Binomial(), F.Binomial(), SHARES),
    (gp.Binomial("probit"), F.Binomial(L.Probit()), SHARES),
    (gp.Binomial("cloglog"), F.Binomial(L.CLogLog()), SHARES),
    (gp.Gamma(), F.Gamma(L.Log()), POSITIVE),
    (gp.Gamma("inverse"), F.Gamma(L.InversePower()), POSITIVE + 3),
    (gp.InverseGaussian(), F.InverseGaussian(L.Log()), POSITIVE),
    (gp.Tweedie(power=1.4), F.Tweedie(L.Log(), var_power=1.4), POSITIVE * (COUNTS > 1)),
    (gp.NegativeBinomial(dispersion=0.4), F.NegativeBinomial(alpha=0.4), COUNTS),
    (OwnGamma("log"), F.Gamma(L.Log()), POSITIVE),
]


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("solver", ["gdpg", "pirls"])
@pytest.mark.parametrize(
    ("family", "theirs", "y"), CASES, ids=[describe(case[0]) for case in CASES]
)
def test_maximum_likelihood_matches_statsmodels(family, theirs, y, solver):
    weights = 1 + np.arange(len(y)) % 3
    expected = sm.GLM(y, X, theirs, var_weights=weights).fit(tol=1e-13)
    options = {"family": family, "weights": weights.reshape(14, 12), "solver": solver}
    fit = gp.fit(FACTORS, y.reshape(14, 12), lam=0, tol=1e-9, **options)
    assert_allclose(np.r_[fit.intercept, fit.coef.ravel()], expected.params, atol=1e-6)
    assert_allclose(
        [fit.deviance, fit.df, fit.dispersion], [expected.deviance, 7, expected.scale], rtol=1e-5
    )
    errors = np.sqrt(np.diag(X @ expected.cov_params() @ X.T))
    assert_allclose(fit.standard_errors().ravel(), errors, rtol=1e-5)
    lower, upper = fit.interval()
    assert ((lower < fit.predict()) & (fit.predict() < upper)).all()


@pytest.mark.parametrize(
    ("family", "y"), [(c[0], c[2]) for c in CASES] + [(gp.Poisson(Softplus()), COUNTS)]
)
def test_slopes_match_finite_differences(family, y):
    eta = 0.2 + np.abs(ETA)
    loss, slope, curvature = unit_loss(family).derivatives(y, eta)
    half = lambda e: family.deviance(y, family.link.mu(e)) / 2
    assert_allclose(loss + unit_loss(family).constant(y), half(eta), atol=1e-10)
    assert_allclose(slope, (half(eta + 1e-6) - half(eta - 1e-6)) / 2e-6, atol=1e-6)
    assert (curvature > 0).all()


def test_the_estimated_dispersion_is_the_maximum_likelihood_one():
    expected = sm.NegativeBinomial(COUNTS, X).fit(method="newton", disp=0)
    path = gp.fit_path(
        FACTORS, COUNTS.reshape(14, 12), family="negative_binomial", lambdas=[10, 0], tol=1e-8
    )
    assert path[1].family.dispersion == pytest.approx(expected.params[-1], rel=1e-3)
    assert path[0].family.dispersion > path[1].family.dispersion
    assert path[1].criterion("aic") == pytest.approx(expected.aic, rel=1e-6)


def test_counts_without_overdispersion_end_at_the_poisson_fit():
    y = np.random.default_rng(1).binomial(10, 0.5, (14, 12))
    fits = [gp.fit(FACTORS, y, family=name, lam=0.01) for name in ("negative_binomial", "poisson")]
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_compiled_poisson_sweep_matches_numpy(weighted):
    y, eta, w = np.random.default_rng(2).random((3, 2500))
    w, slopes, curvature = w if weighted else np.ones(2500), eta.copy(), np.empty(2500)
    value = unit_loss(gp.Poisson()).sweep(y, slopes, w if weighted else None, curvature, 0.5)
    assert value == pytest.approx(w @ (np.exp(eta) - y * eta))
    assert_allclose([slopes, curvature], [w * (np.exp(eta) - y), 0.5 * w * np.exp(eta)])
