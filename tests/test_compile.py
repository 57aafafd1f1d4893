"""The kernel cache across upgrades and failures, on a copy of the package."""

import functools
import os
import pathlib
import re
import shutil
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import glampen as gp
from glampen import _compile

# A kernel that takes a kernel and a named tuple from another file, as the solver does.
INNER = """
from typing import NamedTuple
from glampen._compile import kernel

class Pair(NamedTuple):
    a: int
    b: int

@kernel
def combine(pair):
    return pair.a + pair.b

ARGUMENT = Pair(3, 4)
"""
OUTER = """
from glampen._compile import kernel
from glampen._tensor.inner import combine

@kernel
def outer(pair):
    return combine(pair)
"""
CALL = """
from glampen._solvers.outer import outer
from glampen._tensor.inner import ARGUMENT
print(outer(ARGUMENT), "cached" if outer.built.stats.cache_hits else "compiled")
"""


def python(code, folder=None, **variables):
    command = [sys.executable, "-B", "-W", "error::RuntimeWarning", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=os.environ | variables, text=True)


class Installation:
    def __init__(self, folder):
        self.folder, self.inner = folder, folder / "glampen/_tensor/inner.py"
        source = pathlib.Path(gp.__file__).parent
        shutil.copytree(source, folder / "glampen", ignore=shutil.ignore_patterns("__pycache__"))
        self.inner.write_text(INNER)
        (folder / "glampen/_solvers/outer.py").write_text(OUTER)

    def run(self, before=""):
        return python(before + CALL, self.folder, NUMBA_CACHE_DIR="cache").strip()

    def cached(self):
        return sorted(self.folder.glob("cache/*/*.nb[ic]"))


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


def test_an_upgrade_of_another_file_is_noticed_and_old_entries_are_removed(installed):
    assert [installed.run(), installed.run()] == ["7 compiled", "7 cached"]
    count = len(installed.cached())
    installed.inner.write_text(INNER.replace("+", "*"))
    assert installed.run() == "12 compiled"
    installed.inner.write_text(INNER.replace("Pair", "Renamed"))
    assert installed.run() == "7 compiled"
    assert len(installed.cached()) == count


@pytest.mark.parametrize("ending", [".nbi", ".nbc"])
def test_a_damaged_cache_is_skipped_and_mended(installed, ending):
    installed.run()
    for file in installed.cached():
        if file.suffix == ending:
            file.write_bytes(file.read_bytes()[:60])
    assert [installed.run(), installed.run()] == ["7 compiled", "7 cached"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_skipped(installed):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, -1))"
    assert [installed.run(full), installed.run()] == ["7 compiled", "7 compiled"]


def test_a_kernel_runs_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # without a file, numba finds no place for a cache
    assert _compile.kernel(scope["double"])(4) == 8


def test_kernels_live_only_where_the_cache_looks():
    top = pathlib.Path(gp.__file__).parent
    users = [path for path in top.rglob("*.py") if "glampen._compile" in path.read_text("utf-8")]
    assert {path.parent.name for path in users} <= set(_compile.sources.KERNEL_PACKAGES)


FITS = """
import warnings, numpy as np, glampen as gp
from glampen._tensor import gram, kronecker
gram._MOST_PLAIN = gram._MOST_DENSE_COST = kronecker._SMALL_DENSE_PRODUCT = 0  # as if it were large
found = []
with warnings.catch_warnings(record=True) as caught:
    for family, missing in (("gaussian", 0), ("gaussian", 0.15), ("poisson", 0.15)):
        y = gp.datasets.space_time_field((12, 13, 70), family=family, missing=missing).y
        bases = [gp.bspline_basis(n, p) for n, p in zip(y.shape, (4, 4, 40))]
        found += list(gp.fit_path(bases, y, family=family, lambdas=[1e-3, 3e-4]).objective)
        found.append(gp.smooth(y[5], family=family, lam=0.01).standard_errors().mean())
    print(*found, gp.segment(y.ravel()[:300]).objective)
print([str(warning.message) for warning in caught])
"""
AS_IF_NEWER = "from glampen._compile import support; support._NEWEST_TESTED = (0, 0)\n"


@pytest.mark.xdist_group("fallbacks")
@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (AS_IF_NEWER, ""),
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", ""),
        ("import sys; sys.modules['numba'] = None", "cannot be imported"),
        (AS_IF_NEWER + "import glampen._compile.vectors as v; v.total = None", "other internals"),
    ],
    ids=["newer", "switched off", "absent", "other internals"],
)
def test_fits_are_the_same_whatever_numba_can_do(change, warning):
    numbers, said = python(change + FITS).splitlines()
    assert_allclose(list(map(float, numbers.split())), usual_results(), rtol=1e-6)
    assert warning in said if warning else said == "[]"


@functools.cache
def usual_results():
    return list(map(float, python(FITS).splitlines()[0].split()))


def test_another_cache_in_numba_costs_only_the_time_to_compile(installed):
    change = "import warnings, numba.core.caching as c; del c.CompileResultCacheImpl; "
    change += "warnings.showwarning = lambda message, *_: print(message)"
    assert re.fullmatch("this numba has another cache.*7 compiled", installed.run(change), re.S)
