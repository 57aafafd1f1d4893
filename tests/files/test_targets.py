"""No output of the command line destroys an input, or a folder that someone else wrote."""

import pathlib

import numpy as np
import pytest
import xarray as xr

from glampen._cli.commands import main

RAW = xr.Dataset({"v": (("a", "b"), np.random.default_rng(0).random((10, 12)))})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RAW.to_zarr("in.zarr", consolidated=False)


def smooth(*arguments):
    return main(["smooth", *arguments, "--n-basis", "4", "--order", "2", "--lam", "1", "--quiet"])


def contents():
    return {path: path.read_bytes() for path in pathlib.Path().rglob("*") if path.is_file()}


def assert_refused(capsys, message, *arguments):
    before = contents()
    assert smooth(*arguments) == 1
    assert message in capsys.readouterr().err
    assert contents() == before


def test_an_output_may_not_contain_an_input(capsys):
    assert smooth("in.zarr", "--out", "s.zarr") == 0
    RAW.to_zarr("s.zarr", group="raw.zarr", consolidated=False)
    assert_refused(capsys, "contains the input", "s.zarr/raw.zarr", "--out", "s.zarr")
    np.save("y.npy", RAW.v)
    np.save("s.zarr/w.npy", RAW.v)
    arguments = ["y.npy", "--weights", "s.zarr/w.npy", "--out", "s.zarr"]
    assert_refused(capsys, "contains the input", *arguments)


@pytest.mark.parametrize(
    ("flag", "name"), [("--out", "fit.zarr"), ("--save", "zarr.json"), ("--plot", "v/fit.png")]
)
@pytest.mark.parametrize("store", ["in.zarr", "link.zarr"])
def test_an_output_may_not_lie_inside_an_input(flag, name, store, capsys):
    pathlib.Path("link.zarr").symlink_to("in.zarr")
    assert_refused(capsys, "inside the input", "in.zarr", flag, f"{store}/{name}")


def test_outputs_may_not_hold_each_other(capsys):
    assert smooth("in.zarr", "--out", "s.zarr") == 0
    assert_refused(capsys, "inside the output", "in.zarr", "--out", "s.zarr", "--save", "s.zarr/m")


@pytest.mark.parametrize("name", ["v", "fitted"])
def test_someone_elses_store_is_kept(name, capsys):
    RAW.rename(v=name).to_zarr("theirs.zarr", consolidated=False)
    assert_refused(capsys, "is a folder", "in.zarr", "--out", "theirs.zarr")


def test_a_plain_folder_is_kept(capsys):
    pathlib.Path("notes.zarr").mkdir()
    pathlib.Path("notes.zarr/notes.txt").write_text("mine")
    assert_refused(capsys, "is a folder", "in.zarr", "--out", "notes.zarr")


def test_our_own_store_is_replaced_until_something_is_added_to_it(capsys):
    assert smooth("in.zarr", "--out", "s.zarr", "--no-intervals") == 0
    assert smooth("in.zarr", "--out", "s.zarr") == 0
    assert set(xr.open_zarr("s.zarr", consolidated=False)) == {"fitted", "lower", "upper"}
    assert_refused(capsys, "is a folder", "in.zarr", "--save", "s.zarr")
    RAW.to_zarr("s.zarr", group="mine", consolidated=False)
    assert_refused(capsys, "is a folder", "in.zarr", "--out", "s.zarr")


def test_a_store_as_the_first_release_wrote_it_is_replaced():
    zeros = dict.fromkeys(["fitted", "lower", "upper"], 0 * RAW.v)
    xr.Dataset(zeros, {"a": np.arange(10)}).to_zarr("s.zarr", consolidated=False)
    assert smooth("in.zarr", "--out", "s.zarr") == 0
    assert xr.open_zarr("s.zarr", consolidated=False).fitted.values.all()
