"""Lasso paths beside the peers, on the same lambdas."""

from __future__ import annotations

import dataclasses
import functools
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import glampen as gp
from benchmarks import optimum, processes
from benchmarks.options import Options
from benchmarks.problems import Case, Problem
from benchmarks.timing import two_digits

_OURS = ("glampen", "glampen-avx2", "release")
_QUOTED = ("glmnet-sparse/1", "glmnet-dense/1", "adelie/1")
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
_DEFAULT_THRESH = 1e-7  # glmnet's
_TIGHTER = [10.0**-k for k in range(9, 19)]
_PATIENCE = 30  # seconds for a peer on a small problem, or twice glampen's time if that is more
_REFERENCE_TOL = 1e-8  # the dual bound is of first order in it


class Entrant(NamedTuple):
    who: str
    threads: int = 1
    thresh: float = _DEFAULT_THRESH


class Course:
    """A problem, written into a folder for the contestants."""

    def __init__(self, case: Case, folder: Path, options: Options) -> None:
        self._case = case
        self._folder = folder
        self._options = self._for_peers = options
        self._objectives: dict[Entrant, np.ndarray] = {}  # every run of one gives the same
        with warnings.catch_warnings():  # the bound holds whether or not this fit converges
            warnings.simplefilter("ignore", gp.GlampenWarning)
            reference = gp.fit_path(
                case.factors, case.y, family=case.family, intercept=False, tol=_REFERENCE_TOL
            )
        self._lambdas = reference.lambdas
        self._bounds = optimum.lower_bounds(case, reference.coef, self._lambdas)
        self.duality_gap = self._excess(optimum.objectives(case, reference.coef, self._lambdas))
        arrays = {f"factor{j}": factor for j, factor in enumerate(case.factors)}
        arrays |= {"y": case.y, "lambdas": self._lambdas}
        arrays["shapes"] = [factor.shape for factor in case.factors]
        for name, array in arrays.items():
            np.ascontiguousarray(array, float).tofile(folder / name)

    def _excess(self, values: np.ndarray) -> float:
        return float((values / self._bounds[: len(values)] - 1).max())

    def _command(self, entrant: Entrant) -> list[Any] | str:
        """The command, or why there is none."""
        who, family = entrant.who, self._case.family
        if who.startswith("glmnet"):
            if not processes.has_r("glmnet"):
                return "not installed"
            form = "sparse" if who == "glmnet-sparse" else "dense"
            script = processes.HERE / "glmnet.R"
            return ["Rscript", script, self._folder, family, form, entrant.thresh]
        if who == "sklearn" and family != "gaussian":
            return "has no Poisson lasso"
        python = self._options.adelie if who == "adelie" else sys.executable
        if python is None:
            return "not installed"
        script = processes.HERE / "contestant.py"
        return [python, script, self._folder, family, who, entrant.threads]

    def run(self, entrant: Entrant) -> dict[str, Any]:
        command = self._command(entrant)
        if isinstance(command, str):
            return {"status": command}
        settings = {"release": {"PYTHONPATH": str(self._options.release)}, "glampen-avx2": _AVX2}
        options = self._options if entrant.who in _OURS else self._for_peers
        run = processes.run(command, entrant.threads, options, settings.get(entrant.who))
        printed = run.pop("printed")
        if run["status"] == "ok":
            if entrant not in self._objectives:
                coefs = np.fromfile(self._folder / "coef")
                self._objectives[entrant] = optimum.objectives(self._case, coefs, self._lambdas)
            values = self._objectives[entrant]
            run |= {"seconds": float(printed), "objective": values.tolist()}
            run["excess"] = self._excess(values)
            if len(values) < len(self._lambdas):
                run["status"] = f"stopped at lambda {len(values)}"
        return run

    @functools.cached_property
    def _ours(self) -> dict[str, Any]:
        return self.run(Entrant("glampen"))

    def hurry_the_peers(self) -> None:
        seconds = min(self._options.seconds, max(_PATIENCE, 2 * self._ours.get("seconds", 0)))
        self._for_peers = dataclasses.replace(self._options, seconds=round(seconds))

    def tightened(self, entrant: Entrant) -> Entrant:
        """glmnet with the loosest `thresh` at which it gets as near to the optimum as glampen."""
        ours = self._ours.get("excess", np.inf)
        for thresh in _TIGHTER:
            entrant = entrant._replace(thresh=thresh)
            run = self.run(entrant)
            if run["status"] != "ok" or run["excess"] <= ours:
                break
        return entrant


def _entrants(problem: Problem, options: Options) -> list[Entrant]:
    entrants = [Entrant("glampen")]
    if options.release is not None:
        entrants.append(Entrant("release"))
    if problem.is_large:
        entrants += [Entrant("glampen", options.cores), Entrant("glampen-avx2")]
    entrants += [Entrant(who) for who in problem.peers if who.partition("-")[0] in options.peers]
    return list(dict.fromkeys(entrants))


def compare(problem: Problem, options: Options) -> dict[str, Any]:
    case = problem.make()
    coefficients = int(np.prod([factor.shape[1] for factor in case.factors]))
    with tempfile.TemporaryDirectory() as folder:
        course = Course(case, Path(folder), options)
        if not problem.is_large:
            course.hurry_the_peers()
        entrants = {
            f"{entrant.who}/{entrant.threads}": course.tightened(entrant)
            if entrant.who == "glmnet-tight"
            else entrant
            for entrant in _entrants(problem, options)
        }
        starts = {
            name: functools.partial(course.run, entrant) for name, entrant in entrants.items()
        }
        runs = processes.medians(starts, options.runs)
    if "glmnet-tight/1" in runs:
        runs["glmnet-tight/1"]["thresh"] = entrants["glmnet-tight/1"].thresh
    return {
        "study": problem.study,
        "target": problem.target,
        "shape": case.y.shape,
        "coefficients": coefficients,
        "dense_gb": 8e-9 * case.y.size * coefficients,
        "duality_gap": course.duality_gap,
        "runs": runs,
    }


def fastest_peer(result: dict[str, Any]) -> str | None:
    """The entrant that finished first among glmnet and adelie, at their default tolerances."""
    runs = result["runs"]
    finished = [name for name in _QUOTED if runs.get(name, {}).get("status") == "ok"]
    return min(finished, key=lambda name: runs[name]["seconds"], default=None)


def deviation(ours: dict[str, Any], peer: dict[str, Any]) -> np.ndarray:
    """Lund's (20) for each lambda: negative where our objective is the smaller."""
    theirs = np.array(peer["objective"])
    return (np.array(ours["objective"])[: len(theirs)] - theirs) / np.abs(theirs)


def report(name: str, result: dict[str, Any]) -> str:
    shape = " x ".join(map(str, result["shape"]))
    heading = f"{name}: {shape} cells, p = {result['coefficients']}"
    heading += f", optimum known to {result['duality_gap']:.0e}"
    if result["target"]:
        heading += f", target {result['target']:g}x"
    lines, peer = [heading], fastest_peer(result)
    for entrant, run in result["runs"].items():
        line = f"  {entrant:<16}"
        if "seconds" in run:
            line += f"{two_digits(run['seconds']):>7} s {two_digits(run['peak_mb']):>6} MB"
            line += f"  excess {run['excess']:.0e}"
            if entrant.partition("/")[0] in _OURS and peer:
                ratio = result["runs"][peer]["seconds"] / run["seconds"]
                line += f"  {two_digits(ratio)}x {peer.partition('/')[0]}"
        if "thresh" in run:
            line += f"  thresh {run['thresh']:.0e}"
        lines.append(line + ("" if run["status"] == "ok" else f"  {run['status']}"))
    return "\n".join(lines)
