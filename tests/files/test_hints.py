"""A hint works when it is followed, in Python and on the command line."""

import ast
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from torchgl._cli import parser
from torchgl._cli.messages import in_flags
from torchgl._cli.reader_flags import reader_options
from torchgl.data import read_series

A, B = np.arange(12) * 7 % 5 + 0.5, 92.0 + np.arange(12) * 5 % 8
GAPS = np.arange(12) % 3 > 0


def text(a=A, b=B, **options):
    return pd.DataFrame({"a": a, "b": b}).to_csv(index=False, **options)


CASES = {
    "a column that is mostly a marker": (
        text(np.where(GAPS, ":", A)),
        np.where(GAPS, np.nan, A),
        B,
    ),
    "a marker with a quote": (text(np.where(GAPS, A, "can't")), np.where(GAPS, A, np.nan), B),
    "a limit": (text(np.where(GAPS, "<1", A)), np.where(GAPS, np.nan, A), B),
    "a sentinel": (text(np.where(GAPS, A, -999)), np.where(GAPS, A, np.nan), B),
    "a sentinel that is a reading elsewhere": (
        text(np.where(GAPS, A, 99)),
        np.where(GAPS, A, np.nan),
        B,
    ),
    "a cell that is no number": (text(np.where(np.arange(12) == 4, "3.5*", A)), B),
}


def said(path, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            read_series(path, **options)
        except ValueError as error:
            return str(error)
    return " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("case", CASES)
def test_following_the_hint_gives_the_right_values_and_no_further_word(tmp_path, case):
    (content, *columns), path = CASES[case], tmp_path / "in.csv"
    path.write_text(content)
    found = re.search(r"(missing|exclude)=(\[.*?\]|\{.*?\}|'.*?'|[-\d]+)", said(path))
    args = parser.make().parse_args(["graph", *shlex.split(in_flags(found[0]))])
    for options in ({found[1]: ast.literal_eval(found[2])}, reader_options(args)):
        assert not said(path, **options)
        values = read_series(path, **options, dtype=torch.float64).values
        np.testing.assert_array_equal(values, np.stack(columns, 1))


DAYS = pd.date_range("2031-04-01", periods=12, name="day")
TABLE = pd.DataFrame({"a": A, "b": B}, DAYS)
WIDE = TABLE.to_csv()
LONG = TABLE.reset_index().melt("day").to_csv(index=False)
AS_LONG = {"node": "variable", "value": "value"}
MORE = f"{LONG}2031-04-01,c,1.5\n2031-04-02,c,2.5*\n"
WRONG_DATE = TABLE.reset_index().assign(day=["2031-02-30", *DAYS[1:].astype(str)])
# The content and its options, the hint that they get, and the options that follow the hint.
REFUSALS = [
    (MORE, AS_LONG, "exclude='c'", {"exclude": "c"}),
    (LONG, {}, "pass node= and value=", AS_LONG),
    (LONG + "2031-04-01,a,0\n2031-04-01,a,1\n", AS_LONG, "resample= takes", {"resample": "1D"}),
    (LONG, AS_LONG | {"time": False}, "name it with time=", {"time": "day"}),
    (LONG + "2031-04-01,a,off\n", AS_LONG, "missing=['off']", {"missing": ["off"]}),
    (
        LONG + "2031-04-01,a,off\n2031-04-01,a,down\n",
        AS_LONG | {"missing": "off"},
        "missing=['off', 'down']",
        {"missing": ["off", "down"]},
    ),
    (LONG + "2031-04-01,a,Infinity\n", AS_LONG, "missing=['Infinity']", {"missing": ["Infinity"]}),
    (LONG + "2031-04-01,a,-inf\n", AS_LONG, "missing=['-inf']", {"missing": ["-inf"]}),
    (WIDE.replace(",", "~"), {}, "pass sep=", {"sep": "~"}),
    (WIDE.replace("day", "день").encode("cp1251"), {}, "encoding=", {"encoding": "cp1251"}),
    (WIDE.replace("day", "día"), {"encoding": "ascii"}, "another encoding=", {"encoding": "utf-8"}),
    (TABLE.to_csv(date_format="%d/%m/%Y"), {}, "dayfirst=True", {"dayfirst": True}),
    (TABLE.to_csv(date_format="%m/%d/%Y"), {}, "dayfirst=False", {"dayfirst": False}),
    (TABLE.to_csv(date_format="%y-%m-%d").replace("31-", "21-"), {}, "=False", {"dayfirst": False}),
    (WRONG_DATE.to_csv(index=False), {}, "time=False", {"time": False}),
    (TABLE.set_axis(5 * np.arange(12)).rename_axis("x").to_csv(), {}, "time=0", {"time": 0}),
    (WIDE, {"resample": "1us"}, "longer steps", {"resample": "1D"}),
    (WIDE, {"max_bytes": 100}, "raise max_bytes=", {"max_bytes": 1e6}),
    (
        TABLE.assign(c=1e39).to_csv(),
        {"dtype": None},
        "dtype=torch.float64",
        {"dtype": torch.float64},
    ),
]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("case", range(len(REFUSALS)))
@pytest.mark.filterwarnings("ignore")
def test_a_refusal_ends_when_its_hint_is_followed(read, monkeypatch, case, large):
    content, options, hint, followed = REFUSALS[case]
    if large:
        monkeypatch.setattr("torchgl._files.delimited.SAMPLE", 300)
    with pytest.raises(ValueError, match=re.escape(hint)):
        read(content, **options)
    np.testing.assert_array_equal(read(content, **options | followed).values[:, :2], TABLE)


@pytest.mark.parametrize("content", [text(), WIDE], ids=["no time", "time"])
def test_a_note_between_the_rows_is_skipped_once_it_starts_with_a_hash(read, content):
    rows = content.splitlines()
    with pytest.raises(ValueError, match="start it with #"):
        read("\n".join([*rows[:3], *["Part two"] * 5, *rows[3:]]))
    np.testing.assert_array_equal(
        read("\n".join([*rows[:3], "#Part two", *rows[3:]])).values, TABLE
    )


def test_leaving_the_time_out_is_offered_only_where_it_would_help(read):
    with pytest.raises(ValueError, match=r"write it like 2024-03-12 20:00$"):
        read(LONG.replace("04-02", "02-30"), **AS_LONG)


def test_a_limit_is_read_as_half_of_it(read):
    with pytest.warns(UserWarning, match="such as '.*', is read as half of it"):
        values = read(text(np.where(GAPS, "<1", A), [">100", *B[1:]])).values
    np.testing.assert_array_equal(values.T, [np.where(GAPS, 0.5, A), [100, *B[1:]]])


def test_a_marker_for_all_columns_says_what_else_it_erases(read):
    with pytest.warns(
        UserWarning, match="real readings of b; to keep those, pass missing={'a': 99}"
    ):
        read(text(np.where(GAPS, A, 99)), missing=99)


def test_markers_for_a_node_that_is_not_there_are_pointed_out(read):
    with pytest.warns(UserWarning, match=r"markers for 'c', which is not among \['a', 'b'\]"):
        values = read(text(np.where(GAPS, A, -1)), missing={"c": 99, "a": -1}).values
    np.testing.assert_array_equal(values.T, [np.where(GAPS, A, np.nan), B])


def test_markers_for_single_nodes_in_long_form(read):
    long = pd.DataFrame({"a": np.where(GAPS, A, 99), "b": B}).reset_index(names="time").melt("time")
    series = read(long.to_csv(index=False), node="variable", value="value", missing={"a": 99})
    np.testing.assert_array_equal(series.values.T, [np.where(GAPS, A, np.nan), B])


def test_the_decimal_mark_is_offered_only_where_it_would_help(read):
    with pytest.raises(ValueError, match="pass decimal=','"):
        read(content := text(sep=";", decimal=","), decimal=".")
    np.testing.assert_array_equal(read(content, decimal=",").values.T, [A, B])


def test_a_binary_file_is_not_called_text_in_another_encoding(tmp_path):
    (tmp_path / "in.bin").write_bytes(b"GRIB" + bytes(range(256)) * 4)
    assert "binary data" in (message := said(tmp_path / "in.bin"))
    assert "encoding=" not in message
