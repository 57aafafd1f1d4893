"""Random convex problems, and cvxpy's verdict on a fit."""

import functools
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from oracles import differences, kron
from scipy import special

import glampen as gp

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


def ill_conditioned_factor(digits, rng):
    """One that loses about this many digits."""
    n, kind = int(rng.integers(6, 11)), rng.choice(["line", "powers", "uncentred", "collinear"])
    t = rng.standard_normal(n)
    if kind == "line":
        return np.c_[np.ones(n), 10**digits + t]
    if kind == "powers":
        return np.vander(10 ** (digits / 2) + t, 3)
    x = rng.standard_normal((n, int(rng.integers(2, 5))))
    return 10**digits + x if kind == "uncentred" else t[:, None] + 10**-digits * x


def size(rows, c):
    """Of each row, as the local quadratic approximation smooths it if `c` is positive."""
    if not c:
        return cp.abs(rows)
    return cp.norm(cp.vstack([rows, np.full(rows.shape, np.sqrt(c))]), axis=0) - np.sqrt(c)


class Drawn(NamedTuple):
    penalty: object
    value: object  # of a cvxpy vector
    limits: object
    solvers: list


def penalty_of(kind, shape, c=0.0):
    last, order = len(shape) - 1, min(2, shape[0] - 1)
    steps, bends = differences(shape, last), differences(shape, 0, order)
    i, j = np.triu_indices(shape[0], 1)
    pairs = kron([np.eye(shape[0])[j] - np.eye(shape[0])[i], np.eye(np.prod(shape[1:], dtype=int))])
    groups = np.arange(np.prod(shape)) % 2
    on_steps, on_bends = gp.Differences(last), gp.Differences(0, order)
    lasso, ridge = lambda t: cp.sum(size(t, c)), lambda t: cp.sum_squares(t) / 2
    fused, smooth = lambda t: lasso(steps @ t), lambda t: ridge(bends @ t)
    norm = lambda t: cp.norm2(cp.hstack([t, np.sqrt([c])])) - np.sqrt(c)
    grouped = lambda t: sum(np.sqrt(np.sum(groups == g)) * norm(t[groups == g]) for g in (0, 1))
    penalty, value = {
        "none": (None, lambda t: cp.Constant(0)),
        "lasso": (gp.Lasso(), lasso),
        "ridge": (gp.Ridge(), ridge),
        "net": (gp.ElasticNet(), lambda t: (lasso(t) + ridge(t)) / 2),
        "group": (gp.GroupLasso(groups), grouped),
        "fused": (gp.Lasso(on=on_steps), fused),
        "trend": (gp.Lasso(on=on_bends), lambda t: lasso(bends @ t)),
        "smooth": (gp.Ridge(on=on_bends), smooth),
        "pairs": (gp.Lasso(on=gp.Pairs(0)) + gp.Lasso(), lambda t: lasso(pairs @ t) + lasso(t)),
        "mixed": (gp.Lasso(on=on_steps) + gp.Ridge(on=on_bends), lambda t: fused(t) + smooth(t)),
        "positive": (gp.Lasso() + gp.Bounds(0), lasso),
        "monotone": (gp.Ridge(on=on_bends) + gp.Bounds(0, on=on_steps), smooth),
    }[kind]
    limits = {"positive": lambda t: [t >= 0], "monotone": lambda t: [steps @ t >= 0]}
    has_prox = kind in ("none", "lasso", "ridge", "net", "group", "positive", "fused")
    solvers = ["auto", "pirls"] + ["gdpg"] * has_prox + ["lqa"] * (kind not in limits)
    return Drawn(penalty, value, limits.get(kind, lambda t: []), solvers)


class Problem:
    """An odd seed makes it badly conditioned on two or three axes. A quarter have no penalty."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.family = rng.choice(list(FAMILIES))
        design = "ill conditioned" if seed % 2 else rng.choice(DESIGNS)
        if seed % 2:
            digits = rng.uniform(2, 9) * rng.dirichlet(np.full(rng.integers(2, 4), 3))
            self.factors = [ill_conditioned_factor(lost, rng) for lost in digits]
        else:
            rows = rng.integers(12, 25) if design == "wide" else rng.integers(30, 80)
            self.factors = [factor(design, int(rows), rng)]
            if design != "wide" and rng.random() < 0.4:
                self.factors = [self.factors[0][:16], factor("splines", 9, rng)]
        self.shape, self.sizes = zip(*(factor.shape for factor in self.factors))
        self.x = kron(self.factors)
        directions = np.linalg.svd(self.x - self.x.mean(axis=0), full_matrices=False)[0]
        if not seed % 2:  # otherwise the signal lies in the weak directions too
            directions = directions[:, :4]
        eta = directions @ rng.standard_normal(directions.shape[1])
        self.y = response(self.family, 0.8 * eta / eta.std(), rng)
        uneven = rng.uniform(0.2, 2, len(eta)) * (rng.random(len(eta)) > 0.1)
        self.w = uneven if rng.random() < 0.5 else np.ones(len(eta))
        self.kind = rng.choice(PENALTIES[1:5] if design == "wide" else PENALTIES[1:])
        if design != "wide" and rng.random() < 0.27:
            self.kind = "none"
        self.lam = 10 ** rng.uniform(-8 if seed % 2 else -4, 0)
        self.solvers = penalty_of(self.kind, self.sizes).solvers
        self.label = f"{seed}: {self.family}, {design} {self.sizes}, {self.kind}, {self.lam:.2g}"

    def fit(self, solver):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return gp.fit(
                self.factors,
                self.y.reshape(self.shape),
                weights=self.w.reshape(self.shape),
                family=FAMILIES[self.family],
                penalty=penalty_of(self.kind, self.sizes).penalty,
                lam=self.lam,
                solver=solver,
            )

    @functools.cached_property
    def _seen(self):
        seen = self.w > 0
        return self.y[seen], self.w[seen] / self.w.sum(), self.x[seen]

    def objective(self, coef, intercept, c):
        (y, w, x), family = self._seen, FAMILIES[self.family]
        with np.errstate(all="ignore"):
            mu = family.link.mu(x @ coef + intercept)
            inside = np.clip(mu, 0, 1 if self.family.startswith("binomial") else np.inf)
            mu = np.where(np.abs(mu - inside) < 1e-7, inside, mu)  # rounding, on a boundary
            loss = np.where(family.variance(mu) >= 0, family.deviance(y, mu), np.inf) @ w / 2
        return loss + self.lam * penalty_of(self.kind, self.sizes, c).value(cp.Constant(coef)).value

    def optimum(self, c):
        """cvxpy's, found on orthonormal columns so that it can be trusted; infinite if it fails."""
        (y, w, x), drawn = self._seen, penalty_of(self.kind, self.sizes, c)
        whole = np.column_stack([np.ones(len(y)), x])
        norms = np.linalg.norm(whole, axis=0)
        norms[norms == 0] = 1
        _, values, rows = np.linalg.svd(whole / norms)
        values = np.pad(values, (0, len(norms) - len(values)))
        back = np.sqrt(len(y)) * rows.T / np.where(values > 1e-12, values, 1) / norms[:, None]
        z = cp.Variable(len(norms))
        theta = back[1:] @ z
        total = w @ convex_loss(self.family, y, whole @ back @ z) + self.lam * drawn.value(theta)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                cp.Problem(cp.Minimize(total), drawn.limits(theta)).solve(cp.CLARABEL)
        except cp.SolverError:
            return np.inf
        if z.value is None or any(limit.violation().max() > 1e-13 for limit in drawn.limits(theta)):
            return np.inf
        best = back @ z.value
        return self.objective(best[1:], best[0], c)

    def check(self, fits):
        """Fail if one of these fits, by solver, falsely claims to have converged.

        They are held against each other too. The local quadratic approximation has its own
        objective.
        """
        fits = {solver: fit for solver, fit in fits.items() if fit.converged}
        optimum = functools.cache(self.optimum)
        for solver, fit in fits.items():
            label, coef = f"{self.label}, {solver}", fit.coef.ravel()
            exact = self.objective(coef, fit.intercept, 0.0)
            assert fit.objective == pytest.approx(exact, rel=1e-5, abs=1e-10), label
            limits = penalty_of(self.kind, self.sizes).limits(cp.Constant(coef))
            slack = 1e-9 * max(np.abs(coef).max(), 1)
            assert all(limit.violation().max() < slack for limit in limits), label
            assert 0 <= fit.df <= len(coef) + 1, label
            c = gp.LQA().c if solver == "lqa" else 0.0
            others = [
                self.objective(other.coef.ravel(), other.intercept, c) for other in fits.values()
            ]
            ours, best = self.objective(coef, fit.intercept, c), min(optimum(c), *others)
            assert ours <= (1 + 1e-4) * best + 1e-10, f"{label}: {ours} against {best}"
