"""Threads, processes, interrupts and read-only installs."""

import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from oracles import problem

import glampen as gp
from glampen import _words
from glampen._base import cached_property
from glampen._families.family import FAMILIES
from glampen._files.results import WRITTEN
from glampen._fill.kinds.angles import TURNS


def fitted(seed):
    bases, y = problem(3, "poisson", seed)
    return gp.cross_validate(bases, y, family="poisson", n_lambdas=4, folds=2, threads=2).best


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_forks_and_joblib_agree():
    expected = [fitted(seed).coef for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        runs = [list(pool.map(fitted, range(3)))]
    runs.append(
        joblib.Parallel(2)(joblib.delayed(gp.fit)(*problem(2), lam=lam) for lam in (0.1, 0.2))
    )
    assert [fit.lam for fit in runs.pop()] == [0.1, 0.2]
    if "fork" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("fork")
        results = context.Queue()
        child = context.Process(target=lambda: results.put([fitted(s) for s in range(3)]))
        child.start()
        runs.append(results.get(timeout=120))
        child.join()
    for fits in runs:
        assert_array_equal([fit.coef for fit in fits], expected)


def test_the_thread_limit_covers_blas_and_is_restored():
    counts = lambda: [
        i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
    ]
    seen = []

    class Spy(gp.Poisson):
        def allows(self, y):
            seen.append(counts())
            return super().allows(y)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        gp.fit(*problem(2, "poisson"), family=Spy(), lam=0.1, threads=1)
        with pytest.raises(ValueError, match="negative"):
            gp.fit(*problem(2), family="poisson", lam=0.1, threads=1)
        assert counts() == before
    assert seen[0].count(1) >= 2


def test_a_thread_count_gives_the_same_result_every_run():
    y = gp.datasets.space_time_field((40, 40, 40), family="poisson").y
    bases = [gp.bspline_basis(40, 7)] * 3
    one, *two = (
        gp.fit_path(bases, y, family="poisson", n_lambdas=30, threads=t) for t in (1, 2, 2, 2)
    )
    assert_array_equal(two[0].coef, two[1].coef)
    assert_array_equal(two[0].coef, two[2].coef)
    assert_allclose(two[0].objective, one.objective, rtol=1e-5)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX signals")
@pytest.mark.parametrize(
    "call", ["fit_path(threads=1, ", "fit_path(threads=2, ", "cross_validate("]
)
def test_ctrl_c_stops_a_fit_that_would_run_for_hours(call):
    code = f"""
import signal, threading, numpy as np, glampen as gp
y = gp.datasets.space_time_field((80, 80, 80)).y
bases = [gp.bspline_basis(80, 50)] * 3
gp.fit_path(bases, y, n_lambdas=2, lambda_min_ratio=0.9, tol=1e-13, solver=gp.GDPG(max_inner=2))
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 1)
try:
    gp.{call}design=bases, y=y, lambdas=np.geomspace(1e-8, 1e-12, 50), tol=1e-13)
except KeyboardInterrupt:
    print("stopped", threading.active_count())
"""
    assert python(code, timeout=120).stdout.split() == ["stopped", "1"]


@pytest.mark.parametrize(
    ("job", "heavy"),
    [
        ("gp.fill(np.where(y[:, 0] > 0.9, np.nan, y[:, 0]))", "numba"),
        ("gp.smooth(y).standard_errors()", "numba"),
        ("gp.fit([np.eye(60), np.eye(50)], y, penalty='ridge', lam=1)", "glampen._fill"),
    ],
)
def test_a_small_job_waits_for_no_code_that_it_does_not_need(job, heavy):
    code = f"""
import sys, numpy as np, glampen as gp
y = np.sin(np.indices((60, 50)).sum(0) / 9) + np.random.default_rng(0).normal(0, 0.1, (60, 50))
{job}
print({heavy!r} in sys.modules)
"""
    assert python(code).stdout.split() == ["False"]


def test_the_help_does_not_wait_for_numpy_and_has_the_true_words():
    code = "import sys, glampen._cli.commands; print('numpy' in sys.modules)"
    assert python(code).stdout.split() == ["False"]
    assert tuple(FAMILIES) == _words.FAMILY_NAMES
    assert set(TURNS) < set(_words.KINDS)
    assert set(_words.RESULT_ENDINGS) <= set(WRITTEN)


def test_load_alone_knows_every_class_that_a_file_may_hold():
    code = """
import glampen as gp
from glampen._storable import STORABLE
gp.load
known = set(STORABLE)
gp._blank
print(sorted(STORABLE - known))
"""
    assert python(code).stdout.split() == ["[]"]


def test_import_compiles_nothing_and_loads_no_extra():
    code = """
import sys, glampen
print([m for m in ("matplotlib", "pandas", "xarray", "sklearn", "dask") if m in sys.modules])
print([m for m in ("numpy", "numba") if m in sys.modules])
sys.modules["matplotlib"] = None
glampen.plot.path(glampen.Path([]))
"""
    result = python(code)
    assert result.stdout.split() == ["[]", "[]"]
    assert "pip install 'glampen[plot]'" in result.stderr


def test_the_progress_bar_shows_only_when_wanted(capsys):
    gp.fit_path(*problem(2), n_lambdas=7)
    assert not capsys.readouterr().err
    gp.fit_path(*problem(2), n_lambdas=7, progress=True)
    assert "/7" in capsys.readouterr().err


def test_threads_do_not_wait_for_each_others_cached_properties():
    both_inside = threading.Barrier(2, timeout=20)

    class Slow:
        @cached_property
        def place(self):
            return both_inside.wait()

    objects = [Slow(), Slow()]
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda each: each.place, objects))
    assert sorted(places) == [0, 1]
    assert [each.place for each in objects] == places
