import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import glampen as gp
from glampen._cli import demo
from glampen._cli.commands import main

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2021-03-09", periods=8)
TABLE = pd.DataFrame([(a, d) for a in range(105, 111) for d in DAYS], columns=["âge", "day"])
TABLE = TABLE.assign(
    count=RNG.poisson(1500, 48).astype(float), exposure=RNG.uniform(900, 1100, 48).round(2)
)
TABLE.loc[5, "count"] = np.nan
GRID = gp.to_grid(TABLE, ["âge", "day"], ["count", "exposure"])
FIXED = ["--lam", "0.01", "--family", "poisson", "--quiet"]
NAMES = ["--axes", "âge", "day", "--value", "count", "--exposure", "exposure"]
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")


def expected(**options):
    return gp.smooth(GRID["count"], family="poisson", lam=0.01, **options).predict().values


def smooth(content, *arguments, name="in.csv"):
    with open(name, "wb") as stream:
        stream.write(content.encode() if isinstance(content, str) else content)
    return main(["smooth", name, *arguments, *FIXED, "--out", "out.csv"])


def text(**options):
    return TABLE.to_csv(index=False, **options)


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "semicolons": text(sep=";", decimal=","),
    "tabs": text(sep="\t"),
    "spaces": text(sep=" ", na_rep="."),
    "quoted": text(quoting=1),
    "thousands": TABLE.assign(count=TABLE["count"].map("{:,.0f}".format)).to_csv(index=False),
    "old line ends": text(lineterminator="\r"),
    "title and notes": f"Counts, by age\n\n{CLEAN}\n,,,\nSource: made up\n",
    "excel hint": "sep=;\n" + text(sep=";"),
    "other names": " ÂGE ,Day,COUNT ,Ex posure" + CLEAN[CLEAN.index("\n") :],
    **{f"missing {mark}": text(na_rep=mark) for mark in ("NA", "n/a", "#N/A", "NULL", "-")},
    **{
        f"dates {form}": text(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
    "shuffled": TABLE.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(),
    "open age": CLEAN.replace("\n110,", "\n110+,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(form):
    assert smooth(FORMS[form], *NAMES) == 0
    written = pd.read_csv("out.csv")
    assert list(written) == ["âge", "day", "fitted", "lower", "upper", "rate"]
    assert list(written.day[:8]) == list(DAYS.strftime("%Y-%m-%d"))
    assert_allclose(written.fitted, expected(exposure=GRID.exposure).ravel())


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (CLEAN + CLEAN.splitlines()[1], "more than once", ["--repeats", "mean"]),
        (
            TABLE[TABLE.day < "2021-03-13"].to_csv(index=False, date_format="%d/%m/%Y"),
            "--date-format",
            ["--date-format", "%d/%m/%Y"],
        ),
        ("âge;day;count;exposure\n1;1;1.234;2\n2;1;1.500;3\n", "--decimal", ["--decimal", ","]),
        (text(na_rep="unknown"), "line 7, column 'count': 'unknown'", ["--na", "unknown"]),
        (CLEAN + "old,2021-03-09,9,9\n", "'old' is not a number", None),
        (CLEAN + "1,2021-03-09,9,9,9\n", "line 50 has 5 fields", None),
        (CLEAN.replace("count", "n"), "no column 'count'", None),
        (CLEAN.replace("exposure", "exposure,more"), "fields", None),
        (CLEAN.replace("\n105,2021-03-09,", "\n105,2021-03-09,-"), "negative", None),
        (CLEAN[: CLEAN.index("\n")], "no rows", None),
        ("", "empty", None),
        (bytes(range(256)), "binary file", None),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_doubtful_tables_get_one_line(content, message, remedy, capsys, tmp_path):
    assert smooth(content, *NAMES) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out.csv").exists()
    assert remedy is None or smooth(content, *NAMES, *remedy) == 0


@pytest.mark.parametrize(
    "name", ["wide.csv", "bare.csv", "wide.xlsx", "long.xlsx", "y.npy", "y.npz", "y.nc"]
)
@pytest.mark.parametrize("out", ["out.npy", "out.npz", "out.nc"])
def test_every_kind_of_file(name, out):
    y = GRID["count"]
    {
        "wide.csv": y.to_pandas().to_csv,
        "bare.csv": lambda f: np.savetxt(f, y, delimiter=","),
        "wide.xlsx": y.to_pandas().to_excel,
        "long.xlsx": lambda f: TABLE.to_excel(f, startrow=2, index=False),
        "y.npy": lambda f: np.save(f, y),
        "y.npz": lambda f: np.savez(f, y=y),
        "y.nc": y.to_netcdf,
    }[name](name)
    assert main(["smooth", name, *(NAMES[:5] if "long" in name else []), *FIXED, "--out", out]) == 0
    written = xr.load_dataset(out) if out.endswith("nc") else np.load(out)
    assert_allclose(written if out.endswith("npy") else written["fitted"], expected())


def test_absent_rows_are_missing_cells_and_labels_stay_text():
    rows = [f"{label},{x},{x + 1}" for label in ("=1+1", "1-4", "plain") for x in range(6)]
    assert smooth("\n".join(["g,x,v", *rows[1:]]), "--axes", "g", "x") == 0
    written = pd.read_csv("out.csv")
    assert list(written.g.unique()) == ["'1-4", "'=1+1", "plain"]
    assert written.fitted.notna().sum() == 18


def test_save_info_predict_and_plot(capsys, tmp_path):
    assert (
        smooth(CLEAN, *NAMES, "--save", "m.npz", "--plot", "fit.png", "--domain", "âge=105:115")
        == 0
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["info", "m.npz"]) == 0
    assert "2021-03-09 to 2021-03-16" in capsys.readouterr().out
    model = gp.load("m.npz")
    assert (
        main(["predict", "m.npz", "--at", "âge=111:115:2", "day=2021-03-10", "--out", "p.csv"]) == 0
    )
    assert_allclose(
        pd.read_csv("p.csv").fitted, model.predict([[111, 113, 115], DAYS[1:2]]).ravel()
    )
    assert main(["predict", "m.npz", "--points", "in.csv", "--out", "p.csv"]) == 0
    assert_allclose(pd.read_csv("p.csv").fitted, model.predict(exposure=1).ravel())
    capsys.readouterr()
    assert main(["predict", "m.npz"]) == 0
    assert capsys.readouterr().out == (tmp_path / "out.csv").read_text("utf-8-sig")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["smooth", "absent.csv"], "no file"),
        (["smooth", "in.csv", *NAMES, "--out", "in.csv"], "overwrite"),
        (["smooth", "in.csv", *NAMES, "--out", "x.doc"], "must end in"),
        (["smooth", "in.csv", *NAMES, "--save", "no/m.npz"], "does not exist"),
        (["smooth", "in.csv", *NAMES, "--period", "hour=24"], "'âge', 'day'"),
        (["smooth", "in.csv"], "--axes"),
        (["smooth", "in.csv", "--family", "normal"], "invalid choice"),
        (["info", "in.csv"], "not a glampen model"),
    ],
)
def test_errors_are_one_line_without_a_traceback(arguments, message, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(CLEAN, "utf-8")
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status != 0
    assert message in line


@pytest.mark.parametrize("has_matplotlib", [True, False])
def test_the_demo_with_and_without_matplotlib(has_matplotlib, tmp_path, monkeypatch, capsys):
    """On a small field, since `.ci/run` runs both cases at full size."""
    monkeypatch.setattr(
        demo, "space_time_field", lambda: gp.datasets.space_time_field((10, 12, 64))
    )
    if not has_matplotlib:
        monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "inside the holes" in printed
    assert (tmp_path / "glampen-demo.png").exists() == has_matplotlib
    assert ("glampen[plot]" in printed) != has_matplotlib
