"""The examples in the README, the manual and the docstrings run, and print what they say.

A page's blocks run in order in one scope and one folder: `python` blocks as code, `pycon` blocks as
doctests, and the lines of `sh` blocks that begin with `glampen`.
With GLAMPEN_PICTURES set, the pictures that they draw go to that folder.
"""

import doctest
import inspect
import os
import pathlib
import re
import shlex
import shutil

import matplotlib.pyplot as plt
import pytest
from oracles import data_file, problem

import glampen as gp
from glampen._cli.commands import main

TOP = pathlib.Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
DATA = re.compile(r"(?:pickups|neuron)\.npz|(?:beta_blocker|births|munich\w+)\.csv")


NUMBER = re.compile(r"\d[\d.]*")
# `tol` fixes the objective closely, and what is poorly determined only loosely.
LOOSE_LINES = {"coefficients": {"rel": 0.03}, "intercept": {"abs": 2e-3}}


def are_alike(wanted, found):
    """Whether two lines of a printout have the same words, and numbers that agree."""
    slack = LOOSE_LINES.get(wanted.split()[0], {"rel": 1e-3})
    old, new = (list(map(float, NUMBER.findall(line))) for line in (wanted, found))
    return NUMBER.sub("", wanted) == NUMBER.sub("", found) and new == pytest.approx(old, **slack)


class Checker(doctest.OutputChecker):
    """A fit's printout shows more digits than its tolerance fixes, and they vary by processor."""

    def check_output(self, want, got, flags):
        if not want.startswith("Fit: "):
            return super().check_output(want, got, flags)
        wanted, found = want.splitlines(), got.splitlines()
        return len(wanted) == len(found) and all(map(are_alike, wanted, found))


def run_doctest(text, scope):
    test = doctest.DocTestParser().get_doctest(text, scope, "example", None, 0)
    runner = doctest.DocTestRunner(
        Checker(), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    assert runner.run(test, clear_globs=False).failed == 0
    scope.update(test.globs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text, scope = page.read_text("utf-8"), {"__name__": "example"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert link.startswith("images/") or (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    for kind, code in re.findall(r"(?ms)^```(python|pycon|sh)\n(.*?)^```", text):
        commands = re.findall(r"(?m)^glampen (.*)", code.replace("\\\n", " "))
        for name in DATA.findall(" ".join(commands) if kind == "sh" else code):
            if not (tmp_path / name).exists():
                (tmp_path / name).symlink_to(data_file(name))
        if kind == "python":
            exec(code, scope)
        elif kind == "pycon":
            run_doctest(code, scope)
        for command in commands:
            assert main(shlex.split(command, comments=True)) == 0
    plt.close("all")
    for name in re.findall(r"\]\(images/(.*?)\)", text):
        assert (tmp_path / name).exists(), f"no example draws {name}"
        if folder := os.environ.get("GLAMPEN_PICTURES"):
            shutil.copyfile(tmp_path / name, pathlib.Path(folder, name))


@pytest.mark.parametrize("name", [name for name in gp.__all__ if name != "__version__"])
def test_public_names_are_documented(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(gp, name))
    assert text
    run_doctest(text, {})
    reference = "".join(page.read_text("utf-8") for page in TOP.glob("docs/reference/*.rst"))
    assert re.search(rf"(?m):: (glampen\.)?{name}(\(\))?$", reference)


@pytest.mark.parametrize("name", gp.sklearn.__all__)
def test_the_estimators_examples(name):
    run_doctest(inspect.getdoc(getattr(gp.sklearn, name)), {})


def test_the_table_of_methods_is_true(tmp_path):
    bases, y = problem(2)
    gp.smooth(y).save(tmp_path / "m.npz")
    fits = [
        *(gp.smooth(y, penalty=penalty) for penalty in ("pspline", "spectral", "lasso")),
        *(gp.fit(bases, y, penalty=penalty, lam=0.01) for penalty in ("ridge", "lasso")),
        gp.fit_median(bases, y, penalty="ridge", lam=0.01),
        gp.fit_reduced_rank(bases, y, lam=0.001),
        gp.load(tmp_path / "m.npz"),
    ]
    calls = [
        lambda fit: fit.derivative({0: 1}),
        lambda fit: fit.interval(),
        lambda fit: fit.sample(2),
        lambda fit: fit.refit(),
        lambda fit: fit.bootstrap(4),
        lambda fit: fit.settings,
    ]

    def works(call, fit):
        try:
            call(fit)
        except (ValueError, AttributeError):
            return "no"
        return "yes"

    for fit in fits:
        assert fit.residuals(y).shape == fit.fill(y).shape == y.shape
        assert fit.criterion("gcv") > 0 < len(fit.summary())
    rows = re.findall(r"(?m)^\|.*?\| ((?:(?:yes|no) \| ?)+)$", (TOP / "docs/fits.md").read_text())
    assert [re.findall("yes|no", row) for row in rows] == [
        [works(call, fit) for call in calls] for fit in fits
    ]
