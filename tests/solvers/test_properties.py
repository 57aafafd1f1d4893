"""Random convex problems against cvxpy. GLAMPEN_PROBLEMS sets how many."""

import os
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import differences, kron
from scipy import special

import glampen as gp

COUNT = int(os.environ.get("GLAMPEN_PROBLEMS", 60))
FAMILIES = {
    "gaussian": gp.Gaussian(),
    "poisson": gp.Poisson(),
    "binomial": gp.Binomial(),
    "gamma": gp.Gamma(),
    "poisson identity": gp.Poisson("identity"),
    "binomial log": gp.Binomial("log"),
    "gamma inverse": gp.Gamma("inverse"),
}
DESIGNS = ["splines", "normal", "uncentred", "scaled", "collinear", "powers", "indicators", "wide"]
PENALTIES = ["none", "lasso", "ridge", "net", "group", "fused", "trend", "smooth", "pairs", "mixed"]
PENALTIES += ["positive", "monotone"]


def factor(kind, n, rng):
    p = int(rng.integers(4, 7))
    if kind == "splines":
        return np.asarray(gp.bspline_basis(n, p))
    if kind == "indicators":
        return np.eye(p)[np.arange(n) % p]
    if kind == "powers":
        return np.vander(rng.uniform(2000, 2020, n), 3, increasing=True)[:, 1:]
    x = rng.standard_normal((n, n + 3 if kind == "wide" else p))
    if kind == "uncentred":
        x += 10 ** rng.uniform(1, 5, p)
    if kind == "scaled":
        x *= 10 ** rng.uniform(-4, 4, p)
    if kind == "collinear":
        x[:, 1] = x[:, 0] + 10 ** rng.uniform(-5, -1) * x[:, 1]
    return x


def response(name, eta, rng):
    if name == "gaussian":
        return eta + 0.5 * rng.standard_normal(eta.shape)
    if name == "poisson identity":
        return 1.0 * rng.poisson(3 * np.maximum(eta + 0.5, 0))
    if name == "poisson":
        return 1.0 * rng.poisson(np.exp(eta + 1))
    if name.startswith("binomial"):
        return rng.binomial(8, special.expit(eta + (name != "binomial"))) / 8
    return rng.gamma(4, np.exp(eta / 2) / 4)


def convex_loss(name, y, eta):
    """Half the deviance of each cell, as a cvxpy expression."""
    if name == "gaussian":
        return cp.square(y - eta) / 2
    if name == "poisson":
        return cp.exp(eta) - cp.multiply(y, eta) + special.xlogy(y, y) - y
    if name == "poisson identity":
        return cp.kl_div(y, eta)
    if name == "gamma":
        return cp.multiply(y, cp.exp(-eta)) + eta - np.log(y) - 1
    if name == "gamma inverse":
        return cp.multiply(y, eta) - cp.log(eta) - np.log(y) - 1
    saturated = special.entr(y) + special.entr(1 - y)
    if name == "binomial":
        return cp.logistic(eta) - cp.multiply(y, eta) - saturated
    return -cp.multiply(y, eta) - cp.multiply(1 - y, cp.log(1 - cp.exp(eta))) - saturated


class Drawn(NamedTuple):
    penalty: object
    value: object  # of a cvxpy vector
    limits: object
    has_prox: bool


def penalty_of(kind, shape):
    last, order = len(shape) - 1, min(2, shape[0] - 1)
    steps, bends = differences(shape, last), differences(shape, 0, order)
    i, j = np.triu_indices(shape[0], 1)
    pairs = kron([np.eye(shape[0])[j] - np.eye(shape[0])[i], np.eye(np.prod(shape[1:], dtype=int))])
    groups = np.arange(np.prod(shape)) % 2
    on_steps, on_bends = gp.Differences(last), gp.Differences(0, order)
    fused, smooth = lambda t: cp.norm1(steps @ t), lambda t: cp.sum_squares(bends @ t) / 2
    ridge = lambda t: cp.sum_squares(t) / 2
    grouped = lambda t: sum(np.sqrt(np.sum(groups == g)) * cp.norm2(t[groups == g]) for g in (0, 1))
    penalty, value = {
        "none": (None, lambda t: cp.Constant(0)),
        "lasso": (gp.Lasso(), cp.norm1),
        "ridge": (gp.Ridge(), ridge),
        "net": (gp.ElasticNet(), lambda t: (cp.norm1(t) + ridge(t)) / 2),
        "group": (gp.GroupLasso(groups), grouped),
        "fused": (gp.Lasso(on=on_steps), fused),
        "trend": (gp.Lasso(on=on_bends), lambda t: cp.norm1(bends @ t)),
        "smooth": (gp.Ridge(on=on_bends), smooth),
        "pairs": (
            gp.Lasso(on=gp.Pairs(0)) + gp.Lasso(),
            lambda t: cp.norm1(pairs @ t) + cp.norm1(t),
        ),
        "mixed": (gp.Lasso(on=on_steps) + gp.Ridge(on=on_bends), lambda t: fused(t) + smooth(t)),
        "positive": (gp.Lasso() + gp.Bounds(0), cp.norm1),
        "monotone": (gp.Ridge(on=on_bends) + gp.Bounds(0, on=on_steps), smooth),
    }[kind]
    limits = {"positive": lambda t: [t >= 0], "monotone": lambda t: [steps @ t >= 0]}
    has_prox = kind in ("none", "lasso", "ridge", "net", "group", "positive")
    return Drawn(penalty, value, limits.get(kind, lambda t: []), has_prox)


def true_objective(family, y, w, x, drawn, lam, coef, intercept):
    mu = family.link.mu(x @ coef + intercept)
    with np.errstate(all="ignore"):
        loss = np.where(family.variance(mu) >= 0, family.deviance(y, mu), np.inf) @ w / 2
    return loss + lam * drawn.value(cp.Constant(coef)).value


def oracle(name, y, w, x, drawn, lam):
    """cvxpy's solution, found on orthonormal columns so that it can be trusted."""
    whole = np.column_stack([np.ones(len(y)), x])
    norms = np.linalg.norm(whole, axis=0)
    norms[norms == 0] = 1
    _, values, rows = np.linalg.svd(whole / norms)
    values = np.pad(values, (0, len(norms) - len(values)))
    back = np.sqrt(len(y)) * rows.T / np.where(values > 1e-11, values, 1) / norms[:, None]
    z = cp.Variable(len(norms))
    theta = back[1:] @ z
    total = w @ convex_loss(name, y, whole @ back @ z) + lam * drawn.value(theta)
    try:
        cp.Problem(cp.Minimize(total), drawn.limits(theta)).solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    if z.value is None or any(limit.violation().max() > 1e-13 for limit in drawn.limits(theta)):
        return None
    return back @ z.value


def try_problem(seed):
    """Whether the fit converged; it fails if that is claimed falsely."""
    rng = np.random.default_rng(seed)
    name, kind = rng.choice(list(FAMILIES)), rng.choice(DESIGNS)
    factors = [
        factor(kind, int(rng.integers(12, 25) if kind == "wide" else rng.integers(30, 80)), rng)
    ]
    if kind != "wide" and rng.random() < 0.4:
        factors = [factors[0][:16], factor("splines", 9, rng)]
    shape, x = tuple(len(own) for own in factors), kron(factors)
    directions = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[0][:, :4]
    eta = directions @ rng.standard_normal(directions.shape[1])
    y = response(name, 0.8 * eta / eta.std(), rng)
    w = (
        rng.uniform(0.2, 2, len(y)) * (rng.random(len(y)) > 0.1)
        if rng.random() < 0.5
        else np.ones(len(y))
    )
    allowed = PENALTIES[1:5] if kind == "wide" else PENALTIES
    drawn = penalty_of(penalty := rng.choice(allowed), tuple(own.shape[1] for own in factors))
    lam = 10 ** rng.uniform(-4, 0)
    solver = rng.choice(["auto", "auto", "pirls"] + ["gdpg"] * (drawn.has_prox and " " not in name))
    options = {
        "family": FAMILIES[name],
        "penalty": drawn.penalty,
        "solver": str(solver),
        "lam": lam,
    }
    label = f"{seed}: {name}, {kind} {shape}, {penalty}, {lam:.2g}, {solver}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = gp.fit(factors, y.reshape(shape), weights=w.reshape(shape), **options)
        if not fit.converged:
            return label
        seen = w > 0
        y, w, x = y[seen], w[seen] / w.sum(), x[seen]
        best = oracle(name, y, w, x, drawn, lam)
    ours = true_objective(FAMILIES[name], y, w, x, drawn, lam, fit.coef.ravel(), fit.intercept)
    assert fit.objective == pytest.approx(ours, rel=1e-5, abs=1e-10), label
    assert all(
        own.violation().max() < 1e-9 for own in drawn.limits(cp.Constant(fit.coef.ravel()))
    ), label
    assert 0 <= fit.df <= x.shape[1] + 1, label
    if best is not None:
        theirs = true_objective(FAMILIES[name], y, w, x, drawn, lam, best[1:], best[0])
        assert not ours > (1 + 1e-4) * theirs + 1e-10, label
    return None


@pytest.mark.parametrize("part", [0, 1])
def test_converged_means_optimal(part):
    failed = [label for seed in range(part, COUNT, 2) if (label := try_problem(seed))]
    assert len(failed) <= max(0.01 * COUNT / 2, 1), failed


def test_a_group_of_columns_in_very_different_units():
    assert try_problem(1561) is None


@pytest.mark.parametrize("solver", ["auto", "pirls"])
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "adaptive", "none"])
@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial"])
def test_shifting_and_rescaling_columns_gives_the_same_fit(name, penalty, solver):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 5))
    y = response(name, x @ [0.6, 0, -0.4, 0, 0.2], rng)
    scales, shifts = np.array([1e-5, 1, 1e6, 3, 43200]), np.array([0, 2e3, 5e6, -1e5, 1.7e9])

    def fitted(columns, scales):
        chosen = {
            "lasso": gp.Lasso(factors=scales),
            "ridge": gp.Ridge(factors=scales**2),
            "adaptive": gp.Lasso(adaptive=True),
            "none": None,
        }[penalty]
        return gp.fit([columns], y, family=name, penalty=chosen, lam=0.01, solver=solver)

    tidy, raw = fitted(x, np.ones(5)), fitted(x * scales + shifts, scales)
    assert_allclose(raw.predict(), tidy.predict(), atol=2e-3)
    assert_allclose(raw.coef * scales, tidy.coef, atol=2e-4)
    assert raw.df == pytest.approx(tidy.df, abs=1e-3)
    if tidy.has_standard_errors:
        assert_allclose(raw.standard_errors(), tidy.standard_errors(), rtol=1e-3)
