"""Lasso paths beside the peers, on the same lambdas."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import glampen as gp
from benchmarks import processes
from benchmarks.problems import Case, Problem


def objectives(case: Case, coefs: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """Everyone's objective is computed here, in the same way."""
    family = gp.Gaussian() if case.family == "gaussian" else gp.Poisson()
    seen, factors, values = ~np.isnan(case.y), list(map(np.asarray, case.factors)), []
    for coef, lam in zip(coefs.reshape(-1, *(f.shape[1] for f in factors)), lambdas):
        eta = coef
        for factor in factors:
            eta = np.tensordot(eta, factor, (0, 1))
        deviance = family.deviance(case.y[seen], family.link.mu(eta[seen]))
        values.append(deviance.mean() / 2 + lam * np.abs(coef).sum())
    return np.array(values)


def _command(who: str, folder: Path, family: str, threads: int, options: Any) -> list[Any] | str:
    """The command, or why there is none."""
    if who.startswith("glmnet"):
        script = processes.HERE / "glmnet.R"
        return (
            ["Rscript", script, folder, family, who.partition("-")[2]]
            if options.has_glmnet
            else "not installed"
        )
    if who == "sklearn" and family != "gaussian":
        return "has no Poisson lasso"
    python = options.adelie if who == "adelie" else sys.executable
    return (
        [python, processes.HERE / "contestant.py", folder, family, who, threads]
        if python
        else "not installed"
    )


def compare(problem: Problem, options: Any) -> dict[str, Any]:
    case = problem.make()
    optimum = gp.fit_path(case.factors, case.y, family=case.family, intercept=False, tol=1e-6)
    result: dict[str, Any] = {
        "study": problem.study,
        "target": problem.target,
        "shape": case.y.shape,
        "coefficients": optimum[0].coef.size,
        "dense_gb": 8e-9 * case.y.size * optimum[0].coef.size,
        "runs": {},
    }
    peers = [peer for peer in problem.peers if peer.partition("-")[0] in options.peers]
    ours = ["glampen"] if options.release is None else ["glampen", "release"]
    entrants = [(who, t) for who in (*ours, *peers) for t in sorted({1, options.cores})]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.array([factor.shape for factor in case.factors], float).tofile(folder / "shapes")
        for label, array in [*enumerate(case.factors), ("y", case.y), ("lambdas", optimum.lambdas)]:
            np.ascontiguousarray(array).tofile(
                folder / (label if isinstance(label, str) else f"factor{label}")
            )
        for who, threads in entrants:
            # glmnet and scikit-learn have no threads, and adelie's run on the real arrays only.
            if (
                threads > 1
                and who not in ours
                and (who != "adelie" or problem.study not in ("neuron", "pickups"))
            ):
                continue
            command = _command(who, folder, case.family, threads, options)
            run = (
                {"status": command}
                if isinstance(command, str)
                else processes.run(
                    command, threads, options, options.release if who == "release" else None
                )
            )
            if run["status"] == "ok":
                run["seconds"] = float(run["printed"])
                values = objectives(case, np.fromfile(folder / "coef"), optimum.lambdas)
                run["objective"] = values.tolist()
                run["excess"] = float((values / optimum.objective[: len(values)] - 1).max())
                if len(values) < len(optimum):
                    run["status"] = f"stopped at lambda {len(values)}"
            run.pop("printed", None)
            result["runs"][f"{who}/{threads}"] = run
    return result


def glmnet_of(result: dict[str, Any]) -> dict[str, Any] | None:
    """glmnet's faster run, if it finished one."""
    runs = [
        r for who, r in result["runs"].items() if who.startswith("glmnet") and r["status"] == "ok"
    ]
    return min(runs, key=lambda run: run["seconds"], default=None)


def deviation(ours: dict[str, Any], peer: dict[str, Any]) -> np.ndarray:
    """Lund's (20) for each lambda: negative where our objective is the smaller."""
    theirs = np.array(peer["objective"])
    return (np.array(ours["objective"])[: len(theirs)] - theirs) / np.abs(theirs)


def report(name: str, result: dict[str, Any]) -> str:
    shape = " x ".join(map(str, result["shape"]))
    lines = [f"{name}: {shape} cells, p = {result['coefficients']}, target {result['target']:g}x"]
    ours, glmnet = result["runs"]["glampen/1"], glmnet_of(result)
    for who, run in result["runs"].items():
        line = f"  {who:<16}"
        if "seconds" in run:
            line += f"{run['seconds']:9.3f} s {run['peak_mb']:7.0f} MB  excess {run['excess']:8.1e}"
            if who.startswith("glampen") and glmnet:
                line += f"  {glmnet['seconds'] / run['seconds']:.3g}x glmnet"
            elif not who.startswith(("glampen", "release")) and "objective" in ours:
                line += "  deviation (20) {:.1e} to {:.1e}".format(
                    *np.quantile(deviation(ours, run), [0, 1])
                )
        lines.append(line + ("" if run["status"] == "ok" else f"  {run['status']}"))
    return "\n".join(lines)
