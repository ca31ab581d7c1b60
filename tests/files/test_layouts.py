"""Tables that lie another way, or hold more than readings."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from torchgl.data import read_series

pytestmark = pytest.mark.filterwarnings("error")
VALUES = np.random.default_rng(0).normal(20, 3, (10, 3)).round(2)
DAYS, NAMES = pd.date_range("2022-05-13", periods=10), ["north", "south", "west"]
TABLE = pd.DataFrame(VALUES, DAYS.rename("day"), NAMES)
LONG = TABLE.reset_index().melt("day", var_name="site", value_name="level")


@pytest.fixture
def with_notes():
    """Any other test here fails on a warning that it does not ask for."""
    warnings.simplefilter("ignore", UserWarning)


def same(series, values=VALUES, names=NAMES):
    np.testing.assert_allclose(series.values, values, rtol=1e-12)
    assert series.names == names


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"columns": "*th"}, [0, 1]),
        ({"columns": ["west", 1]}, [2, 0]),
        ({"exclude": "south"}, [0, 2]),
        ({"columns": "*", "exclude": ["n*", 3]}, [1]),
    ],
)
def test_columns_and_exclude(read, options, kept):
    same(read(TABLE.to_csv(), **options), VALUES[:, kept], [NAMES[k] for k in kept])


def test_nodes_are_chosen_by_name_in_the_other_layouts(read):
    expected = VALUES[:, [0, 2]], ["north", "west"]
    same(read(TABLE.T.to_csv(), exclude="south"), *expected)
    same(read(LONG.to_csv(index=False), node="site", value="level", exclude="s*"), *expected)


@pytest.mark.parametrize(
    "heads",
    [DAYS.strftime("%m/%d/%y"), range(1991, 2001), range(201901, 201911)],
    ids=["days", "years", "months"],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_row_for_each_node_is_detected(read, heads, newest_first):
    table = pd.DataFrame(VALUES.T, columns=heads).iloc[:, :: -1 if newest_first else 1]
    table = pd.concat(
        [pd.DataFrame({"unit": "m", "site": NAMES, "height": [3.5, 7, 1]}), table], axis=1
    )
    with pytest.warns(UserWarning, match="not times: height"):
        series = read("Levels by site\n" + table.to_csv(index=False))
    same(series)
    assert series.times.is_monotonic_increasing
    assert series.times[0] in (DAYS[0], 1991, 201901)


def test_a_row_for_each_node_with_no_times_is_asked_about(read):
    text = pd.DataFrame(VALUES.T, pd.Index(NAMES, name="item")).add_prefix("d_").to_csv()
    with (
        pytest.warns(UserWarning, match="left out"),
        pytest.warns(UserWarning, match="transpose=True"),
    ):
        read(text)
    same(read(text, transpose=True))


def test_numbered_sensors_are_not_taken_for_years(read):
    same(read(TABLE.set_axis([2001, 2002, 2003], axis=1).to_csv()), names=["2001", "2002", "2003"])


@pytest.mark.parametrize("upper", ["day,flow,flow,heat", ",flow,,heat"])
def test_both_rows_of_a_header_are_kept(read, upper):
    text = f"{upper}\n,a,b,a\n{TABLE.to_csv(header=False)}"
    same(read(text), names=["flow a", "flow b", "heat a"])
    same(read(text, columns="flow*"), VALUES[:, :2], ["flow a", "flow b"])


@pytest.mark.parametrize("above", ["LOG,Field,X9,7,v1.2,prog,Hourly", "# a,b,c,d"])
@pytest.mark.parametrize("below", ["TS,m,m,m", "20d,14n,12n,9n"])
@pytest.mark.usefixtures("with_notes")
def test_names_are_told_from_a_loggers_other_rows(read, above, below):
    same(read(f"{above}\ndatetime,north,south,west\n{below}\n{TABLE.to_csv(header=False)}"))


@pytest.mark.parametrize("count", [range(70, 80), [*range(250, 256), *range(4)], range(10, 0, -1)])
def test_a_counter_is_left_out_unless_it_is_asked_for(read, count):
    text = TABLE.assign(record=list(count)).to_csv()
    with pytest.warns(UserWarning, match="count the rows or the time: record"):
        same(read(text))
    assert read(text, columns="*").names == [*NAMES, "record"]


def test_a_second_clock_and_a_constant_are_pointed_out(read):
    text = TABLE.assign(epoch=1.6e9 + 86400 * np.arange(10), station=4711).to_csv()
    with (
        pytest.warns(UserWarning, match="time: epoch"),
        pytest.warns(UserWarning, match="station never changes.*exclude="),
    ):
        assert read(text).names == [*NAMES, "station"]


@pytest.mark.parametrize("mark", [-99.99, -9999, -200, 9999, 1e20])
def test_a_likely_sentinel_is_named(read, mark):
    table = TABLE.copy()
    table.iloc[4, 1] = mark
    with pytest.warns(UserWarning, match=re.escape(f"pass missing={mark:g}")):
        read(table.to_csv())
    same(read(table.to_csv(), missing=mark), table.replace(mark, np.nan))


def test_a_reading_of_99_is_no_sentinel(read):
    assert (
        read(
            "a,b\n" + "".join(f"{v},{v % 7}\n" for v in (62, 99, 80, 91, 75, 97, 66, 88))
        ).values.max()
        == 99
    )


def test_accounting_negatives_are_read(read):
    with pytest.warns(UserWarning, match="'\\(3.5\\)' are read as negative"):
        same(read('a,b\n1.5,(3.5)\n2.5-,"(1,200.5)"\n'), [[1.5, -3.5], [-2.5, -1200.5]], ["a", "b"])


@pytest.mark.parametrize(
    ("row", "advice"),
    [("3.5*,2", "exclude='a'"), ("Part two", "start it with #")],
)
def test_no_hint_would_lose_a_reading(read, row, advice):
    with pytest.raises(ValueError, match=f"line 4.*{advice}") as error:
        read(f"a,b\n1.5,2\n3.5,4\n{row}\n5.5,6\n7.5,8\n")
    assert "missing=" not in str(error.value)


@pytest.mark.parametrize("dated", [False, True])
def test_the_first_of_two_tables_is_read_and_the_second_can_be(read, dated):
    first, second = (t if dated else t.set_axis(range(202001, 202011)) for t in (TABLE, TABLE * 2))
    text = f"By site\n{first.to_csv()}\nDoubled, by site\n{second.to_csv()}"
    with pytest.warns(UserWarning, match="a second table; header=15 would"):
        same(read(text))
    same(read(text, header=15), 2 * VALUES)


def test_a_few_rows_with_no_time_are_left_out(read):
    lines = TABLE.to_csv().splitlines()
    with pytest.warns(UserWarning, match="1 rows with no time, from line 4"):
        same(read("\n".join([*lines[:3], ",1,2,3", *lines[3:]])))


def test_times_that_repeat_in_packets_are_no_reason_to_refuse(read):
    with pytest.warns(UserWarning, match="a time comes again"):
        same(read(TABLE.set_axis(DAYS[np.arange(10) // 3]).to_csv()))


@pytest.mark.usefixtures("with_notes")
@pytest.mark.parametrize("sites", [NAMES, [11, 12, 13]])
@pytest.mark.parametrize("order", ["day", "site"])
def test_long_form_is_never_taken_for_wide(read, sites, order):
    long = LONG.assign(site=np.repeat(sites, 10)).sort_values(order, kind="stable")
    with pytest.raises(ValueError, match="pass node= and value=") as error:
        read(long.to_csv(index=False))
    assert "time=False" not in str(error.value)


@pytest.mark.usefixtures("with_notes")
def test_unsynchronised_readings_are_resampled(read):
    twice = pd.concat([LONG.assign(level=LONG.level + d) for d in (-1, 1)], ignore_index=True)
    text = twice.assign(day=twice.day + pd.to_timedelta(np.arange(60), "min")).to_csv(index=False)
    with pytest.warns(UserWarning, match="pass node= and value="):
        read(text)
    with pytest.warns(UserWarning, match="readings of two nodes; resample="):
        read(text, node="site", value="level")
    same(series := read(text, node="site", value="level", resample="1D"))
    assert list(series.times) == list(DAYS)


def test_a_wide_table_is_resampled_with_its_empty_intervals(read):
    table = TABLE.drop(DAYS[2:4]).iloc[::-1]
    same(read(table.to_csv(), resample="2D"), table.resample("2D").mean())


def test_lists_for_node_time_and_value(read):
    weeks = {
        "year": np.tile([2020] * 4 + [2021] * 6, 3),
        "week": np.tile([*range(50, 54), *range(1, 7)], 3),
    }
    long = LONG.drop(columns="day").assign(
        **weeks, side=["x"] * 20 + ["y"] * 10, twice=2 * LONG.level
    )
    text = long.sort_values("week", kind="stable").to_csv(index=False)
    series = read(text, node=["side", "site"], time=["year", "week"], value=["level", "twice"])
    same(series, np.stack([VALUES, 2 * VALUES], -1), ["x north", "x south", "y west"])
    assert series.times[[0, 3, 4]].tolist() == [202050, 202053, 202101]
    assert read(text, node="site", time=["year", "week"], value=["level"]).values.shape == (
        10,
        3,
        1,
    )


def test_year_and_month_give_dates(read):
    series = read(
        pd.DataFrame({"Year": 2020, "Month": range(1, 11)})
        .join(TABLE.reset_index(drop=True))
        .to_csv(index=False)
    )
    same(series)
    assert series.times[-1] == pd.Timestamp("2020-10-01")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            TABLE.to_csv(),
            {"columns": "east"},
            "columns= among ['day', 'north', 'south', 'west'], got",
        ),
        (TABLE.to_csv(), {"exclude": "*"}, "expected a column of numbers"),
        (TABLE.to_csv(), {"resample": "often"}, "resample= to be like '30s'"),
        (TABLE.to_csv(), {"resample": "1us"}, "give resample= longer steps"),
        (TABLE.to_csv(index=False), {"resample": "1h"}, "dates or clock times for resample="),
        (TABLE.to_csv(), {"key": "a"}, "key= only for"),
        ("@relation a\n@data\nM1:2020-01-01:1,2,3\n", {}, "each line is a series"),
    ],
)
def test_what_cannot_be_done_is_named(read, text, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, **options)


@pytest.mark.usefixtures("with_notes")
@pytest.mark.parametrize("folder", ["files", "more_files"])
def test_the_shared_files(shared, folder):
    for name, expected in json.loads((shared / folder / "expected.json").read_text()).items():
        if not name.endswith(".tsf"):
            series = read_series(shared / folder / name, **expected["options"], dtype=torch.float64)
            assert list(series.values.shape) == expected["shape"], name
            np.testing.assert_allclose(
                series.values[0],
                np.array(expected["first_row"], float),
                1e-6,
                0.05 * name.endswith(".edf"),
                err_msg=name,
            )
            assert series.names == expected.get("names", series.names)


def test_a_row_of_totals_among_nodes_is_pointed_out(read):
    text = TABLE.assign(Total=TABLE.sum(axis=1)).T.to_csv()
    with pytest.warns(UserWarning, match="Total may be the sum of other nodes"):
        read(text)
    same(read(text, exclude="Total"))


def test_a_spreadsheets_error_may_be_a_marker(read):
    with pytest.raises(ValueError, match=re.escape("pass missing=['#DIV/0!']")):
        read("a,b,c\n1,#DIV/0!,2\n3,4,5\n")
