import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import convex_optimum

import glampen as gp
from glampen import terms
from glampen._data.folds import held_out_masks
from glampen._data.observations import Observations
from glampen._designs.design import structure_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"g": RNG.choice(list("abcd"), 160), "x": RNG.standard_normal(160), "z": RNG.random(160)}
)
ONE_HOT = pd.get_dummies(DATA.g).to_numpy(float)
X, SHARES = DATA.x.to_numpy(), ONE_HOT.mean(axis=0)
Y = RNG.poisson(np.exp(ONE_HOT @ [0, 0, 0.6, 0.7] + X * (ONE_HOT @ [0, 0.3, 0.3, 0])))
PAIRS, CHAIN = list(itertools.combinations(range(4), 2)), [(0, 1), (1, 2), (2, 3)]


def fusion(t, edges):
    scale = min(3 / len(edges), 1)
    return sum(scale * np.sqrt(SHARES[i] + SHARES[j]) * cp.norm(t[i] - t[j]) for i, j in edges)


def with_reference(t):
    return cp.hstack([0, t])


CASES = {
    "linear": (terms.Linear("x", standardize=True), ((X - X.mean()) / X.std())[:, None], cp.norm1),
    "nominal": (terms.Nominal("g"), ONE_HOT[:, 1:], lambda t: fusion(with_reference(t), PAIRS)),
    "ordinal": (
        terms.Ordinal("g", levels=list("abcd")),
        ONE_HOT[:, 1:],
        lambda t: fusion(with_reference(t), CHAIN),
    ),
    "graph": (
        terms.Neighbours("g", ["ac", "ca", "cd"]),
        ONE_HOT[:, 1:],
        lambda t: fusion(with_reference(t), [(0, 2), (2, 3)]),
    ),
    "varying": (
        terms.Varying("x", "g", psi=0.3),
        X[:, None] * ONE_HOT,
        lambda t: 0.3 * fusion(t, PAIRS) + 0.7 * np.sqrt(SHARES) @ cp.abs(t),
    ),
    "one by one": (
        terms.GroupSpecific("g", ["x"]),
        np.c_[ONE_HOT, X[:, None] * ONE_HOT],
        lambda t: fusion(t[:4], PAIRS) + fusion(t[4:], PAIRS),
    ),
    "vectors": (
        terms.GroupSpecific("g", ["x"], vector=True),
        np.stack([ONE_HOT, X[:, None] * ONE_HOT], axis=2).reshape(160, 8),
        lambda t: fusion(cp.reshape(t, (4, 2), order="C"), PAIRS),
    ),
    "smooth": (
        terms.Smooth("x", n_basis=8, linear_ratio=0.9),
        None,
        lambda t: 0.9 * cp.abs(t[0]) + 0.1 * 6**0.5 * cp.norm(t[1:]),
    ),
}


@pytest.mark.parametrize("lam", [0.1, 0.003])
@pytest.mark.parametrize("name", CASES)
def test_each_term_matches_cvxpy_and_predicts_new_rows(name, lam):
    term, x, formula = CASES[name]
    table = gp.Table(DATA, [term])
    x = np.asarray(table.terms["x"].bases[0]) if x is None else x
    fit = gp.fit(table, Y, family="poisson", lam=lam)
    assert fit.objective == pytest.approx(
        convex_optimum(x, Y, "poisson", lambda t: lam * formula(t))[0], rel=1e-6
    )
    assert_allclose(fit.predict(DATA[7:2:-1].to_dict("list")), fit.predict()[7:2:-1])
    described = fit.summary().removeprefix(repr(fit)).splitlines()
    headings = [line.partition(": ")[0] for line in described if line and line[0] != " "]
    assert headings == list(table.terms)
    for term_name, clusters in fit.clusters().items():
        assert f"{term_name}: {len(clusters)} cluster(s) of 4 levels" in described


@pytest.mark.parametrize("lam", [0.1, 0.9, 2.5, 30])
def test_the_closed_form_for_ordered_levels(lam):
    """Oelker's theorem 3: only the outer levels fuse, each end taking up lam / 2 in all."""
    y = np.array([0.3, 0.5, 1.4, 1.5, 2.9, 3.0, 4.2, 4.4])
    counts = np.arange(1, 9)
    low = min(((np.cumsum(y) + lam / 2) / counts).min(), y.mean())
    high = max(((np.cumsum(y[::-1]) - lam / 2) / counts).max(), y.mean())
    table = gp.Table({"g": np.arange(8)}, [terms.Ordinal("g")], level_weights=False)
    assert_allclose(gp.fit(table, y, lam=lam / 16).predict(), np.clip(y, low, high), atol=1e-6)


@pytest.mark.parametrize("penalty", ["l0", gp.Lasso(adaptive=True), "scad"], ids=str)
@pytest.mark.parametrize(
    "term",
    [terms.Nominal("g"), terms.GroupSpecific("g", ["x"], vector=True)],
    ids=["levels", "vectors"],
)
def test_clusters_are_found(term, penalty):
    y = ONE_HOT @ [1, 3, 1, 3] + 0.3 * np.random.default_rng(1).standard_normal(160)
    fit = gp.fit_path(gp.Table(DATA, [term]), y, penalty=penalty, n_lambdas=20).select(
        "bic", refit=True
    )
    assert fit.clusters() == {"g": [["a", "c"], ["b", "d"]]}
    assert np.ravel(fit.by_name()["g"]["b"] - fit.by_name()["g"]["a"])[0] == pytest.approx(
        2, abs=0.15
    )


def test_a_smooth_is_zero_linear_or_curved():
    rng = np.random.default_rng(2)
    data = {name: rng.uniform(-2, 2, 400) for name in "abc"}
    y = data["b"] + np.sin(2 * data["c"]) + 0.3 * rng.standard_normal(400)
    table = gp.Table(data, [terms.Smooth(name) for name in "abc"])
    fit = gp.fit_path(table, y, n_lambdas=30).select("bic", refit=True)
    assert [line.split()[1] for line in fit.summary().splitlines()[-3:]] == [
        "zero,",
        "linear,",
        "curved,",
    ]
    assert np.std(fit.predict() - data["b"] - np.sin(2 * data["c"])) < 0.12


def test_a_categorical_axis_of_an_array_fuses_too():
    y = np.outer([0, 1, 0, 1], np.arange(30) / 30) + 0.05 * np.random.default_rng(
        3
    ).standard_normal((4, 30))
    bases = [gp.indicator_basis(list("wxyz")), gp.bspline_basis(30, 5)]
    fit = gp.fit(bases, y, penalty=gp.GroupLasso(on=gp.Pairs(0), axis=0), lam=1e-3)
    assert sorted(fit.clusters()["term"]) == [["w", "y"], ["x", "z"]]


def test_adaptive_weights_use_the_maximum_likelihood_estimate_or_a_ridge():
    table = gp.Table(DATA, [terms.Nominal("g")])
    pilot = np.log(Y @ ONE_HOT / ONE_HOT.sum(axis=0))
    fit = gp.fit(table, Y, family="poisson", penalty=gp.Lasso(adaptive=True), lam=0.005)
    formula = lambda t: (
        0.005
        * sum(fusion(with_reference(t), [(i, j)]) / 2 / abs(pilot[i] - pilot[j]) for i, j in PAIRS)
    )
    assert fit.objective == pytest.approx(
        convex_optimum(ONE_HOT[:, 1:], Y, "poisson", formula)[0], rel=1e-6
    )
    empty = gp.fit(
        table, Y * (DATA.g != "b"), family="poisson", penalty=gp.Lasso(adaptive=True), lam=0.005
    )
    assert -8 < empty.by_name()["g"]["b"] < -2


def test_every_level_stays_in_training():
    data = DATA.assign(rare=np.r_[[1], [2, 2], np.zeros(157)])
    table = gp.Table(data, [terms.Nominal("g"), terms.Nominal("rare")])
    for seed in range(10):
        masks = held_out_masks(
            Observations(Y, "poisson").data, 5, None, None, seed, (), structure_of(table).strata()
        )
        assert all(data[~mask].nunique()[["g", "rare"]].tolist() == [4, 3] for mask in masks)
        assert np.sum(masks) >= 158
    assert np.isfinite(gp.cross_validate(table, Y, family="poisson", n_lambdas=4).mean).all()


def test_bootstrap_intervals_match_the_normal_theory():
    y = 2 * X + np.random.default_rng(4).standard_normal(160)
    fit = gp.fit(gp.Table(DATA, ["x"]), y, lam=0)
    result = fit.bootstrap(300)
    half = 1.96 * np.sqrt(fit.dispersion / (160 * X.var()))
    assert_allclose(
        [result.lower["x"], result.upper["x"]], [fit.coef - half, fit.coef + half], atol=0.3 * half
    )
    assert fit.bootstrap(9, threads=1).intercept == fit.bootstrap(9, threads=2).intercept


def test_awkward_columns_are_named():
    fit = gp.fit(gp.Table(DATA, ["x", terms.Nominal("g")]), Y, lam=0.01)
    with pytest.raises(ValueError, match="column 'g' has 1 level.*such as 'e'"):
        fit.predict({"x": [0], "g": ["e"]})
    for data, term, message in [
        (DATA.assign(x=DATA.x.mask(DATA.index == 7)), "x", "'x' has 1 missing.*row 7"),
        ({"g": ["a", None, "b"]}, terms.Nominal("g"), "'g' has 1 missing.*row 1"),
        (DATA.astype({"g": "category"}).reindex(range(161)), terms.Nominal("g"), "row 160"),
        (DATA, "g", "real numbers"),
        (DATA, "w", "no column 'w'"),
        (DATA, terms.Ordinal("g"), "no order"),
        (DATA[:1], terms.Nominal("g"), "single level"),
        (DATA, terms.Neighbours("g", ["az"]), "such as 'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            gp.Table(data, [term])


def test_a_declared_level_without_rows_follows_its_neighbours():
    table = gp.Table({"g": [1, 1, 3, 3, 4, 4]}, [terms.Ordinal("g", levels=[1, 2, 3, 4])])
    fit = gp.fit(table, [0, 0, 2, 2, 3, 3], lam=0.01)
    assert 0 < fit.predict({"g": [2]})[0] < 2.1


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_and_durations_count_in_days(zone):
    days = np.arange(40.0)
    dates = pd.date_range("2020-01-01", periods=40, tz=zone)
    frame = pd.DataFrame({"date": dates, "wait": pd.to_timedelta(days % 7, "D")})
    fit = gp.fit(gp.Table(frame, ["date", "wait"]), 0.5 * days - days % 7, lam=0)
    assert_allclose(fit.coef, [0.5, -1], atol=1e-6)
    assert_allclose(fit.predict(points=frame[10:11]), 2, atol=1e-5)
    with pytest.raises(ValueError, match="must hold real numbers"):
        gp.fit(gp.Table(frame, ["wait"]), frame.date.dt.tz_localize(None), lam=0)
    with pytest.raises(ValueError, match="'date' has 1 missing"):
        gp.Table(frame.assign(date=frame.date.shift()), ["date"])
