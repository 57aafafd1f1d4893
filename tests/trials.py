"""The parts of a filler, laid open for its tests."""

import numpy as np

import glampen as gp
from glampen._api.calls import read_call
from glampen._api.filler import state_of
from glampen._api.learning import Request
from glampen._fill import candidates


def panel_and_candidates(y, variable_axis=None, **options):
    request = Request.read("fill", read_call(y, options).parts[0])
    data = request.data if variable_axis is None else request.data.with_variables(variable_axis)
    return data, candidates.rivals(data, request.settings, True, lambda: None)


def panel(y, variable_axis=None, **options):
    return panel_and_candidates(y, variable_axis, **options)[0]


def model_of(filler):
    return state_of(filler).model


def errors_with_and_without(truth, holes, **options):
    """The errors in the holes of `fill`, and of the spectrum alone."""
    y = truth.mask(holes) if hasattr(truth, "mask") else np.where(holes, np.nan, truth)
    fills = (gp.fill(y, penalty=penalty, **options) for penalty in ("auto", "spectral"))
    return [np.asarray(filled - truth)[holes] for filled in fills]
