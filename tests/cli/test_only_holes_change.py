"""In each format, a random file comes back with its holes filled and nothing else changed."""

import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from random_files import FORMATS

from glampen._files import formats
from glampen._files.options import ReadOptions
from glampen._files.source import Source

each_format = pytest.mark.parametrize("kind", FORMATS.values(), ids=FORMATS)


def plane_with_holes(seed):
    """The small fixed model fills a plane exactly."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices((2 * rng.integers(6, 12), rng.integers(5, 9)))
    truth = (20 + 0.25 * rows + 1.03 * columns).round(2)
    holes = rng.random(truth.shape) < 0.1
    holes[:2], holes[4, 2] = False, True
    return truth, np.where(holes, np.nan, truth)


@each_format
@pytest.mark.parametrize("seed", range(4))
def test_only_holes_change_and_a_second_fill_changes_nothing(kind, seed, run, tmp_path):
    truth, y = plane_with_holes(seed)
    paths = [tmp_path / (name + kind.ending) for name in ("in", "once", "twice")]
    kind.write(paths[0], y, np.random.default_rng(seed))
    run(f"fill {paths[0].name} --out {paths[1].name}")
    run(f"fill {paths[1].name} --out {paths[2].name}")
    (given, rest), (once, rest_once), (twice, rest_twice) = map(kind.read, paths)

    assert_array_equal(np.isnan(given), np.isnan(y))
    assert_array_equal(once[~np.isnan(y)], given[~np.isnan(y)])
    assert_allclose(once, truth, atol=0.1)
    assert_array_equal(twice, once)
    assert repr(rest) == repr(rest_once) == repr(rest_twice)
    if kind.ending in (".csv", ".asc", ".npy"):
        assert paths[2].read_bytes() == paths[1].read_bytes()


@pytest.fixture
def refusal_of_a_twin(refused, monkeypatch, tmp_path):
    """Fills in.*, with a faulty writer that copies twin.* instead. Returns the error."""

    def fill(ending):
        twin = tmp_path / f"twin{ending}"
        other = formats.format_of(twin).read(twin, ReadOptions(is_filling=True))
        write_checked = Source.write_checked

        def write_twin(self, path, patches):
            self.write_copy = other.write_copy
            write_checked(self, path, patches)

        monkeypatch.setattr(Source, "write_checked", write_twin)
        return refused(f"fill in{ending} --out out{ending} --lam 1")

    return fill


@each_format
def test_a_writer_that_spoils_one_cell_is_caught(kind, refusal_of_a_twin, tmp_path):
    _, y = plane_with_holes(0)
    kind.write(tmp_path / f"in{kind.ending}", y, np.random.default_rng(0))
    y[1, 3] += 0.01
    kind.write(tmp_path / f"twin{kind.ending}", y, np.random.default_rng(0))
    message = refusal_of_a_twin(kind.ending)
    assert re.search(r"would differ in more than its holes: .* should be '?23\.?34", message)


@pytest.mark.parametrize("name", ["NetCDF", "Zarr", "GeoTIFF", "NIfTI", "workbook", "Parquet"])
def test_a_writer_that_changes_the_rest_of_a_file_is_caught(name, refusal_of_a_twin, tmp_path):
    kind, (_, y) = FORMATS[name], plane_with_holes(0)
    for seed, stem in enumerate(["in", "twin"]):
        kind.write(tmp_path / f"{stem}{kind.ending}", y, np.random.default_rng(seed))
    assert "would differ in more than its holes" in refusal_of_a_twin(kind.ending)


SPOILED_DATASETS = {
    "the attribute units of v": lambda data: data.assign(v=data.v.assign_attrs(units="K")),
    "the attribute title of the file": lambda data: data.assign_attrs(title="new"),
    "the dtype of x": lambda data: data.assign_coords(x=data.x.astype("i4")),
    "the array height is missing": lambda data: data.drop_vars("height"),
    "the array width is new": lambda data: data.assign(width=3),
}


@pytest.mark.parametrize("difference", SPOILED_DATASETS)
def test_the_first_difference_is_named(difference, refusal_of_a_twin):
    _, y = plane_with_holes(0)
    data = xr.Dataset({"v": (("y", "x"), y), "height": 2}, {"x": np.arange(y.shape[1])})
    data.to_netcdf("in.nc")
    SPOILED_DATASETS[difference](data).to_netcdf("twin.nc")
    assert difference in refusal_of_a_twin(".nc")


def test_a_writer_that_respells_a_line_of_text_is_caught(refusal_of_a_twin, tmp_path):
    """The cells read the same, so only the comparison of the characters can tell."""
    text = "time,value\n1,1.5\n2,2.5\n3,\n4,4.5\n5,5.5\n"
    (tmp_path / "in.csv").write_text("# a remark\n" + text)
    (tmp_path / "twin.csv").write_text('"# a remark"\n' + text)
    assert "line 1 is no longer written as it was" in refusal_of_a_twin(".csv")
