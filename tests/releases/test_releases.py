"""Files, pickles, calls and flags of each release, against what `record.py` took down there."""

import dataclasses
import json
import pathlib
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from releases import record

import glampen as gp
from glampen import _storable

RELEASES = [path.parent for path in pathlib.Path(__file__).parent.glob("*/answers.npz")]
FILES = sorted(path for release in RELEASES for path in release.glob("files/*"))
PICKLES = sorted(path for release in RELEASES for path in release.glob("pickles/*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def short(path):
    return "/".join(path.parts[-3:])


def assert_answers_as_released(thing, path):
    with np.load(path.parents[1] / "answers.npz") as answers:
        expected = {key: answers[key] for key in answers if key.startswith(f"{path.stem}/")}
    found = {f"{path.stem}/{key}": value for key, value in record.answers(thing).items()}
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        if value.dtype.kind == "f":
            # A stored result is exact to rounding, and a new fit to the solver's tolerance.
            assert_allclose(found[key], value, rtol=1e-5 if "refitted" in key else 1e-9)
        else:
            assert_array_equal(found[key], value)


@pytest.mark.parametrize("path", FILES, ids=short)
def test_a_released_file_opens_whole_and_can_be_saved_again(path, tmp_path):
    assert_answers_as_released(gp.load(path), path)
    gp.load(path).save(tmp_path / "again.npz")
    assert_answers_as_released(gp.load(tmp_path / "again.npz"), path)


@pytest.mark.parametrize(("release", "count"), [("eb3122c", 32), ("7ff2cc2", 35)])
def test_a_release_left_a_file_for_each_of_its_tags(release, count):
    tags = set()
    for path in pathlib.Path(__file__).parent.glob(f"{release}/files/*"):
        with np.load(path) as arrays:
            tags |= {entry["type"] for entry in json.loads(arrays["glampen"].tobytes())["objects"]}
    assert len(tags) == count


@pytest.mark.parametrize("path", PICKLES, ids=short)
def test_a_released_pickle_loads_and_its_successor_names_no_private_module(path):
    thing = pickle.loads(path.read_bytes())
    assert_answers_as_released(thing, path)
    again = pickle.dumps(thing)
    assert_answers_as_released(pickle.loads(again), path)
    words = [word for _, word, _ in pickletools.genops(again) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("glampen._")]


def test_released_programs_that_fill_give_much_the_same():
    now = record.programs()
    for path in pathlib.Path(__file__).parent.glob("*/programs.npz"):
        with np.load(path) as released:
            assert set(released["details"]) <= set(now["details"])
            for name in released.keys() - {"details"}:
                then, found = released[name], np.asarray(now[name])
                assert_array_equal(np.isnan(found), np.isnan(then), name)
                changes = (found - then)[np.abs(found - then) > 0]
                assert np.square(changes).sum() <= len(changes) * record.NOISE_SD**2, name


@pytest.mark.parametrize("name", ["smooth", "design_table"])
def test_a_released_pickle_loads_before_glampen_is_imported(name):
    path = pathlib.Path(__file__).parent / "eb3122c" / "pickles" / f"{name}.pickle"
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert printed.strip() == repr(pickle.loads(path.read_bytes()))


def test_fields_added_since_get_their_defaults(tmp_path, monkeypatch):
    monkeypatch.setitem(_storable.CLASSES, "segmentation", gp.Segmentation)  # put back afterwards
    old = gp.segment(np.arange(20) // 10)
    old.save(tmp_path / "old.npz")
    pickled = pickle.dumps(old)

    @_storable.storable("segmentation")
    @dataclasses.dataclass(eq=False, repr=False)
    class Later(gp.Segmentation):
        notes: list = dataclasses.field(default_factory=list)
        count: int = 7

    for new in (gp.load(tmp_path / "old.npz"), pickle.loads(pickled)):
        assert (type(new), new.notes, new.count) == (Later, [], 7)
        assert new.breakpoints.tolist() == [10]


def assert_accepts(name, now, released):
    """Every call that the released parameters allowed means the same under today's."""
    by_name = {parameter[0]: parameter for parameter in now}
    for place, (parameter, kind, default) in enumerate(released):
        assert parameter in by_name, f"{name} has lost {parameter}"
        if kind == "POSITIONAL_OR_KEYWORD":
            assert now[place][:2] == [parameter, kind], f"{name} has moved {parameter}"
        if default is not None:
            assert by_name[parameter][2] == default, f"{name} has another default for {parameter}"
    known = {parameter[0] for parameter in released}
    for parameter, kind, default in now:
        optional = default is not None or kind.startswith("VAR")
        assert parameter in known or optional, f"{name} now needs {parameter}"


@each_release
def test_released_calls_are_still_accepted(release):
    now = record.calls()
    for name, parameters in json.loads((release / "calls.json").read_text()).items():
        assert name in now
        if parameters is not None:
            assert_accepts(name, now[name], parameters)


@each_release
def test_released_flags_are_still_accepted(release):
    now, released = record.flags(), json.loads((release / "flags.json").read_text())
    for flag, then in released.items():
        assert (now[flag]["nargs"], now[flag]["default"]) == (then["nargs"], then["default"]), flag
        assert now[flag]["required"] <= then["required"], flag
        if now[flag]["choices"] is not None:
            assert set(then["choices"]) <= set(now[flag]["choices"]), flag
    commands = released["glampen command"]["choices"]
    added = [flag for flag in now.keys() - released.keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]
