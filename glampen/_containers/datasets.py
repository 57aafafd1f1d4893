"""An xarray Dataset: its measured variables, with those on the same axes as one array."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._base import CellValues, DataArray, Dataset
from glampen._containers.containers import Container, Description, container_of

_SERVING = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_QUALITY = re.compile(
    r"(?i)(^|[_ ])(qc|qa|quality|flags?|status_flag|filled(_\d+)?|b(ou)?nds)($|[_ ])"
)
_JUDGEMENT = re.compile(r"(?i)good|bad|suspect|quality|unchanged filled")
_VARIABLES = "variable"  # the name of their axis


def _is_about_quality(name: Hashable, attrs: dict[str, Any]) -> bool:
    names = f"{name} {attrs.get('standard_name', '')}"
    is_judged = _JUDGEMENT.search(str(attrs.get("flag_meanings", "")))
    return "flag_masks" in attrs or bool(_QUALITY.search(names) or is_judged)


def measured_groups(
    dataset: Dataset, named: Collection[Any], sides: Collection[Any]
) -> list[list[Hashable]]:
    """The measured variables, grouped by their dimensions. Bounds, quality flags and grid mappings
    are none, unless the user has `named` them."""
    serving = {
        word
        for variable in dataset.variables.values()
        for key in _SERVING
        for word in str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()
    }
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    for name, array in dataset.data_vars.items():
        is_measured = name not in serving and not _is_about_quality(name, array.attrs)
        is_numeric = array.ndim > 0 and array.size > 0 and array.dtype.kind in "biuf"
        if is_numeric and name not in sides and (is_measured or name in named):
            groups.setdefault(frozenset(array.dims), []).append(name)
    return list(groups.values())


class GroupContainer(Container):
    """Some variables of a Dataset that have the same dimensions, along a new last axis. They come
    back in a dict by name."""

    def __init__(self, dataset: Dataset, names: Sequence[Hashable]) -> None:
        self._dataset, self._names = dataset, names
        self.dims = dataset[names[0]].dims
        self._members = [container_of(dataset[name].transpose(*self.dims)) for name in names]
        first = self._members[0]
        assert first.labels is not None
        if len(names) == 1:
            super().__init__(first.values, first.labels)
            return
        axis = _VARIABLES + "_" * (_VARIABLES in self.dims)
        labels = dataclasses.replace(
            first.labels,
            names=(*first.labels.names, axis),
            coords=[*first.labels.coords, np.array(list(map(str, names)))],
            extra=None,
        )
        super().__init__(np.stack([m.values.astype(float) for m in self._members], axis=-1), labels)
        self.listing_axis, self.must_list_variables = len(self.dims), True

    def descriptions(self) -> list[Description]:
        return [member.descriptions()[0] for member in self._members]

    def align(self, name: str, other: Any) -> ArrayLike:
        """Also a variable of the Dataset, by its name. A mask on other dimensions says nothing."""
        if isinstance(other, str):
            if other not in self._dataset.variables:
                raise ValueError(f"{name} names {other!r}, which the Dataset does not hold")
            other = self._dataset[other]
        if name == "where" and not set(getattr(other, "dims", ())) <= set(self.dims):
            return True
        is_plain = (
            other is not None and not hasattr(other, "dims") and np.ndim(other) == len(self.dims)
        )
        if is_plain and self.listing_axis is not None:
            return np.asanyarray(other)[..., None]
        return super().align(name, other)

    def replaced(self, holes: CellValues, estimates: CellValues) -> dict[Hashable, DataArray]:
        if self.listing_axis is None:
            holes, estimates = holes[..., None], estimates[..., None]
        return {
            name: member.replaced(holes[..., k], estimates[..., k]).transpose(
                *self._dataset[name].dims
            )
            for k, (name, member) in enumerate(zip(self._names, self._members))
        }
