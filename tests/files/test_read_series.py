"""`read_series`: a file as people publish it gives the values of a clean one."""

import bz2
import gzip
import io
import random
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchgl.data import read_series

NAMES = ["Orléans", "Köln, Süd", "007", "T"]
VALUES = (np.random.default_rng(0).normal(size=(30, 4)) * [1, 10, 3000, 0.1]).round(2)
VALUES[3, 1] = VALUES[7, 3] = VALUES[0, 0] = VALUES[9] = np.nan
TIMES = pd.date_range("2024-03-12 20:00", periods=30, freq="h")
nan = np.nan


def zipped(raw):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", raw)
    return file.getvalue()


def until_24(t):
    day = t - pd.Timedelta(hours=1)
    return [f"{day:%d/%m/%Y}", f"{day.hour + 1:02}:00:00"]


CLOCKS = {
    "iso": (["time"], lambda t: [str(t)]),
    "none": ([], lambda t: []),
    "unnamed": ([""], lambda t: [t.isoformat()]),
    "day first": (["Datum"], lambda t: [f"{t:%d.%m.%Y %H:%M}"]),
    "month first": (["when"], lambda t: [f"{t.month}/{t.day}/{t:%y %I:%M %p}"]),
    "month's name": (["when"], lambda t: [f"{t:%d-%b-%Y %H:%M}"]),
    "two columns": (["Date", "Time"], until_24),
    "24:00 in one": (["end"], lambda t: [" ".join(until_24(t))]),
    "dotted clock": (["Date", "Time"], lambda t: [f"{t:%d/%m/%Y}", f"{t:%H.%M.%S}"]),
    "hour": (["date", "hour"], lambda t: [f"{t:%Y/%m/%d}", str(t.hour)]),
    "parts": (["year", "month", "day", "hour"], lambda t: f"{t:%Y %m %d %H}".split()),
}
FORMS = {
    "clock": list(CLOCKS),
    "marks": [",.", ";.", ";,", "\t.", "\t,", ",,", "|."],
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"],
    "pack": [bytes, gzip.compress, bz2.compress, zipped],
    "newline": ["\n", "\r\n", "\r"],
    "marker": ["NA", "N/A", "-", "No data", "nan", " null "],
    "title": [[], [["Hourly readings"], []], [["Source: a; b, c"], ["Stations", "4"], ["", ""]]],
    "footer": [[], [[], ["Data: the city, 2024"]], [["30 rows"]]],
    "gap": [[], [[]], [[""] * 4], [["# recalibrated"]]],
    "header": [True, False],
    "trailing": [0, 1, 3],
    "newest_first": [False, True],
    "thousands": [False, True],
}
CLEAN = {name: values[0] for name, values in FORMS.items()}


def publish(form):
    (sep, decimal), (time_names, spell) = form["marks"], CLOCKS[form["clock"]]
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")

    def number(x):
        text = f"{x:,}" if form["thousands"] else str(x)
        return form["marker"] if np.isnan(x) else text.translate(marks)

    rows = [[*spell(t), *map(number, row)] for t, row in zip(TIMES, VALUES, strict=True)]
    rows = rows[::-1] if form["newest_first"] and time_names else rows
    rows = [time_names + NAMES] * form["header"] + rows
    rows = [row + [""] * form["trailing"] for row in rows]
    rows = form["title"] + rows[:12] + form["gap"] + rows[12:] + form["footer"]
    lines = [sep.join(f'"{c}"' if sep in c else c for c in row) + form["newline"] for row in rows]
    return form["pack"]("".join(lines).encode(form["encoding"]))


def check(read, form):
    with warnings.catch_warnings(action="ignore"):
        series = read(publish(form))
    np.testing.assert_array_equal(series.values, VALUES)
    assert series.names == (NAMES if form["header"] else ["0", "1", "2", "3"])
    assert series.times is None if form["clock"] == "none" else list(series.times) == list(TIMES)


@pytest.mark.parametrize("clock", ["iso", "none"])
@pytest.mark.parametrize(
    ("name", "k"), [(n, k) for n, v in FORMS.items() for k in range(1, len(v))]
)
def test_one_departure_from_a_clean_file(read, clock, name, k):
    check(read, CLEAN | {"clock": clock, name: FORMS[name][k]})


@pytest.mark.parametrize("seed", range(100))
def test_many_departures_at_once(read, seed):
    draw = random.Random(seed)
    form = {name: draw.choice(values) for name, values in FORMS.items()}
    check(read, form | {"header": form["header"] or form["clock"] in ("hour", "parts")})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options", "names", "values"),
    [
        ("773869,767541\n64.5,67\n62,68.5\n", {}, ["773869", "767541"], [[64.5, 67], [62, 68.5]]),
        ("1,2,3\n4,5,6\n", {}, ["0", "1", "2"], [[1, 2, 3], [4, 5, 6]]),
        ("0,1,2\n4,5,6\n", {"header": True}, ["0", "1", "2"], [[4, 5, 6]]),
        (",7,8\n0,1,2\n1,3,4\n", {}, ["7", "8"], [[1, 2], [3, 4]]),
        ('"a","b"\n"2024-01-01",1,2\n', {}, ["a", "b"], [[1, 2]]),
        ("Timestamp,a,a\n1700000060,3,\n1700000000,1,2\n", {}, ["a", "a (2)"], [[1, 2], [3, nan]]),
        ("T,RH\n20,50\n19,55\n21,40\n", {}, ["T", "RH"], [[20, 50], [19, 55], [21, 40]]),
        (
            "sep=;\na;b\n-200,0;1,5\n2;x\n",
            {"missing": [-200, "X"]},
            ["a", "b"],
            [[nan, 1.5], [2, nan]],
        ),
        ("a;b\n1,234;2,500\n", {}, ["a", "b"], [[1.234, 2.5]]),
        ('a,b\n"1,234",2\n', {"decimal": "."}, ["a", "b"], [[1234, 2]]),
        ("  a   b\n 1.5  −2e3\n 3   .5 \n", {}, ["a", "b"], [[1.5, -2000], [3, 0.5]]),
        ("d,a\n2024-01-01,1\n2024-01-02\nd,a\n2024-01-03,2\n", {}, ["a"], [[1], [nan], [2]]),
        ("at,a\n23:30,1\n00:00,2\n00:30,3\n", {}, ["a"], [[1], [2], [3]]),
        ("имя,b\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, ["имя", "b"], [[1, 2]]),
    ],
)
def test_small_files(read, text, options, names, values):
    series = read(text, **options)
    assert series.names == names
    np.testing.assert_array_equal(series.values, values)


@pytest.mark.parametrize(
    ("dates", "options", "last"),
    [
        (["01/02/2024", "02/02/2024", "03/02/2024"], {"dayfirst": True}, "2024-02-03"),
        (["01/02/2024", "02/02/2024", "03/02/2024"], {"dayfirst": False}, "2024-03-02"),
        (
            ["01/02/2024 22:00", "01/02/2024 23:00", "02/02/2024 00:00", "02/02/2024 01:00"],
            {},
            "2024-02-02 01:00",
        ),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], {}, "2024-03-31 01:00Z"),
        (["20240130", "20240131"], {}, "2024-01-31"),
        (["2024-01", "2024-02"], {}, "2024-02-01"),
    ],
)
def test_dates(read, dates, options, last):
    assert read("date,a\n" + ",1\n".join([*dates, ""]), **options).times[-1] == pd.Timestamp(last)


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("a,note,b\n1,ok,2\n3,,4\n", "note (text such as 'ok')", [[1, 2], [3, 4]]),
        ("a,c,b\n1,,2\n3,NA,4\n", "with no readings: c", [[1, 2], [3, 4]]),
        ("a,b\n1,2\n,\n3,4\n", "empty rows from line 3", [[1, 2], [3, 4]]),
        ("a,b,c\n1,2,3\n4,5\n", "from line 3 on end early", [[1, 2, 3], [4, 5, nan]]),
        ("day,a,b\n,kW,kW\n2024-01-01,1,2\n", "left out line 2", [[1, 2]]),
        ("day,a\n2024-01-01,1\nTotal,1\n", "left out line 3", [[1]]),
        ("time,a\n1,1\n3,3\n2,2\n4,4\n", "out of order at line 4", [[1], [2], [3], [4]]),
        (
            "at,a\n" + "".join(f"2024-10-27 0{h}:00,{k}\n" for k, h in enumerate("01223")),
            "comes again",
            [[0], [1], [2], [3], [4]],
        ),
        ("é,b\n1,2\n".encode("latin-1"), "read as Latin-1", [[1, 2]]),
    ],
)
def test_what_is_left_out_or_assumed_is_said(read, text, message, values):
    with pytest.warns(UserWarning, match=re.escape(message)) as caught:
        np.testing.assert_array_equal(read(text).values, values)
    assert Path(caught[0].filename).parent == Path(__file__).parent


LONG = {"time": "day", "node": "id", "value": "v"}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("d,a\n01/02/2024,1\n02/02/2024,2\n", {}, "pass dayfirst=True or dayfirst=False"),
        ("d,a\n13/02/2024,1\n02/14/2024,2\n", {}, "expected a time in line"),
        ("d,a\n2024-01-01,1\n2024-02-30,2\n", {}, "line 3, got '2024-02-30'"),
        ("d,a\n2024-01-01,1\n,2\n2024-01-03,3\n", {}, "expected a time in line 3"),
        ('a,b\n"1,234",2\n', {}, "'1,234' may have decimals or thousands; pass decimal="),
        ("a;b\n1.5;2,5\n", {}, "got both '1.5' and '2,5'"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, "expected 2 cells in line 2, got 4"),
        ("0,1,2\n4,5,6\n", {}, "pass header=True or header=False"),
        ("n,a\n" + "".join(f"{k},{k * k}\n" for k in range(9)), {}, "pass time=0 or time=False"),
        ("a,b,c\nERR,1,2\n3,4,5\n", {}, "line 2, column a, got 'ERR'"),
        ("a,b\n1,2\n3,inf\n", {}, "pass missing=['inf']"),
        ("a,b\n1e39,2\n", {"dtype": None}, "pass dtype=torch.float64"),
        ('a,b,c\n1,"2,3\n4,5,6\n7,8,9\n', {}, "quote in line 2"),
        ("day,id,v\n2024-01-01,a,1\n2024-01-01,b,2\n", {}, "pass node= and value="),
        ("day,id,v\n2024-01-01,a,1\n2024-01-01,a,2\n", LONG, "another for 'a' at 2024-01-01"),
        ("day,node,v\n2024-01-01,a,1\n", LONG, "among ['day', 'node', 'v'], got 'id'"),
        ("a,b\n1,2\n", {"node": "a"}, "both node= and value="),
        ("температура,b\n1,2\n".encode("cp1251"), {}, "name it, as in encoding="),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-5], {}, "damaged"),
        (bytes(range(256)), {}, "binary data"),
        ("a,b\n", {}, "expected columns of numbers"),
        ("", {}, "got nothing"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_what_is_ambiguous_or_damaged_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, **options)


@pytest.mark.parametrize("text", ["", "date,a,b\n"])
def test_a_file_with_no_readings_gets_no_hint(read, text):
    with pytest.raises(ValueError, match=r"^expected columns of numbers, got [^=]*$"):
        read(text)


def test_long_form(read):
    table = pd.DataFrame(VALUES, TIMES.rename("day"), ["010", "NA", "3", "b"])
    long = table.reset_index().melt("day", var_name="id", value_name="v").assign(unit="kW")
    long = long[long.v.notna() | (long.day == TIMES[9])].sample(frac=1, random_state=0)
    series = read(long.to_csv(index=False, sep=";", decimal=","), **LONG)
    assert series.names == long.id.unique().tolist()
    np.testing.assert_array_equal(series.values, table[series.names])
    assert list(series.times) == list(TIMES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["los_speed", "molene_temperature", "beijing_pm25"])
def test_real_files(shared, name):
    series = read_series(path := shared / f"data/{name}.csv")
    expected = pd.read_csv(path).select_dtypes("number")
    assert series.names == list(expected.columns)
    np.testing.assert_array_equal(series.values, expected.to_numpy(np.float32))
