"""One lasso path, by glampen or by a Python peer: contestant.py FOLDER FAMILY WHO THREADS.

It prints the seconds of one fit. They leave out loading code, and a peer's building of its design.
It imports only what the contestant needs.
"""

from __future__ import annotations

import functools
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

_LEAST_SECONDS = 1.5


def _explicit(factors: list[np.ndarray], y: np.ndarray) -> tuple[Any, np.ndarray]:
    seen = ~np.isnan(y.ravel())
    if all(factor.all() for factor in factors):
        x = functools.reduce(np.kron, [factor.T for factor in factors]).T
        return x if seen.all() else np.asfortranarray(x[seen]), y.ravel()[seen]
    x = functools.reduce(
        functools.partial(sparse.kron, format="csr"), map(sparse.csr_matrix, factors)
    )
    return (x if seen.all() else x[seen]).tocsc(), y.ravel()[seen]


def prepare(who: str, factors: Any, y: Any, family: str, lambdas: Any, threads: int) -> Any:
    """A function that fits the path and returns its coefficients, a row for each lambda."""
    if who.startswith(("glampen", "release")):
        import glampen as gp

        options = {"family": family, "intercept": False, "threads": threads}
        gp.fit_path(factors, y, lambdas=lambdas, **options)  # loads the kernels
        return lambda: gp.fit_path(factors, y, lambdas=lambdas, **options).coef
    x, y = _explicit(factors, y)
    if who == "sklearn":
        from sklearn.linear_model import lasso_path

        return lambda: lasso_path(x, y, alphas=lambdas)[1].T
    import adelie

    x = adelie.matrix.sparse(x, n_threads=threads) if sparse.issparse(x) else x
    options = {"intercept": False, "early_exit": False, "progress_bar": False, "n_threads": threads}
    glm = getattr(adelie.glm, family)(y)
    return lambda: adelie.grpnet(x, glm, lmda_path=lambdas, **options).betas.toarray()


def main(folder: Path, family: str, who: str, threads: int) -> None:
    shapes = np.fromfile(folder / "shapes").astype(int).reshape(-1, 2)
    factors = [np.fromfile(folder / f"factor{j}").reshape(shape) for j, shape in enumerate(shapes)]
    y = np.fromfile(folder / "y").reshape(shapes[:, 0])
    fit = prepare(who, factors, y, family, np.fromfile(folder / "lambdas"), threads)
    times: list[float] = []
    while sum(times) < _LEAST_SECONDS:  # one short fit would mostly measure the machine's mood
        began = time.perf_counter()
        coef = fit()
        times.append(time.perf_counter() - began)
    print(np.median(times))
    np.ascontiguousarray(coef).tofile(folder / "coef")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3], int(sys.argv[4]))
