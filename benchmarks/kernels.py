"""Each kernel's rate on one thread, as a share of the limit that binds it."""

from __future__ import annotations

import timeit
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import glampen as gp
from glampen._tensor import separable
from glampen._tensor.gram import GramMaker, multiply, precision_of
from glampen._tensor.kronecker import Factor, Kronecker


def _time(call: Any, number: int = 20) -> float:
    call()
    return min(timeit.repeat(call, number=number, repeat=15)) / number


def _bandwidth(size: int) -> float:
    """Bytes read and written each second by a copy that touches `size` bytes."""
    source, target = np.ones((2, size // 16))
    return size / _time(lambda: np.copyto(target, source))


def _splines(*shapes: tuple[int, int]) -> Kronecker:
    return Kronecker([Factor(np.asarray(gp.bspline_basis(n, p))) for n, p in shapes])


def kernels() -> Any:
    """Flops are the useful ones, and bytes those that must move at least once."""
    rng = np.random.default_rng(0)
    pickups, neuron = _splines((33, 9), (81, 21), (168, 42)), _splines((25, 5), (25, 5), (977, 196))
    dense = Kronecker(
        [Factor(rng.standard_normal(shape)) for shape in ((90, 45), (30, 15), (15, 7))]
    )
    cells, coef = rng.random(pickups.rows), rng.random(pickups.size)
    sweep = 8 * (9 * 21 * 168 + 9 * 81 * 168 + cells.size)

    def gram(x: Kronecker, groups: Any, rough: bool = False) -> Any:
        operator = GramMaker(x)(groups).operator(rough)
        vector = rng.random(x.size).astype(precision_of(operator))
        return lambda out=vector.copy(): multiply(operator, vector, out)  # noqa: B008

    uneven, fused = separable.separate(cells), 2 * sweep + cells.size
    cases = {
        "X theta, banded": (lambda: pickups.forward(coef), sweep, 8 * cells.size, "f8"),
        "X'u, banded": (lambda: pickups.adjoint(cells), sweep, 8 * cells.size, "f8"),
        "fused X'WX, double": (gram(pickups, uneven), fused, 8 * cells.size, "f8"),
        "fused X'WX, single": (gram(pickups, uneven, True), fused, 4 * cells.size, "f4"),
        "Kronecker Gram, banded": (
            gram(neuron, separable.uniform(neuron.rows), True),
            2 * 16.2 * 4900,
            6 * 4 * 4900,
            "f4",
        ),
        "Kronecker Gram, dense": (
            gram(dense, separable.uniform(dense.rows), True),
            2 * 67 * 4725,
            6 * 4 * 4725,
            "f4",
        ),
    }
    with threadpool_limits(1):
        squares = {kind: rng.random((1000, 1000)).astype(kind) for kind in ("f8", "f4")}
        peak = {kind: 2e9 / _time(lambda a=a: a @ a, 1) for kind, a in squares.items()}
        result: dict[str, Any] = {
            "dgemm_gflops": peak["f8"] / 1e9,
            "sgemm_gflops": peak["f4"] / 1e9,
        }
        for name, (call, flops, size, kind) in cases.items():
            limits, taken = (
                {"gemm": flops / peak[kind], "bandwidth": size / _bandwidth(size)},
                _time(call),
            )
            bound = max(limits, key=limits.__getitem__)
            result[name] = {
                "microseconds": 1e6 * taken,
                "bound": bound,
                "share": limits[bound] / taken,
            }
    return result
