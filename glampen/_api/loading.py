"""`load`: a result or a filler from the file that its `save` wrote."""

from __future__ import annotations

import os

from glampen._api.filler import Filler
from glampen._results import storage
from glampen._results.cross_validation import CrossValidation
from glampen._results.fit import Fit
from glampen._results.path import Path
from glampen._results.segmentation import Segmentation


def load(file: str | os.PathLike[str]) -> Fit | Path | CrossValidation | Segmentation | Filler:
    """Read a model written by `save`. No code in the file is ever run.

    Parameters
    ----------
    file : path

    Returns
    -------
    Fit, Path, CrossValidation, Segmentation or Filler
        Whichever was saved. It predicts exactly as the original did.

    Examples
    --------
    >>> import numpy as np, glampen as gp
    >>> gp.smooth(np.sin(np.arange(50) / 8)).save("model.npz")
    >>> gp.load("model.npz").predict().shape
    (50,)
    """
    result = storage.read(file)
    if not isinstance(result, Fit | Path | CrossValidation | Segmentation | Filler):
        raise ValueError(f"{file} is damaged: it holds a {type(result).__name__}, not a result")
    return result


load.__module__ = "glampen"  # so that pickles name no module that could move
