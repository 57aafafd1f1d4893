"""An xarray Dataset: its measured variables, with those on the same axes as one array."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from glampen._base import CellValues, DataArray, Dataset
from glampen._containers.containers import Stacked, container_of
from glampen._containers.names import is_measured

_SERVING = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")


def measured_groups(
    dataset: Dataset, named: Collection[Any], sides: Collection[Any]
) -> list[list[Hashable]]:
    """The measured variables, grouped by their dimensions.

    Bounds, quality flags and grid mappings are left out, unless the user has `named` them.
    """
    serving = {
        word
        for variable in dataset.variables.values()
        for key in _SERVING
        for word in str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()
    }
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    for name, array in dataset.data_vars.items():
        is_wanted = name not in serving and is_measured(str(name), array.attrs, dataset.variables)
        is_numeric = array.ndim > 0 and array.size > 0 and array.dtype.kind in "biuf"
        if is_numeric and name not in sides and (is_wanted or name in named):
            groups.setdefault(frozenset(array.dims), []).append(name)
    return list(groups.values())


class GroupContainer(Stacked):
    """Some variables of a Dataset that have the same dimensions. They come back in a dict."""

    def __init__(self, dataset: Dataset, names: Sequence[Hashable]) -> None:
        self._dataset, self._names = dataset, names
        self.dims = dataset[names[0]].dims
        self._members = [container_of(dataset[name].transpose(*self.dims)) for name in names]
        labels = self._members[0].labels
        assert labels is not None
        descriptions = [member.descriptions()[0] for member in self._members]
        super().__init__([member.values for member in self._members], labels, descriptions)

    def align(self, name: str, other: Any) -> ArrayLike:
        """As for stacked variables, but `other` may also name a variable of the Dataset.

        A mask on other dimensions limits nothing.
        """
        if isinstance(other, str):
            if other not in self._dataset.variables:
                raise ValueError(f"{name} names {other!r}, which the Dataset does not hold")
            other = self._dataset[other]
        if name == "where" and not set(getattr(other, "dims", ())) <= set(self.dims):
            return True
        return super().align(name, other)

    def replaced(self, holes: CellValues, estimates: CellValues) -> dict[Hashable, DataArray]:
        if self.listing_axis is None:
            holes, estimates = holes[..., None], estimates[..., None]
        filled = {}
        for k, (name, member) in enumerate(zip(self._names, self._members)):
            array = member.replaced(holes[..., k], estimates[..., k])
            filled[name] = array.transpose(*self._dataset[name].dims)
        return filled
