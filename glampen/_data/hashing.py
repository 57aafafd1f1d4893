"""Random numbers that depend on a cell's place alone, so that any chunking gives the same ones."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from glampen._base import Array, Slices


def block_numbers(slices: Slices, shape: Sequence[int], block: Sequence[int]) -> Array:
    """The number of the block that holds each cell of a chunk. It broadcasts to the chunk."""
    numbers = np.zeros((), np.int64)
    for part, length, side in zip(slices, shape, block):
        count = math.ceil(length / side)
        places = np.arange(part.start, part.stop) // side if count > 1 else [0]
        numbers = np.add.outer(numbers * count, places)
    return numbers


def random_bits(numbers: Array, seed: int) -> Array:
    """64 random bits for each number, by the hash splitmix64."""
    z = numbers.astype(np.uint64) + np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(multiplier)
    return z ^ (z >> np.uint64(31))


def cell_signs(slices: Slices, shape: Sequence[int], count: int, seed: int) -> Iterator[Array]:
    """Up to 64 arrays of independent signs for the cells of a chunk."""
    bits = random_bits(block_numbers(slices, shape, [1] * len(shape)), seed)
    for k in range(count):
        yield np.where(bits & np.uint64(1 << k), 1.0, -1.0)
