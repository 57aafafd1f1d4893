"""Penalized generalized linear array models: smooth and fill arrays without a design matrix."""

import importlib as _importlib
import typing as _typing

from glampen import datasets, terms
from glampen._api import smoothing as _smoothing
from glampen._api.filler import Filler
from glampen._api.filling import fill
from glampen._api.labelled import accepts_labels as _accepts_labels
from glampen._api.loading import load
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
from glampen._models import fitting as _entries
from glampen._models import mode as _mode
from glampen._models import reduced_rank as _reduced_rank
from glampen._models import segmentation as _segmentation
from glampen._models import validation as _validation
from glampen._moved import forward_old_names as _forward_old_names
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
from glampen._storable import blank as _blank  # noqa: F401  (pickles call it here)
from glampen._tables.table import Table
from glampen._version import __version__

_forward_old_names()

fill.__module__ = load.__module__ = "glampen"  # so that pickles name no module that could move
smooth = _accepts_labels(_smoothing.smooth)
fit = _accepts_labels(_entries.fit)
fit_path = _accepts_labels(_entries.fit_path)
cross_validate = _accepts_labels(_validation.cross_validate)
fit_reduced_rank = _accepts_labels(_reduced_rank.fit_reduced_rank)
fit_median = _accepts_labels(_mode.fit_median)
fit_mode = _accepts_labels(_mode.fit_mode)
segment = _accepts_labels(_segmentation.segment)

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


if _typing.TYPE_CHECKING:
    from glampen import plot as plot
    from glampen import sklearn as sklearn
else:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> object:
        # These belong to extras, and are imported when first used.
        if name in ("plot", "sklearn"):
            return _importlib.import_module(f"glampen.{name}")
        raise AttributeError(f"module 'glampen' has no attribute {name!r}")
