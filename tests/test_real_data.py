"""The real arrays at full size, and the papers' examples. Skipped without GLAMPEN_DATA."""

import pathlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import data_file

import glampen as gp
from benchmarks import gap_cases, processes
from benchmarks.options import Options
from benchmarks.paths import compare, deviation
from benchmarks.problems import PROBLEMS, holdout
from glampen._api.calls import read_call
from glampen._api.learning import Request

# The largest lambda, and the optimal objective at the 25th, 50th, 75th and last.
OPTIMA = {
    "neuron": (6.096261981e-4, [0.5154420, 0.4459149, 0.4286822, 0.4260852]),
    "neuron-masked": (8.229295331e-4, [0.6946774, 0.5936033, 0.5675353, 0.5611859]),
    "pickups": (2.399131820e-3, [1.2472040, 0.8552446, 0.5624592, 0.4958529]),
    "pickups-holes": (2.278484075e-3, [1.2386703, 0.8298205, 0.5376911, 0.4720394]),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_default_paths_reach_the_optimum(name):
    data_file(name.partition("-")[0] + ".npz")
    factors, y, family = PROBLEMS[name].make()
    path = gp.fit_path(factors, y, family=family, intercept=False)
    tight = gp.fit_path(factors, y, family=family, intercept=False, tol=1e-5)
    assert path.converged.all()
    assert path.lambdas[0] == pytest.approx(OPTIMA[name][0], rel=1e-9)
    assert_allclose(tight.objective[24::25], OPTIMA[name][1], atol=2e-7)
    assert_allclose(path.objective, tight.objective, rtol=2e-5)


@pytest.mark.parametrize(
    ("name", "file", "limit"),
    [("pickups-holes", "pickups.npz", 1.80), ("sweden", "sweden_female_mortality.csv", 2.30)],
)
def test_smooth_fills_held_out_cells(name, file, limit):
    data_file(file)
    data = holdout(name)
    assert (
        data.deviance(gp.smooth(data.training, family="poisson", exposure=data.exposure).predict())
        <= limit
    )


# The errors of release 7ff2cc2, which are about 0.6 of those of the best simple fillers.
RELEASED_ERRORS = {
    "heaton-official": 1.478,
    "air-clouds": 0.2935,
    "ndvi-clouds": 0.03034,
    "era_z500-clouds": 0.2983,
    "u850_spikes-random": 0.01352,
    "elec-runs": 109.7,
    "elec1d-runs": 128.7,
    "pedestrians-runs": 13.44,
    "denmark-last10": 2.312,
    "bei-clouds": 1.224,
}


@pytest.mark.parametrize("case", RELEASED_ERRORS)
def test_fill_keeps_its_lead_on_smooth_fields(case):
    data_file(f"gaps/{case.partition('-')[0]}.npz")
    data = gap_cases.load(case)
    error = data.error(gp.fill(**data.task.data, family=data.task.family))
    assert error < 1.15 * RELEASED_ERRORS[case]


@pytest.mark.parametrize(
    "case",
    ["airgap-official", "nh4-official", "heating-short_runs", "radar-blocks", "etth1-sensor_runs"],
)
def test_fill_keeps_up_with_the_specialists(case):
    data_file(f"gaps/{case.partition('-')[0]}.npz")
    data = gap_cases.load(case)
    assert data.error(np.asarray(gp.fill(**data.task.data))) < 1.15 * gap_cases.recorded_error(case)


def real_table(name):
    with np.load(data_file(f"gaps/{name}.npz")) as file:
        held = file[next(key for key in file if key.startswith("held_out"))]
        y = np.where(held, np.nan, file["y"].astype(float))
        return (
            (pd.DataFrame(y, file["coord_0"], file["variables"]) if "variables" in file else y),
            file["y"],
            held,
        )


def test_a_bare_array_of_variables_is_filled_as_well_as_a_named_frame():
    frame, truth, held = real_table("air_quality")
    named, bare = (
        np.sqrt(
            np.nanmean(((np.asarray(gp.fill(y)) - truth) / np.nanstd(truth, axis=0))[held] ** 2)
        )
        for y in (frame, frame.to_numpy())
    )
    assert bare == pytest.approx(named, rel=0.05)


MEASUREMENTS = [
    "air_quality",
    "flux",
    "etth1",
    "aqi36",
    "rain_gauges",
    "radar",
    "pines",
    "heating",
    "nh4",
    "airgap",
    "metro",
    "ndvi",
]


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_real_measurements_are_continuous_and_keep_their_sign(name):
    y, truth, _ = real_table(name)
    survey = Request.read("fill", read_call(y, {}).parts[0]).survey(np.isnan(np.asarray(y)))
    assert {each.kind for each in survey.variables.members} == {"continuous"}
    assert not any(survey.doubts)
    has_floor = [each.range.seen[0] >= 0 for each in survey.variables.members]
    assert all(has_floor) or name in ("air_quality", "flux", "etth1")
    if name == "rain_gauges":
        assert gp.fill(y).min() == np.nanmin(truth) == 0


@pytest.mark.parametrize(
    ("name", "raw"), [("neuron", "V.rdata"), ("pickups", "uber-raw-data-apr14.zip")]
)
def test_the_data_scripts_remake_the_arrays(name, raw, tmp_path):
    script = pathlib.Path(__file__).parents[1] / "data_scripts" / f"make_{name}.py"
    source = data_file(f"raw/{raw}").resolve()
    address = source.as_uri() if name == "neuron" else source
    subprocess.run([sys.executable, script, address, "--out", tmp_path / "made.npz"], check=True)
    with np.load(tmp_path / "made.npz") as made, np.load(data_file(f"{name}.npz")) as known:
        assert made.files == known.files
        for key in known:
            assert_array_equal(made[key], known[key], strict=True)


def test_beta_blocker_centres_match_the_published_table():
    """Oelker (2014), table 4.3, the unpenalized column, in the order of the centres."""
    published = [
        2.4798,
        2.3059,
        2.2370,
        2.5189,
        2.5015,
        2.3113,
        1.8832,
        2.2083,
        2.0910,
        2.3840,
        2.4278,
    ]
    published += [
        1.5644,
        3.1155,
        2.7862,
        1.4782,
        1.5999,
        2.0801,
        3.0433,
        3.4942,
        1.6038,
        2.2832,
        3.0610,
    ]
    data = pd.read_csv(data_file("beta_blocker.csv"))
    data["treated"] = np.where(data.Treatment == "Control", -1, 1)
    table = gp.Table(data, [gp.terms.GroupSpecific("Center"), "treated"])
    fit = gp.fit(table, data.Deaths / data.Total, family="binomial", weights=data.Total, lam=0)
    assert_allclose(-fit.coef, [*published, 0.1305], atol=5.1e-5)


@pytest.mark.parametrize("name", ["gaussian-tall-kappa0.25-0.5", "poisson-tall-kappa0-0.5"])
def test_the_objective_is_no_worse_than_glmnets(name):
    if not processes.has_r("glmnet"):
        pytest.skip(processes.R_HELP)

    runs = compare(PROBLEMS[name], Options(peers=("glmnet",), runs=1))["runs"]
    assert 0 <= runs["glampen/1"]["excess"] < 2e-5
    gap = deviation(runs["glampen/1"], runs["glmnet-dense/1"])
    assert -1e-2 < gap.min() <= gap.max() < 2e-6


def test_robust_removes_spikes_and_leaves_the_clean_field_alone():
    data_file("gaps/u850_spikes.npz")
    clean, spiked = gap_cases.load("era_u850-random"), gap_cases.load("u850_spikes-random")
    plain = clean.error(gp.smooth(clean.task.y).predict())
    assert spiked.error(gp.smooth(spiked.task.y, robust=True).predict()) < 1.3 * plain
    assert clean.error(gp.smooth(clean.task.y, robust=True).predict()) < 1.05 * plain
