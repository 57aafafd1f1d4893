"""Run glampen beside its peers, and write the results as JSON and figures."""

from __future__ import annotations

import argparse
import fnmatch
import json
import os
import platform
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import figures, gaps, paths, processes, smooths, studies
from benchmarks.problems import PROBLEMS, MissingData


def _options() -> Any:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "only", nargs="*", help="names or patterns, such as gaps, neuron or 'pickups*'"
    )
    parser.add_argument("--quick", action="store_true", help="a few minutes' worth")
    parser.add_argument("--list", action="store_true", help="print the names and stop")
    parser.add_argument("--peers", nargs="*", default=["glmnet", "adelie", "sklearn", "mgcv"])
    parser.add_argument("--adelie", metavar="PYTHON", help="a Python that has adelie")
    parser.add_argument("--against", metavar="COMMIT", help="also run glampen as it was there")
    parser.add_argument("--seconds", type=float, default=400, help="the cap on a peer's time")
    parser.add_argument("--memory", type=float, default=12, help="the cap on its memory, in GB")
    parser.add_argument("--out", type=Path, default=processes.HERE / "output")
    options = parser.parse_args()
    options.cores, options.has_glmnet = os.cpu_count() or 1, processes.has_r("glmnet")
    return options


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(own) for key, own in value.items()}
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _study(name: str, options: Any) -> Any:
    patient = argparse.Namespace(seconds=3600, memory=options.memory)
    run = processes.run(processes.python("studies", name), options.cores, patient)
    printed = run.pop("printed")
    return run | (json.loads(printed) if run["status"] == "ok" else {})


def _plain_report(name: str, result: dict[str, Any]) -> str:
    return "\n".join([name, *(f"  {key}: {value}" for key, value in _rounded(result).items())])


class Job(NamedTuple):
    kind: str
    name: str
    quick: bool
    run: Callable[[Any], dict[str, Any]]
    report: Callable[[str, dict[str, Any]], str] = _plain_report


def _jobs() -> Iterator[Job]:
    for name, problem in PROBLEMS.items():
        yield Job("paths", name, problem.quick, partial(paths.compare, problem), paths.report)
    for name in ("sweden", "pickups-holes"):
        yield Job("smooths", f"smooth-{name}", name == "sweden", partial(smooths.compare, name))
    for case in gaps.CASES:
        quick = case.startswith("ndvi")
        yield Job("gaps", f"gaps-{case}", quick, partial(gaps.compare, case), gaps.report)
    for name in studies.STUDIES:
        yield Job("studies", name, name in studies.QUICK, partial(_study, name))


def _is_wanted(job: Job, options: Any) -> bool:
    named = any(own == job.kind or fnmatch.fnmatch(job.name, own) for own in options.only or "*")
    return named and (job.quick or not options.quick)


def _advice(kinds: set[str], options: Any) -> Iterator[str]:
    if kinds & {"paths", "smooths"} and not options.has_glmnet:
        yield processes.R_HELP
    if "paths" in kinds and "adelie" in options.peers and not options.adelie:
        yield processes.ADELIE_HELP
    if "gaps" in kinds and gaps.missing_peers():
        yield gaps.install_advice()


def main() -> None:
    options = _options()
    jobs = [job for job in _jobs() if _is_wanted(job, options)]
    if options.list or not jobs:
        print("\n".join(job.name for job in jobs) or "nothing has that name; see --list")
        return
    for advice in _advice({job.kind for job in jobs}, options):
        print(f"A peer is missing; {advice}")
    options.out.mkdir(parents=True, exist_ok=True)
    options.release = None
    if options.against is not None:
        options.release = options.out.resolve() / f"release-{options.against}"
        options.release.mkdir(exist_ok=True)
        processes.unpack_release(options.against, options.release)
    results: dict[str, Any] = {"paths": {}, "smooths": {}, "gaps": {}, "studies": {}}
    results["machine"] = {"platform": platform.platform(), "cores": options.cores}
    for job in jobs:
        try:
            result = results[job.kind][job.name] = job.run(options)
        except MissingData as error:
            print(f"{job.name}: skipped; {error}")
            continue
        print(job.report(job.name, result), flush=True)
        (options.out / "results.json").write_text(json.dumps(results))
    if results["gaps"]:
        print(gaps.summary(results["gaps"]))
    figures.draw(results["paths"], options.out)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
