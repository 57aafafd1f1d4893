"""The examples in the README, the manual and the docstrings run, and print what they say.

A page's blocks run in order in one scope and one folder: `python` blocks as code, `pycon` blocks as
doctests, and the lines of `sh` blocks that begin with `glampen`.
"""

import doctest
import inspect
import pathlib
import re
import shlex

import matplotlib.pyplot as plt
import pytest
from oracles import data_file

import glampen as gp
from glampen._cli.commands import main

TOP = pathlib.Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
DATA = re.compile(r"(?:pickups|neuron)\.npz|(?:sweden\w+|beta_blocker|births|munich\w+)\.csv")


def run_doctest(text, scope):
    test = doctest.DocTestParser().get_doctest(text, scope, "example", None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(test, clear_globs=False).failed == 0
    scope.update(test.globs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text, scope = page.read_text("utf-8"), {"__name__": "example"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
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


@pytest.mark.parametrize("name", [name for name in gp.__all__ if name != "__version__"])
def test_public_names_are_documented(name):
    text = inspect.getdoc(getattr(gp, name))
    assert text
    run_doctest(text, {})
    assert any(re.search(rf"\b{name}\b", page.read_text("utf-8")) for page in PAGES)
