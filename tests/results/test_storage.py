import pathlib
import pickle
import zipfile

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import problem

import glampen as gp
from glampen import terms

BASES, Y = problem(2, "gamma")
ROWS = {"g": list("abc") * 10, "k": np.arange(30) % 4, "x": np.linspace(0, 1, 30) ** 2}
TERMS = [
    "x",
    terms.Nominal("g"),
    terms.Ordinal("k"),
    terms.Smooth("x", name="s"),
    terms.Varying("x", "g"),
]
TERMS += [
    terms.Neighbours("k", [(0, 1), (2, 3)], name="n"),
    terms.GroupSpecific("k", "x", vector=True, name="v"),
]
DATES = np.datetime64("2020-01-01") + np.arange(11)
LABELLED = xr.DataArray(
    Y, {"t": DATES}, ("u", "t"), "rain", {"units": "mm", "range": np.array([0, 9])}
)
OTHERS = [gp.polynomial_basis(14, 2), gp.fourier_basis(DATES, 2, period=7)]


class OwnPoisson(gp.Poisson):
    pass


RESULTS = {
    "smooth": lambda: gp.smooth(Y, family="poisson", exposure=Y[:, :1] * 0 + 2, period={0: 14}),
    "labelled": lambda: gp.smooth(LABELLED),
    "lasso smooth": lambda: gp.smooth(Y, penalty="lasso"),
    "path": lambda: gp.fit_path(BASES, Y, family="negative_binomial", n_lambdas=3),
    "ridge path": lambda: gp.fit_path(
        OTHERS, Y, family=gp.Tweedie(power=1.2), penalty="ridge", n_lambdas=3
    ),
    "cv": lambda: gp.cross_validate([np.eye(14), gp.indicator_basis(11)], Y, n_lambdas=3),
    "terms": lambda: gp.fit(
        gp.Design({"a": [BASES[0], None], "z": gp.Term(by=np.eye(14, 11))}), Y, lam=0
    ),
    "table": lambda: gp.fit(gp.Table(ROWS, TERMS), Y.ravel()[:30], lam=0.01),
    "rank": lambda: gp.fit_reduced_rank(BASES, Y, lam=1e-3),
    "mode": lambda: gp.fit_mode(OTHERS, Y),
    "median": lambda: gp.fit_median(OTHERS, Y),
    "own family": lambda: gp.fit(BASES, Y, family=OwnPoisson(), lam=1e-3),
    "segments": lambda: gp.segment(Y.ravel()),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_is_saved_and_pickled_whole(name, tmp_path):
    result, file = RESULTS[name](), tmp_path / "model.npz"
    result.save(file)
    copies = [gp.load(file)] + (
        [] if name == "own family" else [pickle.loads(pickle.dumps(result))]
    )
    copies[0].save(tmp_path / "again")
    for copy in [*copies, gp.load(tmp_path / "again")]:
        assert type(copy) is type(result)
        assert_array_equal(copy.predict(), result.predict())
        assert name == "own family" or repr(copy) == repr(result)
        if isinstance(result, gp.Fit) and result.has_standard_errors:
            assert_array_equal(copy.interval(), result.interval())
    if name == "table":
        assert_array_equal(copies[0].predict(ROWS), result.predict(ROWS))
        assert copies[0].summary() == result.summary()
    if name == "labelled":
        xr.testing.assert_identical(
            copies[0].predict({"t": DATES + 1}), result.predict({"t": DATES + 1})
        )
    with np.load(file, allow_pickle=False) as arrays:
        held = [array for array in arrays.values() if array.dtype.kind == "f"]
    # A segment of one point has that point for its mean.
    assert name == "segments" or not any(np.isin(Y, array).any() for array in held)


def test_damaged_foreign_and_newer_files(tmp_path):
    file = tmp_path / "model.npz"
    gp.fit(BASES, Y, lam=0.1).save(file)
    whole, arrays = file.read_bytes(), dict(np.load(file))
    for length in (0, 3, len(whole) // 2, len(whole) - 5):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            gp.load(file)
    np.savez(file, **{**arrays, "format_version": 2})
    with pytest.raises(ValueError, match="version 2, from a newer"):
        gp.load(file)
    np.savez(file, y=Y)
    with pytest.raises(ValueError, match="not a saved glampen model"):
        gp.load(file)


@pytest.mark.parametrize("known", ['"bspline"', '"tuple"', '"identity"'])
def test_an_unknown_tag_is_from_a_newer_version(known, tmp_path):
    file = tmp_path / "model.npz"
    gp.smooth(Y).save(file)
    arrays = dict(np.load(file))
    document = arrays["glampen"].tobytes().replace(known.encode(), b'"wavelet"')
    np.savez(file, **{**arrays, "glampen": np.frombuffer(document, np.uint8)})
    with pytest.raises(ValueError, match="written by a newer glampen: it holds a 'wavelet'"):
        gp.load(file)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    file, fit = tmp_path / "model.npz", gp.fit(BASES, Y, lam=0.1)
    file.write_text("old")

    def fail(*args, **kwargs):
        raise OSError("the disk is full")

    monkeypatch.setattr(zipfile.ZipFile, "open", fail)
    with pytest.raises(OSError, match="disk is full"):
        fit.save(file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["smooth", "table", "cv"])
def test_files_of_version_1_still_open(name):
    """Made from exactly log-linear means, so that the predictions are known. Never remake them."""
    model = gp.load(pathlib.Path(__file__).parent / "version1" / f"{name}.npz")
    if name == "table":
        assert_allclose(model.predict({"g": ["b", "c"], "x": [0, 2]}), np.exp([1, 2]), rtol=1e-3)
        assert model.clusters() == {"g": [["a"], ["b", "c"]]}
    else:
        assert_allclose(model.predict([[2.5], [1.5]]), [[np.exp(0.25 - 0.3)]], rtol=1e-3)
    if name == "smooth":
        assert model.standard_errors().dims == ("age", "year")


def test_standard_errors_travel_with_one_fit_but_not_with_a_path():
    cv = gp.cross_validate(BASES, Y, penalty="ridge", n_lambdas=5)
    copy = pickle.loads(pickle.dumps(cv))
    assert_array_equal(copy.best.standard_errors(), cv.best.standard_errors())
    assert not copy.path[0].has_standard_errors
    assert pickle.loads(pickle.dumps(cv.path[0])).has_standard_errors
