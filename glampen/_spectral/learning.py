"""Learning the spectrum by maximum likelihood, with holes and any weights.

Each step kriges the data, and data simulated from the model with the same holes. The two give the
likelihood's gradient, and the spectrum is fitted to that. The simulation's random numbers stay the
same throughout, so the steps approach a fixed point.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from glampen._base import TINY, Array
from glampen._linear.kriging import Kriged
from glampen._runtime import Tick, parallel
from glampen._spectral.posterior import Posterior, Prior, Simulation
from glampen._spectral.spectrum import Spectrum
from glampen._spectral.working import WorkingData
from glampen._tensor.transforms import AxisTransform, Transform

# For one frequency, times the field's whole sum of squares. More would change no estimate, and
# would swamp the other frequencies in single precision.
_MOST_VARIANCE = 10
# These settle the radial part, before the profiles are let loose. It takes longer where the working
# weights and the dispersion depend on each other.
_RADIAL_STEPS, _RADIAL_STEPS_WITH_DISPERSION = 3, 6
_LEAST_CELLS_FOR_PROFILES = 50
_FIRST_SWEEPS, _SWEEPS = 6, 3  # over the profiles, for each pass over the data
# It has settled when a step moves the field by less than this many posterior deviations. That
# changes the error of a prediction by about half the square of it.
_SETTLED = 0.1
_LEAST_PROFILE_STEPS, _LEAST_RESUMED_STEPS = 4, 2
_FULL_STEPS = 12  # later ones are damped, since a peak on its threshold could come and go for ever
_MOST_STEPS, _DAMPING = 40, 0.7
# Each solve starts from the last, so it can be rough. If it lags too far, the spectrum runs away.
_STEP_TOL, _STEP_ITERATIONS = 0.03, 25
_MOST_LAG, _ITERATIONS_TO_CATCH_UP = 1.0, 100  # the lag is in posterior deviations
_SIMULATED_NODES, MOST_SIMULATIONS = 40_000, 12  # a small array needs several to average over
# On a tiny array, simulations of so many nodes in all cost little beside Python's overhead.
_FREE_NODES, _MOST_FREE = 12_000, 64
_THREADED_NODES = 50_000
# The basis of an axis without order is learned up to this step, if each level has enough fibres.
_LAST_BASIS_STEP, _FIBRES_PER_LEVEL, _MOST_LEARNED_LEVELS = 15, 3, 1000
# Of the first component's variance, at the same frequency. Levels that are exactly dependent, such
# as a total and its parts, would otherwise make the system singular.
_LEAST_COMPONENT = 1e-4
_BASIS_PRIOR_FIBRES = 2  # for each level
_FLATNESS, _LEAST_LENGTH_TO_JUDGE_ORDER = 0.25, 4  # for a map the ratio is below a tenth


class Learned(NamedTuple):
    """The posterior under the learned spectrum, and how the learning went."""

    posterior: Posterior
    df: float
    steps: int
    iterations: int
    settled: bool


def prior_of(transform: Transform, spectrum: Spectrum, variances: Array | None = None) -> Prior:
    """The prior that a spectrum gives. On another lattice, `variances` replace its own."""
    variances = spectrum.variances() if variances is None else variances
    nodes = max(variances.size, math.prod(spectrum.shape))
    most = _MOST_VARIANCE * nodes * max(spectrum.first_variance, 1.0)
    variances = np.minimum(variances, most)
    for axis, part in enumerate(transform.axes):
        if part.is_learned:
            np.maximum(
                variances, _LEAST_COMPONENT * variances.max(axis, keepdims=True), out=variances
            )
    variances.flat[0] = most  # leaves the level to the data
    return Prior(transform, variances, spectrum.nugget)


class Probes:
    """The white noise of the simulations.

    It is random signs, which estimate the expected periodogram with less noise than normal draws.
    """

    def __init__(self, field: Array, seed: int, most: int) -> None:
        count = min(math.ceil(_SIMULATED_NODES / field.size), most)
        count = max(count, min(_FREE_NODES // field.size, _MOST_FREE))
        bits = np.random.default_rng(seed).integers(2, size=(2, count, *field.shape), dtype=np.int8)
        self._signal, self._noise = 2 * bits - 1
        self._errors: Array | None = None

    def simulate(self, posterior: Posterior, max_iter: int) -> Simulation:
        simulation = posterior.simulate(
            self._signal, self._noise, self._errors, _STEP_TOL, max_iter
        )
        self._errors = simulation.errors
        return simulation


def _fibres(values: Array, axis: int) -> Array:
    """A row for each level of the axis."""
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).astype(float)


def _learned_basis(posterior: Posterior, simulation: Simulation, axis: int) -> AxisTransform:
    """The principal components of the levels, in data that posterior draws have completed."""
    transform = posterior.prior.transform
    length = transform.shape[axis]

    def fibres(values: Array) -> Array:
        return _fibres(values, axis - len(transform.shape))

    variances = np.broadcast_to(1 / posterior.kriging.precisions, posterior.duals.shape)
    completed = posterior.duals * variances + transform.forward(simulation.errors)
    # Each fibre is scaled to its own size, so that all frequencies have their say.
    logs = np.log(fibres(variances))
    sizes = logs.mean(axis=0)
    draws = (fibres(draw) * np.exp(-sizes / 2) for draw in completed)
    scatter = sum(draw @ draw.T for draw in draws) / len(completed)
    expected = np.diag(np.exp((logs - sizes).mean(axis=1)))
    components = np.linalg.eigh(scatter + _BASIS_PRIOR_FIBRES * length * expected)[1][:, ::-1]
    return AxisTransform(transform.axes[axis].apply(components, 0, inverse=True).T.copy())


def _first_basis(posterior: Posterior, axis: int) -> AxisTransform:
    """The principal components of the correlations between the levels of an axis.

    Each correlation comes from the cells that its two levels share. From any other start, a level
    with few cells would take long to find its like.
    """
    seen = _fibres(posterior.working.precision > 0, axis + 1)
    values = seen * _fibres(posterior.field, axis + 1)
    squares = values**2 @ seen.T
    shared = seen @ seen.T
    correlations = values @ values.T / np.maximum(np.sqrt(squares * squares.T), TINY)
    correlations *= shared / (shared + _BASIS_PRIOR_FIBRES)
    return AxisTransform(np.linalg.eigh(correlations)[1][:, ::-1].T.copy())


def _shows_no_order(posterior: Posterior, axis: int) -> bool:
    """Whether the field is about as strong at high frequencies along an axis as at low ones.

    It is so across stations that are listed by name. Noise alone does not count.
    """
    prior = posterior.prior
    others = tuple(other for other in range(prior.variances.ndim) if other != axis)
    has_data = posterior.working.precision.max(axis=0).max(axis=others) > 0
    if not np.trim_zeros(has_data).all():  # only the order can fill a whole slice
        return False
    profile = prior.variances.mean(axis=others)[1:]
    if len(profile) < _LEAST_LENGTH_TO_JUDGE_ORDER:
        return False
    low, high = np.median(profile[: len(profile) // 4]), np.median(profile[len(profile) // 2 :])
    return bool(high > max(_FLATNESS * low, prior.nugget))


def _with_enough_fibres(shape: Sequence[int]) -> list[int]:
    """The axes for which a basis can be learned."""
    most = min(math.sqrt(math.prod(shape) / _FIBRES_PER_LEVEL), _MOST_LEARNED_LEVELS)
    return [axis for axis, length in enumerate(shape) if 1 < length <= most]


def _change_bases(
    posterior: Posterior, spectrum: Spectrum, bases: Mapping[int, AxisTransform]
) -> None:
    """Put learned bases in the place of the waves along some axes."""
    axes = [bases.get(axis, old) for axis, old in enumerate(posterior.prior.transform.axes)]
    spectrum.exchangeable -= bases.keys()
    posterior.linearize(prior_of(Transform(axes), spectrum))


def learn(
    data: WorkingData,
    transform: Transform,
    spectrum: Spectrum,
    seed: int,
    tick: Tick,
    simulations: int,
) -> Learned:
    """Fit the `spectrum` in place. One that has its profiles already goes on from there."""
    posterior = Posterior(data, prior_of(transform, spectrum))
    probes = Probes(posterior.field, seed, simulations)
    wants_profiles = np.count_nonzero(posterior.working.precision) >= _LEAST_CELLS_FOR_PROFILES
    short = _with_enough_fibres(spectrum.shape) if wants_profiles else []
    if categorical := spectrum.exchangeable.intersection(short):
        _change_bases(posterior, spectrum, {j: _first_basis(posterior, j) for j in categorical})
    unit = data.scaling.unit
    is_plain = unit.is_quadratic or unit.family.fixed_dispersion
    radial_steps = _RADIAL_STEPS if is_plain else _RADIAL_STEPS_WITH_DISPERSION
    learnable = [j for j in short if transform.axes[j].is_learned]
    iterations = 0
    first_step, max_iter = 1, _STEP_ITERATIONS
    if spectrum.profiles:
        first_step = radial_steps + _LEAST_PROFILE_STEPS - _LEAST_RESUMED_STEPS
        max_iter = _ITERATIONS_TO_CATCH_UP
    for step in range(first_step, max(_MOST_STEPS, first_step) + 1):
        tick()
        before = posterior.field
        kriged, simulation = _krige_both(posterior, probes, max_iter)
        max_iter = _ITERATIONS_TO_CATCH_UP if kriged.residual > _MOST_LAG else _STEP_ITERATIONS
        iterations += kriged.iterations + simulation.kriged.iterations
        squared_change = float(np.mean((posterior.field - before) ** 2))
        settled = squared_change <= _SETTLED**2 * posterior.mean_variance(simulation)
        if (settled and step >= radial_steps + _LEAST_PROFILE_STEPS) or step >= _MOST_STEPS:
            break

        if step == radial_steps + 1:
            learnable = [j for j in short if j in categorical or _shows_no_order(posterior, j)]
        if step <= _LAST_BASIS_STEP and learnable:
            bases = {j: _learned_basis(posterior, simulation, j) for j in learnable}
            _change_bases(posterior, spectrum, bases)
            simulation = _krige_both(posterior, probes, max_iter).simulation

        evidence = posterior.evidence(simulation)
        spectrum.fit(evidence, _SWEEPS, rate=_DAMPING ** max(step - _FULL_STEPS, 0))
        if step == radial_steps and wants_profiles:
            spectrum.add_profiles()
            spectrum.fit(evidence, _FIRST_SWEEPS)
        del evidence
        posterior.linearize(prior_of(posterior.prior.transform, spectrum))
    df = posterior.degrees_of_freedom(simulation)
    return Learned(posterior, df, step, iterations, settled)


class _Pass(NamedTuple):
    kriged: Kriged
    simulation: Simulation


def _krige_both(posterior: Posterior, probes: Probes, max_iter: int) -> _Pass:
    """Krige the real data and the simulated ones, side by side if they are large."""
    real = functools.partial(posterior.newton_step, _STEP_TOL, max_iter)
    simulated = functools.partial(probes.simulate, posterior, max_iter)
    if posterior.field.size < _THREADED_NODES:
        return _Pass(real(), simulated())
    tasks: list[Callable[[], object]] = [real, simulated]
    kriged, simulation = parallel(tasks)
    return _Pass(cast(Kriged, kriged), cast(Simulation, simulation))
