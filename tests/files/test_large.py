"""A large file gives what the same rows give in a small one, within limits."""

import gzip
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.files import test_read_series as small
from torchgl._files import delimited, time_parsing
from torchgl.data import read_series

RNG = np.random.default_rng(0)
VALUES = np.where(RNG.random((600, 4)) < 0.05, np.nan, RNG.normal(50, 9, (600, 4)).round(2))
TABLE = pd.DataFrame(
    VALUES, pd.date_range("2022-05-13", periods=600, freq="h", name="at"), [*"abcd"]
)


def in_pieces(patch):
    for name, size in {"SAMPLE": 1000, "PIECE": 3000, "PIECE_LINES": 1}.items():
        patch.setattr(delimited, name, size)


def outcome(read, content, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            series = read(content, **options)
        except ValueError as error:
            return str(error)
    stamps = None if series.times is None else list(series.times)
    return (
        series.values.nan_to_num(-1).tolist(),
        series.names,
        stamps,
        sorted(str(n.message) for n in notes),
    )


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("line", [200, 431, 601])
@pytest.mark.parametrize(
    "row",
    [
        "{},1,oops,3,4", "{},1,inf,3,4", "{},1,2,3,4,5", "{},1,2",
        "{},1,no DATA,3,4", "{},1,(2.5),3,4",
        '{},1,"1,234.5",3,4', '{},1,"2,3,4', "{}, 1 , 2 ,3,4", "# a note", "", ",,,,", "at,a,b,c,d",
        "Total,1,2,3,4", ",1,2,3,4", "Notes", "\nAnother table\nat,w,x,y,z", "{},1,é,3,4",
    ],
)  # fmt: skip
def test_a_fault_deep_in_the_file_has_the_same_outcome(monkeypatch, read, row, line, timed):
    lines = TABLE.to_csv().splitlines()
    lines[line - 1] = row.format(lines[line - 1][:19])
    lines = (
        lines
        if timed
        else [row.split(",", 1)[-1] if row[:1] != "\n" else row.replace("at,", "") for row in lines]
    )
    expected = outcome(read, text := "\n".join(lines) + "\n")
    in_pieces(monkeypatch)
    assert outcome(read, text) == expected


@pytest.mark.parametrize("seed", range(40))
def test_every_spelling_is_read_in_pieces_too(monkeypatch, read, seed):
    draw = random.Random(seed)
    form = {name: draw.choice(values) for name, values in small.FORMS.items()}
    monkeypatch.setattr(small, "VALUES", np.tile(small.VALUES, (12, 1)))
    monkeypatch.setattr(small, "TIMES", pd.date_range(small.TIMES[0], periods=360, freq="h"))
    in_pieces(monkeypatch)
    small.check(read, form | {"header": form["header"] or form["clock"] in ("hour", "parts")})


def test_late_sensors_long_form_and_rows_of_nodes(monkeypatch, read):
    table = TABLE.assign(b=TABLE.b.where(np.arange(600) > 400))
    long = table.reset_index().melt("at").to_csv(index=False)
    in_pieces(monkeypatch)
    rows = (
        pd.concat([table[:30]] * 10, axis=1)
        .set_axis([f"n{k}" for k in range(40)], axis=1)
        .dropna(axis=1, how="all")
    )
    np.testing.assert_array_equal(read(table.to_csv()).values, table)
    np.testing.assert_array_equal(read(long, node="variable", value="value").values, table)
    np.testing.assert_array_equal(read(rows.T.to_csv()).values, rows)


def test_limits_name_the_option_that_raises_them(read):
    packed = gzip.compress(b"1.5,2.5\n2.5,1.5\n" * 10**5)
    with pytest.raises(ValueError, match=r"the unpacked file takes.*raise max_bytes="):
        read(packed, max_bytes=1e6)
    with pytest.raises(ValueError, match=r"the table takes.*columns=, or raise max_bytes="):
        read(packed, max_bytes=2e6)
    assert read(packed, max_bytes=1e7).values.shape == (200_000, 2)
    rows = "".join(f"{k},n{k // 2},1.5\n" for k in range(60_000))
    with pytest.raises(ValueError, match=r"60,000 steps by 30,000 nodes takes 14.4 GB.*resample="):
        read(f"time,node,value\n{rows}", node="node", value="value")


def test_an_array_is_refused_by_its_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    with pytest.raises(ValueError, match="the array takes 8e"):
        read_series(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("first", ["2022-05-13", "2022-05-13 07:00", "2022-05-13T07:00:00+02:00"])
@pytest.mark.parametrize(
    "later",
    [
        "2022-05-14", "2022-05-14 08:30:01.25", "2022-05-14T08:30:01.123456789", "2022-05-14 08",
        "2022-05-14T08:30:00Z", "2022-05-14T08:30:00-03:30", "2022-05-14 24:00:00", "2022-02-30",
        "2022-05-14 23:59:60", "2022-5-4", "20220514", "",
        pytest.param("2999-01-01", marks=pytest.mark.skipif(
            pd.__version__.startswith("2."), reason="the times of pandas 2 end in 2262"
        )),
    ],
)  # fmt: skip
def test_arrow_reads_times_as_pandas_does(first, later):
    kinds = object, pd.StringDtype("pyarrow")
    by_pandas, by_arrow = (
        time_parsing._parse_unambiguous(pd.Series([first, later], dtype=kind)) for kind in kinds
    )
    assert (by_pandas is None and by_arrow is None) or list(by_pandas) == list(by_arrow)
