"""Damaged input for the parsers that are glampen's own. Each must read it, or say what is wrong.

The tests run a few seeds. For a longer search: python tests/fuzzing.py SECONDS_FOR_EACH
"""

import contextlib
import functools
import io
import itertools
import json
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import glampen as gp
from glampen._files import reading
from glampen._files.comparing import Difference
from glampen._files.options import ReadOptions
from glampen._files.source import FLAG, Patches

TOKENS = [
    *",;\t |\"\n\r#-+.:/e='0\x00\ufeff\xa0\u2212",
    *("\r\n", "\n\n", '""', "NA", "nan", "inf", "1e999", "-0", "9" * 30, "0.1", "1,5", "Total"),
    *("date", "year", "time", "id", "2021-02-30", "9999-12-31", "0001-01-01", "24:00", "Z", "Mar"),
]
DATE_FORMS = [
    *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %H:%M", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H", "%d %b %Y"),
    *("%B %d; %Y", "%Y-%m-%dT%H:%M:%S+01:00", "%Y-%m", "%Y%j", "%Y,%m,%d", "%d-%b-%y,%H:%M"),
]
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    10**12,
    1e308,
    "",
    "x",
    [],
    [[]],
    {},
    {"object": 0},
    {"array": "a0"},
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def damaged(text, rng):
    """After a few insertions, cuts, repeats and swaps of lines."""
    for _ in range(rng.integers(1, 5)):
        start = rng.integers(len(text) + 1)
        stop = start + rng.geometric(pick(rng, [0.9, 0.3, 0.02])) - 1
        pieces = [pick(rng, TOKENS), pick(rng, TOKENS), "", text[start:stop] * 2]
        text = text[:start] + pick(rng, pieces) + text[stop:]
    lines = text.splitlines(keepends=True)
    if lines and rng.random() < 0.2:
        lines.insert(rng.integers(len(lines)), lines.pop(rng.integers(len(lines))))
    return "".join(lines)


def fill_with_ones(path):
    """All that the command does to a file, without the fit."""
    (source,) = reading.read([path], ReadOptions(is_filling=True)).series.parts
    patches = {}
    for name, (values, _, may_fill) in source.variables.items():
        holes = np.isnan(values) & (True if may_fill is None else may_fill)
        patches[name] = Patches(np.where(holes, 1.0, np.nan), {FLAG: holes.astype("i1")})
    source.hole_rules()
    with contextlib.ExitStack() as stack:
        source.write_filled(path.with_stem("out"), patches, stack)


def readings(rng):
    values = rng.normal(10, 3, (rng.integers(2, 14), rng.integers(1, 4))).round(2)
    return pd.DataFrame(values).mask(rng.random(values.shape) < 0.2)


def text_layout(folder, rng):
    table = readings(rng)
    table.index = pd.date_range("2021-01-13", periods=len(table), name="date")
    table = pick(rng, [table, table.add_prefix("v"), table.stack().rename("v").to_frame()])
    if table.index.nlevels > 1:
        table.index.names = ["date", "site"]
    is_labelled = rng.random() < 0.8
    text = table.to_csv(sep=pick(rng, ",;\t "), header=is_labelled, index=is_labelled)
    title = pick(rng, ["", "", "Well 7\n\n", "# a, b\n"])
    (folder / "in.csv").write_bytes(damaged(title + text, rng).encode())
    fill_with_ones(folder / "in.csv")


def dates(folder, rng):
    form, step = pick(rng, DATE_FORMS), pick(rng, ["h", "D", "7D", "MS"])
    times = pd.date_range("2021-01-03", periods=12, freq=step).delete(5).strftime(form).tolist()
    for row in rng.integers(len(times), size=rng.integers(3)):
        times[row] = damaged(times[row], rng)
    names = ["date", "date,time", "year,month,day"][form.count(",")]
    rows = [f"{names},v", *(f"{time},{row}" for row, time in enumerate(times))]
    (folder / "in.csv").write_bytes("\n".join(rows).encode())
    fill_with_ones(folder / "in.csv")


def ascii_grid(folder, rng):
    table = readings(rng)
    header = f"ncols {table.shape[1]}\nnrows {len(table)}\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    text = header + table.to_csv(sep=" ", header=False, index=False, na_rep="-9999")
    (folder / "in.asc").write_bytes(damaged(text, rng).encode())
    fill_with_ones(folder / "in.asc")


@functools.cache
def saved_models():
    y = np.sin(np.arange(60.0) / 5).reshape(12, 5)
    y[3, 2] = np.nan
    path = gp.fit_path([np.eye(12), np.eye(5)], y, n_lambdas=2)
    files = []
    with tempfile.TemporaryDirectory() as folder:
        for model in (gp.smooth(y, lam=1), path, gp.Filler.learn(y)):
            model.save(file := Path(folder, "model.npz"))
            files.append(file.read_bytes())
    return files


def slots(document):
    """Each place in a JSON document, as its holder and its key."""
    keys = document if isinstance(document, dict) else range(len(document))
    for key in keys:
        yield document, key
        if isinstance(document[key], dict | list):
            yield from slots(document[key])


def model_loader(folder, rng):
    saved, file = bytearray(pick(rng, saved_models())), folder / "model.npz"
    members = dict(np.load(io.BytesIO(saved)))
    if (way := rng.random()) < 0.2:
        for place in rng.integers(len(saved), size=3):
            saved[place] = rng.integers(256)
        file.write_bytes(saved)
    elif way < 0.4:
        name = pick(rng, list(members))
        odd = [np.zeros(0), np.array("x"), members[name].ravel()[::2], np.array([[10**9]])]
        np.savez(file, **members | {name: pick(rng, odd)})
    else:
        document = json.loads(members["glampen"].tobytes())
        holder, key = pick(rng, list(slots(document)))
        holder[key] = pick(rng, ODD_VALUES)
        np.savez(file, **members | {"glampen": np.frombuffer(json.dumps(document).encode(), "u1")})
    gp.load(file)


PARSERS = {parser.__name__: parser for parser in (text_layout, dates, ascii_grid, model_loader)}


def is_clear(error):
    """Whether glampen raised it on purpose. A copy that differs is a fault of ours."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(gp.__file__).parent in Path(last.filename).parents
    return is_ours and last.line.startswith("raise") and not isinstance(error, Difference)


def check(parser, seed, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", gp.GlampenWarning)
        try:
            parser(folder, np.random.default_rng(seed))
        except ValueError as error:
            if not is_clear(error):
                raise


def search(parser, seconds, folder):
    import resource  # which Windows lacks

    end, slowest = time.monotonic() + seconds, 0.0
    for seed in itertools.count(1000):
        if (began := time.monotonic()) > end:
            break
        try:
            check(parser, seed, folder)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"{parser.__name__} {seed}: {error!r} at {place.filename}:{place.lineno}")
        slowest = max(slowest, time.monotonic() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{parser.__name__}: {seed - 1000} inputs, slowest {slowest:.1f} s, peak {peak:.0f} MB")


if __name__ == "__main__":
    for name in sys.argv[2:] or PARSERS:
        with tempfile.TemporaryDirectory() as folder:
            search(PARSERS[name], float(sys.argv[1]), Path(folder))
