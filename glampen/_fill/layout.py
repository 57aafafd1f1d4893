"""The axes that a filler learned on, and matching those of new data to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glampen._axes.coordinates import as_labels, as_period, as_positions, origin_of
from glampen._axes.steps import in_steps_of, usual_step
from glampen._base import Array
from glampen._designs.basis import read_axis
from glampen._phrases import quantity, quoted
from glampen._psplines.axes import CUBIC, AxisOptions
from glampen._spectral.lattice import LatticeAxis, lattice_axis
from glampen._storable import storable

_SAME_STEP = 0.1  # as a share; the months are one step
_MOST_KEPT_COORDINATES = 1000  # of an even axis; a longer one is known by its step


def lattice_of(axis: AxisOptions, number: int, step: float | None = None) -> LatticeAxis:
    """The lattice along one axis. Separate series have no order."""
    coords = np.arange(len(as_labels(axis.coords))).astype(str) if axis.separate else axis.coords
    try:
        return lattice_axis(coords, axis.period, axis.domain, step)
    except ValueError as error:
        raise ValueError(f"in the coords of axis {number}: {error}") from None


def _step_text(step: float, is_dated: bool) -> str:
    if not is_dated:
        return f"{step:.4g}"
    units = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}
    unit = next((unit for unit, count in units.items() if step * count > 0.999), "seconds")
    return quantity(f"{step * units[unit]:.4g}", unit)


@storable("filler_axis")
@dataclass(eq=False)
class KnownAxis:
    """What a filler remembers of one axis."""

    name: str
    length: int
    coords: Array | None  # None if they are only counted, or are many and one step apart
    has_coords: bool  # whether they came from the user, and were not just counted
    is_dated: bool
    is_categorical: bool
    is_even: bool
    step: float | None
    period: float | None
    domain: Array | None
    separate: bool

    @classmethod
    def of(cls, name: str, axis: AxisOptions, lattice: LatticeAxis, has_coords: bool) -> KnownAxis:
        coords = np.array(as_labels(axis.coords))
        is_categorical = lattice.kind == "categorical"
        is_even = lattice.is_exact and lattice.step is not None
        is_plain = is_even and np.array_equal(lattice.node, np.arange(lattice.length))
        is_implied = is_plain and axis.domain is None
        is_implied &= not has_coords or len(coords) > _MOST_KEPT_COORDINATES
        return cls(
            name,
            len(coords),
            None if is_implied else coords,
            has_coords,
            not is_categorical and (coords.dtype.kind == "m" or origin_of(coords) is not None),
            is_categorical,
            is_even,
            None if lattice.step is None else float(lattice.step),
            None if axis.period is None else as_period(axis.period),
            None if axis.domain is None else as_positions(axis.domain),
            axis.separate,
        )

    def describe(self) -> str:
        if self.is_categorical:
            return f"{self.name}: {self.length:,} {'series' if self.separate else 'categories'}"
        if not self.is_even or self.step is None:
            return f"{self.name}: unevenly spaced"
        text = f"{self.name}: in steps of {_step_text(self.step, self.is_dated)}"
        if self.period is not None:
            text += f", cyclic over {_step_text(self.period, self.is_dated)}"
        return text

    def _assumed_coords(self, length: int) -> Array:
        """The coordinates of new data that have none."""
        if self.coords is not None and length == self.length:
            return self.coords
        if self.is_categorical:
            return np.arange(length).astype(str)
        if not self.is_even or self.step is None:
            raise ValueError(
                f"the filler was learned on uneven coordinates along {self.name}, so it needs "
                "those of the new data: pass `coords`"
            )
        return self.step * np.arange(length)

    def _check_step(self, coords: Array) -> None:
        """Refuse new coordinates whose step is not the learned one."""
        gaps = np.diff(np.unique(read_axis(coords).x))
        if not (self.is_even and self.step and len(gaps)):
            return
        counts = in_steps_of(gaps, self.step)
        is_coarser = counts is not None and len(counts) > 1 and counts.min() == counts.max() > 1
        ratio = np.inf if counts is None else gaps.sum() / counts.sum() / self.step
        if is_coarser or abs(ratio - 1) > _SAME_STEP:
            new, old = (_step_text(step, self.is_dated) for step in (usual_step(gaps), self.step))
            raise ValueError(
                f"the data have a step of {new} along {self.name}, and the filler was learned at a "
                f"step of {old}; resample the data, or learn another filler"
            )

    def matched(
        self, given: Array | None, length: int, number: int
    ) -> tuple[AxisOptions, LatticeAxis]:
        """The options and the lattice of this axis in new data, which may have coordinates."""
        coords = self._assumed_coords(length) if given is None else given
        is_text = coords.dtype.kind in "US"
        if self.is_categorical and not (is_text or self.separate):
            coords = coords.astype(str)
        elif is_text and not self.is_categorical:  # row names that say nothing of places
            coords = self._assumed_coords(length)
        is_same = self.coords is not None and _are_equal(coords, self.coords)
        domain = self.domain if is_same else None
        axis = AxisOptions(coords, self.period, domain, None, None, CUBIC, self.separate)
        lattice = lattice_of(axis, number)
        is_comparable = self.has_coords or coords.dtype.kind in "iu"
        if is_same or self.is_categorical or self.step is None or not is_comparable:
            return axis, lattice
        is_dated = coords.dtype.kind == "m" or origin_of(coords) is not None
        if given is not None and not is_text and is_dated != self.is_dated:
            kinds = ("numbers", "dates")
            raise ValueError(
                f"the data have {kinds[is_dated]} along {self.name}, and the filler was learned "
                f"on {kinds[self.is_dated]}"
            )
        self._check_step(coords)
        return axis, lattice_of(axis, number, self.step)


def _are_equal(first: Array, second: Array) -> bool:
    kinds = {first.dtype.kind, second.dtype.kind}
    is_comparable = len(kinds) == 1 or kinds <= set("iuf")
    return is_comparable and origin_of(first) == origin_of(second) and np.array_equal(first, second)


def axis_order(known: Sequence[str], given: Sequence[str], ndim: int) -> list[int]:
    """For each axis of the filler, that of the new data: by name if they have the same names."""
    if ndim != len(known):
        raise ValueError(f"the data have {ndim} axes, and the filler was learned on {len(known)}")
    return [given.index(name) for name in known] if set(given) == set(known) else list(range(ndim))


def variable_order(
    known: Sequence[str] | None, count: int, given: Sequence[str] | None, length: int
) -> Array:
    """For each variable of the filler, that of the new data: by name if both have names."""
    if known is None or given is None or list(known) == list(given):
        if length != count:
            raise ValueError(
                f"the data have {length} variables, and the filler was learned on {count}"
            )
        return np.arange(count)
    if sorted(known) != sorted(given) or len(set(known)) < len(known):
        unknown = [name for name in given if name not in known]
        absent = [name for name in known if name not in given]
        faults = []
        if unknown:
            faults.append(f"it does not know {quoted(unknown)}")
        if absent:
            faults.append(f"the data lack {quoted(absent)}")
        raise ValueError(
            f"the filler was learned on other variables: {', and '.join(faults) or 'names repeat'}"
        )
    place = {name: number for number, name in enumerate(given)}
    return np.array([place[name] for name in known])
