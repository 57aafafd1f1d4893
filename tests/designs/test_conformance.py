"""One test for every kind of design, against its dense matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import kron
from scipy import sparse

import glampen as gp
from glampen._designs.design import structure_of
from glampen._tensor.separable import separate

RNG = np.random.default_rng(0)
SHAPE = (9, 8, 7)
A, B, C = gp.bspline_basis(9, 5), gp.fourier_basis(8, 2, period=8), gp.bspline_basis(7, 4, period=7)
M, Z = RNG.standard_normal((9, 6)), RNG.standard_normal(SHAPE)
LEVELS = gp.indicator_basis(list("abcabca"))
ROWS = {"x": RNG.random(12), "g": np.arange(12) % 3}


def columns(*bases, by=1.0):
    matrix = kron([np.ones((n, 1)) if basis is None else basis for basis, n in zip(bases, SHAPE)])
    return np.broadcast_to(by, SHAPE).reshape(-1, 1) * matrix


DESIGNS = {
    "bases": ([A, B, C], [columns(A, B, C)]),
    "matrices": ([M, sparse.eye(8), LEVELS], [columns(M, np.eye(8), LEVELS)]),
    "main effects and interaction": (
        gp.Design({"a": [A, None, None], "c": [None, None, C], "abc": [A, B, C]}),
        [columns(A, None, None), columns(None, None, C), columns(A, B, C)],
    ),
    "covariates": (
        gp.Design({"z": gp.Term(by=Z), "row": gp.Term(by=Z[:, :1, :1]), "f": [A, None, C]}),
        [
            columns(None, None, None, by=Z),
            columns(None, None, None, by=Z[:, :1, :1]),
            columns(A, None, C),
        ],
    ),
    "varying": (gp.Design({"v": gp.Term([A, None, C], by=Z)}), [columns(A, None, C, by=Z)]),
    "two wide terms": (
        gp.Design({"f": [A, B, C], "v": gp.Term([M, B, LEVELS], by=Z)}),
        [columns(A, B, C), columns(M, B, LEVELS, by=Z)],
    ),
    "table": (
        gp.Table(ROWS, ["x", gp.terms.Nominal("g")]),
        [ROWS["x"][:, None], np.eye(3)[ROWS["g"], 1:]],
    ),
}


@pytest.mark.parametrize("weighting", ["even", "partly separable", "any"])
@pytest.mark.parametrize("name", DESIGNS)
def test_design_conforms(name, weighting):
    rng, x = np.random.default_rng(1), np.hstack(DESIGNS[name][1])
    shape = (12,) if name == "table" else SHAPE
    operator = structure_of(DESIGNS[name][0]).operator(shape)
    coef, w = rng.standard_normal(x.shape[1]), rng.random(shape)
    w = {"even": np.ones(shape), "partly separable": w[..., :1] * np.ones(shape), "any": w}[
        weighting
    ]
    gram, groups = x.T @ (w.reshape(-1, 1) * x), separate(w)
    assert_allclose(operator.forward(coef).ravel(), x @ coef, atol=1e-10)
    assert_allclose(operator.adjoint(w), x.T @ w.ravel(), atol=1e-10)
    assert_allclose(operator.weighted_sums(groups), x.T @ w.ravel(), atol=1e-10)
    assert_allclose(operator.gram(groups).matvec(coef), gram @ coef, atol=1e-9)
    assert_allclose(operator.gram(groups).diagonal, np.diag(gram), atol=1e-10)
    assert_allclose(
        operator.gram_matrix(operator.grouped_values(groups)).toarray(), gram, atol=1e-10
    )
    assert_allclose(
        operator.variances(lambda i, j: gram[i, j]).ravel(), np.diag(x @ gram @ x.T), atol=1e-8
    )
    assert operator.norm_bound * w.max() >= np.linalg.eigvalsh(gram)[-1] * (1 - 1e-12)
    part = tuple(slice(2, 6) for _ in shape)
    assert_allclose(operator.block(part).forward(coef), (x @ coef).reshape(shape)[part], atol=1e-10)


def test_predictions_agree_on_grids_and_at_points():
    design = gp.Design({"f": [A, B, None], "v": gp.Term([A, None, C], by=Z)})
    fit = gp.fit(design, RNG.poisson(3, SHAPE), family="poisson", penalty="ridge", lam=0.01)
    at, z = [[0.5, 7.2], np.array([1.0, 2.5, 9]), None], RNG.random((2, 3, 7))
    a, b = A.evaluate(at[0]).toarray(), B.evaluate(at[1])
    eta = (a @ fit.coefs["f"][..., 0] @ b.T)[..., None] + z * (
        a @ fit.coefs["v"][:, 0] @ np.asarray(C).T
    )[:, None]
    assert_allclose(fit.predict(at, by={"v": z}, scale="link"), eta + fit.intercept)
    points = np.stack(np.meshgrid(*at[:2], np.arange(7), indexing="ij"), axis=-1).reshape(-1, 3)
    for method in (fit.predict, fit.standard_errors):
        assert_allclose(method(points=points, by={"v": z.ravel()}), method(at, by={"v": z}).ravel())
    with pytest.raises(ValueError, match="pass its new values"):
        fit.predict(at)


def test_a_matrix_factor_takes_new_rows():
    fit = gp.fit([M, B, C], Z, lam=1e-3)
    assert_allclose(fit.predict([M[:2], None, None]), fit.predict()[:2])
    with pytest.raises(ValueError, match="knows no coordinates"):
        fit.predict([[1.0, 2.0], None, None])
