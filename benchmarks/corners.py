"""Other models on pickups, each as a multiple of the time of the Poisson lasso path."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import glampen as gp
from benchmarks.problems import PROBLEMS
from benchmarks.timing import seconds

_SINGLE_RATIO = 1e-2  # of the largest lambda, which is the middle of a path


def models() -> dict[str, Callable[[], Any]]:
    bases, y, _ = PROBLEMS["pickups"].make()
    shared = {"family": "poisson", "intercept": False, "threads": 1}
    path = functools.partial(gp.fit_path, design=bases, y=y, **shared)
    single = functools.partial(gp.fit, design=bases, y=y, **shared)
    terms = {"place": [*bases[:2], None], "hour": [None, None, bases[2]], "both": bases}
    lam = _SINGLE_RATIO * path(n_lambdas=1)[0].lam
    bic = np.log(y.size) / (2 * y.size)
    return {
        "lasso": path,
        "negative binomial": functools.partial(path, family="negative_binomial"),
        "three terms": functools.partial(path, design=gp.Design(terms)),
        "group lasso": functools.partial(path, penalty=gp.GroupLasso(axis=2)),
        "binomial": functools.partial(path, y=y > 0, family="binomial"),
        "one SCAD": functools.partial(single, penalty="scad", lam=lam),
        "one adaptive lasso": functools.partial(single, penalty=gp.Lasso(adaptive=True), lam=lam),
        "one L0": functools.partial(single, penalty="l0", lam=bic),
    }


def corners() -> Any:
    taken = seconds(**models())
    return {name: seconds / taken["lasso"] for name, seconds in taken.items()}
