"""Every kernel against its NumPy form, on seeded random shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import kron
from scipy import sparse

import glampen as gp
from glampen._penalties.maps import Contrasts, bind_map
from glampen._tensor import separable
from glampen._tensor.banded import Band
from glampen._tensor.chains import DenseChain, SparseChain
from glampen._tensor.crossproduct import CrossProduct
from glampen._tensor.gram import FusedGram, GramMaker
from glampen._tensor.kronecker import Factor, Kronecker, rho, row_products
from glampen._tensor.selection import Selection


def random_factor(rng, n, kind):
    p = int(rng.integers(1, 8))
    if kind == "dense":
        return rng.standard_normal((n, p + 4))
    if kind == "ragged":  # rows of every length, empty ones too
        return rng.standard_normal((n, p + 4)) * (rng.random((n, p + 4)) < 0.25)
    period = n if kind == "cyclic" else None
    return np.asarray(gp.bspline_basis(n, p + 3, degree=int(rng.integers(4)), period=period))


def random_factors(seed):
    rng = np.random.default_rng(seed)
    d = 1 + seed % 4
    kinds = (
        ["dense"] if seed % 5 == 0 else ["spline", "cyclic", "ragged"] + ["dense"] * (seed % 3 == 0)
    )
    shape = rng.integers(1, [0, 60, 40, 14, 6][d], size=d)
    factors = [random_factor(rng, n, rng.choice(kinds)) for n in shape]
    return rng, [f[:, : 4 if d == 4 else None] for f in factors], tuple(shape)


@pytest.mark.parametrize("seed", range(40))
def test_products_match_the_kronecker_matrix(seed):
    rng, factors, shape = random_factors(seed)
    x, dense = Kronecker([Factor(f) for f in factors]), kron(factors)
    coef, cells, weights = (
        rng.standard_normal(x.size),
        rng.standard_normal(shape),
        rng.random(shape),
    )
    assert_allclose(x.forward(coef).ravel(), dense @ coef, atol=1e-11)
    assert_allclose(x.adjoint(cells).ravel(), dense.T @ cells.ravel(), atol=1e-11)
    rotated = coef.reshape(x.columns)
    for factor in x.factors:
        product = factor.product(rotated.ravel(), 1, rotated[0].size)
        rotated = rho(factor.matrix, rotated)
        assert_allclose(product, np.moveaxis(rotated, -1, 0).ravel(), atol=1e-11)
    assert_allclose(rotated.ravel(), dense @ coef, atol=1e-11)
    assert x.norm_squared == pytest.approx(np.linalg.norm(dense, 2) ** 2)

    some = tuple(slice(None) if keep else slice(1) for keep in rng.random(len(shape)) < 0.5)
    for w in (weights, np.ones(shape), np.broadcast_to(weights[some], shape) * 1.0):
        gram, expected = GramMaker(x)(separable.separate(w)), dense.T @ (w.reshape(-1, 1) * dense)
        scale = np.abs(expected).max() + 1
        assert_allclose(gram.matvec(coef), expected @ coef, atol=1e-11 * scale)
        assert_allclose(gram.matvec(coef, rough=True), expected @ coef, atol=1e-5 * scale)
        assert_allclose(gram.diagonal, np.diag(expected), atol=1e-11 * scale)
        cross = CrossProduct(x, x)
        assert_allclose(cross.matrix(cross.values(w)).toarray(), expected, atol=1e-11 * scale)


def test_structure_is_found_from_the_matrices_and_the_weights():
    rng = np.random.default_rng(0)
    x = Kronecker(
        [Factor(np.asarray(gp.bspline_basis(n, p))) for n, p in ((20, 5), (20, 5), (300, 90))]
    )
    mask = np.broadcast_to(rng.random((20, 20, 1)) > 0.3, x.rows) * 1.0
    assert all(factor.banded for factor in x.factors)
    assert not Factor(rng.random((30, 20))).banded
    assert [axes for axes, _ in separable.separate(mask)] == [(0, 1), (2,)]
    gram, coef = GramMaker(x)(separable.separate(mask)), rng.standard_normal(x.size)
    assert isinstance(gram.operator(), SparseChain | DenseChain)
    assert_allclose(gram.matvec(coef), x.adjoint(mask * x.forward(coef)).ravel(), atol=1e-10)
    mask[3, 4, 5] += 1e-9
    assert isinstance(GramMaker(x)(separable.separate(mask)), FusedGram)


def test_a_selection_is_a_kronecker_product_of_rows_of_identities():
    nodes, shape = [np.array([3, 0, 3, 1]), np.arange(2, 5)], (5, 7)
    matrix = kron([np.eye(length)[index] for index, length in zip(nodes, shape)])
    at_nodes, cells = (np.random.default_rng(0).random(size) for size in (shape, (4, 3)))
    assert_allclose(Selection(nodes, shape).forward(at_nodes).ravel(), matrix @ at_nodes.ravel())
    assert_allclose(Selection(nodes, shape).adjoint(cells).ravel(), cells.ravel() @ matrix)


@pytest.mark.parametrize("levels", [2, 3, 8, 13])
def test_contrasts_charge_what_all_pairs_do(levels):
    few, many = (bind_map(on, (levels,), (False,), ()) for on in (Contrasts(0), gp.Pairs(0)))
    assert few.size == levels - 1
    assert_allclose(few.gram.toarray(), many.gram.toarray(), atol=1e-12)


def test_groups_of_axes_need_not_be_neighbours():
    rng = np.random.default_rng(1)
    weights = np.einsum("ac,bd->abcd", rng.random((3, 5)), rng.random((4, 6)))
    groups = separable.separate(weights)
    assert [axes for axes, _ in groups] == [(0, 2), (1, 3)]
    assert_allclose(separable.expand(groups), weights)


def test_the_tensor_approximation_keeps_separable_weights_with_zeros():
    weights = np.einsum("a,b,c->abc", [1, 0, 2.0], [3, 1.0], [0, 5, 1.0, 2])
    assert_allclose(
        separable.expand(separable.from_marginals(separable.marginals(weights))), weights
    )


def test_row_products():
    a, b = (sparse.random(9, p, density=0.5, random_state=p).toarray() for p in (3, 4))
    assert_allclose(row_products(a, b).toarray(), np.einsum("ij,ik->ijk", a, b).reshape(9, 12))


@pytest.mark.parametrize(
    ("size", "width"), [(1, 0), (30, 0), (50, 3), (200, 70), (40, 39), (130, 24)]
)
def test_band_solves_and_inverts(size, width):
    rng = np.random.default_rng(size)
    inside = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= width
    matrix = rng.standard_normal((size, size)) * inside
    position = rng.permutation(size)
    shuffle = np.ix_(position, position)
    matrix = (matrix + matrix.T + 4 * (width + 1) * np.eye(size))[shuffle]
    band = Band(position, width)
    band.add(sparse.csr_array(matrix))
    assert band.factor()
    assert_allclose(matrix @ band.solve(np.arange(size) * 1.0), np.arange(size), atol=1e-10)
    rows, columns = np.nonzero(inside[shuffle])
    assert_allclose(
        band.inverse().lookup(rows, columns), np.linalg.inv(matrix)[rows, columns], atol=1e-12
    )
