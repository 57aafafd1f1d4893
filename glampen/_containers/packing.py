"""How stored numbers stand for values: codes for what is missing, a valid range, and a scale.

The names are those of the CF conventions, which cover the other formats too.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glampen._base import Array, CellValues, is_lazy, warn

# What the NetCDF library leaves in a cell that was never written. Bytes have no such value.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max", "actual_range")
CODE_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
SCALE_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned")
OUTSIDE = "outside the valid range"
_CLEAR_OF_A_CODE = 1e-6  # GDAL takes a number within a few roundings of its code for missing


def _numbers(attribute: Any) -> Array:
    """The numbers in an attribute. Files in the wild also give them as text."""
    values = np.ravel([] if attribute is None else attribute)
    if values.dtype.kind in "iuf":
        return values
    try:
        return np.array([value for value in values if value is not None], float)
    except ValueError:
        return np.zeros(0)


@dataclass(frozen=True)
class Packing:
    """The rule ``value = scale * number + offset``, and which stored numbers it holds for.

    Those that are a code, or do not lie between `low` and `high`, are missing.
    """

    dtype: np.dtype[Any]  # in which the stored bits are meant
    codes: tuple[float, ...] = ()  # these and the range are in stored units
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def from_attributes(
        cls, stored: np.dtype[Any], attrs: Mapping[str, Any], has_default_fill: bool = False
    ) -> Packing:
        """The packing that CF attributes describe.

        With `has_default_fill`, NetCDF's own fill value is a code for integers too, unless they
        name another.
        """
        dtype = stored = stored.newbyteorder("=")
        if stored.kind in "iu" and "_Unsigned" in attrs:
            kind = "u" if str(attrs["_Unsigned"]).lower() == "true" else "i"
            dtype = np.dtype(f"{kind}{stored.itemsize}")

        def read(name: str) -> Array:
            values = _numbers(attrs.get(name))
            is_bits = dtype != stored and values.dtype.kind in "iu"
            return values.astype(stored).view(dtype) if is_bits else values

        scale = float(next(iter(_numbers(attrs.get("scale_factor"))), 1.0))
        offset = float(next(iter(_numbers(attrs.get("add_offset"))), 0.0))
        codes = [code for name in CODE_ATTRIBUTES for code in read(name).tolist()]
        default = DEFAULT_FILLS.get(dtype.str[1:])
        if default and (dtype.kind == "f" or (has_default_fill and "_FillValue" not in attrs)):
            codes.append(default)
        ends = [read("valid_range")[:1], read("valid_range")[1:]]
        ends = [end if len(end) else read(name) for end, name in zip(ends, RANGE_ATTRIBUTES[1:])]
        low, high = (end.item(0) if len(end) else k * np.inf for end, k in zip(ends, (-1, 1)))
        is_unpacked = any(len(end) and end.dtype.kind == "f" for end in ends)
        if is_unpacked and dtype.kind in "iu":  # a range of another type is in the values' units
            low, high = sorted(np.round([(low - offset) / scale, (high - offset) / scale]))
        return cls(dtype, tuple(codes), low, high, scale, offset)

    def with_codes(self, codes: Sequence[float]) -> Packing:
        """The packing with a user's codes, which may be meant as stored or as scaled."""
        stored = [(code - self.offset) / self.scale for code in codes]
        if self.dtype.kind != "f":
            stored = [
                round(number) for number in stored if np.isfinite(number) and _is_whole(number)
            ]
        return dataclasses.replace(self, codes=(*self.codes, *codes, *stored))

    def _is_code(self, numbers: Array) -> Array:
        if self.dtype.kind != "f":
            return np.isin(numbers, [code for code in self.codes if np.isfinite(code)])
        with np.errstate(over="ignore"):  # -999.9 is another number in single precision
            return np.isin(numbers, np.array(self.codes).astype(self.dtype))

    def _meant(self, stored: Array) -> Array:
        """The stored bits in the type that they stand for, which may be unsigned."""
        native = stored.astype(stored.dtype.newbyteorder("="), copy=False)
        return native.view(self.dtype)

    def is_outside(self, stored: Array) -> Array:
        """Which cells lie outside the valid range, codes apart."""
        numbers = self._meant(stored)
        return ((numbers < self.low) | (numbers > self.high)) & ~self._is_code(numbers)

    def count_holes(self, stored: Array) -> Counter[str]:
        """How many cells each rule makes a hole."""
        numbers = self._meant(stored)
        coded = np.unique(numbers[self._is_code(numbers)], return_counts=True)
        rules = Counter({f"with the code {code:.7g}": int(n) for code, n in zip(*coded)})
        rules["NaN"] = int(np.count_nonzero(numbers != numbers))
        if np.isfinite([self.low, self.high]).any():
            rules[OUTSIDE] = int(np.count_nonzero(self.is_outside(stored)))
        return +rules

    def unpack(self, stored: CellValues) -> CellValues:
        """The values, with NaN where they are missing."""
        if is_lazy(stored):
            return stored.map_blocks(self.unpack, meta=np.empty((0,) * stored.ndim))
        numbers = self._meant(np.ma.getdata(stored))
        missing = self._is_code(numbers) | (numbers < self.low) | (numbers > self.high)
        values = numbers.astype(float)
        values *= self.scale
        values += self.offset
        values[missing | np.ma.getmask(stored)] = np.nan
        return values

    def _limits(self) -> tuple[float, float]:
        """The least and the greatest number that can be stored, is valid, and is no code."""
        if self.dtype.kind == "b":
            return 0, 1
        info: Any = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
        low, high = max(self.low, float(info.min)), min(self.high, float(info.max))
        while self.dtype.kind != "f" and low in self.codes and low + 1 != low:
            low += 1
        while self.dtype.kind != "f" and high in self.codes and high - 1 != high:
            high -= 1
        return low, high

    def _scaled(self, values: Array) -> Array:
        numbers = (values - self.offset) / self.scale
        return numbers if self.dtype.kind == "f" else np.round(numbers)

    def count_beyond(self, values: Array) -> int:
        """How many of these values cannot be stored."""
        low, high = self._limits()
        numbers = self._scaled(values)
        return int(np.count_nonzero((numbers < low) | (numbers > high)))

    def warn_beyond(self, count: int) -> None:
        if count:
            ends = sorted(end * self.scale + self.offset for end in self._limits())
            warn(
                f"{count} filled value(s) lay beyond the range of {self.dtype} as it is used here, "
                f"{ends[0]:g} to {ends[1]:g}, and were set to its ends"
            )

    def pack(self, values: Array, stored: np.dtype[Any]) -> Array:
        """The nearest numbers that are valid, and that nobody will take for missing."""
        low, high = self._limits()
        numbers = np.clip(self._scaled(values), low, high).astype(self.dtype)
        upward = np.where(numbers == low, True, (values - self.offset) / self.scale >= numbers)
        upward &= numbers < high
        for _ in self.codes:
            taken = self._is_code(numbers)
            if not taken.any():
                break
            numbers[taken] = self._neighbours(numbers[taken], upward[taken])
        return numbers.view(stored.newbyteorder("=")).astype(stored)

    def _neighbours(self, numbers: Array, upward: Array) -> Array:
        """The next numbers, up or down, that no reader takes for these."""
        if self.dtype.kind != "f":
            return np.where(upward, numbers + 1, numbers - 1)
        step = np.maximum(np.abs(numbers) * _CLEAR_OF_A_CODE, np.finfo(self.dtype).tiny)
        return np.where(upward, numbers + step, numbers - step)


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-2  # a scale in single precision is not exact


def _decoded_packing(array: Any) -> Packing:
    """The packing of an array that xarray has scaled, whose attributes keep the stored units."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_netcdf = "source" in array.encoding and "zlib" in array.encoding
    in_file = Packing.from_attributes(stored, array.encoding | array.attrs, is_netcdf)
    margin = 0.0 if stored.kind == "f" else 0.5
    ends = np.array([in_file.low - margin, in_file.high + margin]) * in_file.scale + in_file.offset
    is_scaled = in_file.scale != 1 or in_file.offset != 0
    unmasked = Packing.from_attributes(array.dtype, array.attrs).codes
    codes = unmasked if is_scaled else (*unmasked, *in_file.codes)
    return Packing(array.dtype.newbyteorder("="), codes, ends.min(), ends.max())


def packing_of(array: Any) -> Packing | None:
    """What a DataArray's attributes say is missing. Its values keep their units."""
    if array.dtype.kind not in "iuf":
        return None
    if "dtype" in array.encoding and not array.attrs.keys() & set(SCALE_ATTRIBUTES):
        packing = _decoded_packing(array)
    else:
        packing = Packing.from_attributes(array.dtype, array.attrs)
        packing = dataclasses.replace(packing, scale=1.0, offset=0.0)
    if np.isinf([packing.low, packing.high]).all():
        return packing
    # Attributes outlive a change of units, and a range may then be stale.
    unlimited = dataclasses.replace(packing, low=-np.inf, high=np.inf)
    if is_lazy(array.data):
        return packing if "dtype" in array.encoding else unlimited
    outside = np.count_nonzero(packing.is_outside(array.values))
    if outside > np.count_nonzero(~np.isnan(unlimited.unpack(array.values))) / 2:
        return unlimited
    if outside:
        warn(f"{outside} cell(s) lie outside the array's valid range, and count as missing")
    return packing
