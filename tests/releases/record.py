"""Record what a release saves, pickles and offers: `python record.py FOLDER`.

Run it once for each release, with that release installed, and never remake a record.
`test_releases.py` holds every later commit to them all.
"""

import argparse
import contextlib
import inspect
import json
import pathlib
import pickle
import sys
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

import glampen as gp
import glampen.__main__
import glampen.plot
import glampen.sklearn
from glampen import terms

# Formulas, not random draws, so that the data are the same under every NumPy.
AGE, DAY = np.ix_(np.arange(12), np.arange(9))
Y = np.exp(np.sin(AGE / 3) + DAY / 9 + 0.3 * np.cos(7 * AGE * DAY + AGE))
DATES = np.datetime64("2020-01-01") + np.arange(9)
ROWS = {"g": list("abc") * 12, "k": np.arange(36) % 4, "x": np.linspace(0, 1, 36) ** 2}
NEW_ROWS = {"g": ["c", "a"], "k": [1, 3], "x": [0.4, 1.2]}
POINTS = np.column_stack([np.linspace(0, 1, 108), np.cos(np.arange(108))])


def noise(shape):
    """Standard normal numbers from a hash of each cell's index."""
    bits = np.arange(1, np.prod(shape) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift in (30, 27):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(0xBF58476D1CE4E5B9)
    return special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52).reshape(shape)


NOISE_SD = 0.1
HOUR, PLACE = np.ix_(np.arange(72), np.arange(16))
FIELD = 3 + np.sin(2 * np.pi * HOUR / 12) * np.cos(PLACE / 5) + NOISE_SD * noise((72, 16))
FIELD[20:26, 4:9] = FIELD[50, :] = FIELD[::7, 12] = np.nan
# For this kink, "auto" of 7ff2cc2 took the mean of the spectrum and P-splines.
KINK = np.abs(HOUR - 30) ** 0.5 / 7 + (PLACE / 8) ** 2 * HOUR / 50 + 0 * FIELD
KINK += 0.05 * (noise((72, 16)).cumsum(0) / 7 + noise((16, 72)).T)
HOURS = pd.date_range("2020-03-28", periods=72, freq="h", tz="Europe/Oslo")


def splines():
    return [gp.bspline_basis(12, 5), gp.bspline_basis(9, 4)]


def table():
    kinds = [
        terms.Linear("x", standardize=True),
        terms.Nominal("g"),
        terms.Ordinal("k"),
        terms.Smooth("x", n_basis=6, name="curve"),
        terms.Varying("x", "g"),
        terms.Neighbours("k", [(0, 1), (2, 3)], name="graph"),
        terms.GroupSpecific("k", "x", vector=True, name="groups"),
    ]
    return gp.Table(ROWS, kinds)


class OwnFamily(gp.Poisson):
    pass


def results():
    """Between them they hold every tag of the file format, every link, and both covariances."""
    labelled = xr.DataArray(Y, {"day": DATES}, ("age", "day"), "rain", {"units": "mm"})
    others = [gp.polynomial_basis(12, 2), gp.fourier_basis(DATES, 2, period=7)]
    matrices = [sparse.csr_array(np.asarray(splines()[0])), gp.indicator_basis(list("abcabcabc"))]
    several = gp.Design({"age": [splines()[0], None], "z": gp.Term(by=np.cos(AGE + DAY))})
    wide = [np.cos(np.outer(np.arange(12), np.arange(834))), np.vander(np.arange(9) / 9, 3)]
    ridge = {"penalty": "ridge", "lam": 0.01}
    return {
        "smooth": gp.smooth(labelled, period={"age": 12}),
        "exposure": gp.smooth(Y, family="poisson", exposure=1.0 + AGE, offset=DAY / 20),
        "path": gp.fit_path(splines(), Y, family="negative_binomial", n_lambdas=3),
        "cv": gp.cross_validate(splines(), Y, family="gamma", penalty="ridge", n_lambdas=3),
        "tweedie": gp.fit(others, Y, family=gp.Tweedie(power=1.2), **ridge),
        "inverse": gp.fit(others, Y, family=gp.InverseGaussian("inverse"), **ridge),
        "sqrt": gp.fit(several, Y, family=gp.Poisson("sqrt"), **ridge),
        **{
            link: gp.fit(matrices, Y / 12, family=gp.Binomial(link), lam=1e-3)
            for link in ("logit", "probit", "cloglog")
        },
        "draws": gp.fit(wide, Y, **ridge),
        "table": gp.fit(table(), Y.ravel()[:36], lam=0.01),
        "rank": gp.fit_reduced_rank(splines(), Y, lam=1e-3),
        "median": gp.fit_median(others, Y),
        "mode": gp.fit_mode(others, Y),
        "own_family": gp.fit(splines(), Y, family=OwnFamily(), lam=1e-3),
        "segments": gp.segment(xr.DataArray(Y.ravel(), dims="t")),
        "spectral": gp.smooth(pd.DataFrame(FIELD, HOURS), penalty="spectral"),
        "spectral_counts": gp.smooth(
            np.round(FIELD**3), family="poisson", penalty="spectral", period={0: 72}
        ),
        "blended": gp.smooth(KINK, penalty="auto"),
        "quantile": gp.smooth(Y, quantile=0.8),
    }


def other_objects():
    """What users pickle besides results."""
    on_edges = gp.Graph([(0, 4), (1, 2)])
    return {
        "design_table": table(),
        "design": gp.Design({"both": splines()}),
        "regressor": glampen.sklearn.SmoothRegressor(bins=8).fit(POINTS, Y.ravel()),
        "convex": gp.Lasso(on=gp.Differences(1)) + 2 * gp.Ridge(on=gp.Pairs()) + gp.Lq(1.5),
        "groups": gp.GroupLasso(on=on_edges) + gp.SparseGroupLasso(axis=0) + gp.ElasticNet(),
        "concave": gp.SCAD() + gp.MCP() + gp.Bounds(lower=0),
        "count": gp.L0(),
        "gdpg": gp.GDPG(nu=0.5),
        "pirls": gp.PIRLS(linear="banded"),
        "bootstrap": gp.fit(splines(), Y, lam=0.01).bootstrap(4),
        "binned": gp.bin_points(POINTS, Y.ravel(), bins=3),
        "field": gp.datasets.space_time_field((3, 3, 3), missing=0),
        "simulation": gp.datasets.simulate_glam((4, 3)),
        **{f"function_{name}": getattr(gp, name) for name in ("fill", "load", "smooth")},
    }


def programs():
    """What some programs that fill print. A later release may fill better, but much alike."""
    labelled = xr.DataArray(FIELD, {"hour": HOURS.tz_convert(None)}, ("hour", "place"))
    frame = pd.DataFrame(FIELD[:, 4:9], HOURS, list("edcba"))
    auto = gp.smooth(labelled, penalty="auto")
    lower, upper = auto.interval(kind="prediction")
    counts = np.round(400 * FIELD)
    return {
        "array": gp.fill(FIELD, seed=1, threads=1, progress=False),
        "series": gp.fill(frame.a),
        "frame": gp.fill(frame),
        "limited": gp.fill(labelled, where=labelled.place < 10, max_gap={"hour": 3}),
        "lazy": gp.fill(labelled.chunk(hour=30)),
        "counts": gp.fill(counts, family="poisson", exposure=400) / 400,
        "weights": gp.fill(FIELD, weights=1.0 * (HOUR != 3), coords=[HOUR[:, 0] / 2, None]),
        "spectral": gp.fill(FIELD, penalty="spectral", robust=True, period={0: 72}),
        "psplines": gp.fill(FIELD, lam=1e-4, order=2, n_basis=[40, 8]),
        "along": gp.fill(FIELD.T[9:], along=1),
        "bounded": gp.fill(FIELD, bounds=(0, None)),
        "lasso": gp.fill(FIELD[:, ::2].T[:, 45:55], penalty="lasso", lam=1e-5),
        "auto": auto.fill(labelled),
        "between": auto.predict({"place": [2.5, 7.5]}),
        "draws": auto.sample(20).mean("draw"),
        "width": upper - lower,
        "details": sorted(auto.details),
    }


def _fit_answers(fit):
    found = {"mean": fit.predict(), "coef": fit.coef, "df": fit.df, "dispersion": fit.dispersion}
    found |= {"deviance": fit.deviance, "lam": fit.lam, "status": fit.status}
    if fit.has_standard_errors:
        found["interval"] = fit.interval()
    if "curve" in fit.coefs:
        found["new rows"] = fit.predict(NEW_ROWS)
        found["clusters"] = repr(fit.clusters())
    if "found" in fit.details:
        found |= {"details": repr(fit.details), "prediction": fit.interval(kind="prediction")}
    if isinstance(found["mean"], xr.DataArray):
        later = fit.predict({"day": DATES + 1})
        found |= {"later": later, "labels": repr((later.name, later.dims, later.attrs))}
    return found


def answers(thing):
    """What a program would get from an object, through the public calls."""
    if inspect.isfunction(thing):
        return {"is public": thing is getattr(gp, thing.__name__)}
    if isinstance(thing, gp.Fit):
        return _fit_answers(thing)
    if isinstance(thing, gp.Path):
        return {"mean": thing.predict(), "lambdas": thing.lambdas, "bic": thing.criterion("bic")}
    if isinstance(thing, gp.CrossValidation):
        return {"scores": thing.scores, **_fit_answers(thing.best)}
    if isinstance(thing, gp.Segmentation):
        return {"fitted": thing.fitted, "breakpoints": thing.breakpoints}
    if isinstance(thing, glampen.sklearn.SmoothRegressor):
        return {"mean": thing.predict(POINTS)}
    if isinstance(thing, gp.Design):
        y = Y.ravel()[:36] if isinstance(thing, gp.Table) else Y
        return {"refitted": gp.fit(thing, y, lam=0.01).objective}
    if isinstance(thing, gp.Penalty):
        return {"refitted": gp.fit(splines(), Y, penalty=thing, lam=1e-3).objective}
    if isinstance(thing, gp.GDPG | gp.PIRLS):
        return {"refitted": gp.fit(splines(), Y, solver=thing, lam=1e-3).objective}
    return {"values": thing.y if isinstance(thing, tuple) else thing.lower["term"]}


def _parameters(function):
    return [
        [
            parameter.name,
            parameter.kind.name,
            None if parameter.default is parameter.empty else repr(parameter.default),
        ]
        for parameter in inspect.signature(function).parameters.values()
        if not parameter.name.startswith("_")
    ]


def _members(cls):
    """Public methods, properties and fields, without those inherited from other libraries."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("glampen")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


def calls():
    """Each public name, with its parameters if it can be called."""
    modules = [gp, gp.terms, gp.datasets, gp.plot, gp.sklearn]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    found = {}
    for name, thing in public.items():
        is_class = inspect.isclass(thing)
        has_signature = callable(thing) and not (is_class and issubclass(thing, Warning))
        found[name] = _parameters(thing) if has_signature else None
        for member in _members(thing) if is_class else ():
            attribute = getattr(thing, member, None)
            found[f"{name}.{member}"] = (
                _parameters(attribute) if inspect.isfunction(attribute) else None
            )
    return found


def flags():
    """Each argument of each command: how many values it takes, its default and its choices."""
    patch = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with patch as parse, contextlib.suppress(SystemExit):
        glampen.__main__.main([])
    top = parse.call_args.args[0]
    (commands,) = (action.choices for action in top._actions if action.dest == "command")
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "required": action.required,
            "default": str(action.default),
            "choices": action.choices and list(action.choices),
        }
        for command, parser in {"glampen": top, **commands}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _write_json(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(folder):
    for part in ("files", "pickles"):
        (folder / part).mkdir(parents=True)
    saved = results()
    for name, result in saved.items():
        result.save(folder / "files" / f"{name}.npz")
    things = saved | other_objects()
    for name, thing in things.items():
        if name not in ("own_family", "draws"):  # one needs this script's class, one is large
            (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(thing, 4))
    expected = {
        f"{name}/{key}": np.asarray(value)
        for name, thing in things.items()
        for key, value in answers(thing).items()
    }
    np.savez_compressed(folder / "answers.npz", **expected)
    printed = {name: np.asarray(value) for name, value in programs().items()}
    np.savez_compressed(folder / "programs.npz", **printed)
    _write_json(folder / "calls.json", calls())
    _write_json(folder / "flags.json", flags())


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
