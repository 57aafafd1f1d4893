"""Modules that have moved since a release, whose pickles and installed command still name them."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

_NEW_HOMES = {
    "_io": "_files",
    "_io.cli": "_cli.commands",
    "_io.labelled": "_containers.labels",
    "_models.bootstrap": "_inference.bootstrap",
    "_models.covariance": "_inference.covariance",
    "_models.model": "_results.grid",
    "_models.path": "_results.path",
    "_models.results": "_results.fit",
    "_models.table": "_tables.table",
    "_models.table_terms": "_tables.terms",
    "_results.loading": "_api.loading",
    "_smooth.filling": "_api.filling",
}
_NEW_NAMES = {"Model": "PredictionGrid"}


class _Forwarder(ModuleType):
    """An old module, which fetches each name from its new home."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that search all modules must not set off imports
            raise AttributeError(name)
        home = _NEW_HOMES[self.__name__.removeprefix("glampen.")]
        return getattr(importlib.import_module(f"glampen.{home}"), _NEW_NAMES.get(name, name))


def forward_old_names() -> None:
    """Make the old modules importable."""
    for old in _NEW_HOMES:
        sys.modules[f"glampen.{old}"] = _Forwarder(f"glampen.{old}")
