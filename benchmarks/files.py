"""What the command fill spends on a file, beside the fill itself."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.fields import smooth_field
from glampen._cli import filling
from glampen._cli.commands import main


def _command(path: Path, *options: str) -> dict[str, float]:
    """The seconds of the fill, and of all else that the command does."""
    estimate, fills = filling.learn_and_estimate, []

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = estimate(*arguments)
        fills.append(time.perf_counter() - began)
        return result

    began = time.perf_counter()
    with mock.patch.object(filling, "learn_and_estimate", timed):
        status = main(["fill", str(path), "--out", str(path.with_stem("out")), "--quiet", *options])
    if status:
        raise RuntimeError("the command failed")
    return {"fill": sum(fills), "file": time.perf_counter() - began - sum(fills)}


def netcdf_overhead() -> Any:
    """Reading, writing and comparing a compressed file of ten million cells."""
    import xarray as xr

    y = xr.DataArray(smooth_field((100, 250, 400))[0].astype("f4"), dims=("t", "y", "x"), name="v")
    with tempfile.TemporaryDirectory() as folder:
        y.to_netcdf(path := Path(folder, "in.nc"), encoding={"v": {"zlib": True}})
        times = _command(path)
    return times | {"file over fill": times["file"] / times["fill"]}


def unsorted_rows() -> Any:
    """Seconds on a shuffled long table that lacks a quarter of its rows, without the fill."""
    import pandas as pd

    result = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (100, 100, 1000, 10_000):  # the first brings the imports
            table = pd.DataFrame(smooth_field((count, 100))[0].round(3)).stack().dropna()
            table = table.rename_axis(["a", "b"]).rename("v").sample(frac=1, random_state=0)
            table.to_csv(path := Path(folder, "in.csv"))
            times = _command(path, "--axes", "a", "b", "--lam", "1", "--n-basis", "10")
            result[f"{len(table):,} rows"] = times["file"]
    return result
