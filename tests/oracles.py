"""Dense formulas and convex programs that share no code with the package."""

import functools
import os
import pathlib
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import glampen as gp

FAMILIES = ["gaussian", "poisson", "binomial", "gamma"]
SHAPES = {1: ((40,), (8,)), 2: ((14, 11), (6, 5)), 3: ((9, 8, 7), (5, 4, 4))}
SHAPES[4] = ((6, 5, 5, 4), (3, 3, 2, 2))


def data_file(name):
    folder = os.environ.get("GLAMPEN_DATA")
    if not folder or not pathlib.Path(folder, name).exists():
        pytest.skip(f"set GLAMPEN_DATA to a folder that holds {name}")
    return pathlib.Path(folder, name)


def kron(factors):
    dense = [f.toarray() if hasattr(f, "toarray") else np.asarray(f) for f in factors]
    return functools.reduce(np.kron, dense)


def along(matrix, axis, shape):
    return kron([matrix if j == axis else np.eye(p) for j, p in enumerate(shape)])


def differences(shape, axis, order=1):
    return along(np.diff(np.eye(shape[axis]), order, axis=0), axis, shape)


def draw(family, eta, rng):
    if family == "gaussian":
        return eta + 0.5 * rng.standard_normal(eta.shape)
    if family == "poisson":
        return rng.poisson(np.exp(eta + 1)).astype(float)
    if family == "binomial":
        return rng.binomial(8, special.expit(eta)) / 8
    return rng.gamma(4, np.exp(eta) / 4)


def problem(d=2, family="gaussian", seed=0):
    """B-spline factors, and a response drawn from the model."""
    rng = np.random.default_rng(seed)
    shape, sizes = SHAPES[d]
    bases = [gp.bspline_basis(n, p, degree=min(3, p - 1)) for n, p in zip(shape, sizes)]
    coef = 1.5 * rng.standard_normal(np.prod(sizes)) * (rng.random(np.prod(sizes)) < 0.6)
    return bases, draw(family, (kron(bases) @ coef).reshape(shape), rng)


def half_deviance(family, y, eta):
    if family == "gaussian":
        return (y - eta) ** 2 / 2
    if family == "poisson":
        return special.xlogy(y, y) - y * eta - y + np.exp(eta)
    if family == "binomial":
        return np.logaddexp(0, eta) - y * eta - special.entr(y) - special.entr(1 - y)
    return y * np.exp(-eta) + eta - np.log(y) - 1


def score(family, y, eta):
    mean = {"gaussian": eta, "binomial": special.expit(eta)}.get(family, np.exp(eta))
    return (mean - y) / (mean if family == "gamma" else 1)


def convex_optimum(x, y, family, penalty, weights=None, offset=0.0, intercept=True, limits=None):
    """The least objective and its coefficients. `penalty` maps a cvxpy variable to lam * J."""
    y = y.ravel()
    w = np.ones(len(y)) if weights is None else weights.ravel()
    w = w / w.sum()
    theta, level = cp.Variable(x.shape[1]), cp.Variable()
    eta = x @ theta + np.ravel(offset) + (level if intercept else 0)
    losses = {
        "gaussian": lambda: cp.square(y - eta) / 2 - y * y / 2,
        "poisson": lambda: cp.exp(eta) - 1 - cp.multiply(y, eta),
        "binomial": lambda: cp.logistic(eta) - np.log(2) - cp.multiply(y, eta),
        "gamma": lambda: cp.multiply(y, cp.exp(-eta)) - y + eta,
    }
    total = w @ losses[family]() + w @ half_deviance(family, y, np.zeros(len(y)))
    program = cp.Problem(cp.Minimize(total + penalty(theta)), limits(theta) if limits else [])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return program.value, theta.value


def objective_of(fit, x, y, family, penalty, weights=None, offset=0.0):
    """The objective at a fit's coefficients, computed densely."""
    theta = fit.coef.ravel()
    losses = half_deviance(family, y.ravel(), x @ theta + fit.intercept + np.ravel(offset))
    charge = penalty(cp.Constant(theta))
    w = None if weights is None else weights.ravel()
    return np.average(losses, weights=w) + getattr(charge, "value", charge)
