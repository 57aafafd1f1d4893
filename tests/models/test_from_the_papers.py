"""Screening, starting values, a second tuning parameter, bands, and segments of counts."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glampen as gp


def test_l0_finds_a_few_effects_among_far_more_coefficients_than_cells():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100, 5000))
    y = x[:, [3, 400, 4000]] @ [2, -1.5, 1] + rng.standard_normal(100)
    fit = gp.fit([x], y, penalty="l0", lam=np.log(100 * 5000**2 / 16) / 200)
    assert np.flatnonzero(fit.coef).tolist() == [3, 400, 4000]


def test_l0_finds_weak_effects_that_strong_ones_hide_from_a_marginal_test():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 1500))
    y = x[:, :6] @ [30, 10, 4, 2, 1, 1] + 0.2 * rng.standard_normal(80)
    assert np.flatnonzero(gp.fit([x], y, penalty="l0", lam=0.02).coef).tolist() == [*range(6)]


@pytest.mark.parametrize(("penalty", "lam"), [("scad", 0.2), ("l0", 0.02), (gp.Lq(0.5), 0.1)])
def test_a_start_decides_between_local_optima(penalty, lam):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((200, 1)) + 0.05 * rng.standard_normal((200, 2))
    y = 5 + 3 * x.mean(axis=1) + 0.3 * rng.standard_normal(200)
    for start in ([3, 0], [0, 3]):
        fit = gp.fit([x], y, penalty=penalty, lam=lam, start=start)
        assert (fit.coef != 0).tolist() == [value != 0 for value in start]
        assert_allclose(
            gp.fit([x], y, penalty=penalty, lam=lam, start=fit).coef, fit.coef, atol=1e-3
        )
    with pytest.raises(ValueError, match="start must hold 2"):
        gp.fit([x], y, lam=lam, start=[1])


def test_cross_validation_over_a_second_parameter(tmp_path):
    rng = np.random.default_rng(2)
    x = rng.standard_normal((80, 40))
    y = 3 * x[:, 0] + rng.standard_normal(80)
    over = {ratio: {"penalty": gp.ElasticNet(ratio)} for ratio in (0.01, 1.0)}
    cv = gp.cross_validate([x], y, over=over, n_lambdas=15)
    assert list(cv.alternatives) == [1.0, 0.01]
    for ratio, score in cv.alternatives.items():
        assert score == gp.cross_validate([x], y, n_lambdas=15, **over[ratio]).mean.min()
    cv.save(tmp_path / "cv.npz")
    assert gp.load(tmp_path / "cv.npz").alternatives == cv.alternatives
    with pytest.raises(ValueError, match="dict of dicts"):
        gp.cross_validate([x], y, over={1: {"lam": 1}})


@pytest.mark.parametrize(("fit", "centre"), [(gp.fit_median, 0.84), (gp.fit_mode, 0.5)])
def test_median_and_mode_choose_their_lambda(fit, centre):
    x = np.linspace(0, 1, 600)
    y = 2 * np.sin(7 * x) + np.random.default_rng(3).gamma(2, 0.5, 600)
    y[::50] = 1e6
    model = {
        "design": [gp.bspline_basis(x, 40)],
        "y": y,
        "penalty": gp.Ridge(on=gp.Differences(0, 2)),
    }
    chosen = fit(**model, lam="auto")
    errors = [
        np.sqrt(np.mean((estimate.predict() - 2 * np.sin(7 * x) - centre) ** 2))
        for estimate in (
            chosen,
            fit(**model, lam=chosen.lam * 1e-4),
            fit(**model, lam=chosen.lam * 1e3),
        )
    ]
    assert errors[0] < min(0.25, *errors[1:])


def test_a_bootstrap_band_is_like_the_normal_one_where_that_holds():
    x = np.linspace(0, 1, 400)
    y = np.sin(5 * x) + 0.3 * np.random.default_rng(4).standard_normal(400)
    fit = gp.fit([gp.bspline_basis(x, 6)], y, lam=0, intercept=False)
    at = [np.linspace(0.1, 0.9, 9)]
    assert_allclose(fit.interval(at, bootstrap=fit.bootstrap(300)), fit.interval(at), atol=0.025)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_segments_of_counts_match_exhaustive_search(family, seed):
    rng = np.random.default_rng(seed)
    size, rate = rng.integers(5, 30, 13), np.repeat([0.05, 0.6, 0.2], [4, 4, 5])
    counts = rng.poisson(size * rate) if family == "poisson" else rng.binomial(size, rate)
    deviance = {"poisson": gp.Poisson, "binomial": gp.Binomial}[family]().deviance

    def objective(cuts):
        starts = [0, *cuts]
        means = np.add.reduceat(counts, starts) / np.add.reduceat(size, starts)
        return size @ deviance(counts / size, np.repeat(means, np.diff([*starts, 13]))) + 5 * len(
            cuts
        )

    best = min(
        (c for k in range(6) for c in itertools.combinations(range(1, 13), k)), key=objective
    )
    data = (
        {"y": counts, "exposure": size}
        if family == "poisson"
        else {"y": counts / size, "weights": size}
    )
    found = gp.segment(family=family, lam=5, **data)
    assert tuple(found.breakpoints) == best
    assert found.objective == pytest.approx(objective(best))
