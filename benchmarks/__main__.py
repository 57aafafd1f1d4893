"""Run glampen beside its peers, and write the results as text, JSON and figures."""

from __future__ import annotations

import argparse
import dataclasses
import fnmatch
import json
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import figures, gaps, large_fills, paths, processes, smooths, start_up, studies
from benchmarks.gap_cases import GROUPS
from benchmarks.options import Options
from benchmarks.problems import PROBLEMS, MissingData


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "only", nargs="*", help="names or patterns, such as gaps, neuron or 'pickups*'"
    )
    parser.add_argument("--quick", action="store_true", help="a few minutes' worth")
    parser.add_argument("--list", action="store_true", help="print the names and stop")
    parser.add_argument("--peers", nargs="*", default=Options.peers)
    parser.add_argument("--rivals", nargs="*", help="of fill, such as kalman, trees or flow")
    parser.add_argument("--adelie", metavar="PYTHON", help="a Python that has adelie")
    parser.add_argument("--against", metavar="COMMIT", help="also run glampen as it was there")
    parser.add_argument("--runs", type=int, default=Options.runs, help="of each contestant")
    parser.add_argument("--seconds", type=float, default=Options.seconds, help="the cap on a run")
    parser.add_argument("--memory", type=float, default=Options.memory, help="likewise, in GB")
    parser.add_argument("--out", type=Path, default=processes.HERE / "output")
    return parser.parse_args()


def _options(arguments: argparse.Namespace) -> Options:
    release = None
    if arguments.against is not None:
        release = arguments.out.resolve() / f"release-{arguments.against}"
        release.mkdir(exist_ok=True)
        processes.unpack_release(arguments.against, release)
    given = {name: getattr(arguments, name) for name in ("runs", "seconds", "memory", "adelie")}
    rivals = None if arguments.rivals is None else tuple(arguments.rivals)
    return Options(peers=tuple(arguments.peers), rivals=rivals, release=release, **given)


def _rounded(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _rounded(item, name) for name, item in value.items()}
    digits = 4 if "deviance" in key else 2  # a score is exact, and a time is not
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _study(name: str, options: Options) -> Any:
    patient = dataclasses.replace(options, seconds=3600)
    run = processes.run(processes.python("studies", name), options.cores, patient)
    printed = run.pop("printed")
    return run | (json.loads(printed) if run["status"] == "ok" else {})


def _plain_report(name: str, result: dict[str, Any]) -> str:
    return "\n".join([name, *(f"  {key}: {value}" for key, value in _rounded(result).items())])


class Job(NamedTuple):
    kind: str
    name: str
    quick: bool
    run: Callable[[Options], dict[str, Any]]
    report: Callable[[str, dict[str, Any]], str] = _plain_report


def _jobs() -> Iterator[Job]:
    for name, problem in PROBLEMS.items():
        yield Job("paths", name, problem.quick, partial(paths.compare, problem), paths.report)
    for name in ("sweden", "pickups-holes"):
        yield Job("smooths", f"smooth-{name}", name == "sweden", partial(smooths.compare, name))
    for group, cases in GROUPS.items():
        for case in cases:
            name, quick = f"gaps-{group}-{case}", case.startswith("ndvi")
            yield Job("gaps", name, quick, partial(gaps.compare, case), gaps.report)
    for kind in large_fills.SHAPES:
        run = partial(large_fills.compare, kind)
        yield Job("studies", f"large-fill-{kind}", False, run, large_fills.report)
    yield Job("studies", "start_up", True, start_up.compare)
    for name in studies.STUDIES:
        yield Job("studies", name, name in studies.QUICK, partial(_study, name))


def _is_wanted(job: Job, arguments: argparse.Namespace) -> bool:
    patterns = arguments.only or "*"
    named = any(pattern == job.kind or fnmatch.fnmatch(job.name, pattern) for pattern in patterns)
    return named and (job.quick or not arguments.quick)


def _advice(kinds: set[str], options: Options) -> Iterator[str]:
    if kinds & {"paths", "smooths"} and not processes.has_r("glmnet"):
        yield processes.R_HELP
    if "paths" in kinds and "adelie" in options.peers and not options.adelie:
        yield processes.ADELIE_HELP
    if "gaps" in kinds and gaps.missing_peers():
        yield gaps.install_advice()


def _machine(options: Options) -> str:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "numba"))
    return (
        f"{options.cores} cores of {processes.processor()}; {platform.system()}, "
        f"Python {platform.python_version()}, {versions}\n"
        f"Times are medians of {options.runs} runs, but single ones for gaps, Dask and "
        f"any run of over {processes.SLOW_SECONDS} s.\n"
        "A name ends in the number of threads. "
        "The excess is over a dual bound on the optimum."
    )


def main() -> None:
    arguments = _arguments()
    jobs = [job for job in _jobs() if _is_wanted(job, arguments)]
    if arguments.list or not jobs:
        print("\n".join(job.name for job in jobs) or "nothing has that name; see --list")
        return
    out = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    options = _options(arguments)
    for advice in _advice({job.kind for job in jobs}, options):
        print(f"A peer is missing; {advice}")
    reports: list[str] = []

    def show(report: str) -> None:
        print(report, flush=True)
        reports.append(report)
        (out / "results.txt").write_text("\n\n".join(reports) + "\n")

    show(_machine(options))
    results: dict[str, Any] = {"paths": {}, "smooths": {}, "gaps": {}, "studies": {}}
    for job in jobs:
        try:
            result = results[job.kind][job.name] = job.run(options)
        except MissingData as error:
            print(f"{job.name}: skipped; {error}")
            continue
        show(job.report(job.name, result))
        (out / "results.json").write_text(json.dumps(results))
    if results["gaps"]:
        show(gaps.summary(results["gaps"]))
    figures.draw(results["paths"], out)
    print(f"Wrote {out}")


if __name__ == "__main__":
    main()
