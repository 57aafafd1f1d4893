"""Penalized generalized linear array models: smooth and fill arrays without a design matrix."""

import importlib as _importlib
import typing as _typing

from glampen._moved import forward_old_names as _forward_old_names
from glampen._version import __version__

__all__ = [
    "GDPG", "L0", "LQA", "MCP", "PIRLS", "SCAD", "Basis", "Binned", "Binomial", "Bootstrap",
    "Bounds", "ConvergenceWarning",
    "CrossValidation", "Design", "Differences", "ElasticNet", "Family", "Filler", "Fit", "Gamma",
    "Gaussian", "GlampenWarning", "Graph", "GroupLasso", "InverseGaussian", "Lasso", "Link", "Lq",
    "NegativeBinomial", "Pairs", "Path", "Penalty", "Poisson", "Ridge", "Segmentation",
    "SparseGroupLasso", "Table", "Term", "Tweedie", "__version__", "bin_points", "bspline_basis",
    "cross_validate", "datasets", "fill", "fit", "fit_median", "fit_mode", "fit_path",
    "fit_reduced_rank", "fourier_basis", "indicator_basis", "load", "polynomial_basis", "segment",
    "smooth", "terms", "to_grid",
]  # fmt: skip


# Each name is imported when it is first used, so that a job waits only for the code that it runs.
_NAMES_BY_MODULE = {
    "_api.filler": "Filler",
    "_api.filling": "fill",
    "_api.loading": "load",
    "_api.models": "cross_validate fit fit_median fit_mode fit_path fit_reduced_rank segment",
    "_api.smoothing": "smooth",
    "_base": "ConvergenceWarning GlampenWarning",
    "_designs.basis": "Basis fourier_basis indicator_basis polynomial_basis",
    "_designs.binning": "Binned bin_points",
    "_designs.bspline": "bspline_basis",
    "_designs.design": "Design",
    "_designs.term": "Term",
    "_families.family": (
        "Binomial Family Gamma Gaussian InverseGaussian NegativeBinomial Poisson Tweedie"
    ),
    "_families.links": "Link",
    "_files.grid": "to_grid",
    "_inference.bootstrap": "Bootstrap",
    "_penalties.maps": "Differences Graph Pairs",
    "_penalties.penalty": (
        "L0 MCP SCAD Bounds ElasticNet GroupLasso Lasso Lq Penalty Ridge SparseGroupLasso"
    ),
    "_results.cross_validation": "CrossValidation",
    "_results.fit": "Fit",
    "_results.path": "Path",
    "_results.segmentation": "Segmentation",
    "_solvers.gdpg": "GDPG",
    "_solvers.lqa": "LQA",
    "_solvers.pirls": "PIRLS",
    "_tables.table": "Table",
}
_HOMES = {name: home for home, names in _NAMES_BY_MODULE.items() for name in names.split()}
_MODULES = ("datasets", "terms", "plot", "sklearn")  # the last two belong to extras

_forward_old_names()

if _typing.TYPE_CHECKING:
    from glampen import datasets, terms
    from glampen import plot as plot
    from glampen import sklearn as sklearn
    from glampen._api.filler import Filler
    from glampen._api.filling import fill
    from glampen._api.loading import load
    from glampen._api.models import (
        cross_validate,
        fit,
        fit_median,
        fit_mode,
        fit_path,
        fit_reduced_rank,
        segment,
    )
    from glampen._api.smoothing import smooth
    from glampen._base import ConvergenceWarning, GlampenWarning
    from glampen._designs.basis import Basis, fourier_basis, indicator_basis, polynomial_basis
    from glampen._designs.binning import Binned, bin_points
    from glampen._designs.bspline import bspline_basis
    from glampen._designs.design import Design
    from glampen._designs.term import Term
    from glampen._families.family import (
        Binomial,
        Family,
        Gamma,
        Gaussian,
        InverseGaussian,
        NegativeBinomial,
        Poisson,
        Tweedie,
    )
    from glampen._families.links import Link
    from glampen._files.grid import to_grid
    from glampen._inference.bootstrap import Bootstrap
    from glampen._penalties.maps import Differences, Graph, Pairs
    from glampen._penalties.penalty import (
        L0,
        MCP,
        SCAD,
        Bounds,
        ElasticNet,
        GroupLasso,
        Lasso,
        Lq,
        Penalty,
        Ridge,
        SparseGroupLasso,
    )
    from glampen._results.cross_validation import CrossValidation
    from glampen._results.fit import Fit
    from glampen._results.path import Path
    from glampen._results.segmentation import Segmentation
    from glampen._solvers.gdpg import GDPG
    from glampen._solvers.lqa import LQA
    from glampen._solvers.pirls import PIRLS
    from glampen._tables.table import Table
else:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f"glampen.{name}")
        if name == "_blank":  # a pickle calls it with the tag of any class
            for public in __all__:
                globals().get(public) or __getattr__(public)
            return globals().setdefault(name, _importlib.import_module("glampen._storable").blank)
        if name not in _HOMES:
            raise AttributeError(f"module 'glampen' has no attribute {name!r}")
        home = _importlib.import_module(f"glampen.{_HOMES[name]}")
        return globals().setdefault(name, getattr(home, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
