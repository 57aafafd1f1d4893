"""Files of arrays: how patches are written into stored numbers, and checked."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import CellValues, warn
from glampen._containers.packing import OUTSIDE, Packing
from glampen._files.comparing import Held, Patched, blocks_of, compare
from glampen._files.source import Patches, Source, blocks


def put_estimates(stored: Any, packing: Packing, estimates: CellValues) -> None:
    """Write estimates into an array of stored numbers, which is in memory or in a file.

    The other cells keep their bits.
    """
    beyond = 0
    for slices in blocks(estimates):
        new = np.asarray(estimates[slices])
        if (holes := ~np.isnan(new)).any():
            block = np.array(stored[slices])
            block[holes] = packing.pack(new[holes], block.dtype)
            stored[slices] = block
            beyond += packing.count_beyond(new[holes])
    packing.warn_beyond(beyond)


class ArraySource(Source):
    """A file whose variables are arrays of stored numbers.

    `packings` are those of the arrays that are filled, by their names in `held`.
    """

    packings: Mapping[str, Packing]

    def held(self, path: Path) -> contextlib.AbstractContextManager[Held]:
        """What this file, or a copy of it, holds."""
        raise NotImplementedError

    def patched(self, patches: Mapping[str, Patches]) -> dict[str, Patched]:
        """The patches by the names in `held`, each with the packing that will store it."""
        return {
            name: Patched(patch.estimates, self.packings[name]) for name, patch in patches.items()
        }

    def added(self, patches: Mapping[str, Patches]) -> Collection[str]:
        """The arrays that a copy gains."""
        return ()

    def check_copy(self, path: Path, patches: Mapping[str, Patches]) -> None:
        with self.held(self.path) as old, self.held(path) as new:
            compare(old, new, self.patched(patches), self.added(patches))

    def hole_rules(self) -> Counter[str]:
        rules: Counter[str] = Counter()
        with self.held(self.path) as held:
            for name, packing in self.packings.items():
                array, counts = held.arrays[name], Counter[str]()
                for block in blocks_of(array):
                    counts += packing.count_holes(np.asarray(array[block]))
                if outside := counts[OUTSIDE]:
                    warn(
                        f"{outside:,} value(s) of {name} lie outside its valid range, and so "
                        "count as holes; to keep them, widen that attribute"
                    )
                rules += counts
        return rules
