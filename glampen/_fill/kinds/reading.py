"""Which kind a variable is: as the user says, as its container says, or as its values show."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glampen._base import Array, cached_property
from glampen._containers.containers import Description
from glampen._fill.kinds.angles import TURNS, Angle
from glampen._fill.kinds.classes import Classes
from glampen._fill.kinds.codes import likely_codes
from glampen._fill.kinds.meters import Meter
from glampen._fill.kinds.numbers import Continuous, Count
from glampen._fill.kinds.ranges import Range, are_whole, seen_limits
from glampen._fill.kinds.variable import Timeline, Variable

MOST_CLASSES = 256

_DIRECTION = re.compile(
    r"(?i)(^|[^a-z])(wd|dd|w?dir|wind_?dir|direction|azimuth|bearing|heading|aspect)($|[^a-z])"
)
_PERCENTAGE = re.compile(r"(?i)humid|(^|[^a-z])(rh|pct|percent(age)?)($|[^a-z])|%")
_COUNT = re.compile(r"(?i)^number_of_|^counts?$")
_UNITS = {
    "degrees": r"deg(rees?)?([_ ]?(t|true))?|\u00b0",
    "radians": "rad(ians?)?",
    "hours": "h(ours?|r)?",
}

_LEAST_VALUES = 30  # for their pattern to be no chance
_SAMPLE = 2000  # values, which show whether there are many distinct ones
_MOST_SEEN_CLASSES, _VALUES_PER_CLASS = 24, 10
_PERSISTENCE = 0.6  # the share of neighbours that have the same class
_LEAPS = 0.3  # the share of changes that pass over a class, as those of a quantity seldom do
_NEAR_THE_TURN = 0.05  # of a turn, within which angles come to either end
_LAST_TENTH = 0.02  # the share of the values that lie in the last tenth of a turn
_LEAST_WRAPS = 3
_LEAST_RISES, _RISES_PER_RESET = 10, 5
_RESET = 0.5  # of the reading before it
_SPARSE = 0.1  # of the readings, if fewer follow another


class FoundKind(NamedTuple):
    """A variable of the kind that was found, and any doubt about that."""

    variable: Variable
    doubt: str = ""  # what was assumed, and the kind that would change it


@dataclass
class Record:
    """The cells of one variable, with all that is known of it."""

    cells: Array  # NaN where missing
    description: Description
    timeline: Timeline | None
    ordered_axes: list[int]

    @cached_property
    def values(self) -> Array:
        return self.cells[~np.isnan(self.cells)]

    @cached_property
    def is_whole(self) -> bool:
        return are_whole(self.values)

    @cached_property
    def distinct(self) -> Array:
        """The distinct values. If there are too many for classes, only some of them."""
        some = np.unique(self.values[:: 1 + len(self.values) // _SAMPLE])
        return some if len(some) > MOST_CLASSES else np.unique(self.values)

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """The pairs of observed values that are next to each other, in time if there is one."""
        if not self.ordered_axes:
            return np.zeros(0), np.zeros(0)
        if self.timeline:
            fibres = self.timeline.forward(self.cells)
        else:
            fibres = np.moveaxis(self.cells, self.ordered_axes[-1], -1)
        both = ~np.isnan(fibres[..., 1:] + fibres[..., :-1])
        return fibres[..., :-1][both], fibres[..., 1:][both]

    def attribute(self, name: str) -> str:
        return str(self.description.attrs.get(name, "")).strip()

    @property
    def words(self) -> str:
        """Its names, with words that are run together set apart."""
        names = [
            self.description.name or "",
            self.attribute("standard_name"),
            self.attribute("long_name"),
        ]
        return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(names))


def _classes(record: Record, reason: str) -> Classes:
    if len(record.distinct) > MOST_CLASSES:
        raise ValueError(f"it has over {MOST_CLASSES} different values, too many for classes")
    return Classes(values=record.distinct if len(record.distinct) else np.zeros(1), reason=reason)


def _stated_unit(record: Record) -> str | None:
    units = record.attribute("units").lower()
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, units)), None)


def _angle(record: Record, reason: str, unit: str | None = None) -> Angle:
    """An angle in this unit, or by default in the smallest unit that holds its values."""
    size = np.abs(record.values).max(initial=0)
    in_radians = size <= TURNS["radians"] * 1.001 and not record.is_whole
    in_hours = (1 - 4 * _NEAR_THE_TURN) * TURNS["hours"] < size <= TURNS["hours"]
    by_size = "radians" if in_radians else "hours" if in_hours else "degrees"
    unit = unit or _stated_unit(record) or by_size
    is_signed = bool(record.values.min(initial=0) < 0)
    is_whole = record.is_whole and len(record.values) >= _LEAST_VALUES
    return Angle(unit=unit, is_signed=is_signed, is_whole=is_whole, reason=reason)


def _meter(record: Record, reason: str) -> Meter:
    if record.timeline is None:
        raise ValueError('it needs an axis of time: one with dates, or called "time"')
    return Meter(is_sparse=len(record.neighbours[0]) < _SPARSE * len(record.values), reason=reason)


def _as_stated(record: Record, kind: str) -> Variable:
    """The variable of the kind that the user named."""
    reason = "as stated"
    if kind == "class":
        return _classes(record, reason)
    if kind == "cumulative":
        return _meter(record, reason)
    if kind == "angle" or kind in TURNS:
        return _angle(record, reason, kind if kind in TURNS else None)
    if kind == "count" and record.values.min(initial=0) < 0:
        raise ValueError("it has negative values, which no count has")
    return (Count if kind == "count" else Continuous)(reason=reason)


def _as_described(record: Record) -> Variable | None:
    """The kind that the dtype or the attributes give, if they give one."""
    description, standard_name = record.description, record.attribute("standard_name")
    if description.categories is not None or description.dtype_kind == "b":
        return _classes(record, "by its dtype")
    flags = np.ravel(description.attrs.get("flag_values", description.attrs.get("flag_masks", [])))
    # A measurement may list flag_values too, for a few special codes among its values.
    if len(flags) and len(record.distinct) <= min(2 * len(flags) + 2, MOST_CLASSES):
        return _classes(record, "by its flag_values")
    is_direction = re.search("direction|azimuth", standard_name) and "spread" not in standard_name
    has_angle_unit = _stated_unit(record) in ("degrees", "radians")
    if is_direction or (has_angle_unit and _DIRECTION.search(record.words)):
        return _angle(record, "by its attributes")
    is_named_a_count = _COUNT.search(standard_name) or _COUNT.search(record.attribute("units"))
    if is_named_a_count and record.is_whole:
        return Count(reason="by its attributes")
    return None


def _looks_like_classes(record: Record) -> bool:
    """Whether it has two values, or a few whole ones that persist and change by leaps."""
    distinct, count = record.distinct, len(record.values)
    if len(distinct) == 2:
        return count >= (_VALUES_PER_CLASS if distinct.tolist() == [0, 1] else _LEAST_VALUES)
    are_few = 2 < len(distinct) <= min(_MOST_SEEN_CLASSES, count / _VALUES_PER_CLASS)
    if not (are_few and record.is_whole):
        return False
    first, second = (np.searchsorted(distinct, values) for values in record.neighbours)
    # Zeros persist in sparse counts too, so the commonest value does not count.
    rare = first != np.bincount(first, minlength=1).argmax()
    if not rare.any() or np.mean((first == second)[rare]) < _PERSISTENCE:
        return False
    spacings = np.diff(distinct)
    are_codes = np.mean(spacings == spacings.min()) <= 0.5
    changes = np.abs(second - first)[first != second]
    return bool(are_codes or (len(changes) and np.mean(changes > 1) >= _LEAPS))


def _spans_a_turn(values: Array, turn: float) -> bool:
    """Whether the values fill one turn of a circle, from end to end."""
    start = -turn / 2 if values.min() < 0 else 0.0
    shares = (values - start) / turn
    is_within = shares.min() >= -1e-3 and shares.max() <= 1 + 1e-3
    reaches_both_ends = shares.min() < 2 * _NEAR_THE_TURN and shares.max() > 1 - _NEAR_THE_TURN
    return bool(is_within and reaches_both_ends and np.mean(shares > 0.9) >= _LAST_TENTH)


def _wraps(record: Record, turn: float) -> bool:
    """Whether it jumps from one end of the circle to the other more often than to the middle."""
    jumps = np.abs(record.neighbours[1] - record.neighbours[0]) / turn
    wraps = np.count_nonzero(jumps > 0.75)
    half_turns = np.count_nonzero((jumps > 0.375) & (jumps <= 0.625))
    return bool(wraps >= _LEAST_WRAPS and wraps > half_turns)


def _as_an_angle(record: Record) -> FoundKind | None:
    """The reading as an angle, or as a number that might be one; None if there is no sign of it."""
    values = record.values
    is_named = _DIRECTION.search(record.words) is not None
    for unit, turn in TURNS.items():
        if not _spans_a_turn(values, turn):
            continue
        if is_named:
            return FoundKind(_angle(record, "by its name and its values", unit))
        if _wraps(record, turn):
            doubt = (
                f"wraps around, and is filled as an angle in {unit}; "
                'if it is none, set it to "continuous"'
            )
            return FoundKind(_angle(record, "by its values", unit), doubt)
    fits_a_compass = values.min() >= -180 and values.max() <= 360 and np.abs(values).max() > 24
    if is_named and fits_a_compass and _stated_unit(record) in (None, "degrees"):
        return FoundKind(_angle(record, "by its name", "degrees"))
    if values.min() >= 0 and _spans_a_turn(values, 360) and not record.attribute("units"):
        doubt = (
            "runs from 0 to 360, and is filled as a plain number; "
            'if it is a direction, set it to "angle"'
        )
        return FoundKind(Continuous(), doubt)
    return None


def _looks_like_a_meter(record: Record) -> bool:
    """Whether it is a series that never falls, except to start again from far below."""
    if record.timeline is None or len(record.ordered_axes) != 1:
        return False
    series = record.timeline.forward(record.cells)
    fibre, place = np.nonzero(~np.isnan(series.reshape(-1, series.shape[-1])))
    readings, is_same = series[~np.isnan(series)], np.diff(fibre) == 0
    before, after = readings[:-1][is_same], readings[1:][is_same]
    falls, is_next = after < before, np.diff(place)[is_same] == 1
    is_reset = falls & (after >= 0) & (after <= _RESET * before)
    # Behind a gap, a meter that was reset may have risen a good way again.
    is_explained = is_reset | (~is_next & is_reset.any())
    rises = int(np.sum(after > before))
    is_rising = rises >= max(_LEAST_RISES, _RISES_PER_RESET * int(falls.sum()))
    return bool(is_rising and is_explained[falls].all())


def _as_seen(record: Record) -> FoundKind:
    """The kind that the values show."""
    reason = "by its values"
    if _looks_like_classes(record):
        return FoundKind(_classes(record, reason))
    if len(record.values) < _LEAST_VALUES:
        return FoundKind(Continuous())
    if (angle := _as_an_angle(record)) is not None:
        return angle
    if _looks_like_a_meter(record):
        return FoundKind(_meter(record, reason))
    is_count = record.is_whole and record.distinct[:2].tolist() == [0, 1]
    return FoundKind(Count(reason=reason) if is_count else Continuous())


def _range(
    record: Record, variable: Variable, bounds: tuple[float | None, float | None], may_round: bool
) -> Range:
    if isinstance(variable, Classes | Angle):
        if bounds != (None, None):
            raise ValueError(f"it is {variable.kind}, and so takes no bounds")
        return Range()
    is_percentage = _PERCENTAGE.search(f"{record.words} {record.attribute('units')}") is not None
    low, high = seen_limits(record.values, is_percentage)
    if isinstance(variable, Meter):  # one that stands still at either end has met no limit
        low, high = (0.0 if low >= 0 else -np.inf), np.inf
    valid = record.description.limits
    is_stated_count = isinstance(variable, Count) and variable.reason != "by its values"
    is_whole = may_round and record.is_whole and len(record.values) >= _LEAST_VALUES
    seen = max(low, valid[0]), min(high, valid[1])
    return Range(bounds, seen, is_whole and variable.reason != "as stated", is_stated_count)


def read_variable(
    record: Record, kind: str | None, bounds: tuple[float | None, float | None], may_guess: bool
) -> FoundKind:
    """A variable's kind, range and codes.

    Unless it `may_guess`, the values decide no kind, since the user has said what model they want.
    """
    codes = [] if record.description.categories is not None else likely_codes(record.values)
    if codes:
        without_codes = np.where(np.isin(record.cells, codes), np.nan, record.cells)
        record = dataclasses.replace(record, cells=without_codes)
    if kind is not None:
        found = FoundKind(_as_stated(record, kind))
    elif (described := _as_described(record)) is not None and bounds == (None, None):
        found = FoundKind(described)
    else:
        found = _as_seen(record) if may_guess else FoundKind(Continuous())
        if bounds != (None, None) and isinstance(found.variable, Classes | Angle):
            found = FoundKind(Continuous())
    found.variable.codes = codes
    found.variable.range = _range(record, found.variable, bounds, may_guess)
    return found
