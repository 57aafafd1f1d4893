"""Total variation beside FISTA on the dual in NumPy, run to the same objective."""

from __future__ import annotations

import importlib.util
import time
from typing import Any

import numpy as np

import glampen as gp

_WEIGHT = 0.3  # of the variation, beside half the sum of squares
_CHECK_EVERY, _MOST_ITERATIONS = 25, 20_000


def _noisy_shapes(shape: tuple[int, ...]) -> np.ndarray:
    axes = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    truth = (sum(u**2 for u in axes) < 0.5) + 1.0 * (axes[0] > 0.3) + 0.5 * np.sin(3 * axes[1])
    return truth + 0.3 * np.random.default_rng(0).standard_normal(shape)


def _objective(x: np.ndarray, y: np.ndarray) -> float:
    variation = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in range(x.ndim))
    return float(np.square(x - y).sum() / 2 + _WEIGHT * variation)


def _dual_fista(y: np.ndarray, target: float) -> dict[str, Any]:
    """The time leaves out the checks of the objective."""
    duals = ahead = [np.zeros_like(np.diff(y, axis=axis)) for axis in range(y.ndim)]
    momentum, seconds = 1.0, 0.0
    for iteration in range(1, _MOST_ITERATIONS + 1):
        began = time.perf_counter()
        x = y + sum(np.diff(u, axis=axis, prepend=0, append=0) for axis, u in enumerate(ahead))
        steps = (u + np.diff(x, axis=axis) / (4 * y.ndim) for axis, u in enumerate(ahead))
        before, duals = duals, [np.clip(u, -_WEIGHT, _WEIGHT) for u in steps]
        last, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        ahead = [u + (last - 1) / momentum * (u - old) for u, old in zip(duals, before)]
        seconds += time.perf_counter() - began
        if iteration % _CHECK_EVERY == 0 and _objective(x, y) <= target:
            break
    return {"seconds": seconds, "excess": _objective(x, y) / target - 1}


def _compare(shape: tuple[int, ...]) -> dict[str, Any]:
    y = _noisy_shapes(shape)
    penalty = sum(gp.Lasso(on=gp.Differences(axis)) for axis in range(y.ndim))

    def denoise(y: np.ndarray) -> np.ndarray:
        bases = [gp.indicator_basis(n) for n in y.shape]
        return gp.fit(bases, y, penalty=penalty, lam=_WEIGHT / y.size, solver="gdpg").predict()

    denoise(y[(slice(8),) * y.ndim])  # loads the kernels
    began = time.perf_counter()
    x = denoise(y)
    results: dict[str, Any] = {"glampen": {"seconds": time.perf_counter() - began}}
    results["dual FISTA"] = _dual_fista(y, _objective(x, y))
    if importlib.util.find_spec("skimage"):
        from skimage.restoration import denoise_tv_chambolle

        began = time.perf_counter()
        denoise_tv_chambolle(y, weight=_WEIGHT)
        results["scikit-image, isotropic and rough"] = {"seconds": time.perf_counter() - began}
    return results


def variation_image() -> Any:
    return _compare((256, 256))


def variation_volume() -> Any:
    return _compare((64, 64, 64))
