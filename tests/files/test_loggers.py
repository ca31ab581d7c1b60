"""Files as data loggers, monitoring systems and spreadsheets write them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from tests.files.test_exports import TABLE, TIMES, assert_is_table, with_columns
from tests.files.test_large import in_pieces
from torchgl._files.times import as_dates
from torchgl.data import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LONG = TABLE.reset_index().melt("time", var_name="entity", value_name="state")


@pytest.mark.parametrize("order", ["itemid", "clock"])
def test_numbered_items_with_a_clock_are_pointed_out_as_long_form(read, order):
    warnings.filterwarnings("ignore", "the times are out of order")
    items = np.repeat([701, 702, 958], 40)
    seconds = np.tile([time.value // 10**9 for time in TIMES], 3) + items % 60
    long = pd.DataFrame({"itemid": items, "clock": seconds, "value": LONG.state})
    text = long.sort_values(order, kind="stable").to_csv(index=False)
    with pytest.warns(UserWarning, match="labels in itemid repeat.*node= and value="):
        assert "clock" not in read(text).names
    series = read(text, node="itemid", value="value", resample="1h", columns=["701", "702", "958"])
    assert_is_table(series, TABLE.set_axis(["701", "702", "958"], axis=1))


def test_a_clock_rate_and_a_column_of_few_values_stay_nodes(read):
    rates = 1.5e9 + 1e8 * (np.arange(40) * 7 % 5)
    table = pd.DataFrame({"clock": rates, "mode": np.arange(40) % 2, "load": TABLE.a.to_numpy()})
    assert read(table.to_csv(index=False)).names == ["clock", "mode", "load"]


def test_numbered_meters_with_no_header_are_pointed_out_as_long_form(read):
    warnings.filterwarnings("ignore", "left out columns that count")
    rows = [f"{7001 + k // 40} {30101 + k % 40} {x}" for k, x in enumerate(LONG.state)]
    with pytest.warns(UserWarning, match="labels in column 0 repeat"):
        read("\n".join(rows))
    np.testing.assert_array_equal(read("\n".join(rows), node=0, time=1, value=2).values, TABLE)


@pytest.mark.parametrize("mark", [".", "/", "-"])
@pytest.mark.parametrize("form", ["%y.%m.%d", "%d.%m.%y"])
@pytest.mark.parametrize(
    ("start", "step"),
    [("2021-04-08", "D"), ("2031-04-28", "5h"), ("2021-04-08", "-7D"), ("2021-04-01", "MS")],
)
def test_a_year_of_two_digits_may_come_first_or_last(read, mark, form, start, step):
    times = pd.date_range(start, periods=40, freq=step)
    form = form.replace(".", mark) + (" %H:%M" if step == "5h" else "")
    text = TABLE.set_axis(times.strftime(form)).to_csv()
    # On the first of each month, only dots say that the day comes before the month.
    options = {"dayfirst": True} if step == "MS" and form[1] == "d" and mark != "." else {}
    assert_is_table(read(text, **options), TABLE.set_axis(times).sort_index())


def test_days_that_may_be_years_are_pointed_out(read):
    text = TABLE[:12].set_axis([f"21.04.{k:02}" for k in range(8, 20)]).to_csv()
    with pytest.warns(UserWarning, match="if the year comes first, pass dayfirst=False"):
        read(text)
    assert read(text, dayfirst=False).times[-1] == pd.Timestamp("2021-04-19")
    assert read(text, dayfirst=True).times[-1] == pd.Timestamp("2019-04-21")


def test_yearly_dates_keep_their_year_last(read):
    warnings.filterwarnings("ignore", "dates such as .* are read with the year last")
    years = [*(f"01.01.{year}" for year in range(10, 24)), "01.07.23"]
    assert read(TABLE[:15].set_axis(years).to_csv()).times[-1] == pd.Timestamp("2023-07-01")

    campaigns = [f"07/04/{year} {hour:02}:00" for year in range(15, 23) for hour in range(5)]
    times = read(TABLE.set_axis(campaigns).to_csv(), dayfirst=False).times
    assert times[-1] == pd.Timestamp("2022-07-04 04:00")

    starts = {"a": 15, "b": 10}
    rows = [f"31.12.{y},{node},{y}.5" for node in starts for y in range(starts[node], 24)]
    series = read("\n".join(["date,node,value", *rows]), node="node", value="value")
    assert list(series.times.year) == list(range(2010, 2024))


def test_a_single_day_has_its_year_first_if_the_day_is_said_not_to_be(read):
    text = TABLE[:12].to_csv(date_format="%y.%m.%d %H:%M")
    assert_is_table(read(text, dayfirst=False), TABLE[:12])


def test_a_wrong_date_does_not_put_the_year_first(read):
    days = [f"{day}.02.24" for day in range(20, 31)]
    with pytest.raises(ValueError, match=r"got '30\.02\.24'"):
        read(TABLE[:11].set_axis(days).to_csv())


@pytest.mark.parametrize(
    ("name", "count"), [("n", 500100.0 + np.arange(40)), ("RECORD", 6 * np.arange(40))]
)
def test_a_record_number_is_left_out(read, name, count):
    text = TABLE.assign(**{name: count}).to_csv()
    with pytest.warns(UserWarning, match=rf"count the rows or the time: {name}; columns='\*'"):
        assert_is_table(read(text))
    assert read(text, columns="*").names == [*"abc", name]


def test_no_two_nodes_get_one_name(read):
    text = TABLE.to_csv(header=["a", "a", "a (2)"])
    assert_is_table(read(text), TABLE.set_axis(["a", "a (3)", "a (2)"], axis=1))
    np.testing.assert_array_equal(read(text, exclude="a (3)").values, TABLE[["a", "c"]])


def test_an_integer_type_changes_no_reading_in_silence(read):
    assert read("a,b\n1,-2\n3,4\n", dtype=torch.int64).values.tolist() == [[1, -2], [3, 4]]
    for dtype in (torch.int64, torch.bool):
        with pytest.raises(ValueError, match=r"has no NaN; pass dtype=torch\.float64"):
            read("a,b\n1,NA\n3,4\n", dtype=dtype)
    with pytest.raises(ValueError, match=r"that fit torch\.uint8"):
        read("a,b\n1,300\n3,4\n", dtype=torch.uint8)
    with pytest.warns(UserWarning, match="cuts off the readings' fractions"):
        read("a,b\n1,2.5\n3,4\n", dtype=torch.int64)


SERIAL = ((TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")).to_numpy().round(6)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": SERIAL},
        {"timestamp": SERIAL},
        {"Date": SERIAL.astype(int), "Time": (SERIAL % 1).round(6)},
        {"Date": SERIAL.astype(int), "Time": TIMES.strftime("%H:%M")},
    ],
)
def test_a_spreadsheets_serial_dates(read, columns):
    with pytest.warns(UserWarning, match="read as a spreadsheet's dates"):
        assert_is_table(read(with_columns(**columns)))


def test_other_counts_are_no_serial_dates(read):
    for name, step in [("step", 1), ("time", 0.01), ("Julian date", 1), ("Time (s)", 1 / 24)]:
        assert read(with_columns(**{name: 45000 + step * np.arange(40)})).times[0] == 45000
    assert read(with_columns(date=19700 + np.arange(40))).times[0] == 19700  # days since 1970


def test_times_that_may_be_seconds_or_days_are_pointed_out(read):
    text = with_columns(time=45000 + np.arange(40) / 4)
    with pytest.warns(UserWarning, match="stay numbers.*call the column 'date'"):
        assert read(text).times[1] == 45000.25
    with pytest.warns(UserWarning, match="read as a spreadsheet's dates"):
        assert read(text.replace("time", "date")).times[1] == pd.Timestamp("2023-03-15 06:00")


def test_the_serial_dates_of_a_saved_state_are_converted_alike():
    assert list(as_dates(pd.Index(SERIAL), wanted=True)) == list(TIMES)


def entities(text_first):
    """Most rows have a word or a time for their state."""
    words = LONG.assign(entity="door", state="on")
    moments = LONG.assign(entity="sunrise", state="2031-04-03T06:00:00")
    parts = [words, moments, moments, LONG] if text_first else [LONG, moments, moments, words]
    return pd.concat(parts)[["entity", "state", "time"]]


@pytest.mark.parametrize("kind", ["small", "large", "frame"])
@pytest.mark.parametrize("text_first", [False, True])
def test_entities_with_text_for_states_are_left_out(read, monkeypatch, kind, text_first):
    if kind == "large":
        in_pieces(monkeypatch)
    table = entities(text_first)
    given = table if kind == "frame" else table.to_csv(index=False)
    reader = read_series if kind == "frame" else read
    options = {"node": "entity", "value": "state"}
    assert_is_table(reader(given, **options, columns=[*"abc"]))
    assert_is_table(reader(given, **options, exclude=["door", "sunrise"]))
    with pytest.warns(UserWarning, match=r"not of numbers: .*door \(text such as 'on'\)"):
        assert_is_table(reader(given, **options))


@pytest.mark.parametrize("text_first", [False, True])
def test_entities_with_text_where_the_times_are_numbers(read, text_first):
    table = entities(text_first)
    table["time"] = table.time.dt.day * 24 + table.time.dt.hour
    series = read(table.to_csv(index=False), node="entity", value="state", columns=[*"abc"])
    np.testing.assert_array_equal(series.values, TABLE)


def test_a_column_of_states_is_not_taken_for_the_time(read):
    table = entities(text_first=False)
    table["level"] = table.state.where(table.entity.isin([*"abc"]))
    series = read(table.to_csv(index=False), node="entity", value="level", columns=[*"abc"])
    assert_is_table(series)


def test_text_in_a_row_that_is_left_out_of_a_transposed_table(read):
    text = TABLE.assign(door="on").T.to_csv()
    assert_is_table(read(text.replace(",on", ",1", 30), exclude="door"))
    with pytest.raises(ValueError, match="got 'on'"):
        read(text.replace(",on", ",1", 30))


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_column_whose_only_text_comes_late_is_left_out(read, monkeypatch, as_frame):
    in_pieces(monkeypatch)
    monkeypatch.setattr("torchgl._files.dataframe.SAMPLE_ROWS", 20)
    table = TABLE.assign(note=[None] * 38 + ["door 2 open", "closed"])[["a", "note", "b", "c"]]
    with pytest.warns(UserWarning, match=r"note \(text such as 'door 2 open'\)"):
        assert_is_table(read_series(table) if as_frame else read(table.to_csv()))
    table["note"] = [None] * 37 + [1.5, "ERR", 2.5]
    with pytest.raises(ValueError, match=r"column note, got 'ERR'.*missing=\['ERR'\]"):
        read_series(table) if as_frame else read(table.to_csv())


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("sep", [",", ";"])
def test_rows_that_are_quoted_whole(read, monkeypatch, every, sep):
    in_pieces(monkeypatch)
    rows = TABLE.assign(note=f"fine{sep} dry").to_csv(sep=sep).splitlines()
    rows[1::every] = ['"' + row.replace('"', '""') + '"' for row in rows[1::every]]
    assert_is_table(read("\n".join(rows), exclude="note"))


def test_one_quoted_number_in_each_row_is_no_row_of_two(read):
    assert read('a\n"1,5"\n"2,5"\n"3,25"\n"4,5"\n').values.tolist() == [[1.5], [2.5], [3.25], [4.5]]


def test_a_column_of_nothing_but_a_marker_is_pointed_out(read):
    text = TABLE.assign(d=-9999).to_csv()
    with (
        pytest.warns(UserWarning, match="never changes"),
        pytest.warns(UserWarning, match="pass missing=-9999"),
    ):
        read(text)
    with pytest.warns(UserWarning, match="no readings: d"):
        assert_is_table(read(text, missing=-9999))


def test_the_shared_loggers(shared):
    for name, expected in json.loads((shared / "loggers/expected.json").read_text()).items():
        path = shared / "loggers" / name
        with warnings.catch_warnings(record=True, action="always") as notes:
            series = read_series(path, **expected["options"])
            if "without_options" in expected:
                read_series(path)
                hint = "missing=-9999" if "missing" in expected["options"] else "node= and value="
                assert any(hint in str(note.message) for note in notes), name
        assert [list(series.values.shape), series.names] == [expected["shape"], expected["names"]]
        ends = [expected["first_time"], expected["last_time"]]
        assert list(series.times[[0, -1]]) == list(pd.Index(ends).astype(series.times.dtype)), name
