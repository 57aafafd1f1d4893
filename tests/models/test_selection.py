import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import differences, half_deviance, kron, problem

import glampen as gp
from glampen._data.folds import held_out_masks
from glampen._data.observations import Observations
from glampen._results.fit import inference_of


@pytest.mark.parametrize("score", ["deviance", "squared_error"])
def test_scores_match_fits_with_the_cells_deleted(score):
    bases, y = problem(2, "poisson")
    rng = np.random.default_rng(0)
    weights, labels = rng.random(y.shape), rng.integers(3, size=y.shape)
    options = {"family": "poisson", "tol": 1e-8, "offset": 0.1 * labels}
    masks = [labels == k for k in range(3)]
    cv = gp.cross_validate(
        bases, y, weights=weights, folds=masks, n_lambdas=8, score=score, **options
    )
    errors = np.zeros((8, *y.shape))
    for mask in masks:
        eta = gp.fit_path(bases, y, weights=weights * ~mask, lambdas=cv.lambdas, **options).predict(
            scale="link"
        )
        errors += mask * (
            2 * half_deviance("poisson", y, eta) if score == "deviance" else (y - np.exp(eta)) ** 2
        )
    assert_allclose(cv.mean, (errors * weights).sum(axis=(1, 2)) / weights.sum(), rtol=1e-6)
    assert cv.best.lam == cv.lambdas[cv.mean.argmin()]
    assert cv.one_se.lam == cv.lambdas[cv.mean <= cv.mean.min() + cv.se[cv.best_index]].max()
    assert_allclose(cv.se, cv.scores.std(axis=0, ddof=1) / 3**0.5, rtol=0.15)


def test_folds_are_seeded_and_do_not_depend_on_threads():
    bases, y = problem(3)
    a, b, c = (
        gp.cross_validate(bases, y, n_lambdas=5, seed=s, threads=t)
        for s, t in ((0, 1), (0, 2), (1, 2))
    )
    assert_array_equal(a.scores, b.scores)
    assert not np.allclose(a.scores, c.scores)


@pytest.mark.parametrize(
    ("shape", "block", "axis", "unit"),
    [
        ((12, 10, 6), None, None, (1, 1, 1)),
        ((12, 10, 6), (3, 2, 3), None, (3, 2, 3)),
        ((12, 10, 6), None, 2, (1, 1, 6)),
        ((12, 10, 6), 2, (0,), (12, 2, 2)),
        ((90, 60, 50), None, None, (1, 1, 1)),
    ],
)
def test_folds_split_whole_units_evenly(shape, block, axis, unit):
    masks = np.array(
        held_out_masks(Observations(np.zeros(shape), "gaussian").data, 5, block, axis, 0, (), [])
    )
    assert (masks.sum(axis=0) == 1).all()
    assert_allclose(masks.mean(axis=(1, 2, 3)), 0.2, atol=0.005)
    assert_array_equal(
        np.kron(masks[:, :: unit[0], :: unit[1], :: unit[2]], np.ones((1, *unit))), masks
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"axis": (0, 1)}, "there are 1"),
        ({"folds": [np.ones((14, 11))]}, "boolean"),
        ({"score": "r2"}, "score"),
    ],
)
def test_bad_folds(options, message):
    with pytest.raises(ValueError, match=message):
        gp.cross_validate(*problem(2), **options)


@pytest.mark.parametrize(
    "penalty",
    [
        gp.Lasso(),
        gp.Ridge(),
        gp.ElasticNet(0.5),
        gp.Ridge() + gp.Bounds(0),
        gp.Lasso(on=gp.Differences(0)) + gp.Ridge(on=gp.Differences(1)),
    ],
    ids=repr,
)
def test_degrees_of_freedom_are_the_divergence_of_the_fit(penalty):
    bases, y = problem(2)
    y, bases = y[::2, ::2], [np.asarray(basis)[::2] for basis in bases]
    fit = lambda values: gp.fit(bases, values, penalty=penalty, lam=4e-3, tol=1e-11)
    base, nudges = fit(y), 1e-4 * np.eye(y.size).reshape(-1, *y.shape)
    divergence = sum(
        ((fit(y + nudge).predict() - base.predict()) * nudge).sum() for nudge in nudges
    )
    assert base.df == pytest.approx(divergence / 1e-8, abs=0.02)


def test_degrees_of_freedom_from_probes_are_close():
    y = gp.datasets.space_time_field((20, 20, 20)).y
    penalty = sum(gp.Ridge(on=gp.Differences(j)) for j in range(3))
    exact, probed = (
        gp.fit(
            [gp.bspline_basis(20, 10)] * 3, y, penalty=penalty, lam=1e-5, solver=gp.PIRLS(linear=m)
        )
        for m in ("banded", "cg")
    )
    assert probed.df == pytest.approx(exact.df, rel=0.03)


def test_criteria_follow_their_formulas():
    bases, y = problem(2)
    path = gp.fit_path(
        bases, y, penalty=gp.Ridge(on=gp.Differences(0)), n_lambdas=9, intercept=False
    )
    x, d, n = kron(bases), differences((6, 5), 0), y.size
    hats = [x @ np.linalg.solve(x.T @ x + n * lam * d.T @ d, x.T) for lam in path.lambdas]
    df = np.array([np.trace(hat) for hat in hats])
    rss = np.array([((y.ravel() - hat @ y.ravel()) ** 2).sum() for hat in hats])
    assert_allclose(path.criterion("gcv"), n * rss / (n - df) ** 2)
    assert_allclose(path.criterion("aic"), n * np.log(2 * np.pi * np.e * rss / n) + 2 * df)
    bic = 4 * rss + n * np.log(np.pi / 2) + np.log(n) * df
    assert_allclose(path.criterion("bic", dispersion=0.25), bic)
    mbic = rss + n * np.log(2 * np.pi) + np.log(n * 30**2 / 16) * df
    assert_allclose(path.criterion("mbic", dispersion=1), mbic)
    assert path.select("gcv").lam == path.lambdas[(rss / (n - df) ** 2).argmin()]


def test_a_path_prints_and_holds_no_fitted_arrays():
    y = gp.datasets.space_time_field((30, 30, 30)).y
    path = gp.fit_path([gp.bspline_basis(30, 4)] * 3, y)
    assert "100 lambdas, 100 converged" in repr(path)
    assert "4 x 4 x 4" in repr(path[40])
    assert len(pickle.dumps(path)) < y.nbytes
    assert len({id(inference_of(fit, "").loss) for fit in path}) == 1


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_reduced_rank(family):
    rng = np.random.default_rng(0)
    bases, _ = problem(3)
    truth = np.multiply.outer(rng.standard_normal((5, 4)), [1, -1, 2, 0.5])
    eta = (kron(bases) @ truth.ravel()).reshape(9, 8, 7)
    y = eta + 0.01 * rng.standard_normal(eta.shape) if family == "gaussian" else np.exp(eta)
    fit = gp.fit_reduced_rank(bases, y, family=family, lam=0, intercept=False, tol=1e-6)
    assert_allclose(fit.predict(scale="link"), eta, atol=0.02)
    assert_allclose(fit.details["profile"].ravel(), np.array([1, -1, 2, 0.5]) / 2.5, atol=0.01)
    assert_allclose(fit.details["surface"] * fit.details["profile"], fit.coef)
    sparse = gp.fit_reduced_rank(bases, y, family=family, lam=3e-3)
    assert sparse.objective == pytest.approx(
        sparse.deviance / y.size / 2 + 3e-3 * np.abs(sparse.coef).sum()
    )
    assert (
        gp.fit(bases, y, family=family, lam=3e-3).objective
        <= sparse.objective
        < gp.fit(bases, y, family=family, lam=9).objective
    )


def test_reduced_rank_on_orthogonal_factors_is_the_leading_singular_pair():
    y = np.random.default_rng(1).standard_normal((8, 6))
    u, s, vt = np.linalg.svd(y)
    fit = gp.fit_reduced_rank([np.eye(8), np.eye(6)], y, lam=0, intercept=False)
    assert_allclose(fit.coef, s[0] * np.outer(u[:, 0], vt[0]), atol=1e-6)
