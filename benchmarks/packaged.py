"""Arrays that ship in PyPI packages, with their holes. They give the README's figure for `fill`.

No choice in glampen was made by looking at them, and none may be: that is what they are for. The
arrays, the holes and the rivals were fixed before their first run.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import MissingData

Holes = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
_SHARE = 0.12  # of the cells, in runs, clouds and blocks


def runs(shortest: int, longest: int) -> Holes:
    """Along the first axis, in each column at its own times."""

    def holes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        lost = np.zeros(shape, bool)
        for column in lost.reshape(shape[0], -1).T:
            while column.mean() < _SHARE:
                length = rng.integers(shortest, longest + 1)
                start = rng.integers(1, shape[0] - length)
                column[start : start + length] = True
        return lost

    return holes


def scattered(share: float) -> Holes:
    return lambda rng, shape: rng.random(shape) < share


def clouds(width: float) -> Holes:
    def holes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        from scipy import ndimage

        cover = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
        return cover > np.quantile(cover, 1 - _SHARE)

    return holes


def blocks(*sides: int) -> Holes:
    def holes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        lost = np.zeros(shape, bool)
        while lost.mean() < _SHARE:
            starts = [rng.integers(length - side + 1) for length, side in zip(shape, sides)]
            lost[tuple(slice(start, start + side) for start, side in zip(starts, sides))] = True
        return lost

    return holes


def _file(package: str, *parts: str) -> Path:
    if (found := importlib.util.find_spec(package)) is None or found.origin is None:
        raise MissingData(f"install the package that provides {package}")
    return Path(found.origin).parent.joinpath(*parts)


def _table(package: str, *parts: str, columns: list[str] | slice) -> Any:
    import pandas as pd

    table = pd.read_csv(_file(package, *parts))
    return table.iloc[:, columns] if isinstance(columns, slice) else table[columns]


def _statsmodels(name: str, columns: list[str] | slice) -> Any:
    return _table("statsmodels", "datasets", name, f"{name}.csv", columns=columns)


def _vega(name: str, columns: list[str]) -> Any:
    return _table("vega_datasets", "_data", f"{name}.csv", columns=columns)


def _sample(name: str) -> Path:
    return _file("matplotlib", "mpl-data", "sample_data", name)


def _eeg() -> Any:
    import pandas as pd

    channels = np.fromfile(_sample("eeg.dat"), "<f8").reshape(-1, 4)
    return pd.DataFrame(channels, columns=["PG3", "PG5", "PG7", "PG9"])


def _image(name: str) -> np.ndarray:
    from PIL import Image

    return np.asarray(Image.open(_file("skimage", "data", name)))


def _depth_map() -> np.ndarray:
    with np.load(_file("skimage", "data", "motorcycle_disp.npz")) as file:
        disparity = file["arr_0"][::2, ::2]
    return np.where(np.isfinite(disparity), disparity, np.nan)


def _brain() -> np.ndarray:
    file = _file("nibabel", "tests", "data", "anatomical.nii")
    return importlib.import_module("nibabel").load(file).get_fdata()


class Packaged(NamedTuple):
    read: Callable[[], Any]  # an array, or a table with a column for each variable
    holes: Holes
    season: int = 1  # the period along the first axis, which only the rivals are told


_WEATHER = ["precipitation", "temp_max", "temp_min", "wind"]
ARRAYS = {
    "orders": Packaged(lambda: _statsmodels("elec_equip", slice(1, 2)), runs(1, 6), 12),
    "sunspots": Packaged(lambda: _statsmodels("sunspots", ["SUNACTIVITY"]), runs(1, 5), 11),
    "economy": Packaged(lambda: _statsmodels("macrodata", slice(2, None)), runs(1, 8)),
    "weather": Packaged(lambda: _vega("seattle-weather", _WEATHER), runs(1, 14), 365),
    "temperature": Packaged(lambda: _vega("sf-temps", ["temp"]), runs(3, 72), 24),
    "membrane": Packaged(lambda: np.fromfile(_sample("membrane.dat"), "<f4"), runs(3, 40)),
    "eeg": Packaged(_eeg, runs(2, 20)),
    "depth": Packaged(_depth_map, clouds(3)),
    "camera": Packaged(lambda: _image("camera.png")[64:320, 128:384], scattered(0.6)),
    "cat": Packaged(lambda: _image("chelsea.png")[50:242, 100:356], blocks(8, 8, 3)),
    "brain": Packaged(_brain, blocks(5, 5, 5)),
}
