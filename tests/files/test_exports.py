"""Exports with unusual times, JSON, folders, and layouts that are refused."""

import json
import sqlite3
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from torchgl.data import read_series

TIMES = pd.date_range("2031-04-02", periods=40, freq="h", name="time")
TABLE = pd.DataFrame(np.random.default_rng(0).normal(9, 2, (40, 3)).round(1), TIMES, list("abc"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_is_table(series, table=TABLE):
    np.testing.assert_allclose(series.values, table, 1e-6)
    assert series.names == list(table)
    assert list(series.times) == list(table.index)


def with_columns(**columns):
    return pd.concat([pd.DataFrame(columns, TIMES), TABLE], axis=1).to_csv(index=False)


@pytest.mark.parametrize("form", ["%H:%M", "%H:%M:%S"])
@pytest.mark.parametrize("mark", ["-", " - "])
def test_a_slot_is_read_as_its_start(read, form, mark):
    slots = TIMES.strftime(form) + mark + TIMES.shift(1).strftime(form)
    days = TIMES.strftime("%Y-%m-%d")
    assert_is_table(read(with_columns(day=days, slot=slots)))
    assert_is_table(read(with_columns(slot=days + " " + slots)))


@pytest.mark.parametrize("step", ["h", "D"])
def test_an_offset_is_no_slot_even_if_it_changes(read, step):
    times = pd.date_range("2031-11-01", periods=40, freq=step, tz="UTC")
    local = [t.isoformat(timespec="minutes") for t in times.tz_convert("America/New_York")]
    assert_is_table(read(with_columns(time=local)), TABLE.set_axis(times))


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_times_in_digits_after_a_station(read, form):
    assert_is_table(read(with_columns(station=7, at=TIMES.strftime(form)), exclude="station"))


def test_a_date_in_digits_with_an_hour_or_in_long_form(read):
    text = with_columns(station=7, YYYYMMDD=TIMES.strftime("%Y%m%d"), HH=TIMES.hour)
    assert_is_table(read(f"HH = hour (0,1,2,3,4, and so on)\n{text}", exclude="station", header=2))
    daily = TABLE.set_axis(pd.date_range("2031", periods=40))
    rows = [f"{name},{day:%Y%m%d},{x}" for (day, name), x in daily.stack().items()]
    assert_is_table(read("\n".join(["id,when,x", *rows]), node="id", value="x"), daily)


def test_samples_that_share_times_beside_a_counter_that_wraps(read):
    text = with_columns(sample=np.arange(40) % 8, time=TIMES[np.arange(40) // 2])
    with pytest.warns(UserWarning, match="both rows are kept"):
        np.testing.assert_array_equal(read(text, columns=list("abc")).values, TABLE)
    with pytest.raises(ValueError, match="where id seems to name the nodes"):
        read(with_columns(id=np.arange(40) % 8, time=TIMES[np.arange(40) // 8]), columns="a")


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_records(read, lines, encoding):
    table = TABLE.mask(TABLE > 12)
    text = table.reset_index().to_json(orient="records", lines=lines, date_format="iso")
    assert_is_table(read(text.replace("\n", "\r\n\r\n").encode(encoding)), table)
    with pytest.raises(ValueError, match="expected whole JSON"):
        read(text[:-9])


def test_a_table_whose_start_looks_like_json(read):
    assert read("[1],[2]\n1.5,2.5\n3.5,4.5\n").names == ["[1]", "[2]"]
    assert_is_table(read('{"unit": "K"}\n' + TABLE.to_csv()))


def test_feather(tmp_path):
    TABLE.to_feather(tmp_path / "in")
    assert_is_table(read_series(tmp_path / "in"))
    with pytest.raises(ValueError, match="max_bytes"):
        read_series(tmp_path / "in", max_bytes=500)


def test_a_folder_is_joined_on_time(tmp_path):
    table = TABLE.mask(TABLE > 11).dropna(how="all")
    for name, suffix in zip(table, [".csv", ".csv.gz", ".txt"], strict=True):
        table[name].dropna().rename("value").to_csv(tmp_path / f"{name}{suffix}")
    (tmp_path / ".hidden").write_text("no table")
    assert_is_table(read_series(tmp_path), table)
    assert_is_table(read_series(tmp_path, resample="4h"), table.resample("4h").mean())
    (tmp_path / "README.md").write_text("no table")
    with pytest.raises(ValueError, match=r"in 'README.md'.*exclude='README' leaves it out"):
        read_series(tmp_path)
    TABLE.to_csv(tmp_path / "d.csv")
    assert read_series(tmp_path, exclude=["README", "b", "d c"]).names == ["a", "c", "d a", "d b"]


def test_folders_that_cannot_be_joined(tmp_path):
    with pytest.raises(ValueError, match="a file for each sensor"):
        read_series(tmp_path)
    TABLE[:20].to_csv(tmp_path / "monday.csv")
    TABLE[20:].to_csv(tmp_path / "tuesday.csv")
    with pytest.warns(UserWarning, match="most files share no time"):
        read_series(tmp_path)
    TABLE.tz_localize("UTC").to_csv(tmp_path / "zoned.csv")
    with pytest.raises(ValueError, match="UTC offset in all files or in none"):
        read_series(tmp_path)


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (json.dumps([{"name": "a", "values": [[1, 2.5], [2, 3.5]]}]), "JSON that is nested"),
        (json.dumps({"a": {"0": 1.5}}, indent=2), "JSON that is nested"),
        ("X1   12   13   14\n" * 5 + "X3   15-9999   16\n" + "X4   12   13   14\n", "fixed width"),
        (
            "200,E1,kWh,30\n" + "300,1.5,2.5,3.5,4.5,A\n" * 6 + "400,1,2,3,4,5,6,7\n",
            "several kinds",
        ),
        ("<?xml version='1.0'?><a>1 2</a>", "XML"),
        (None, "SQLite"),
    ],
)
def test_another_layout_is_named_and_no_option_is_offered(read, tmp_path, content, layout):
    warnings.simplefilter("ignore")
    if content is None:
        TABLE.to_sql("readings", connection := sqlite3.connect(tmp_path / "in.db"))
        connection.close()
        content = (tmp_path / "in.db").read_bytes()
    with pytest.raises(ValueError, match=f"seems to be .*{layout}.*DataFrame") as refusal:
        read(content)
    assert "=" not in str(refusal.value)


@pytest.mark.parametrize("decimal", [".", ","])
def test_a_large_file_is_the_same_with_and_without_arrow(read, monkeypatch, decimal):
    values = np.random.default_rng(0).normal(size=(3000, 40))
    table = pd.DataFrame(values, pd.date_range("2031", periods=3000)).add_prefix("n")
    text = table.mask(table > 2).to_csv(sep=";", decimal=decimal, na_rep="n/a")
    assert_is_table(read(text), table.mask(table > 2))
    monkeypatch.setattr("torchgl._files.delimited.find_spec", lambda name: None)
    assert_is_table(read(text), table.mask(table > 2))


def test_the_shared_exports(shared):
    warnings.simplefilter("ignore")
    for name, expected in json.loads((shared / "exports/expected.json").read_text()).items():
        path, options = shared / "exports" / name, expected["options"] | {"dtype": torch.float64}
        if "a refusal" in expected.get("note", "") and "DataFrame" in expected["note"]:
            with pytest.raises(ValueError, match="DataFrame"):
                read_series(path, **options)
            continue
        series = read_series(path, **options)
        assert [list(series.values.shape), series.names] == [expected["shape"], expected["names"]]
        np.testing.assert_allclose(series.values[0], expected["first_row"], err_msg=name)
