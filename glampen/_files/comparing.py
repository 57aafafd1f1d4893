"""The proof that a filled copy differs from its original in the patched cells alone.

A format says what a file holds, as it is stored and read by its own library. Both files are read
so, block by block, and the first difference is an error.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from glampen._base import Array, CellValues, Slices
from glampen._containers.packing import Packing

_BLOCK_CELLS = 4_000_000
_SHOWN_CHARACTERS = 60


class Difference(ValueError):
    """The copy is not what it should be."""


class Held(NamedTuple):
    """What a file holds."""

    facts: Mapping[tuple[str, str], object]  # by owner and name, such as an array's attribute
    arrays: Mapping[str, Any]  # each has a shape and can be sliced


class Patched(NamedTuple):
    """The new values of one stored array."""

    estimates: CellValues  # NaN in the cells that must not change
    packing: Packing
    is_rounded: bool = False  # whether the file may store other digits than it was given


def _shown(value: object) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."


def differs(what: str, old: object, new: object) -> Difference:
    return Difference(f"{what} should be {_shown(old)}, and is {_shown(new)}")


def _are_same(old: Array, new: Array) -> Array:
    """Whether each cell is the same in both, and for numbers to the bit."""
    if old.dtype.kind in "iufc":
        bits = f"V{old.dtype.itemsize}" if old.dtype.itemsize > 8 else f"u{old.dtype.itemsize}"
        return old.view(bits) == new.astype(old.dtype, copy=False).view(bits)
    if old.dtype.kind == "O":  # of strings, or of arrays of their own lengths
        pairs = zip(old.ravel(), new.ravel())
        return np.reshape([_is_same_fact(*pair) for pair in pairs], old.shape).astype(bool)
    return (old == new) | ((old != old) & (new != new))


def _is_same_fact(old: object, new: object) -> bool:
    if isinstance(old, np.ndarray | np.generic) and isinstance(new, np.ndarray | np.generic):
        old, new = np.atleast_1d(old), np.atleast_1d(new)
        is_alike = old.dtype == new.dtype and old.shape == new.shape
        return is_alike and bool(_are_same(old, new).all())
    return type(old) is type(new) and repr(old) == repr(new)


def compare_facts(
    old: Mapping[tuple[str, str], object],
    new: Mapping[tuple[str, str], object],
    added: Collection[str] = (),
) -> None:
    """Raise the first `Difference` among the facts. Only `added` owners may have new ones."""
    for key in dict.fromkeys([*old, *(key for key in new if key[0] not in added)]):
        if not _is_same_fact(old.get(key), new.get(key)):
            raise differs(f"{key[1]} of {key[0] or 'the file'}", old.get(key), new.get(key))


def blocks_of(array: Any) -> Iterator[Slices]:
    """Blocks that are made of whole chunks, and that memory holds easily."""
    chunks = array.chunking() if hasattr(array, "chunking") else getattr(array, "chunks", None)
    sizes = list(chunks) if isinstance(chunks, list | tuple) else [1] * len(array.shape)
    for axis in reversed(range(len(sizes))):
        room = max(_BLOCK_CELLS // math.prod(sizes), 1)
        sizes[axis] = max(min(sizes[axis] * room, array.shape[axis]), 1)
    starts = (range(0, length, size) for length, size in zip(array.shape, sizes))
    for corner in itertools.product(*starts):
        ends = zip(corner, sizes, array.shape)
        yield tuple(slice(start, min(start + size, length)) for start, size, length in ends)


def _read(array: Any, block: Slices) -> Array:
    return np.atleast_1d(np.asarray(array[block or ...]))


def compare_block(name: str, block: Slices, expected: Array, found: Array) -> None:
    """Raise a `Difference` that names the first cell in which two blocks differ."""
    expected, found = np.atleast_1d(expected, found)
    if not (same := _are_same(expected, found)).all():
        first = np.unravel_index(same.argmin(), same.shape)
        index = [int(k + part.start) for k, part in zip(first, block)]
        raise differs(f"{name}{index or ''}", expected[first], found[first])


def _compare_array(name: str, old: Any, new: Any, patched: Patched | None) -> None:
    for what in ("shape", "dtype"):
        if getattr(old, what) != getattr(new, what):
            raise differs(f"the {what} of {name}", getattr(old, what), getattr(new, what))
    for block in blocks_of(old):
        expected, found = _read(old, block), _read(new, block)
        if patched is not None:
            estimates = _read(patched.estimates, block)
            holes, expected = ~np.isnan(estimates), expected.copy()
            expected[holes] = patched.packing.pack(estimates[holes], expected.dtype)
            if patched.is_rounded:
                is_filled = holes & ~np.isnan(patched.packing.unpack(found))
                expected[is_filled] = found[is_filled]
        compare_block(name, block, expected, found)


def compare(
    old: Held, new: Held, patched: Mapping[str, Patched], added: Collection[str] = ()
) -> None:
    """Raise the first `Difference` between a file and its copy that is not a patch.

    `added` names the new arrays that the copy is meant to have.
    """
    if odd := {*old.arrays, *added} ^ {*new.arrays}:
        name = min(odd)
        raise Difference(f"the array {name} is {'new' if name in new.arrays else 'missing'}")
    compare_facts(old.facts, new.facts, added)
    for name, array in old.arrays.items():
        _compare_array(name, array, new.arrays[name], patched.get(name))
