"""The shortcuts that only large arrays take, each against a dense formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import kron
from scipy import sparse

import glampen as gp
from glampen._designs.envelope import find_envelope
from glampen._tensor.gram import ChainGram, multiply, restricted
from glampen._tensor.kronecker import Factor, Kronecker
from glampen._tensor.thinning import find_thinning


def splines(*shapes):
    return [np.asarray(gp.bspline_basis(n, p)) for n, p in shapes]


def product_of(factors):
    return Kronecker([Factor(factor) for factor in factors])


def square(rng, size, kind):
    if kind == "banded":
        return sparse.diags([rng.random(size - abs(k)) for k in range(-2, 3)], range(-2, 3)).tocsr()
    return sparse.random(size, size, density=2 / size, random_state=rng, format="csr")


@pytest.mark.parametrize("sizes", [(70, 71), (5, 130), (130, 5), (31, 3, 33), (301,)])
@pytest.mark.parametrize("kind", ["banded", "scattered"])
def test_sparse_chains_match_the_kronecker_matrix(sizes, kind):
    rng = np.random.default_rng(sum(sizes))
    matrices = [square(rng, size, kind) for size in sizes]
    dense = kron(matrices)
    gram, x = ChainGram.of(matrices, np.diag(dense)), rng.standard_normal(len(dense))
    assert_allclose(gram.matvec(x), dense @ x, atol=1e-12)

    rough, index = gram.operator(rough=True), np.arange(1, len(x), 3)
    part = x[index].astype(rough.work.dtype)
    out = np.empty_like(part)
    multiply(restricted(rough, len(x), index), part, out)
    assert_allclose(out, dense[np.ix_(index, index)] @ x[index], atol=1e-4)


@pytest.mark.parametrize(("fibres", "n"), [(4, 8), (5, 9), (7, 61), (40, 168)])
def test_the_product_along_the_last_axis(fibres, n):
    (basis,) = splines((n, max(n // 4, 5)))
    rng = np.random.default_rng(n)
    coef, cells = rng.random((fibres, basis.shape[1])), rng.random((fibres, n))
    factor = Factor(basis, banded=True)
    assert_allclose(factor.product(coef.ravel(), fibres, 1), (coef @ basis.T).ravel())
    sums = factor.product(cells.ravel(), fibres, 1, transposed=True)
    assert_allclose(sums, (cells @ basis).ravel())


def test_thinned_weights_keep_the_total_and_nearly_the_hessian():
    factors = splines((90, 12), (120, 15))
    thinning = find_thinning(product_of(factors))
    weights = np.exp(np.random.default_rng(0).standard_normal((90, 120)))
    lumped = thinning.lumping.forward(weights)
    assert lumped.size < weights.size / 3
    assert lumped.sum() == pytest.approx(weights.sum())
    x, thin = kron(factors), kron([factor[rows] for factor, rows in zip(factors, thinning.kept)])
    exact, approximate = x.T @ (weights.reshape(-1, 1) * x), thin.T @ (lumped.reshape(-1, 1) * thin)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, approximate)).real
    assert 0.8 < ratios.min() <= ratios.max() < 2.5


def test_rough_factors_are_not_thinned():
    (basis,) = splines((120, 15))
    shuffled = np.random.default_rng(0).permutation(basis)
    assert find_thinning(product_of([shuffled, shuffled])) is None


def test_the_envelope_spans_marginal_terms_and_no_others():
    a, b = splines((20, 6), (30, 7))
    terms = [[a, np.ones((30, 1))], [np.ones((20, 1)), np.full((30, 1), 2.0)], [a, b]]
    envelope = find_envelope(list(map(product_of, terms)))
    whole = kron([factor.dense for factor in envelope.x.factors])
    assert_allclose(whole @ envelope.embedding, np.hstack(list(map(kron, terms))), atol=1e-12)
    rough = np.random.default_rng(0).random((30, 2))
    assert find_envelope([product_of([a, b]), product_of([a, rough])]) is None
