import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from records import DEVIATIONS, NAMES, hourly, rms, station

import glampen as gp
from glampen._cli.commands import main

TRUTH, HOLES = station(700)
FRAME = hourly(np.where(HOLES, np.nan, TRUTH)).rename_axis("time")


def cube(frame):
    return xr.DataArray(frame, dims=("time", "name"), name="value")


@pytest.fixture
def saved():
    cube(FRAME[:300]).to_netcdf("early.nc")
    cube(FRAME[300:]).to_netcdf("later.nc")
    assert main(["fill", "early.nc", "--out", "first.nc", "--save", "filler.npz"]) == 0


def test_the_command_agrees_with_the_calls(saved, capsys):
    assert_allclose(xr.load_dataset("first.nc").value, gp.fill(FRAME[:300]))
    filler = gp.load("filler.npz")
    for more in ([], ["--by-chunk"]):
        assert (
            main(
                [
                    "fill",
                    "later.nc",
                    "--out",
                    "second.nc",
                    "--filler",
                    "filler.npz",
                    "--intervals",
                    *more,
                ]
            )
            == 0
        )
        written = xr.load_dataset("second.nc")
        assert_allclose(written.value, filler.fill(cube(FRAME[300:])))
        upper = filler.interval(cube(FRAME[300:]))[1]
        assert_allclose(written.value_upper, upper.where(HOLES[300:]))
    capsys.readouterr()
    assert main(["info", "filler.npz"]) == 0
    assert capsys.readouterr().out.strip() == filler.summary()


def test_a_wide_table_has_a_variable_in_each_column():
    FRAME.to_csv("in.csv")
    assert main(["fill", "in.csv", "--layout", "wide", "--out", "out.csv"]) == 0
    filled = pd.read_csv("out.csv")[NAMES].to_numpy()
    assert rms(((filled - TRUTH) / DEVIATIONS)[HOLES]) < 0.2


def test_variables_can_be_named_or_denied(capsys):
    y = np.sin(np.arange(60) / 9)[:, None] * np.linspace(1, 2, 30)
    y[:, 4] = np.nan
    np.save("in.npy", y)
    assert main(["fill", "in.npy", "--out", "a.npy", "--variables", "1"]) == 0
    assert "stays empty" in capsys.readouterr().err and np.isnan(np.load("a.npy")).sum() == 60
    assert main(["fill", "in.npy", "--out", "b.npy", "--variables", "none"]) == 0
    assert np.isfinite(np.load("b.npy")).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("later.nc --filler filler.npz --family poisson", "takes no --family"),
        ("later.nc --filler filler.npz --save again.npz", "takes no --save"),
        ("later.nc --filler fit.npz", "holds a Fit"),
        ("daily.nc --filler filler.npz", "step of 1 day"),
        ("later.nc --save later.nc", "later.nc"),
    ],
)
def test_refusals(saved, refused, arguments, message):
    gp.smooth(TRUTH[:, 0], lam=1).save("fit.npz")
    cube(FRAME[::24]).to_netcdf("daily.nc")
    assert message in refused(f"fill {arguments} --out out.nc")
