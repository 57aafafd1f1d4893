"""Tables come back as they were, but for their holes. The data are a plane."""

import datetime
import gzip
import pathlib

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glampen as gp
from glampen._cli.commands import main

ROWS, COLUMNS = np.indices((7, 5))
TRUTH = 10.25 + 2 * ROWS + COLUMNS
LONG = pd.DataFrame({"note": "a, b", "v": TRUTH.ravel(), "x": ROWS.ravel(), "t": COLUMNS.ravel()})
GAPPY = LONG.assign(v=LONG.v.mask(LONG.index % 8 == 3))
NAMES = "--axes x t --value v"


def write(text, name="in.csv"):
    pathlib.Path(name).write_bytes(text.encode() if isinstance(text, str) else text)


def lines(name="out.csv"):
    return pathlib.Path(name).read_text().splitlines()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_holes_of_a_text_file_change(encoding, run):
    before = (
        'Größe\r\n\r\nx;note;v\r\n1;"a;\nb";01,50\r\n2; c ;NA\r\n3;;3,500\r\n4;"";4,5\r\n\r\nBy: us'
    )
    after = before.replace(";v", ";v;v_filled").replace("NA", "2,5;1")
    after = after.replace("01,50", "01,50;0").replace("3,500", "3,500;0").replace("4,5", "4,5;0")
    write(before.encode(encoding))
    run("fill in.csv --axes x --value v --out out.csv")
    assert pathlib.Path("out.csv").read_bytes() == after.encode(encoding)


@pytest.mark.parametrize("name", ["in.csv", "in.csv.gz", "in.csv.bz2", "in.csv.xz", "in.csv.zip"])
def test_absent_rows_are_added_in_their_place(name, run):
    GAPPY.drop([0, 17]).to_csv(name, index=False)
    out = name.replace("in", "out")
    run(f"fill {name} {NAMES} --out {out} --intervals")
    new = pd.read_csv(out)
    assert list(new) == [*LONG, "v_filled", "v_lower", "v_upper"]
    assert_allclose(new[["v", "x", "t"]], LONG[["v", "x", "t"]], atol=1e-4)
    assert_array_equal(new.v_filled, GAPPY.v.isna() | LONG.index.isin([0, 17]))
    assert_array_equal(new.v_lower.notna(), new.v_filled)


def test_a_large_table_reads_as_a_small_one_does(run, refused):
    x, t = np.indices((300, 40)).reshape(2, -1)
    table = pd.DataFrame({"x": x, "name": "a, b", "t": t, "v": np.where(x % 7 == t, np.nan, x + t)})
    text = table.to_csv(index=False)
    for form in (text, f"A title\n{text}\nA note: here", text + text.partition("\n")[0]):
        write(form)
        run(f"smooth in.csv {NAMES} --n-basis 5 --out out.npy")
        assert_allclose(np.load("out.npy").ravel(), x + t, atol=1e-4)
    run(f"fill in.csv {NAMES} --n-basis 5 --out out.csv")
    assert_allclose(pd.read_csv("out.csv", skipfooter=1, engine="python").v, x + t, atol=1e-4)
    write(text.replace(',"a, b",39,239.0', ',"a, b",39'))
    assert "line 8041 has 3 fields" in refused(f"smooth in.csv {NAMES}")


def test_several_tables(run):
    GAPPY[GAPPY.x < 4].to_csv("a.csv", index=False)
    GAPPY[(GAPPY.x >= 4) & (GAPPY.t > 0)].to_csv("b.csv", index=False)
    run(f"fill b.csv a.csv {NAMES} --out out.csv")
    assert_allclose(pd.read_csv("out.csv").v, LONG.v[(LONG.x < 4) | (LONG.t > 0)], atol=1e-4)


def test_a_workbook(run):
    with pd.ExcelWriter("in.xlsx") as book:
        GAPPY.drop(6).to_excel(book, sheet_name="data", startrow=2, index=False)
        pd.DataFrame({"kept": [datetime.date(2020, 1, 1)]}).to_excel(book, sheet_name="other")
    run(f"fill in.xlsx {NAMES} --out out.xlsx")
    old, new = (pd.read_excel(file, None, header=None) for file in ("in.xlsx", "out.xlsx"))
    pd.testing.assert_frame_equal(new["other"], old["other"])
    table = pd.read_excel("out.xlsx", header=2).sort_values(["x", "t"])
    assert_allclose(table.v, LONG.v, atol=1e-4)
    assert table.v_filled.sum() == GAPPY.v.isna().sum() + 1


def test_a_workbooks_numbers_and_formulas(run, refused):
    book = openpyxl.Workbook()
    for row in [["x", "v"], [1, 1.125], [2, "2,125"], [3, None], [4, 4.125]]:
        book.active.append(row)
    book.save("in.xlsx")
    run("smooth in.xlsx --axes x --decimal , --out out.npy")
    assert_allclose(np.load("out.npy"), np.arange(4) + 1.125)
    book.active["B4"] = "=B2+2"
    book.save("in.xlsx")
    assert "formula whose value is not stored" in refused("smooth in.xlsx --axes x --decimal ,")


def test_parquet(run):
    hours = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Oslo")
    table = GAPPY.assign(t=hours[LONG.t], v=GAPPY.v.astype("f4")).drop(6)
    table.to_parquet("in.parquet", compression="zstd", index=False)
    run(f"fill in.parquet {NAMES} --out out.parquet")
    old, new = (pyarrow.parquet.read_table(f"{stem}.parquet") for stem in ("in", "out"))
    assert new.drop("v_filled").schema.equals(old.schema, check_metadata=True)
    assert new.drop(["v", "v_filled"]).take(np.delete(np.arange(35), 6)).equals(old.drop("v"))
    assert_allclose(new.to_pandas().sort_values(["x", "t"]).v, LONG.v, atol=1e-4)
    run(f"smooth in.parquet {NAMES} --out fitted.parquet")
    assert_array_equal(pd.read_parquet("fitted.parquet").t[:5], hours)

    wide = pd.DataFrame(TRUTH.T, hours, list(map(str, range(1990, 1997))))
    wide.mask(wide == 13.25).to_parquet("wide.parquet")
    run("fill wide.parquet --out out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), wide, check_freq=False, atol=1e-4)


def holed(*places):
    y = TRUTH.copy()
    for place in places:
        y[place] = np.nan
    return y


HOLED = {
    "first cell": holed((0, 0)),
    "first row": holed(0),
    "most of the first row": holed((0, slice(1, None))),
    "inner row": holed(3),
    "last row": holed(-1),
    "first column": holed((slice(None), 0)),
    "two first rows": holed(0, 1),
    "one column": holed(0, 3)[:, :1],
}


@pytest.mark.parametrize("form", HOLED)
@pytest.mark.parametrize("name", ["in.csv", "in.xlsx"])
@pytest.mark.parametrize("mark", ["", "NA"])
def test_holes_in_a_matrix_move_nothing(form, name, mark, run):
    frame, out = pd.DataFrame(HOLED[form]), name.replace("in", "out")
    save, load = (frame.to_csv, pd.read_csv) if "csv" in name else (frame.to_excel, pd.read_excel)
    save(name, header=False, index=False, na_rep=mark)
    run(f"fill {name} --layout matrix --out {out}")
    assert_allclose(load(out, header=None), TRUTH[:, : frame.shape[1]], atol=1e-3)
    assert_array_equal(load(out.replace("out", "out_flag"), header=None), frame.isna())


def test_a_hole_in_the_first_cell_is_no_corner(run, refused):
    y = np.random.default_rng(0).random((8, 5))
    y[0, 0] = np.nan
    pd.DataFrame(y).to_csv("in.csv", header=False, index=False)
    run("smooth in.csv --out out.npy")
    assert np.load("out.npy").shape == (8, 5)
    pd.DataFrame(HOLED["first cell"]).to_csv("in.csv", header=False, index=False)
    assert "--layout matrix" in refused("smooth in.csv")


def test_a_labelled_matrix_keeps_its_order_and_its_empty_rows(run):
    hours = pd.date_range("2020-01-01", periods=7, freq="h", name="time")
    frame = pd.DataFrame(holed(-1, (0, 0)), hours, range(2000, 2005)).iloc[:, ::-1]
    frame.to_csv("in.csv")
    run("fill in.csv --out out.csv")
    assert lines()[0] == lines("in.csv")[0]
    assert_allclose(pd.read_csv("out.csv", index_col=0), TRUTH[:, ::-1], atol=1e-3)


def test_a_wide_table_with_remarks_and_its_dates_last(run):
    write("1,remark,2,day\n1,,2,2020-01-01\n2,dry,,2020-01-02\n3,dry,4,2020-01-03\n4,,5,2020-01-04")
    assert "['remark'] hold text" in run("fill in.csv --out out.csv")
    assert lines()[2] == "2,dry,3,2020-01-02"


def test_tables_as_r_writes_them(run):
    write('"2000" "2001" "2002"\n"60" 1 2 3\n"61" 2 NA 4\n"62" 3 4 5\n')
    run("fill in.csv --out out.csv")
    assert lines()[2] == '"61" 2 3 4'
    write('"x" "v"\n"1" 5 1\n"2" 6 NA\n"3" 7 3\n')
    run("fill in.csv --axes x --out out.csv")
    assert lines()[::2] == ['"x" "v" v_filled', '"2" 6 2 1']


def test_exposure_from_a_second_long_file(run):
    ages = ["0", "1-4", "5-9", "10-14", "15+"]
    exposure = 1000 * (1 + np.random.default_rng(0).random((7, 5)))
    deaths = exposure * np.exp(0.1 * ROWS - 3)
    for name, values, order in (("deaths", deaths, 1), ("exposures", exposure, -1)):
        rows = [
            f"  {1950 + i}   {ages[j]:>5}  {values[i, j]:.4f}  1.0" for i, j in np.ndindex(7, 5)
        ]
        rows[8] = rows[8].replace(f"{deaths[1, 3]:.4f}", ".")
        text = "\n".join(["Somewhere, period 5x1", "", "  Year  Age  Female  Male", *rows[::order]])
        write(text, f"{name}.txt")
    names = "--axes Year Age --value Female --exposure exposures.txt --family poisson"
    run(f"fill deaths.txt {names} --out out.txt")
    assert_allclose(
        pd.read_csv("out.txt", sep=r"\s+", skiprows=2).Female, deaths.ravel(), rtol=1e-4
    )
    run(f"smooth deaths.txt {names} --out out.csv --save m.npz")
    assert [line.split(",")[1].lstrip("'") for line in lines()[1:6]] == ages
    run("predict m.npz --at Age=5-9 Year=1950 --out one.csv")
    assert_allclose(pd.read_csv("one.csv").fitted, np.exp(-3), rtol=1e-4)


def test_repeated_rows_add_their_means(run, refused):
    write("x,v,o\n" + "\n".join(f"{x},10,{np.log(100)}" for x in (0, 1, 2, 2, 3, 4)))
    command = "smooth in.csv --axes x --value v --repeats sum"
    run(f"{command} --offset o --family poisson --out out.npy")
    assert_allclose(np.load("out.npy"), [10, 10, 20, 10, 10], atol=1e-4)
    assert "do not add up" in refused(f"{command} --weights o")


WEEKS = pd.date_range("2020-11-30", periods=12, freq="7D")
MONTHS = pd.date_range("2021-07-01", periods=12, freq="MS")
ORDERED = {
    "yyyymm": (MONTHS.strftime("%Y%m"), (MONTHS - MONTHS[0]).days),
    "day of year": (WEEKS.strftime("%Y%j"), range(12)),
    "iso weeks": (WEEKS.strftime("%G-W%V"), range(12)),
    "quarters": (["2020Q3", "2020Q4", "2021Q1", "2021Q3"], [0, 92, 184, 365]),
    "months": (MONTHS.strftime("%b"), MONTHS.month),
    "weekdays": (["Monday", "Tuesday", "Thursday", "Sunday"], [1, 2, 4, 7]),
    "clock": (["11:30 PM", "9:00 AM", "12:15 AM", "12:00 PM"], [23.5, 9, 0.25, 12]),
    "bands": (["<1", "1-4", "5-9", "10 to 14", "15+"], [0, 2.5, 7, 12, 15]),
    "short years": ([f"15/01/{year}" for year in (60, 64, 68, 72, 76)], range(5)),
    "zones": (["2024-03-31T01:00+01:00", *(f"2024-03-31T0{k}:00+02:00" for k in "345")], range(4)),
    "nanoseconds": ([f"2024-03-31 12:00:00.00000000{k}" for k in "1248"], [1, 2, 4, 8]),
}


@pytest.mark.parametrize("form", ORDERED)
def test_axes_that_have_an_order(form, run):
    labels, positions = map(list, ORDERED[form])
    values = np.array(positions, float)
    pd.DataFrame({"t": labels, "v": np.where(values == values[1], np.nan, values)}).to_csv("in.csv")
    said = run("fill in.csv --axes t --value v --out out.csv")
    assert_allclose(pd.read_csv("out.csv").v, values, atol=1e-3)
    assert ("1960 to 1976" in said) == (form == "short years")
    run("smooth in.csv --axes t --value v --out fitted.csv")
    if form in ("zones", "nanoseconds"):
        assert [line.split(",")[0].replace("T", " ") for line in lines("fitted.csv")[1:]] == [
            label.replace("T", " ") for label in labels
        ]


def test_predictions_stay_in_the_zone_of_the_data(run):
    y = pd.Series(np.arange(6.0), pd.date_range("2024-06-01", periods=6, freq="h", tz="Asia/Tokyo"))
    y.rename_axis("t").to_csv("in.csv")
    run("smooth in.csv --axes t --save table.npz")
    gp.smooth(y.rename_axis("t"), lam=1).save("series.npz")
    for model in ("table.npz", "series.npz"):
        run(f"predict {model} --at t=2024-06-01T02:30+09:00 --out out.csv")
        new = pd.read_csv("out.csv")
        assert (new.t[0], round(new.fitted[0], 4)) == ("2024-06-01T02:30:00+09:00", 2.5)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["202051", "202052", "202101"], "%G%V"),
        (["Jan-20", "Feb-20", "Mar-20"], "--date-format"),
        (["0-4", "Total", "5-9", "10-14"], "'Total' has no place"),
        (["2020-01-01T00:00Z", "2020-01-02T00:00", "2020-01-03T00:00"], "time zone"),
    ],
)
def test_axes_that_get_a_message(labels, message, refused):
    pd.DataFrame({"t": labels, "v": 1.0}).to_csv("in.csv", index=False)
    assert message in refused("smooth in.csv --axes t")


@pytest.mark.parametrize("word", ["Market", "Decile", "Marseille"])
def test_a_word_that_begins_like_a_month_is_a_label(word, capsys):
    write("a,b,v\n" + "".join(f"{word} {a},{b},{b}\n" for a in (1, 2, 2020) for b in range(6)))
    assert main(["smooth", "in.csv", "--axes", "a", "b", "--lam", "1"]) == 0
    assert "3 categories" in capsys.readouterr().out


def test_fill_writes_no_other_kind(refused):
    write(gzip.compress(GAPPY.to_csv().encode()), "in.csv.gz")
    assert "glampen smooth" in refused(f"fill in.csv.gz {NAMES} --out out.nc")
