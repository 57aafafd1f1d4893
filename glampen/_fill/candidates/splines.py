"""Tensor-product splines as candidates: P-splines that choose for themselves, or the user's."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

from glampen._base import TINY, CellValues
from glampen._fill.candidates.damped import damped
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Noise, Prediction, Predictor, Report
from glampen._psplines.axes import CELLS, AxisOptions, can_have_splines, spline_axes
from glampen._psplines.constraints import Constraints
from glampen._psplines.sizes import coarse
from glampen._results.fit import Fit, remember, worked_out
from glampen._results.surface import predictive_of
from glampen._runtime import Tick
from glampen._smooth.choice import SplineRequest, choose_splines
from glampen._smooth.finishing import dispersion_df
from glampen._smooth.notes import chosen_details
from glampen._smooth.settings import Settings, chosen_settings, plain_monotone
from glampen._smooth.smoothing import spline_smooth
from glampen._storable import storable

_SHOWN = ("n_basis", "order", "beyond_range", "lambdas", "chosen_by", "shape")


@storable("splines_predictor")
@dataclass(eq=False)
class SplinesPredictor(Predictor):
    """A smooth whose basis and lambdas are fixed.

    On another stretch of an axis the knots keep their spacing. The objective divides the loss by
    the total weight, so lambda times that weight is what stays the same.
    """

    chosen: dict[str, Any]  # the options of `smooth` that name the basis, orders and lambdas
    total_weight: float
    extents: list[str]
    lengths: list[int]  # of the lattice
    monotone: list[Any]
    bounds: tuple[float | None, float | None] | None
    robust: bool
    quantile: float | None
    seed: int
    tol: float | None
    details: dict[str, object]
    settled: bool = True

    @property
    def label(self) -> str:
        penalty = self.chosen["penalty"]
        return "P-splines" if penalty == "pspline" else f"B-splines under the {penalty} penalty"

    def findings(self) -> dict[str, object]:
        return self.details

    def _axis(self, data: Panel, number: int) -> AxisOptions:
        """The options of one axis, with its knots spaced as they were learned."""
        size, knots, degree = (self.chosen[key][number] for key in ("n_basis", "knots", "degree"))
        axis, lattice = data.axes[number], data.lattice[number]
        if lattice.kind == "categorical" or axis.separate:
            return axis
        if lattice.kind == "ordered" and lattice.extent != self.extents[number] and size != CELLS:
            intervals = size - degree if knots is None else len(knots) + 1
            stretch = (lattice.length - 1) / max(self.lengths[number] - 1, 1)
            size, knots = max(round(intervals * stretch), 1) + degree, None
        return axis._replace(n_basis=size, knots=knots, degree=degree)

    def fit(self, data: Panel) -> Fit:
        """The smooth of these data."""
        summary = data.observations.data.summary
        factor, lam = self.total_weight / summary.weight, self.chosen["lam"]
        if isinstance(lam, list):
            lam = [None if value is None else factor * value for value in lam]
        request = SplineRequest(
            [self._axis(data, number) for number in range(len(data.shape))],
            order=self.chosen.get("order"),
            lam=lam if isinstance(lam, list) else factor * lam,
            constraints=Constraints(self.monotone, self.bounds),
            robust=self.robust,
            quantile=self.quantile,
            seed=self.seed,
        )
        settings = Settings(self.chosen["penalty"], request, tol=self.tol, progress=False)
        fit = spline_smooth(data.observations, settings)
        if self.details.get("chosen_by", "hand") != "hand" and not data.family.fixed_dispersion:
            remember(fit, "dispersion_df", dispersion_df(summary.observed, fit.df))
        return fit

    def predict(self, data: Panel) -> Prediction:
        if not data.is_lazy and not data.observed.any():
            return Prediction.abstention(data)
        fit = self.fit(data)
        at = None
        if data.wants_nodes:
            at = [axis.node_coordinates() for axis in data.lattice]
        shifts: dict[str, Any] = {"offset": 0.0, "exposure": None if data.exposure is None else 1.0}
        mean = fit.predict(at, scale="link", **shifts)

        def variance() -> CellValues:
            predictive_of(fit).check()
            return fit.standard_errors(at) ** 2

        def errors(count: int, seed: int) -> Iterator[CellValues]:
            draws = fit.sample(count, at, seed=seed, scale="link", **shifts)
            return (draw - mean for draw in draws)

        df = cast(float, worked_out(fit, "dispersion_df") or math.inf)
        weight = data.observations.data.summary.weight
        report = Report(
            fit.df,
            (2 * weight * fit.objective - fit.deviance) / max(fit.dispersion, TINY),
            *fit.iterations,
            fit.residual,
            discounted=fit.details.get("discounted"),
        )
        return Prediction(mean, Noise(*predictive_of(fit), df), variance, errors, report)


def _predictor(
    data: Panel, settings: Settings, chosen: dict[str, Any], details: dict[str, Any]
) -> SplinesPredictor:
    request = settings.splines
    return SplinesPredictor(
        chosen,
        data.observations.data.summary.weight,
        [axis.extent for axis in data.lattice],
        [axis.length for axis in data.lattice],
        list(map(plain_monotone, request.constraints.monotone)),
        request.constraints.bounds,
        request.robust,
        request.quantile,
        request.seed,
        settings.tol,
        {name: details[name] for name in _SHOWN if name in details},
    )


@dataclass(frozen=True, eq=False)
class Splines(Candidate):
    """P-splines as a rival of the spectrum, which sees to fine detail."""

    settings: Settings
    tick: Tick
    is_coarse: bool = False

    @property
    def is_presumed_good(self) -> bool:
        return False

    def pilot(self) -> Candidate | None:
        return None if self.is_coarse else dataclasses.replace(self, is_coarse=True)

    def learn(self, data: Panel, start: SplinesPredictor | None = None) -> Predictor | None:
        if not can_have_splines(data.axes):
            return None
        request = self.settings.splines._replace(options=data.axes, is_rival=True)
        if self.is_coarse:
            pairs = zip(data.axes, coarse(spline_axes(data.axes)))
            options = [given._replace(n_basis=c.size, degree=c.degree) for given, c in pairs]
            request = request._replace(options=options, order=2, stiffen=False, robust=False)
        choice = choose_splines(data.observations, request, self.tick)
        details = chosen_details(data.observations, choice, request)
        settings = dataclasses.replace(self.settings, splines=request)
        predictor = _predictor(data, settings, chosen_settings(choice, request), details)
        predictor.settled = choice.estimate.settled
        return predictor if request.constraints.is_monotone else damped(predictor, data)


@dataclass(frozen=True, eq=False)
class GivenSplines(Candidate):
    """The smooth that the user's options describe. It works by chunk too."""

    settings: Settings

    def learn(self, data: Panel, start: SplinesPredictor | None = None) -> Predictor:
        request = self.settings.splines._replace(options=data.axes)
        if data.variable_axis is not None:  # its bounds are not those of standardized values
            request = request._replace(constraints=request.constraints._replace(bounds=None))
        settings = dataclasses.replace(self.settings, splines=request)
        fit = spline_smooth(data.observations, settings)
        chosen = {"penalty": settings.penalty, **cast(dict, worked_out(fit, "settings"))}
        return _predictor(data, settings, chosen, fit.details)
