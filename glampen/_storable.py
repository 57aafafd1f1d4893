"""The register of classes that files and pickles hold, by tags that outlast any move."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, SupportsIndex, TypeVar

T = TypeVar("T")
Class = TypeVar("Class", bound=type)

TAGS: dict[type, str] = {}
CLASSES: dict[str, type] = {}
STORABLE: set[str] = set()  # the tags that a model file may hold


def blank(tag: str, *contents: object) -> object:
    """An instance for a pickle to fill in. A named tuple gets its contents here."""
    cls: Any = CLASSES[tag]
    return cls.__new__(cls, *contents)


# Pickles call it as glampen._blank, so that they name no module that could move.
blank.__module__, blank.__qualname__ = "glampen", "_blank"


def restore(instance: object, state: Mapping[str, object]) -> None:
    """Give an instance its stored attributes, and defaults for the fields added since."""
    for field in dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ():
        if field.default_factory is not dataclasses.MISSING:
            vars(instance)[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            vars(instance)[field.name] = field.default
    vars(instance).update(state)


def _reduce_by_tag(instance: object, protocol: SupportsIndex) -> str | tuple[object, ...]:
    """The usual recipe for a pickle, with the class's tag in place of its module and name."""
    usual = object.__reduce_ex__(instance, 2)
    is_a_users_subclass = type(instance) not in TAGS
    if isinstance(usual, str) or is_a_users_subclass:
        return usual
    _, (_, *contents), *state = usual
    return blank, (TAGS[type(instance)], *contents), *state


def picklable(tag: str) -> Callable[[Class], Class]:
    """Let pickles refer to a class by `tag`, which must then never change."""

    def register(cls: Class) -> Class:
        TAGS[cls], CLASSES[tag] = tag, cls
        cls.__reduce_ex__ = _reduce_by_tag  # type: ignore[method-assign, assignment]
        cls.__setstate__ = restore  # type: ignore[attr-defined]
        return cls

    return register


def storable(tag: str) -> Callable[[Class], Class]:
    """Let a dataclass be pickled, and saved in a model file, under `tag`.

    The tag and the names of the fields are part of the file format. A field may be added, with
    a default or a default factory; any other change needs a new format version and a migration.
    """
    STORABLE.add(tag)
    return picklable(tag)


def copy_of(instance: T, memo: dict[int, object] | None) -> T:
    """A copy with all attributes, those that a pickle leaves out too. With a memo it is deep."""
    twin = type(instance).__new__(type(instance))
    vars(twin).update(vars(instance) if memo is None else copy.deepcopy(vars(instance), memo))
    return twin
