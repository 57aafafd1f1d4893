import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.interpolate import BSpline

import glampen as gp


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("degree", range(6))
def test_b_splines_match_scipy(degree):
    x = np.r_[np.random.default_rng(0).random(50) ** 2, 0, 1]
    basis = gp.bspline_basis(x, knots=[0.7, 0.1, 0.3, 0.3], degree=degree)
    knots = np.r_[[0] * (degree + 1), 0.1, 0.3, 0.3, 0.7, [1] * (degree + 1)]
    assert_allclose(basis, BSpline.design_matrix(x, knots, degree).toarray(), atol=1e-13)
    assert_allclose(np.asarray(basis).sum(axis=1), 1)


X = np.linspace(2, 5, 30)
SMOOTH = {
    "clamped": gp.bspline_basis(X, 9, extrapolate="linear"),
    "open": gp.bspline_basis(X, 9, degree=4, clamped=False),
    "cyclic": gp.bspline_basis(X, 7, period=3.5),
    "polynomial": gp.polynomial_basis(X, 4),
    "fourier": gp.fourier_basis(X, 3, period=4),
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_match_finite_differences(name, order):
    at, basis = np.array([1.3, 2.21, 3.33, 4.9, 6.2]), SMOOTH[name]
    above, below = (dense(basis.evaluate(at + h, order - 1)) for h in (1e-6, -1e-6))
    assert_allclose(dense(basis.evaluate(at, order)), (above - below) / 2e-6, atol=1e-6)


def test_each_rule_outside_the_range():
    coef = np.arange(8.0)
    make = lambda rule: gp.bspline_basis(X, 8, clamped=False, extrapolate=rule)
    assert_allclose(make("constant").evaluate([0, 9]) @ coef, [1, 6])
    assert_allclose(make("linear").evaluate([-1, 8]) @ coef, [-4, 11])
    with pytest.raises(ValueError, match="1 coordinates lie outside"):
        make("error").evaluate([3, 5.1])


def test_a_cyclic_basis_wraps_smoothly():
    basis = SMOOTH["cyclic"]
    assert basis.shape == (30, 7)
    assert_allclose(dense(basis.evaluate(X - 7)), basis, atol=1e-12)
    for order in range(3):
        ends = dense(basis.evaluate([2 + 1e-9, 5.5 - 1e-9], order))
        assert_allclose(ends[0], ends[1], atol=1e-6)


def test_dates_are_days():
    days = np.datetime64("2024-02-20") + np.arange(40)
    basis = gp.bspline_basis(days.astype("M8[ns]"), 6, period=np.timedelta64(7, "D"))
    assert_allclose(basis, gp.bspline_basis(40, 6, period=7))
    assert_allclose(dense(basis.evaluate(["2024-02-21"])), np.asarray(basis)[[1]])
    with pytest.raises(ValueError, match="must be dates"):
        basis.evaluate([1.0])


def test_other_bases_span_what_they_should():
    assert np.linalg.matrix_rank(np.c_[np.asarray(SMOOTH["polynomial"]), np.vander(X, 5)]) == 5
    assert_allclose(
        np.asarray(SMOOTH["fourier"])[:, [0, 3, 4]].T,
        [X**0, np.cos(np.pi * X), np.sin(np.pi * X)],
        atol=1e-12,
    )
    assert_array_equal(
        gp.indicator_basis(["b", "a", "c", "b"], drop_first=True), [[1, 0], [0, 0], [0, 1], [1, 0]]
    )
    with pytest.raises(ValueError, match="not seen, such as 'z'"):
        gp.indicator_basis(["a", "b"]).evaluate(["z"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_basis": 3}, "at least 4"),
        ({}, "either n_basis or knots"),
        ({"knots": [2, 3]}, "interior"),
        ({"n_basis": 5, "domain": (3, 9)}, "cover every"),
        ({"n_basis": 5, "period": 0}, "period"),
    ],
)
def test_bad_bases(arguments, message):
    with pytest.raises(ValueError, match=message):
        gp.bspline_basis(X, **arguments)


def test_binned_means_fit_like_the_points():
    rng = np.random.default_rng(1)
    points, values, weights = rng.integers(6, size=(40, 2)) + 0.5, rng.random(40), rng.random(40)
    binned = gp.bin_points(points, values, bins=[np.arange(7)] * 2, weights=weights)
    bases = [gp.polynomial_basis(x, 1) for x in binned.coords]
    fit = gp.fit(bases, binned.y, weights=binned.weights, penalty=None, intercept=False, tol=1e-10)
    x = np.c_[np.ones(40), points, points.prod(axis=1)]
    coef = np.linalg.solve(x.T @ (weights[:, None] * x), x.T @ (weights * values))
    assert np.isnan(binned.y).any()
    assert_allclose(fit.predict(points=points), x @ coef)
    with pytest.warns(gp.GlampenWarning, match="outside the bins"):
        assert gp.bin_points(points, bins=[[0, 3], 2]).y.sum() == (points[:, 0] < 3).sum()
