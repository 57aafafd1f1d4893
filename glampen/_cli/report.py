"""What the command fill says when it is done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from glampen._axes.absent import absent_count
from glampen._files.series import FileSeries
from glampen._files.source import Patches
from glampen._phrases import first_few

_MOST_NAMED = 8


def fills(
    grids: Sequence[tuple[FileSeries, Mapping[str, Patches]]], rules: Counter[str], beyond: int
) -> None:
    """Print what was filled.

    `rules` count the holes by what made them so, and `beyond` counts the fills outside a record.
    """
    counts = {
        k: int((~np.isnan(patch.estimates)).sum())
        for _, patches in grids
        for k, patch in patches.items()
    }
    cells = sum(series.values.size * len(patches) for series, patches in grids)
    count, first = sum(counts.values()), grids[0][0]
    left = max(rules.total() - count, 0)
    print(f"Filled {count:,} of {cells:,} cells" + (f"; {left:,} stay empty" if left else ""))
    if len(counts) > 1 and count:
        by_variable = [f"{name} {n:,}" for name, n in counts.items() if n]
        print("By variable:", first_few(by_variable, _MOST_NAMED))
    if rules:
        print("The holes:", ", ".join(f"{n:,} {rule}" for rule, n in rules.most_common()))
    if beyond:
        print(f"{beyond:,} fills lie before the first value or after the last; see --inside")
    if names := first.parts[0].left_alone:
        left_alone = first_few(names, _MOST_NAMED)
        print(f"Left alone, as flags, ids or empty: {left_alone}; --value fills one")
    axes = zip(first.labels.names, first.labels.coords)
    absent = {name: steps for name, x in axes if x is not None and (steps := absent_count(x))}
    for name, steps in absent.items():
        print(f"{steps:,} steps along {name} are absent; in a table, see --step")
    if not (count or rules or absent):
        print("The file has no holes. If a code such as -999 marks them, pass --na=-999")


def files(written: Sequence[Path], seconds: float) -> None:
    print(f"Took {seconds:.1f} s and wrote {first_few(list(map(str, written)), _MOST_NAMED)}")
