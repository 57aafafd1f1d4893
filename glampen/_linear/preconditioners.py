"""Approximate inverses of X' W X + A' B A, for conjugate gradients."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glampen._base import EPS, Array
from glampen._designs.operator import Operator
from glampen._penalties.stack import Form
from glampen._tensor.kronecker import Factor, Kronecker

Inverse = Callable[[Array], Array]


def precondition(operator: Operator, form: Form, data: Array, stiff: bool) -> Inverse:
    """The best of three that applies. `data` is the diagonal of X' W X, made positive."""
    mapped = [piece.map for piece in form.stack.pieces if not piece.map.identity]
    if mapped and stiff:
        return _lumped(form, data)
    x, by = operator.blocks[0]
    along_axes = all(on.source == x.columns and on.source[on.axis] <= 2000 for on in mapped)
    one_each = len({on.axis for on in mapped}) == len(mapped) > 0
    if len(operator.blocks) == 1 and by is None and along_axes and one_each and form.levels:
        return _spectral(x, form, data)
    inverse = 1 / (data + form.diagonal)
    return lambda right: inverse * right


def _lumped(form: Form, data: Array) -> Inverse:
    """Fused rows are too stiff for a diagonal, but the penalty alone factors cheaply."""
    matrix = sparse.diags_array(data + EPS * form.diagonal) + sparse.csr_array(form.matrix())
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0, **options).solve


def _spectral(x: Kronecker, form: Form, data: Array) -> Inverse:
    """Under even weights, both matrices are nearly diagonal in the penalty's eigenvectors.

    Where the weights vary widely, as for counts, each region is served by a solve at its own level.
    """
    from scipy import ndimage  # slow to import, and seldom needed

    shape = x.columns
    vectors, penalty = [np.eye(p) for p in shape], np.zeros(shape)
    for piece, level in zip(form.stack.pieces, form.levels or ()):
        if piece.map.identity:
            penalty += level
            continue
        values, vectors[piece.map.axis] = piece.map.spectrum
        penalty += level * values.reshape(-1, *[1] * (len(shape) - piece.map.axis - 1))
    rotation = Kronecker([Factor(q) for q in vectors])
    outer = functools.partial(functools.reduce, np.multiply.outer)
    gram = outer([((f.matrix @ q) ** 2).sum(axis=0) for f, q in zip(x.factors, vectors)])
    even = outer([(f.matrix * f.matrix).sum(axis=0) for f in x.factors]).ravel()
    mean = data.sum() / even.sum()
    local = np.divide(data, even, out=np.zeros(len(data)), where=even > 0)
    local = np.maximum(ndimage.gaussian_filter(local.reshape(shape), 1).ravel(), 1e-3 * mean)
    middle, high = np.quantile(local, [0.5, 0.99])
    logs = np.log(np.geomspace(local.min(), local.max(), 3) if high > 10 * middle else [mean])
    solves = []
    for k, level in enumerate(np.exp(logs)):
        share = np.interp(np.log(local), logs, np.arange(len(logs)) == k)
        scale = np.sqrt(share * (level * even + form.diagonal) / (data + form.diagonal))
        solves.append((scale, 1 / (level * (gram + 1e-9 * gram.max()) + penalty)))

    def apply(right: Array) -> Array:
        total = np.zeros(len(right))
        for scale, inverse in solves:
            total += scale * rotation.forward(inverse * rotation.adjoint(scale * right)).ravel()
        return total

    return apply
