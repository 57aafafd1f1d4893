import contextlib
import errno
import glob
import io
import os
import pathlib
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

from glampen._cli.commands import main


@pytest.fixture(autouse=True)
def data(in_a_folder):
    np.save("in.npy", np.add.outer(np.arange(6.0), np.arange(7)))


@pytest.mark.parametrize("name", ["out.csv", "out.nc", "out.tif", "out.npz"])
def test_a_replaced_file_keeps_its_permissions(name, run):
    pathlib.Path(name).touch()
    os.chmod(name, 0o640)
    run(f"smooth in.npy --out {name}")
    assert (os.stat(name).st_mode & 0o777, os.path.getsize(name) > 0) == (0o640, True)


def test_an_unwritable_target_is_found_before_the_fit(refused, monkeypatch):
    monkeypatch.setattr("glampen._cli.smoothing.smooth", None)
    pathlib.Path("kept.csv").touch(0o444)
    assert "write-protected" in refused("smooth in.npy --out kept.csv")
    assert "too long" in refused(f"smooth in.npy --out {'x' * 300}.csv")


def test_a_full_disk_is_called_that_and_spares_the_old_file(refused, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    pathlib.Path("out.npy").write_text("old")
    monkeypatch.setattr("numpy.save", fail)
    assert refused("fill in.npy --out out.npy").endswith("out_flag.npy: the disk is full")
    assert pathlib.Path("out.npy").read_text() == "old"


@pytest.mark.parametrize("name", ["out.nc", "out.npy", "out.tif"])
def test_a_lack_of_room_is_named_whatever_the_library_says(name):
    np.save("in.npy", np.random.default_rng(0).random((100, 100)))
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    command = f"smooth in.npy --lam 1 --n-basis 4 --quiet --out {name}".split()
    code = f"from glampen._cli.commands import main; {limit}; main({command})"
    said = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True).stderr
    assert f"cannot write {name}: the file is larger" in said
    assert os.listdir() == ["in.npy"]


def test_what_is_printed_is_utf8(run):
    rows = (f"{name},{x},{x}" for name in ("Łódź", "Oslo") for x in range(6))
    pathlib.Path("in.csv").write_text("\n".join(["a,x,v", *rows]), "utf-8")
    assert main(["smooth", "in.csv", "--axes", "a", "x", "--lam", "1", "--save", "m.npz"]) == 0
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as stream:
        assert main(["predict", "m.npz"]) == 0
    assert "Łódź".encode() in stream.buffer.getvalue()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_nothing_behind(how):
    y = xr.DataArray(np.random.default_rng(0).random((60, 60, 60)), name="v")
    y.chunk(dim_0=4, dim_1=6).to_zarr("in.zarr", consolidated=False)
    command = "-m glampen smooth in.zarr --n-basis 4 --order 2 --lam 1 --quiet --out out.nc"
    with subprocess.Popen([sys.executable, *command.split()], stderr=subprocess.DEVNULL) as child:
        while child.poll() is None and not any(map(os.path.getsize, glob.glob(".*.nc"))):
            time.sleep(0.005)
        child.send_signal(how)
        try:
            child.wait(60)
        finally:
            child.kill()
    assert child.returncode == 130
    assert set(os.listdir()) == {"in.npy", "in.zarr"}
