"""The lasso's objective and a lower bound on it, computed without the package's products."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from benchmarks.problems import Case


def _times(factors: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    for factor in factors:
        array = np.tensordot(array, factor, (0, 1))
    return array


def _loss(family: str, y: np.ndarray, eta: np.ndarray) -> float:
    if family == "gaussian":
        return float(np.mean((y - eta) ** 2) / 2)
    return float(np.mean(xlogy(y, y) - y * eta - y + np.exp(eta)))


def _dual(family: str, y: np.ndarray, u: np.ndarray) -> float:
    """Minus the conjugate of the loss, at the dual variable u = mu - y."""
    if family == "gaussian":
        return float(-np.mean(u * y + u**2 / 2))
    return float(np.mean(xlogy(y, y) - xlogy(y + u, y + u) + u))


def _by_lambda(case: Case, coefs: np.ndarray) -> np.ndarray:
    return coefs.reshape(-1, *(factor.shape[1] for factor in case.factors))


def objectives(case: Case, coefs: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """Everyone's objective is computed here, in the same way."""
    seen, factors = ~np.isnan(case.y), list(map(np.asarray, case.factors))
    return np.array(
        [
            _loss(case.family, case.y[seen], _times(factors, coef)[seen]) + lam * np.abs(coef).sum()
            for coef, lam in zip(_by_lambda(case, coefs), lambdas)
        ]
    )


def lower_bounds(case: Case, coefs: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """Values that no coefficients do better than, however poor `coefs` are.

    Their residuals are shrunk until they are feasible for the dual problem.
    """
    seen, factors = ~np.isnan(case.y), list(map(np.asarray, case.factors))
    bounds = []
    for coef, lam in zip(_by_lambda(case, coefs), lambdas):
        eta = _times(factors, coef)
        mu = eta if case.family == "gaussian" else np.exp(np.where(seen, eta, 0))
        u = np.where(seen, mu - case.y, 0)
        steepest = np.abs(_times([factor.T for factor in factors], u)).max() / seen.sum()
        bounds.append(_dual(case.family, case.y[seen], u[seen] * min(1, lam / steepest)))
    return np.array(bounds)
