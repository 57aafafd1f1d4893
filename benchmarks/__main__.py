"""Run glampen beside its peers, and write the results as JSON and figures."""

from __future__ import annotations

import argparse
import fnmatch
import json
import os
import platform
from pathlib import Path
from typing import Any

from benchmarks import figures, paths, processes, smooths, studies
from benchmarks.problems import PROBLEMS, MissingData


def _options() -> Any:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help="names or patterns, such as neuron or 'pickups*'")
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


def main() -> None:
    options = _options()
    jobs = [("paths", name, problem.quick) for name, problem in PROBLEMS.items()]
    jobs += [
        ("smooths", f"smooth-{name}", name == "sweden") for name in ("sweden", "pickups-holes")
    ]
    jobs += [("studies", name, name in studies.QUICK) for name in studies.STUDIES]
    jobs = [
        job
        for job in jobs
        if (job[2] or not options.quick)
        and any(fnmatch.fnmatch(job[1], p) for p in options.only or "*")
    ]
    if options.list or not jobs:
        print("\n".join(name for _, name, _ in jobs) or "nothing has that name; see --list")
        return
    for missing, advice in (
        (not options.has_glmnet, processes.R_HELP),
        ("adelie" in options.peers and not options.adelie, processes.ADELIE_HELP),
    ):
        if missing:
            print(f"A peer is missing; {advice}")
    options.out.mkdir(parents=True, exist_ok=True)
    options.release = None
    if options.against is not None:
        options.release = options.out.resolve() / f"release-{options.against}"
        options.release.mkdir(exist_ok=True)
        processes.unpack_release(options.against, options.release)
    results: dict[str, Any] = {"paths": {}, "smooths": {}, "studies": {}}
    results["machine"] = {"platform": platform.platform(), "cores": options.cores}
    for kind, name, _ in jobs:
        try:
            if kind == "paths":
                result = paths.compare(PROBLEMS[name], options)
            else:
                result = (
                    smooths.compare(name.partition("-")[2], options)
                    if kind == "smooths"
                    else _study(name, options)
                )
        except MissingData as error:
            print(f"{name}: skipped; {error}")
            continue
        results[kind][name] = result
        lines = [name, *(f"  {key}: {value}" for key, value in _rounded(result).items())]
        print(paths.report(name, result) if kind == "paths" else "\n".join(lines), flush=True)
        (options.out / "results.json").write_text(json.dumps(results))
    figures.draw(results["paths"], options.out)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
