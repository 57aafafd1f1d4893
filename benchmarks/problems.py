"""The benchmark problems: lasso paths of 100 lambdas without an intercept, and smooths."""

from __future__ import annotations

import csv
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import glampen as gp


class MissingData(Exception):
    pass


class Case(NamedTuple):
    factors: list[Any]
    y: np.ndarray  # NaN where missing
    family: str


class Problem(NamedTuple):
    name: str
    study: str
    make: Callable[[], Case]
    peers: tuple[str, ...]
    target: float | None = None  # times faster than the peers, with default threads
    quick: bool = False
    is_large: bool = False  # glampen also runs on all cores, and with AVX2 alone


def data_file(name: str) -> Path:
    path = Path(os.environ.get("GLAMPEN_DATA", "."), name)
    if not path.exists():
        raise MissingData(f"set GLAMPEN_DATA to a folder with {name}; see docs/data.md")
    return path


def _real(name: str, share: float, missing: str = "") -> Case:
    """The central part of a real array, with Lund's number of B-splines."""
    with np.load(data_file(f"{name}.npz")) as file:
        y = file["y"].astype(float)
        if missing == "holes":
            y[file["held_out"]] = np.nan
    if missing == "masked":
        y[~y.any(axis=2)] = np.nan
    if missing == "random":
        y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    sizes = [math.ceil(n * share) for n in y.shape]
    y = y[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(y.shape, sizes))]
    per, family = (5, "gaussian") if name == "neuron" else (4, "poisson")
    return Case([gp.bspline_basis(n, max(math.ceil(n / per), 5)) for n in y.shape], y, family)


def _simulated(r: float, ratio: float, family: str, kappa: float) -> Case:
    shape = [round(n * r) for n in (60, 20, 10)]
    data = gp.datasets.simulate_glam(shape, ratio=ratio, family=family, kappa=kappa)
    return Case(data.factors, data.y, family)


def _problems() -> list[Problem]:
    sparse, dense = ("glmnet-sparse", "adelie", "sklearn"), ("glmnet-dense", "adelie", "sklearn")
    found = []
    for name, missing, target in [
        ("neuron", "", 1000),
        ("neuron", "masked", 1000),
        ("neuron", "random", None),
        ("pickups", "", 300),
        ("pickups", "holes", None),
    ]:
        make = functools.partial(_real, name, 1, missing)
        label = f"{name}-{missing}" if missing else name
        study = "" if missing else name
        found.append(Problem(label, study, make, sparse[:2], target, label == "neuron", True))
    for name in ("neuron", "pickups"):
        for share in (0.2, 0.4, 0.6):
            peers = (*sparse, "glmnet-dense") if share < 0.3 else sparse
            make = functools.partial(_real, name, share)
            found.append(Problem(f"{name}-{share}", name, make, peers, quick=share < 0.3))
    for family in ("gaussian", "poisson"):
        for ratio, kappa, sizes in [
            (0.5, 0, (0.5, 0.8, 1)),
            (0.5, 0.25, (0.5, 1, 1.5) if family == "gaussian" else (0.5, 0.8, 1)),
            (3, 0, (0.2, 0.3, 0.4)),
            (3, 0.25, (0.2, 0.3, 0.4)),
        ]:
            study = f"{family}-{'tall' if ratio < 1 else 'wide'}-kappa{kappa}"
            for r in sizes:
                make = functools.partial(_simulated, r, ratio, family, kappa)
                peers = dense if ratio < 1 else (*dense, "glmnet-tight")
                quick = r == sizes[0] and (ratio < 1 or family == "gaussian")
                found.append(Problem(f"{study}-{r}", study, make, peers, None, quick, r > 1))
    return found


PROBLEMS = {problem.name: problem for problem in _problems()}


class Holdout(NamedTuple):
    y: np.ndarray
    exposure: np.ndarray | None
    held: np.ndarray

    @property
    def training(self) -> np.ndarray:
        unexposed = False if self.exposure is None else self.exposure == 0
        return np.where(self.held | unexposed, np.nan, self.y)

    def deviance(self, mean: np.ndarray) -> float:
        return float(gp.Poisson().deviance(self.y[self.held], mean[self.held]).mean())


def holdout(name: str) -> Holdout:
    """Counts with some cells held out: "pickups-holes" or "sweden"."""
    if name == "pickups-holes":
        with np.load(data_file("pickups.npz")) as file:
            y = file["y"].astype(float)
            return Holdout(y, None, np.broadcast_to(file["held_out"][..., None], y.shape))
    deaths, exposure = np.zeros((2, 101, 112))
    with data_file("sweden_female_mortality.csv").open() as stream:
        for row in csv.DictReader(stream):
            if int(row["age"]) >= 10:
                cell = int(row["age"]) - 10, int(row["year"]) - 1900
                deaths[cell], exposure[cell] = float(row["deaths"]), float(row["exposure"])
    age, year = np.ix_(np.arange(10, 111), np.arange(1900, 2012))
    return Holdout(deaths, exposure, ((7 * age + 3 * year) % 10 == 0) & (exposure > 0))
