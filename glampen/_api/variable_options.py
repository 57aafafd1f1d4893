"""The options of a fill that go by variable: `kinds`, `bounds` and `only`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from glampen._api.options import read_bounds
from glampen._base import choice
from glampen._phrases import quoted
from glampen._psplines.constraints import Limits
from glampen._words import KINDS

Kinds: TypeAlias = str | Mapping[Any, str]
Bounds: TypeAlias = Limits | Mapping[Any, Limits]


@dataclass(frozen=True)
class VariableOptions:
    """The options that go by variable.

    A dict is keyed by the variables' names, or by their positions if they have none.
    """

    kinds: Kinds | None = None
    bounds: Bounds | None = None
    only: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        for kind in self.kinds.values() if isinstance(self.kinds, Mapping) else [self.kinds]:
            if kind is not None:
                choice("kinds, or each kind in it,", kind, KINDS)
        for bounds in self.bounds.values() if isinstance(self.bounds, Mapping) else [self.bounds]:
            read_bounds(bounds)

    @property
    def named(self) -> list[Any]:
        """The variables that some option names."""
        by_name = (option for option in (self.kinds, self.bounds) if isinstance(option, Mapping))
        return [*(name for option in by_name for name in option), *(self.only or ())]

    def check_names(self, known: Sequence[str]) -> None:
        if unknown := [str(name) for name in self.named if str(name) not in known]:
            advice = "if an axis lists them, name it with `variables`"
            raise ValueError(
                f"there is no variable {quoted(unknown)}; "
                + (f"the variables are {quoted(known)}" if known else advice)
            )

    def among(self, known: Sequence[str]) -> VariableOptions:
        """The options that concern these variables."""

        def kept(option: Any) -> Any:
            if not isinstance(option, Mapping):
                return option
            return {name: value for name, value in option.items() if str(name) in known}

        only = None if self.only is None else [name for name in self.only if str(name) in known]
        return VariableOptions(kept(self.kinds), kept(self.bounds), only)

    @staticmethod
    def _lookup(option: Any, names: Sequence[str]) -> Any:
        if not isinstance(option, Mapping):
            return option
        return next((value for key, value in option.items() if str(key) in names), None)

    def kind_of(self, names: Sequence[str]) -> str | None:
        """The kind that is asked for the variable that goes by any of these names."""
        return self._lookup(self.kinds, names)

    def bounds_of(self, names: Sequence[str]) -> Limits:
        """The bounds of the variable that goes by any of these names.

        An infinite bound differs from None: it lifts a limit that the data would suggest.
        """
        given = self._lookup(self.bounds, names)
        lower, upper = (None, None) if given is None else given
        return None if lower is None else float(lower), None if upper is None else float(upper)

    def includes(self, names: Sequence[str]) -> bool:
        return self.only is None or any(str(name) in names for name in self.only)
