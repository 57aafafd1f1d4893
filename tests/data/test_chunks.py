"""Dask arrays, on threads and on a local cluster."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from oracles import FAMILIES, problem

import glampen as gp
from glampen._cli.commands import main

CHUNKS = ((2, 7), (5, 3), (7,))


def holed(family):
    bases, y = problem(3, family if family in FAMILIES else "gamma")
    y = np.round(3 * y) if family == "negative_binomial" else y
    y[:2, :5] = y[4, 4, 2] = np.nan  # the first is a whole chunk
    return bases, y


def same_fit(family, **options):
    bases, y = holed(family)
    rng = np.random.default_rng(0)
    arrays = {"weights": 1 + rng.random(y.shape), "offset": 0.1 * rng.random((1, 8, 7))}
    options = {"family": family, "lam": 2e-3, "tol": 1e-8, **options}
    lazy = gp.fit(
        bases,
        da.from_array(y, CHUNKS),
        **{k: da.from_array(v, 4) for k, v in arrays.items()},
        **options,
    )
    plain = gp.fit(bases, y, **arrays, **options)
    assert lazy.objective == pytest.approx(plain.objective, rel=1e-8)
    assert lazy.predict().chunks == CHUNKS
    assert_allclose(lazy.predict().compute(), plain.predict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("family", [*FAMILIES, "negative_binomial", "tweedie", "inverse_gaussian"])
def test_each_family_on_threads(family):
    same_fit(family)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": gp.Lasso(on=gp.Differences(0)) + gp.Ridge()},
        {"solver": gp.GDPG(nu=0.5)},
        {"penalty": gp.Lasso(adaptive=True)},
    ],
    ids=["pirls", "nu", "adaptive"],
)
def test_other_solvers_on_threads(options):
    same_fit("poisson", **options)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_on_a_cluster(client, family):
    with dask.config.set(scheduler=client):
        same_fit(family)


@pytest.mark.xdist_group("cluster")
def test_the_command_line_takes_zarr_and_a_scheduler(client, tmp_path):
    y = xr.DataArray(holed("gaussian")[1], dims=list("abc"), name="v", attrs={"units": "K"})
    y.chunk(4).to_zarr(tmp_path / "in.zarr", consolidated=False)
    command = ["smooth", str(tmp_path / "in.zarr"), "--out", str(tmp_path / "out.zarr")]
    command += ["--order", "2", "--lam", "0.01", "--quiet"]
    assert main(command) == main([*command, "--scheduler", client.scheduler.address]) == 0
    written = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    assert written.fitted.attrs == {"units": "K"}
    assert_allclose(written.upper, gp.smooth(y, order=2, lam=0.01).interval()[1], atol=1e-6)


@pytest.mark.xdist_group("cluster")
def test_a_worker_killed_in_the_middle(client, tmp_path):
    bases, y = holed("poisson")

    def read(block):
        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        if (tmp_path / "reads").stat().st_size > 14:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return block
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    options = {"family": "poisson", "lam": 2e-3, "tol": 1e-8}
    with dask.config.set(scheduler=client):
        fit = gp.fit(
            bases, da.from_array(y, CHUNKS).map_blocks(read, meta=y[:0, :0, :0]), **options
        )
    assert (tmp_path / "killed").exists()
    assert fit.objective == gp.fit(bases, da.from_array(y, CHUNKS), **options).objective


@pytest.mark.parametrize(("weights", "most"), [("none", 2), ("separable", 4), ("any", 5)])
def test_a_gaussian_path_needs_a_fixed_few_passes(weights, most):
    bases, y = problem(3)
    rng, passes = np.random.default_rng(1), []
    w = {
        "none": None,
        "separable": rng.random((9, 1, 1)) * rng.random(7),
        "any": rng.random(y.shape),
    }[weights]
    with Callback(start=passes.append):
        path = gp.fit_path(bases, da.from_array(y, CHUNKS), weights=w)
    assert len(passes) <= most
    assert_allclose(path.objective, gp.fit_path(bases, y, weights=w).objective, rtol=1e-5)


def test_smooth_and_cross_validation_choose_the_same():
    bases, y = holed("poisson")
    lazy = da.from_array(y, CHUNKS)
    options = {"family": "poisson", "coords": [np.arange(9)[::-1], None, None]}
    assert_allclose(
        gp.smooth(lazy, **options).predict().compute(), gp.smooth(y, **options).predict(), rtol=1e-5
    )
    options = {"n_lambdas": 4, "folds": 3, "block": 2, "tol": 1e-8}
    assert_allclose(
        gp.cross_validate(bases, lazy, **options).mean,
        gp.cross_validate(bases, y, **options).mean,
        rtol=1e-5,
    )


def test_bad_cells_are_named_by_their_place_in_the_whole():
    bases, y = holed("poisson")
    y[8, 1, 0] = y[3, 6, 2] = -1
    with pytest.raises(ValueError, match=r"2 cells, the first at index \(3, 6, 2\)"):
        gp.fit_path(bases, da.from_array(y, CHUNKS), family="poisson")


def test_what_cannot_work_by_chunk_refuses(tmp_path):
    bases, y = problem(3, "poisson")
    lazy = da.from_array(y, CHUNKS)
    for call in (
        lambda: gp.fit_reduced_rank(bases, lazy, lam=0),
        lambda: gp.segment(lazy.ravel()),
        lambda: gp.fit(bases, lazy, lam=1).bootstrap(),
        lambda: gp.Term(by=lazy),
        lambda: gp.fit(gp.Design({"z": gp.Term(by=y)}), lazy, lam=0),
    ):
        with pytest.raises((ValueError, TypeError), match="by chunk"):
            call()
    fit = gp.fit(bases, lazy, family="poisson", exposure=lazy + 1, lam=0.01)
    with pytest.warns(gp.GlampenWarning, match="not saved"):
        fit.save(tmp_path / "model.npz")
    with pytest.raises(ValueError, match="pass `exposure`"):
        gp.load(tmp_path / "model.npz").predict()
    assert_allclose(gp.load(tmp_path / "model.npz").predict(exposure=lazy + 1), fit.predict())
