"""Plots, with matplotlib. Each function returns its axes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from glampen._api.filler import Filler, state_of
from glampen._base import (
    Array,
    AxisKey,
    ByAxis,
    CellResult,
    axis_number,
    check_shape,
    is_lazy,
    optional,
    reals,
)
from glampen._containers.parts import take_apart
from glampen._drawing import (
    View,
    before_and_after,
    filled_series,
    image,
    one_axes,
    pyplot,
    short_dates,
    telling_axes,
    telling_index,
)
from glampen._families.links import Log
from glampen._fill.layout import axis_order
from glampen._results.cross_validation import CrossValidation
from glampen._results.fit import Fit, grid_of, worked_out
from glampen._results.path import Path
from glampen._spectral.marginals import Marginal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.colors import Normalize

__all__ = [
    "animate",
    "cross_validation",
    "filled",
    "levels",
    "path",
    "profile",
    "slices",
    "spectrum",
]

_MOST_PANELS = 8  # of variables
_LEAST_SHOWN = 1e-3  # of the noise, in a spectrum
# Means that span such a ratio get a logarithmic scale, down to such a share of the largest.
_LEAST_LOG_RATIO, _LEAST_LOG_SHARE = 50, 1e-5
_SAMPLED_FRAMES = 20  # of an animation, from which its colour scale is taken


class _View(View):
    """A fit and its data, cut down to a few axes."""

    def __init__(self, fit: Fit, y: ArrayLike | None, index: ByAxis[int] | None, kept: int) -> None:
        grid = self.grid = grid_of(fit)
        d = len(grid.shape)
        held = {axis_number(axis, d, grid.names): k for axis, k in (index or {}).items()}
        super().__init__(*grid.axes(), held, kept)
        self.y = grid.align("y", y)
        if self.y is not None:
            check_shape("y", np.shape(self.y), grid.shape)

    def per_exposure(self, values: Array) -> Array:
        if self.grid.exposure is None:
            return values
        exposure = self.cut(self.grid.exposure)
        return values / np.where(exposure > 0, exposure, np.nan)


def _norm(fit: Fit, fitted: Array) -> Normalize:
    """A colour scale for means: logarithmic where they span orders of magnitude."""
    colors = optional("matplotlib.colors", "plot")
    low, high = np.nanmin(fitted), np.nanmax(fitted)
    if isinstance(fit.family.link, Log) and high > _LEAST_LOG_RATIO * low:
        return colors.LogNorm(max(low, _LEAST_LOG_SHARE * high), high)
    return colors.Normalize(low, high)


def _residuals(fit: Fit, y: Any) -> CellResult:
    grid = grid_of(fit)
    whole = y if np.shape(y) == grid.shape else np.broadcast_to(y, grid.shape)
    return fit.residuals(whole, weights=1.0 if grid.lacks_weights else None)


def slices(
    fit: Fit,
    y: ArrayLike,
    index: ByAxis[int] | None = None,
    *,
    axes: Sequence[Axes] | Array | None = None,
) -> Array:
    """Raw values, fitted values and Pearson residuals of one slice, side by side.

    Holes are grey, and outlined in the fitted panel. With an exposure the first two show rates.

    Parameters
    ----------
    fit : Fit
    y : array_like, shape (n1, ..., nd)
        The data. NaN marks the holes.
    index : dict, optional
        An index along axes to hold fixed, by number or name. Of those that are left it shows
        a map, or else the first two that are longer than one. Others are held at their middle.
    axes : three matplotlib Axes, optional

    Returns
    -------
    ndarray of three Axes
    """
    view = _View(fit, y, index, 2)
    if axes is None:
        axes = pyplot().subplots(1, 3, figsize=(13, 4), sharey=True, layout="constrained")[1]
    counts, mean = view.cut(view.y), view.cut(fit.predict())
    rates = view.grid.exposure is not None
    raw, fitted = view.per_exposure(counts), view.cut(fit.predict(exposure=1)) if rates else mean
    holes = np.isnan(raw)
    residual = np.where(holes, np.nan, view.cut(_residuals(fit, view.y)))
    finite = np.abs(residual[np.isfinite(residual)])
    limit = float(np.quantile(finite, 0.99) if len(finite) else 0) or 1.0
    norm, figure = _norm(fit, fitted), axes[0].figure
    unit = " rate" if rates else ""
    key = " (holes in grey)" if holes.any() else ""
    image(axes[0], view, raw, norm, f"raw{unit}{key}")
    figure.colorbar(image(axes[1], view, fitted, norm, f"fitted{unit}"), ax=axes[1])
    spread = optional("matplotlib.colors", "plot").Normalize(-limit, limit)
    figure.colorbar(image(axes[2], view, residual, spread, "residual", "RdBu_r"), ax=axes[2])
    down, across = (view.coords[j] for j in view.free)
    if holes.any() and min(holes.shape) > 1 and "U" not in (down.dtype.kind, across.dtype.kind):
        axes[1].contour(across, down, holes, [0.5], colors="white", linewidths=0.6)
    axes[0].set_ylabel(view.names[view.free[0]])
    if view.title:
        figure.suptitle(view.title)
    return np.asarray(axes)


def _cell_values(y: ArrayLike) -> Array:
    values = take_apart(y).single().values
    return reals("y", values.compute() if is_lazy(values) else values)


def _series_panels(
    views: Sequence[View], titles: Sequence[str], arrays: Sequence[Array], level: float
) -> Array:
    """One above the other. `arrays` are y, the estimates, and their two limits."""
    size = (9, 1.2 + 2.2 * len(views) ** 0.85)
    options = {"figsize": size, "sharex": True, "squeeze": False, "layout": "constrained"}
    axes = pyplot().subplots(len(views), 1, **options)[1][:, 0]
    for ax, view, title in zip(axes, views, titles):
        y, estimates, lower, upper = map(view.cut, arrays)
        filled_series(
            ax, view.coords[view.free[0]], y, estimates, (lower, upper, f"{level:.0%} interval")
        )
        ax.set_ylabel(title)
    axes[-1].set_xlabel(views[0].names[views[0].free[0]])
    axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return axes


def filled(
    y: ArrayLike,
    filler: Filler,
    index: ByAxis[int] | None = None,
    *,
    level: float = 0.95,
    **options: Any,
) -> Array:
    """Data before and after filling.

    A series is drawn with a band for its prediction intervals, and a table with one such panel for
    each variable, up to the eight with the most holes. Of any other array it shows one slice twice.

    Parameters
    ----------
    y : array_like, shape (n1, ..., nd)
    filler : Filler
    index : dict, optional
        An index along axes to hold fixed, by number or name. By default it takes a slice that has
        both data and holes. With one axis left, that is drawn as a series.
    level : float
    **options
        Those of `Filler.fill`.

    Returns
    -------
    ndarray of Axes
    """
    values, after = _cell_values(y), _cell_values(filler.fill(y, **options))
    estimates = np.where(np.isnan(values) | (values != after), after, np.nan)
    labels, shape, state = take_apart(y).single().labels, values.shape, state_of(filler)
    names = labels.names if labels else tuple(f"axis {j}" for j in range(len(shape)))
    given = labels.coords if labels else [None] * len(shape)
    coords = [np.arange(n) if x is None else x for x, n in zip(given, shape)]
    held = {axis_number(axis, len(shape), names): k for axis, k in (index or {}).items()}
    order = axis_order([axis.name for axis in state.axes], names, len(shape))
    variables = set() if state.variable_axis is None else {order[state.variable_axis]} - {*held}
    if not (shown := telling_axes(names, shape, {*held, *variables}) or list(variables)):
        raise ValueError("index must leave an axis to show")
    fixed = telling_index(~np.isnan(values), ~np.isnan(estimates), shown, held)
    if len(shown) == 2:
        view = View(names, coords, fixed, 2)
        return before_and_after(view, view.cut(values), view.cut(estimates))

    views = [View(names, coords, fixed, 1)]
    titles = [views[0].title]
    for axis in variables - {*shown}:
        holes = np.moveaxis(~np.isnan(estimates), axis, 0).reshape(shape[axis], -1).sum(axis=1)
        chosen = np.sort(np.argsort(-holes, kind="stable")[:_MOST_PANELS]).tolist()
        views = [View(names, coords, fixed | {axis: k}, 1) for k in chosen]
        titles = [str(coords[axis][k]) for k in chosen]
    limits = map(_cell_values, filler.interval(y, level=level, **options))
    return _series_panels(views, titles, [values, estimates, *limits], level)


def profile(
    fit: Fit,
    axis: AxisKey = -1,
    index: ByAxis[int] | None = None,
    *,
    y: ArrayLike | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The fitted mean along one axis, with its interval if the fit has one.

    Parameters
    ----------
    fit : Fit
    axis : int or str
    index : dict, optional
        An index along each other axis, by number or name; by default its middle.
    y : array_like, shape (n1, ..., nd), optional
        Data to show as points.
    level : float
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    shape, names = grid_of(fit).shape, grid_of(fit).names
    axis = axis_number(axis, len(shape), names)
    given = {axis_number(j, len(shape), names): k for j, k in (index or {}).items()}
    view = _View(fit, y, {j: given.get(j, n // 2) for j, n in enumerate(shape) if j != axis}, 1)
    order, ax = np.argsort(view.coords[axis]), one_axes(ax)
    x, rates = view.coords[axis][order], grid_of(fit).exposure is not None
    exposure = 1 if rates else None
    if y is not None:
        ax.plot(x, view.per_exposure(view.cut(view.y))[order], ".", color="0.4", label="observed")
    (line,) = ax.plot(x, view.cut(fit.predict(exposure=exposure))[order], label="fitted")
    if fit.has_standard_errors:
        lower, upper = (
            view.cut(limit)[order] for limit in fit.interval(level=level, exposure=exposure)
        )
        ax.fill_between(
            x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=f"{level:.0%} interval"
        )
    short_dates(ax, x)
    ax.set(xlabel=view.names[axis], ylabel="rate" if rates else "mean", title=view.title)
    ax.legend()
    return ax


def spectrum(fit: Fit, *, axes: Sequence[Axes] | Array | None = None) -> Array:
    """What a spectral fit learned: along each axis, the variance at each period.

    A peak is a cycle. The dashed line is the noise, and what lies below it is smoothed away. The
    dotted line is frequency zero: the part that does not change along the axis.

    Parameters
    ----------
    fit : Fit
        From ``smooth(y, penalty="spectral")``.
    axes : matplotlib Axes, one for each axis of the array, optional

    Returns
    -------
    ndarray of Axes
    """
    spectra = worked_out(fit, "spectrum")
    if not isinstance(spectra, list):
        raise ValueError("this fit has no spectrum; make one with gp.smooth(y, penalty='spectral')")
    if axes is None:
        size = (1 + 4 * len(spectra), 3.5)
        options = {"figsize": size, "squeeze": False, "layout": "constrained"}
        axes = pyplot().subplots(1, len(spectra), **options)[1][0]
    for ax, name, fields in zip(axes, grid_of(fit).axes().names, spectra):
        _marginal_spectrum(ax, Marginal(**fields))
        ax.set_title(name)
    axes[0].set_ylabel("variance")
    axes[0].legend()
    return np.asarray(axes)


def _marginal_spectrum(ax: Axes, marginal: Marginal) -> None:
    variance = marginal.variance
    if marginal.kind == "categorical":
        ax.semilogy(np.arange(1, len(variance) + 1), variance, ".-", label="signal")
        ax.set_xlabel("component")
    else:
        ax.loglog(1 / marginal.frequency[1:], variance[1:], linewidth=1, label="signal")
        ax.set_xlabel(f"period, {marginal.unit}" if marginal.unit else "period")
        if variance[0] > 0:
            ax.axhline(variance[0], color="C0", linestyle=":", label="fixed")
    ax.axhline(marginal.noise, color="0.4", linestyle="--", label="noise")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], _LEAST_SHOWN * marginal.noise))


def _lambda_axis(ax: Axes, lambdas: Array) -> None:
    if (lambdas > 0).all():
        ax.set_xscale("log")
    elif lambdas.any():
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min())
    ax.set_xlabel("lambda")


def path(path: Path, term: str | None = None, *, most: int = 200, ax: Axes | None = None) -> Axes:
    """Coefficients against lambda.

    Parameters
    ----------
    path : Path
    term : str, optional
        Show one term's coefficients.
    most : int
        Show no more than this many, the largest.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    order, ax = np.argsort(path.lambdas), one_axes(ax)
    values = np.array([(fit.coef if term is None else fit.coefs[term]).ravel() for fit in path])
    largest = np.argsort(-np.abs(values).max(axis=0))[:most]
    ax.plot(path.lambdas[order], values[order][:, largest], linewidth=0.8)
    _lambda_axis(ax, path.lambdas)
    count = values.shape[1]
    ax.set(ylabel="coefficient", title=f"the {most} largest of {count:,}" if count > most else "")
    return ax


def cross_validation(cv: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The held-out score against lambda, with its standard error and the two chosen lambdas.

    Parameters
    ----------
    cv : CrossValidation
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    order, ax = np.argsort(cv.lambdas), one_axes(ax)
    lambdas, mean, se = cv.lambdas[order], cv.mean[order], np.nan_to_num(cv.se[order])
    ax.plot(lambdas, mean, marker=".")
    ax.fill_between(lambdas, mean - se, mean + se, alpha=0.25, linewidth=0)
    ax.axvline(cv.best.lam, color="C3", label="best")
    if cv.one_se.lam != cv.best.lam:
        ax.axvline(cv.one_se.lam, color="C3", linestyle=":", label="one standard error")
    _lambda_axis(ax, lambdas)
    ax.set_ylabel(f"held-out {cv.score.replace('_', ' ')}")
    ax.legend()
    return ax


def levels(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The coefficient of each level of a categorical term, with a colour for each cluster.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        By default the first categorical term. Of a level's coefficients, the first is shown.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    clusters = fit.clusters()
    term = term or next(iter(clusters), None)
    if term not in clusters:
        raise ValueError(
            f"term must be one with levels, and the fit has {list(clusters) or 'none'}"
        )
    values, ax, start = fit.by_name()[term], one_axes(ax), 0
    for cluster in clusters[term]:
        height = np.ravel(values[cluster[0]])[0]
        ax.plot(np.arange(len(cluster)) + start, [height] * len(cluster), marker="o")
        start += len(cluster)
    labels = [str(label) for cluster in clusters[term] for label in cluster]
    ax.set_xticks(range(start), labels, rotation=90 if max(map(len, labels)) > 2 else 0)
    ax.set(xlabel=term, ylabel="coefficient", title=f"{len(clusters[term])} cluster(s)")
    return ax


def animate(
    fit: Fit,
    axis: AxisKey = -1,
    index: ByAxis[int] | None = None,
    *,
    y: ArrayLike | None = None,
    file: str | os.PathLike[str] | None = None,
    fps: float = 10,
) -> Array:
    """Fitted slices, one frame for each index along an axis.

    Parameters
    ----------
    fit : Fit
        With three axes or more.
    axis : int or str
    index : dict, optional
        As for `slices`.
    y : array_like, shape (n1, ..., nd), optional
        Data to show beside the fit.
    file : path, optional
        Write the animation there, such as to a .gif.
    fps : float

    Returns
    -------
    ndarray of Axes
        The animation itself is ``axes[0].figure.animation``.
    """
    axis = axis_number(axis, len(grid_of(fit).shape), grid_of(fit).names)
    held: dict[AxisKey, int] = dict((index or {}).items())
    view = _View(fit, y, held | {axis: 0}, 2)
    fitted = fit.predict()
    panels = {"fitted": fitted} if y is None else {"raw": view.y, "fitted": fitted}
    size = (1 + 4.5 * len(panels), 4)
    figure, axes = pyplot().subplots(
        1, len(panels), figsize=size, squeeze=False, layout="constrained"
    )
    frames, ends = np.argsort(view.coords[axis]), []
    for k in frames[:: 1 + len(frames) // _SAMPLED_FRAMES]:
        view.fixed[axis] = k
        ends += [np.nanmin(view.cut(fitted)), np.nanmax(view.cut(fitted))]
    norm = _norm(fit, np.array(ends))

    def draw(k: int) -> QuadMesh:
        view.fixed[axis] = k
        for ax, (title, array) in zip(axes[0], panels.items()):
            ax.clear()
            mesh = image(ax, view, view.cut(array), norm, title)
        axes[0, 0].set_ylabel(view.names[view.free[0]])
        figure.suptitle(view.title)
        return mesh

    figure.colorbar(draw(frames[0]), ax=axes[0])
    animation = optional("matplotlib.animation", "plot")
    figure.animation = animation.FuncAnimation(figure, draw, frames, interval=1000 / fps)
    if file is not None:
        figure.animation.save(
            file, fps=fps, writer="pillow" if str(file).endswith(".gif") else None
        )
    return axes[0]
