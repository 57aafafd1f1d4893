"""Time and memory against the size of the dense design, and Lund's relative deviation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from benchmarks.paths import deviation, fastest_peer

_COLOURS = {
    "glampen": "C0",
    "glampen-avx2": "C7",
    "glmnet-tight": "C5",
    "release": "C9",
    "glmnet-sparse": "C3",
    "glmnet-dense": "C1",
    "adelie": "C2",
    "sklearn": "C4",
}


def draw(results: dict[str, Any], folder: Path) -> None:
    from matplotlib.figure import Figure

    studies = [study for study in dict.fromkeys(r["study"] for r in results.values()) if study]
    groups = {"real": [s for s in studies if "-" not in s]}
    groups |= {
        family: [s for s in studies if s.startswith(family)] for family in ("gaussian", "poisson")
    }
    for group, members in ((group, members) for group, members in groups.items() if members):
        figure = Figure(figsize=(12, 3 * len(members)), layout="constrained")
        for study, (time, memory, gap) in zip(
            members, figure.subplots(len(members), 3, squeeze=False)
        ):
            cases = sorted(
                (r for r in results.values() if r["study"] == study), key=lambda r: r["dense_gb"]
            )
            for entrant in dict.fromkeys(who for case in cases for who in case["runs"]):
                done = [
                    (c["dense_gb"], c["runs"][entrant])
                    for c in cases
                    if c["runs"].get(entrant, {}).get("status") == "ok"
                ]
                who, threads = entrant.split("/")
                style = {
                    "color": _COLOURS[who],
                    "marker": "o",
                    "ls": "-" if threads == "1" else ":",
                }
                for ax, measure in ((time, "seconds"), (memory, "peak_mb")) if done else ():
                    ax.loglog(
                        [x for x, _ in done],
                        [run[measure] for _, run in done],
                        label=entrant,
                        **style,
                    )
            for case in cases:
                if (peer := fastest_peer(case)) and "objective" in case["runs"]["glampen/1"]:
                    gap.plot(
                        deviation(case["runs"]["glampen/1"], case["runs"][peer]),
                        label=f"{case['dense_gb']:.2g} GB",
                    )
            time.set(title=study, xlabel="dense design, GB", ylabel="seconds")
            memory.set(xlabel="dense design, GB", ylabel="peak MB")
            for ax in (time, memory):
                ax.tick_params(axis="x", which="minor", labelbottom=False)
            gap.set(xlabel="model number", ylabel="deviation from the fastest peer")
            gap.ticklabel_format(axis="y", scilimits=(0, 0))
            for ax in (time, gap):
                if ax.lines:
                    ax.legend(fontsize=7)
        figure.savefig(folder / f"{group}.png", dpi=80)
