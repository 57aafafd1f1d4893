"""The register of classes that a saved model may hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)

CLASSES: dict[str, type] = {}


def storable(tag: str) -> Callable[[C], C]:
    """Let a dataclass be saved under `tag`.

    The tag and the names of the fields are part of the file format. A field may be added, with
    a default; any other change needs a new format version and a migration.
    """

    def register(cls: C) -> C:
        CLASSES[tag] = cls
        return cls

    return register
