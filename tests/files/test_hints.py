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
    args = parser.make().parse_args(["graph", *shlex.split(parser.in_flags(found[0]))])
    for options in ({found[1]: ast.literal_eval(found[2])}, parser.reader_options(args)):
        assert not said(path, **options)
        values = read_series(path, **options, dtype=torch.float64).values
        np.testing.assert_array_equal(values, np.stack(columns, 1))


def test_a_limit_is_read_as_half_of_it(read):
    with pytest.warns(UserWarning, match="such as '.*', is read as half of it"):
        values = read(text(np.where(GAPS, "<1", A), [">100", *B[1:]])).values
    np.testing.assert_array_equal(values.T, [np.where(GAPS, 0.5, A), [100, *B[1:]]])


def test_a_marker_for_all_columns_says_what_else_it_erases(read):
    with pytest.warns(
        UserWarning, match="real readings of b; to keep those, pass missing={'a': 99}"
    ):
        read(text(np.where(GAPS, A, 99)), missing=99)
    with pytest.raises(ValueError, match=r"columns of missing= among \['a', 'b'\], got 'c'"):
        read(text(), missing={"c": 99})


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
