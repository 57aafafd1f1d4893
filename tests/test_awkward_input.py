"""Bad and awkward input, through every entry point that it can reach."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import FAMILIES, kron, problem, score
from scipy import sparse

import glampen as gp

FUSED = gp.Lasso(on=gp.Differences(0)) + gp.Ridge(on=gp.Differences(1))
ENTRIES = {
    "fit": lambda b, y, **k: gp.fit(b, y, lam=1e-3, **k),
    "path": lambda b, y, **k: gp.fit_path(b, y, n_lambdas=12, **k)[8],
    "pirls": lambda b, y, **k: gp.fit_path(b, y, penalty=FUSED, n_lambdas=3, **k)[1],
    "cv": lambda b, y, **k: gp.cross_validate(b, y, n_lambdas=6, folds=3, **k).best,
    "smooth": lambda b, y, **k: gp.smooth(y, **k),
    "rank": lambda b, y, **k: gp.fit_reduced_rank(b, y, lam=1e-4, **k),
}


@pytest.fixture(params=ENTRIES)
def entry(request):
    return ENTRIES[request.param]


def with_cell(array, value):
    array = np.array(array, float)
    array[3, 4] = array[5, 1] = value
    return array


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_three_ways_to_be_missing(entry, family):
    bases, y = problem(2, family)
    mask = np.random.default_rng(0).random(y.shape) < 0.2
    junk = np.where(mask, np.resize([np.inf, -5, np.nan, 1e300], y.shape), y)
    first = entry(bases, np.where(mask, np.nan, y), family=family).predict()
    assert np.isfinite(first).all()
    assert_array_equal(entry(bases, np.ma.array(junk, mask=mask), family=family).predict(), first)
    for weights in (
        ~mask,
        np.ma.array(np.ones(y.shape), mask=mask),
        np.where(np.isnan(junk), np.nan, ~mask),
    ):
        assert_array_equal(entry(bases, junk, weights=weights, family=family).predict(), first)


def test_a_cell_of_weight_zero_is_a_deleted_row_and_weights_have_no_scale():
    bases, y = problem(2, "poisson")
    w = np.random.default_rng(0).integers(3, size=y.shape)
    keep, options = w.ravel() > 0, {"family": "poisson", "lam": 1e-2, "tol": 1e-9}
    fit = gp.fit(bases, y, weights=1e6 * w, **options)
    rows = gp.fit([kron(bases)[keep]], y.ravel()[keep], weights=w.ravel()[keep], **options)
    assert_allclose(fit.coef.ravel(), rows.coef, atol=1e-6)


def test_bad_cells_are_named(entry):
    bases, y = problem(2, "binomial")
    ones, where = np.ones(y.shape), r".*2 cells, the first at index \(3, 4\)"
    for options, message in [
        ({"y": with_cell(y, np.inf)}, "y has infinite" + where),
        ({"weights": with_cell(ones, -1)}, "weights has negative" + where),
        ({"weights": with_cell(ones, np.nan)}, "weights has negative" + where),
        ({"offset": with_cell(ones, np.nan)}, "offset is not finite" + where),
        ({"exposure": with_cell(ones, -1), "family": "poisson"}, "exposure has negative" + where),
        ({"y": with_cell(y, -1), "family": "poisson"}, "negative values.*mark them NaN" + where),
        ({"y": with_cell(y + 1, 0), "family": "gamma"}, "Tweedie" + where),
        ({"y": with_cell(y, 2), "family": "binomial"}, "trials as weights" + where),
        ({"weights": ones[:, :5]}, "weights has shape.*axis 1"),
        ({"offset": ones[0]}, "offset has shape"),
        ({"y": y * np.nan}, "no cell is observed"),
        ({"weights": 0 * ones}, "no cell is observed"),
        ({"y": y + 1j}, "real numbers"),
        ({"y": 0 * y, "family": "poisson"}, "mean 0"),
        ({"family": "normal"}, "family must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            entry(bases, **{"y": y, **options})


def test_factors_that_do_not_match():
    bases, y = problem(2)
    with pytest.raises(ValueError, match="axis 0 of y has length 11"):
        gp.fit_path(bases, y.T)
    with pytest.raises(ValueError, match="y has 2 axes"):
        gp.fit_path(bases[:1], y)
    with pytest.raises(ValueError, match="axis 1 has 55 missing"):
        gp.fit_path([bases[0], np.full((11, 5), np.nan)], y)
    with pytest.raises(TypeError, match=r"such as \[X\]"):
        gp.fit_path(np.eye(14), y[:, 0])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["wide range", "huge", "fractional", "zeros", "spike"])
def test_awkward_counts_converge_quietly(kind, intercept):
    rng = np.random.default_rng(0)
    ramp = np.add.outer(np.linspace(-4, 12, 40), np.linspace(0, 8.7, 30))
    y = {
        "wide range": rng.poisson(np.exp(ramp)),
        "huge": rng.poisson(1e9, ramp.shape),
        "fractional": rng.gamma(0.5, 0.3, ramp.shape),
        "zeros": rng.poisson(20, ramp.shape) * (ramp > 9),
        "spike": rng.poisson(1, ramp.shape) + 1e9 * (ramp == ramp[20, 12]),
    }[kind]
    bases = [gp.bspline_basis(40, 10), gp.bspline_basis(30, 8)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fits = [gp.fit_path(bases, y, family="poisson", intercept=intercept)[-1]]
        fits.append(gp.fit(bases, y, family="poisson", lam=0.01, intercept=intercept))
        fits.append(gp.smooth(y, family="poisson"))
        for fit in fits if intercept else fits[-1:]:  # a free constant matches the total
            assert fit.predict().sum() == pytest.approx(y.sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("family", "value"),
    [("gaussian", 0), ("gaussian", 0.1), ("poisson", 3), ("gamma", 7e5), ("binomial", 0.3)],
)
def test_constant_data_give_the_constant(entry, family, value):
    bases, y = problem(2)
    fit = entry(bases, with_cell(np.full(y.shape, value), np.nan), family=family)
    assert_allclose(fit.predict(), value, rtol=1e-9, atol=1e-12)
    assert np.isfinite([fit.lam, fit.objective, fit.df]).all()


def test_a_fold_of_zeros_is_one_clear_error():
    bases, y = problem(2)
    y = np.zeros(y.shape)
    y[2, 2] = 4
    with pytest.raises(ValueError, match=r"without the cells of fold \d.*mean 0"):
        gp.cross_validate(bases, y, family="poisson", n_lambdas=3)


def test_zero_exposure_is_missing(entry):
    bases, y = problem(2, "poisson")
    exposure = with_cell(np.full(y.shape, 2.0), 0)
    y[3, 4], y[5, 1] = 0, 2
    with pytest.warns(gp.GlampenWarning, match="left out: 1 cell,") as caught:
        fit = entry(bases, y, family="poisson", exposure=exposure)
    same = entry(bases, with_cell(y, np.nan), family="poisson", offset=np.log(2))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_allclose(fit.predict(), same.predict() * (exposure > 0), rtol=1e-6)
    assert_allclose(2 * fit.predict(exposure=1), same.predict(), rtol=1e-6)


@pytest.mark.parametrize("partly", [False, True])
def test_separation_is_named(partly):
    bases = [gp.bspline_basis(30, 6), gp.bspline_basis(10, 4)]
    y = np.outer(np.arange(30) > 14, np.ones(10))
    y[:8] = partly * (np.random.default_rng(0).random((8, 10)) < 0.5)
    calls = [
        lambda s=s: gp.fit(bases, y, family="binomial", lam=0, solver=s) for s in ("gdpg", "pirls")
    ]
    calls += [
        lambda: gp.fit_path(bases, y, family="binomial")[-1],
        lambda: gp.smooth(y, family="binomial"),
    ]
    for call in calls:
        with pytest.warns(gp.GlampenWarning, match="separation"):
            fit = call()
        assert np.isfinite(fit.predict(scale="link")).all()


@pytest.mark.parametrize("name", ["path", "cv", "smooth"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_the_units_of_y_do_not_matter(name, scale, shift):
    bases, y = problem(3)
    y[2:4, 3:5, :3] = np.nan
    fit, other = ENTRIES[name](bases, y), ENTRIES[name](bases, y * scale + shift)
    assert_allclose((other.predict() - shift) / scale, fit.predict(), atol=2e-3)
    assert other.iterations[1] <= 1.5 * fit.iterations[1] + 5


@pytest.mark.parametrize("change", ["units", "descending", "shuffled", "dates"])
def test_the_form_of_the_coordinates_does_not_matter(change):
    rng = np.random.default_rng(0)
    x = np.sort(rng.choice(200, 50, replace=False))
    y = np.sin(x / 30)[:, None] + 0.2 * rng.standard_normal((50, 9))
    order = {"descending": np.arange(50)[::-1], "shuffled": rng.permutation(50)}.get(
        change, slice(None)
    )
    other = {"units": 1e9 + x * 1e-3, "dates": np.datetime64("2020-01-01") + x}.get(change, x)[
        order
    ]
    expected = gp.smooth(y, coords=[x, None]).predict()[order]
    assert_allclose(gp.smooth(y[order], coords=[other, None]).predict(), expected, atol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", [gp.Lasso, gp.ElasticNet, gp.SCAD])
def test_the_largest_lambda_is_exact_and_so_are_the_factors(kind, family, intercept):
    bases, y = problem(2, family)
    rng = np.random.default_rng(1)
    factors, w = 0.5 + rng.random((6, 5)), rng.random(y.shape) * (rng.random(y.shape) > 0.2)
    factors[2, 2], factors[4] = 0, np.inf
    options = {
        "family": family,
        "weights": w,
        "offset": 0.3 * rng.random(y.shape),
        "intercept": intercept,
    }
    path = gp.fit_path(bases, y, penalty=kind(factors=factors), n_lambdas=3, **options)
    at, below = (
        gp.fit(bases, y, penalty=kind(factors=factors), lam=path.lambdas[0] * s, **options)
        for s in (1, 1 - 1e-6)
    )
    assert [np.count_nonzero(fit.coef[factors > 0]) for fit in (path[0], at, below)] == [0, 0, 1]
    assert not path.coef[:, 4].any()
    gradient = kron(bases).T @ (w * score(family, y, at.predict(scale="link"))).ravel()
    assert abs(gradient[12]) < 1e-8 < abs(at.coef[2, 2])


@pytest.mark.parametrize("penalty", ["lasso", "scad", "l0", FUSED], ids=str)
def test_lambdas_keep_their_order(penalty):
    bases, y = problem(2)
    lambdas = [1e-3, 0, 0.1, 1e-3, 0.01]
    path = gp.fit_path(bases, y, lambdas=lambdas, penalty=penalty, tol=1e-8)
    assert_array_equal(path.lambdas, lambdas)
    assert path.deviance[1] == pytest.approx(
        np.linalg.lstsq(kron(bases), y.ravel(), rcond=None)[1][0]
    )
    assert path.deviance[1] <= path.deviance[0] <= path.deviance[4] <= path.deviance[2]


def test_functions_without_data():
    x = np.r_[0:20, 60:80]
    y, basis = 0.1 * x + 1, gp.bspline_basis(x, 20, clamped=False)
    empty = ~np.asarray(basis).any(axis=0)
    assert empty.any()
    for solver in ("gdpg", "pirls"):
        assert not gp.fit([basis], y, lam=1e-4, solver=solver).coef[empty].any()
    bridge = gp.fit([basis], y, penalty=gp.Ridge(on=gp.Differences(order=2)), lam=1e-3)
    assert_allclose(bridge.predict([[30, 45]]), [4, 5.5], atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_more_coefficients_than_cells_and_a_column_of_zeros(family):
    data = gp.datasets.simulate_glam((6, 4, 3), ratio=3, family=family)
    data.factors[0][:, 2] = 0
    path = gp.fit_path(data.factors, data.y, family=family, n_lambdas=20)
    tight = gp.fit_path(data.factors, data.y, family=family, n_lambdas=20, tol=1e-7)
    assert_allclose(path.objective, tight.objective, rtol=2e-5)
    assert not path.coef[:, 2].any()


@pytest.mark.parametrize("lam", [1e8, 1e15, 1e30])
def test_a_huge_lambda_gives_the_polynomial(lam):
    x, y = np.arange(60), np.random.default_rng(0).standard_normal(60)
    line, basis = np.polyval(np.polyfit(x, y, 1), x), gp.bspline_basis(x, 20, clamped=False)
    assert_allclose(gp.smooth(y, lam=lam, order=2).predict(), line, atol=1e-6)
    for kind in (gp.Ridge, gp.Lasso):
        fit = gp.fit([basis], y, penalty=kind(on=gp.Differences(order=2)), lam=lam)
        assert_allclose(fit.predict(), line, atol=1e-6)
        assert fit.objective == pytest.approx(np.mean((y - line) ** 2) / 2, rel=1e-6)
        assert fit.df == pytest.approx(2, abs=0.01)


def test_a_lambda_on_the_edge_is_flagged():
    y = np.arange(80) + np.resize([1.0, -1.0], 80)
    assert "as smooth as the search allows" in repr(gp.smooth(y))
    cv = gp.cross_validate([gp.bspline_basis(80, 5)], y, lambdas=[3, 2, 1])
    assert cv.at_edge
    assert "smallest" in repr(cv)


@pytest.mark.parametrize(
    "solver", [gp.GDPG(max_inner=2), gp.GDPG(max_iter=1), gp.PIRLS(max_iter=2)], ids=str
)
def test_the_iteration_limit_is_reported_once(solver):
    bases, y = problem(2, "poisson")
    with pytest.warns(gp.ConvergenceWarning, match=r"iteration limit.*\(index \d\)") as caught:
        path = gp.fit_path(bases, y, family="poisson", n_lambdas=6, solver=solver)
    assert len(caught) == 1
    assert len(path) == 6
    for k, fit in enumerate(path):
        assert (f"(index {k})" in str(caught[0].message)) == ("NOT CONVERGED" in repr(fit))
        assert fit.converged == (fit.status != "iteration limit")


@pytest.mark.parametrize("solver", ["gdpg", "pirls"])
def test_a_stalled_line_search_is_reported(solver):
    class Wall(gp.Family):
        def variance(self, mu):
            return np.ones_like(mu)

        def deviance(self, y, mu):
            return np.where(mu == 0, y**2, np.inf)

    bases, y = problem(2)
    with pytest.warns(gp.ConvergenceWarning, match="stalled"):
        assert (
            gp.fit(bases, y, family=Wall(), lam=1e-3, intercept=False, solver=solver).status
            == "stalled"
        )


def test_any_kind_of_array(entry, tmp_path):
    bases, y = problem(2, "poisson")
    np.save(tmp_path / "y.npy", y)
    frozen, wide = y.copy(), np.repeat(y, 2, axis=1)
    frozen.flags.writeable = False
    expected = entry(bases, y, family="poisson").predict()
    forms = [y.astype(t) for t in ("i2", "u1", "f4", ">f8")] + [
        np.asfortranarray(y),
        wide[:, ::2],
        y.tolist(),
    ]
    for form in [*forms, frozen, np.load(tmp_path / "y.npy", mmap_mode="r")]:
        assert_array_equal(entry(bases, form, family="poisson").predict(), expected)
    assert_array_equal(entry(bases, y > 2).predict(), entry(bases, 1.0 * (y > 2)).predict())


def test_any_kind_of_factor_and_no_input_is_written_to():
    bases, y = problem(2, "poisson")
    y[0, 0] = np.nan
    expected = gp.fit(bases, y, family="poisson", lam=1e-2)
    arrays = [*map(np.asarray, bases), y, np.ones(y.shape), np.zeros(y.shape), np.ones((6, 5))]
    for array in arrays:
        array.flags.writeable = False
    options = {"weights": arrays[3], "offset": arrays[4], "penalty": gp.Lasso(factors=arrays[5])}
    for form in (
        np.asarray,
        np.asfortranarray,
        sparse.csc_matrix,
        sparse.coo_array,
        lambda m: m.astype(">f8"),
    ):
        fit = gp.fit([form(m) for m in arrays[:2]], y, family="poisson", lam=1e-2, **options)
        assert fit.objective == pytest.approx(expected.objective, rel=1e-6)


def test_an_axis_of_length_one(entry):
    bases, y = problem(2)
    flat = entry([*bases, np.ones((1, 1))], y[..., None]).predict()
    assert flat.shape == (14, 11, 1)
    assert np.mean((flat[..., 0] - y) ** 2) < y.var()


@pytest.mark.parametrize("shape", [(1,), (2,), (3, 2), (1, 5), (4, 1, 2), (2, 2, 2, 2, 2)])
def test_tiny_arrays_are_smoothed(shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    plane = 5 + sum((axis + 1) * index for axis, index in enumerate(np.indices(shape)))
    assert_allclose(gp.smooth(plane + 1e-3 * noise).predict(), plane, atol=5e-3)
    fitted = gp.smooth(noise).predict()
    assert fitted.mean() == pytest.approx(noise.mean(), abs=1e-6)  # constants are not penalized
    assert np.mean((fitted - noise) ** 2) <= noise.var() + 1e-12


def test_a_request_too_large_is_refused_at_once(entry):
    y = np.broadcast_to(1.0, (200_000, 200_000))
    with pytest.raises(MemoryError, match=r"needs about .* GB.*Dask"):
        entry([gp.bspline_basis(200_000, 5)] * 2, y)


def test_too_many_coefficients_or_predictions_are_refused():
    with pytest.raises(MemoryError, match="fewer basis functions"):
        gp.fit_path([np.ones((2, 3000))] * 3, np.ones((2, 2, 2)))
    with pytest.raises(MemoryError, match="n_basis"):
        gp.smooth(np.ones((9, 9, 9)), n_basis=3000)
    with pytest.raises(MemoryError, match="part of the grid"):
        gp.smooth(np.eye(5)).predict([np.zeros(200_000)] * 2)


@pytest.mark.parametrize("form", ["rows", "lazy"])
def test_a_mask_survives_a_list_of_rows_and_a_lazy_array(form):
    plane = np.add(*np.indices((12, 9)), dtype=float)
    y = np.ma.masked_equal(np.where(plane == 7, -9999, plane), -9999)
    given = list(y) if form == "rows" else pytest.importorskip("dask.array").from_array(y, 6)
    assert_allclose(gp.smooth(given, lam=1e-6, order=2).predict(), plane, atol=1e-2)
    assert_allclose(gp.fill(given, lam=1e-6, order=2), plane, atol=1e-2)
