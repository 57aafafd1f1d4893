"""Tables in the forms of loggers and data portals, filled without any option."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glampen._cli.commands import main

HOURS = pd.date_range("2021-02-27 08:00", periods=60, freq="h")
DAYS = pd.date_range("2021-01-03", periods=60)
MONTHS = pd.date_range("1990-01-01", periods=60, freq="MS")
QUARTERS = pd.date_range("1990-01-01", periods=60, freq="QS")
HOLES = (7, 8, 31)


def table(head, row, times=HOURS, hole="", foot=""):
    """With its holes, and as it should be filled. {a} and {b} are straight lines."""

    def text(holes):
        rows = []
        for k, time in enumerate(times):
            a, b = f"{10 + k / 4:.2f}", f"{900.5 - k:.1f}"
            line = row.format(t=time, k=k + 1, a=hole if k in holes else a, b=b, qc=k % 3)
            rows.append(line + "\n")
        return head + "".join(rows) + foot

    return text(HOLES), text(())


FORMS = {
    "zone and one value": table("time,level\n", "{t:%Y-%m-%d %H:%M:%S}+00:00,{a}"),
    "TOA5": table(
        '"TOA5","Mast","CR1000","1234","Std.32","CPU:met.CR1","5678","Hourly"\n'
        '"TIMESTAMP","RECORD","AirT_Avg","BP"\n"TS","RN","Deg C","mbar"\n"","","Avg","Smp"\n',
        '"{t:%Y-%m-%d %H:%M:%S}",{k},{a},{b}',
        hole='"NAN"',
    ),
    "ERDDAP": table(
        "station,latitude,time,wtmp,bar\n,degrees_north,UTC,degree_C,hPa\n",
        "41001,34.7,{t:%Y-%m-%dT%H:%M:%SZ},{a},{b}",
        hole="NaN",
    ),
    "FLUXNET": table(
        "# Site: XX-Abc,,,,\n# Version: 1-5,,,,\nTIMESTAMP_START,TIMESTAMP_END,TA,TA_QC,PA\n",
        "{t:%Y%m%d%H%M},{t:%Y%m%d%H}30,{a},{qc},{b}",
        hole="-9999",
    ),
    "buoy": table(
        "#YY  MM DD hh mm WSPD PRES\n#yr  mo dy hr mn m/s  hPa\n",
        "{t:%Y %m %d %H} 50 {a} {b}",
        hole="NA",
    ),
    "stream gauge": table(
        "# Provisional data, subject to revision.\n#\n"
        "agency_cd\tsite_no\tdatetime\t1_00060\t1_00060_cd\n5s\t15s\t20d\t14n\t10s\n",
        "USGS\t01646500\t{t:%Y-%m-%d}\t{a}\tA",
        DAYS,
    ),
    "year, month, day and hour": table(
        "No,year,month,day,hour,pm2.5,PRES,wind\n",
        "{k},{t.year},{t.month},{t.day},{t.hour},{a},{b},NW",
        hole="NA",
    ),
    "year and month": table("Year,Month,co2\n", "{t.year},{t.month},{a}", MONTHS),
    "year and quarter": table("year,quarter,gdp\n", "{t.year},{t.quarter},{a}", QUARTERS),
    "year, day of the year and hhmm": table("Year,DOY,Time,Ta\n", "{t:%Y,%j,%H%M},{a}"),
    "date and time": table("Date;Time;level;pressure\n", "{t:%d/%m/%Y;%H:%M};{a};{b}"),
    "the only even reading": table("date,level\n", "{t:%d/%m/%Y %H:%M},{a}", HOURS + DAYS.freq * 4),
    "comments with commas": table(
        "# well 7, casing at 3 m, by hand\ndate,level\n",
        "{t:%Y-%m-%d},{a}",
        DAYS,
        foot="# battery changed, logger restarted, again\n",
    ),
    "a title as wide as the table": table(
        "Well 7,exported 2021\ndate,level\n", "{t:%Y-%m-%d},{a}", DAYS
    ),
    "dashes for units": table("date,level,count\n,-,-\n", "{t:%Y-%m-%d},{a},{b}", DAYS),
    "totals": table("date,a,b\n", "{t:%Y-%m-%d},{a},{b}", DAYS, foot="Total,1042.5,52260\n"),
}


def words(line):
    fields = re.split(r"[,;\s]+", line.strip(",\t\n"))
    return [float(word) if re.fullmatch(r"\d+\.?\d*", word) else word for word in fields]


def filled(text, options=""):
    Path("in.csv").write_text(text)
    assert main(f"fill in.csv --out out.csv {options}".split()) == 0
    return Path("out.csv").read_text()


def frame(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(("given", "whole"), FORMS.values(), ids=FORMS)
def test_a_table_needs_no_option(given, whole):
    out = filled(given, "--no-flag")
    for old, new, right in zip(*(text.splitlines() for text in (given, out, whole)), strict=True):
        assert words(new) == pytest.approx(words(right), abs=0.1)
        assert new == old or old != right


@pytest.mark.parametrize("name", sorted(FORMS.keys() - {"TOA5", "FLUXNET"}))
def test_an_absent_row_comes_back_with_its_time_as_the_others_write_it(name):
    whole = FORMS[name][1].splitlines(keepends=True)
    out = filled("".join(whole[:40] + whole[41:]), "--no-flag")
    # Neither the number of a row nor a flag is made up.
    known = {"year, month, day and hour": slice(1, None), "stream gauge": slice(-1)}
    expected = words(whole[40])[known.get(name, slice(None))]
    assert words(out.splitlines()[40]) == pytest.approx(expected, abs=0.1)
    assert out.splitlines(keepends=True)[41:] == whole[41:]


def test_a_fill_has_at_most_one_more_decimal_than_its_column():
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"fine": rng.normal(size=60).round(3), "coarse": rng.normal(size=60).round(1)})
    out = filled(y.mask(rng.random(y.shape) < 0.2).set_index(DAYS).to_csv(index_label="date"))
    decimals = pd.read_csv(io.StringIO(out), dtype=str, index_col=0).map(
        lambda cell: len(cell.partition(".")[2])
    )
    assert decimals.max().tolist() == [4, 2]


def places():
    cities = [("Spain", "Madrid"), ("France", "Paris"), ("France", "Lyon"), ("Italy", "Rome")]
    rows = [
        (country, city, day, number + k / 4)
        for number, (country, city) in enumerate(cities)
        for k, day in enumerate(DAYS[:20])
    ]
    return pd.DataFrame(rows, columns=["country", "city", "date", "v"])


@pytest.mark.parametrize("options", ["", "--axes country city date --value v"])
def test_new_rows_are_for_ids_that_occur_together_and_within_their_own_record(options):
    whole = places().drop(range(20, 25))  # Paris begins later
    out = frame(filled(whole.drop([7, 50]).to_csv(index=False), options))
    assert out.iloc[:, :3].to_csv(index=False) == whole.iloc[:, :3].to_csv(index=False)
    assert_allclose(out.v, whole.v, atol=0.1)
    assert out.v_filled.sum() == 2


def test_a_mistyped_label_makes_no_new_station():
    given = places().drop(columns="country")
    given.loc[30, "city"] = "Parsi"
    assert frame(filled(given.to_csv(index=False))).city.value_counts()["Parsi"] == 1


def test_no_row_is_added_for_a_day_that_does_not_exist():
    given, whole = table("year,month,day,v\n", "{t.year},{t.month},{t.day},{a}", DAYS)
    out = frame(filled(given, "--axes year month day --value v"))
    assert out.iloc[:, :3].equals(frame(whole).iloc[:, :3])
    assert out.v.notna().all()


def test_no_rows_are_added_for_weekends_that_are_never_measured():
    given, _ = table("date,price\n", "{t:%Y-%m-%d},{a}", pd.bdate_range("2021-01-04", periods=60))
    assert len(frame(filled(given))) == 60


def test_flags_ids_and_empty_columns_are_left_alone(capsys):
    given = frame(table("date,v,v_qc,sensor_id,snow\n", "{t:%Y-%m-%d},{a},{qc},12,", DAYS)[0])
    given.loc[[7, 20], ["v_qc", "sensor_id"]] = np.nan
    out = frame(filled(given.to_csv(index=False)))
    assert out.v.notna().all()
    assert out.drop(columns="v").equals(given.drop(columns="v"))
    assert "v_qc, sensor_id" in capsys.readouterr().out


def test_value_repeats_and_the_summary_counts_each_rule(capsys):
    given = frame(table("date,a,b,c\n", "{t:%Y-%m-%d},{a},{b},{a}", DAYS)[0]).drop(40)
    given.loc[[3, 4], "b"] = -99
    out = frame(filled(given.to_csv(index=False), "--value a --value b --na=-99"))
    assert out[["a_filled", "b_filled"]].sum().tolist() == [4, 3]
    assert out.c.isna().sum() == 4
    said = capsys.readouterr().out
    assert all(rule in said for rule in ("3 empty", "2 with the code -99", "2 in absent rows"))


@pytest.mark.parametrize("weight", ["", "0"])
def test_a_measured_value_stays_whatever_its_weight(weight):
    given, _ = table("date,v,w\n", "{t:%Y-%m-%d},{a},1", DAYS)
    odd = f"2021-01-23,99.99,{weight}"
    out = filled(given.replace("2021-01-23,15.00,1", odd), "--value v --weights w")
    assert f"{odd},0" in out.splitlines()


def test_detection_limits_and_errors_are_neither_holes_nor_data():
    given, _ = table("date,v\n", "{t:%Y-%m-%d},{a}", DAYS)
    out = filled(given.replace("15.00", "<0.5").replace("16.00", "#DIV/0!"))
    assert "<0.5" in out and "#DIV/0!" in out
    assert frame(out).v.notna().all()


def test_a_new_header_is_no_formula():
    out = filled(table("date,'=A-B\n", "{t:%Y-%m-%d},{a}", DAYS)[0], "--value =A-B")
    assert out.splitlines()[0] == "date,'=A-B,'=A-B_filled"


def test_an_unsorted_table_keeps_its_order():
    given = places().drop(columns="country").drop([7, 50]).sample(frac=1, random_state=0)
    out = filled(text := given.to_csv(index=False), "--no-flag")
    assert out.startswith(text)
    assert len(frame(out)) == 80


def test_the_hour_that_comes_twice_as_summer_time_ends(run):
    rows = [f"{time},{'' if k == 40 else k / 4}" for k, time in enumerate(HOURS)]
    rows.insert(20, rows[20])
    Path("in.csv").write_text("\n".join(["time,level", *rows]))
    assert "1 row(s) repeat the time of another" in run("fill in.csv --no-flag --out out.csv")
    assert_allclose(pd.read_csv("out.csv").level, np.insert(np.arange(60), 20, 20) / 4, atol=0.01)


def test_a_column_with_odd_text_does_not_stop_the_others(run):
    gappy, whole = table("site,time,level,flow\n", "A,{t},{a},{b}")
    Path("in.csv").write_text(gappy.replace("890.5", "ice"))
    assert "'ice' is not a number" in run("fill in.csv --no-flag --out out.csv")
    assert_allclose(pd.read_csv("out.csv").level, pd.read_csv(io.StringIO(whole)).level, atol=0.01)
    assert pd.read_csv("out.csv").flow[10] == "ice"


def test_a_column_says_which_rows_may_be_filled(run):
    gappy, _ = table("time,level,allowed\n", "{t},{a},{qc}")
    Path("in.csv").write_text(gappy)
    run("fill in.csv --value level --where allowed=1 --out out.csv")
    assert np.flatnonzero(pd.read_csv("out.csv").level.isna()).tolist() == [8]
