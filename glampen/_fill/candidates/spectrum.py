"""The candidate that wins most often: a stationary Gaussian field with a learned spectrum."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from glampen._base import Array
from glampen._families.family import Family, NegativeBinomial
from glampen._fill.panel import Panel
from glampen._fill.protocol import Candidate, Noise, Prediction, Predictor, Report
from glampen._runtime import Tick
from glampen._spectral.draws import field_errors, field_variances
from glampen._spectral.learning import MOST_SIMULATIONS
from glampen._spectral.marginals import fixed_axes
from glampen._spectral.model import TOL, Solved, SpectralModel, estimate_spectrum
from glampen._storable import storable

_LEAST_NB_DISPERSION = 1e-6
_TRIAL_TOL = 0.02  # posterior deviations
_TRIAL_SIMULATIONS = 3
_ENOUGH_CELLS = 15_000  # with so many, the cells that a trial hid would not improve the spectrum
_FIELD = "the field at the end of learning"


@storable("spectrum_predictor")
@dataclass(eq=False)
class SpectrumPredictor(Predictor):
    """Kriging with a known spectrum."""

    model: SpectralModel
    seed: int
    df_per_cell: float
    steps: int
    iterations: int
    fixed_axes: list[int]  # along which most of the field does not change
    settled: bool = True

    @property
    def label(self) -> str:
        return "the spectrum"

    def findings(self) -> dict[str, object]:
        return {"penalty": f"spectral, learned in {self.steps} steps"}

    @property
    def _key(self) -> Hashable:
        """What names its results in a panel. The copies in a saved filler's wrappers share it."""
        parameters = self.model.parameters
        return parameters.nugget, parameters.radial.tobytes()

    def solve(self, data: Panel) -> Solved:
        """The posterior of the field. In a trial it starts from the field that learning left."""
        start = data.once((self, _FIELD), lambda: None)
        model = self.model
        if start is not None and model.tol >= TOL:
            model = dataclasses.replace(model, tol=max(model.tol, _TRIAL_TOL))
        return data.once(self._key, lambda: model.solve(data.cells, data.lattice, start))

    def _noise(self, family: Family) -> Noise:
        """The nugget, as the family's dispersion or as noise on the scale of the link."""
        scaling, nugget = self.model.scaling, self.model.parameters.nugget
        if scaling.dispersion_per_nugget is not None:
            return Noise(family, scaling.dispersion_per_nugget * nugget)
        if isinstance(family, NegativeBinomial) and family.dispersion is None:
            return Noise(NegativeBinomial(family.link, max(nugget, _LEAST_NB_DISPERSION)), 1.0)
        return Noise(family, 1.0, nugget if scaling.has_nugget else 0.0)

    def predict(self, data: Panel) -> Prediction:
        solved = self.solve(data)
        lattice, posterior, outcome = solved
        level, scale = self.model.scaling.level, self.model.scaling.scale

        def variance() -> Array:
            variances = data.once(
                (self._key, "variances"), lambda: field_variances(solved, self.seed)
            )
            return data.from_nodes(scale * np.sqrt(variances)) ** 2

        def errors(count: int, seed: int) -> Iterator[Array]:
            return (data.from_nodes(scale * draw) for draw in field_errors(solved, count, seed))

        report = Report(
            df=self.df_per_cell * np.count_nonzero(data.observed),
            roughness=float(np.sum(posterior.prior.variances * posterior.duals**2)),
            steps=self.steps + outcome.steps,
            iterations=self.iterations + outcome.iterations,
            residual=outcome.residual,
            converged=outcome.converged,
        )
        mean = data.from_nodes(level + scale * posterior.field[0][lattice.inside].astype(float))
        return Prediction(mean, self._noise(data.family), variance, errors, report)


@dataclass(frozen=True)
class Spectrum(Candidate):
    """The candidate: the spectrum by maximum likelihood."""

    tol: float
    seed: int
    tick: Tick
    is_on_trial: bool = False  # then its first learning may be rough, since another follows

    def learn(self, data: Panel, start: SpectrumPredictor | None = None) -> SpectrumPredictor:
        if start is not None and np.count_nonzero(data.observed) >= _ENOUGH_CELLS:
            return start
        is_rough = self.is_on_trial and start is None
        model, learned = estimate_spectrum(
            data.cells,
            data.lattice,
            data.family,
            self.tol,
            self.seed,
            self.tick,
            None if start is None else start.model,
            _TRIAL_SIMULATIONS if is_rough else MOST_SIMULATIONS,
        )
        posterior = learned.posterior
        predictor = SpectrumPredictor(
            model,
            self.seed,
            df_per_cell=min(learned.df / int(np.count_nonzero(data.observed)), 1.0),
            steps=learned.steps,
            iterations=learned.iterations,
            fixed_axes=fixed_axes(posterior.prior, data.lattice),
            settled=learned.settled,
        )
        data.once((predictor, _FIELD), lambda: posterior.field)
        return predictor
