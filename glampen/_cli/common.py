"""What the commands share."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path

from glampen._base import number, optional
from glampen._files.options import ReadOptions
from glampen._files.reading import side_files
from glampen._files.targets import check_apart, check_writable
from glampen._words import LEVEL

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def read_options(flags: Namespace) -> ReadOptions:
    names = {field.name for field in dataclasses.fields(ReadOptions)}
    given = {
        name: value for name, value in vars(flags).items() if name in names and value is not None
    }
    given["is_filling"] = flags.command == "fill"
    if flags.scheduler is not None and flags.command != "predict":
        given["by_chunk"] = True
    return ReadOptions(**given)


def interval_level(flags: Namespace, are_wanted: bool, otherwise: str) -> float | None:
    """The level of the intervals, or None if they are not wanted.

    `otherwise` says why --level has no use then.
    """
    if not are_wanted and flags.level != LEVEL:
        raise ValueError(f"--level is that of the intervals, and {otherwise}")
    level = number("--level", flags.level, 0, 1, strict=True)
    return level if are_wanted else None


def check_outputs(
    flags: Namespace,
    inputs: Sequence[Path],
    options: ReadOptions,
    outs: Sequence[Path],
    endings: Collection[str],
) -> None:
    """Refuse outputs that cannot be written or would overwrite an input.

    `outs` are the files that --out stands for.
    """
    outputs: list[tuple[str, Path, Collection[str]]] = [("--out", out, endings) for out in outs]
    for name, allowed in (("plot", PICTURES), ("save", ())):
        if (path := getattr(flags, name, None)) is not None:
            outputs.append((f"--{name}", path, allowed))
    sides = [file.path for file in side_files(options).values()]
    check_apart([(flag, path) for flag, path, _ in outputs], [*inputs, *sides])
    for _, path, its_endings in outputs:
        check_writable(path, its_endings)
    if getattr(flags, "plot", None) is not None:
        optional("matplotlib", "plot").use("Agg")
    elif getattr(flags, "plot_at", None) or getattr(flags, "plot_axes", None):
        raise ValueError("--plot-at and --plot-axes need --plot")
