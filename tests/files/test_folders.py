"""Folders with a file for each sensor, or for each stretch of time."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.files.test_exports import TABLE, TIMES, assert_is_table
from torchgl.data import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("interval", ["1h", "77min"])
def test_sensors_are_resampled_before_they_are_joined(tmp_path, interval):
    rng = np.random.default_rng(0)
    sensors = {}
    for k in range(12):
        moments = TIMES[3 * k] + pd.to_timedelta(rng.integers(500, 700, 300).cumsum(), unit="s")
        sensors[f"s{k:02}"] = pd.Series(rng.normal(9, 2, 300).round(2), moments)
        sensors[f"s{k:02}"].iloc[7] = -200
        sensors[f"s{k:02}"].rename("level").to_csv(tmp_path / f"s{k:02}.csv")
    joined = pd.concat(sensors, axis=1, sort=True).replace(-200, np.nan)
    options = {"max_bytes": 1e5, "missing": {"s*": -200}}
    with pytest.raises(ValueError, match="join steps with resample="):
        read_series(tmp_path, **options)
    series = read_series(tmp_path, resample=interval, **options)
    assert_is_table(series, joined.resample(interval).mean())


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d %b %Y"])
@pytest.mark.parametrize("resample", [None, "2D"])
def test_files_named_by_day_are_one_series(tmp_path, form, resample):
    table = TABLE.set_axis(pd.date_range("2031-04-29", periods=40, freq="3h"))
    for day, rows in table.groupby(table.index.floor("D")):
        rows.to_csv(tmp_path / f"{day:{form}}.csv")
        assert read_series(tmp_path).names == [*"abc"]  # from the first file on, as --state needs
    series = read_series(tmp_path, resample=resample)
    assert_is_table(series, table.resample(resample).mean() if resample else table)


@pytest.mark.parametrize("options", [{}, {"value": "level"}, {"resample": "2D"}])
def test_a_file_for_each_sensor_and_month_is_pointed_out(tmp_path, options):
    table = TABLE.set_axis(pd.date_range("2031-11-21", periods=40, freq="2D"))[:20]
    for name in table:
        for month, rows in table[name].groupby(table.index.strftime("%Y-%m")):
            rows.rename("level").to_csv(tmp_path / f"{name}_{month}.csv")
    with pytest.warns(UserWarning, match="put each sensor's rows in one file"):
        names = read_series(tmp_path, **options).names
    assert names == [f"{name}_2031-{month}" for name in "abc" for month in (11, 12)]


def test_a_file_for_each_day_with_a_row_for_each_sensor(tmp_path):
    days = pd.date_range("2031-04-01", periods=40)
    for day, row in zip(days, TABLE.to_numpy(), strict=True):
        pd.Series(row, name="value").to_csv(tmp_path / f"{day:%Y-%m-%d}.csv", index_label="time")
    series = read_series(tmp_path)
    assert list(series.times) == list(days)
    np.testing.assert_allclose(series.values, TABLE, rtol=1e-6)


def test_a_folder_with_dates_can_be_transposed(tmp_path):
    for name in TABLE:
        TABLE[name].to_csv(tmp_path / f"{name}.csv")
    series = read_series(tmp_path, transpose=True)
    assert list(pd.to_datetime(series.names)) == list(TIMES)
    np.testing.assert_allclose(series.values, TABLE.T, rtol=1e-6)


def test_files_named_by_date_that_overlap_are_nodes(tmp_path):
    names = ["2031-04-02", "2031-04-03", "2031-04-04"]
    for name, column in zip(names, TABLE, strict=True):
        TABLE[column].to_csv(tmp_path / f"{name}.csv")
    assert_is_table(read_series(tmp_path), TABLE.set_axis(names, axis=1))


@pytest.mark.parametrize("resample", [None, "1D"])
def test_stretches_with_other_names_are_pointed_out(tmp_path, resample):
    TABLE[:24].to_csv(tmp_path / "first.csv")
    TABLE[24:].to_csv(tmp_path / "second.csv")
    with pytest.warns(UserWarning, match="name it by its date alone"):
        assert len(read_series(tmp_path, resample=resample).names) == 6


def test_the_order_of_the_nodes_is_the_same_where_paths_ignore_case(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "__lt__", lambda one, other: str(one).lower() < str(other).lower())
    for name in ["a", "B", "c"]:
        TABLE[name.lower()].to_csv(tmp_path / f"{name}.csv")
    assert_is_table(read_series(tmp_path), TABLE[[*"bac"]].rename(columns={"b": "B"}))


def test_an_hour_that_comes_twice_keeps_both_readings(tmp_path):
    TABLE.a[:4].set_axis(TIMES[[0, 1, 1, 2]]).to_csv(tmp_path / "a.csv")
    TABLE.b[:3].set_axis(TIMES[[1, 1, 3]]).to_csv(tmp_path / "b.csv")
    expected = pd.DataFrame({"a": [*TABLE.a[:4], np.nan], "b": np.nan}, TIMES[[0, 1, 1, 2, 3]])
    expected.iloc[[1, 2, 4], 1] = TABLE.b[:3].to_numpy()
    with pytest.warns(UserWarning, match="a time comes again"):
        assert_is_table(read_series(tmp_path), expected)


def test_hints_about_a_files_columns_work_for_the_folder(tmp_path):
    TABLE[["a"]].assign(record=range(40), flag=["3*", *[1] * 39]).to_csv(tmp_path / "a.csv")
    TABLE[["b"]].to_csv(tmp_path / "b.csv")
    with pytest.raises(ValueError, match="exclude='flag'; exclude='a' leaves it out"):
        read_series(tmp_path, columns="*")
    with pytest.warns(UserWarning, match=re.escape("columns='*' keeps them")):
        assert_is_table(read_series(tmp_path, exclude="flag"), TABLE[["a", "b"]])
    assert read_series(tmp_path, exclude="flag", columns="*").names == ["a a", "a record", "b"]
    with pytest.raises(ValueError, match="expected exclude= among"):
        read_series(tmp_path, exclude=["a", "flog"])


def test_a_file_whose_first_rows_do_not_settle_its_layout(tmp_path, monkeypatch):
    monkeypatch.setattr("torchgl._files.folder.QUICK_SAMPLE", 100)
    monkeypatch.setattr("torchgl._files.delimited.SAMPLE_LINES", 2)
    table = TABLE[["a"]].copy()
    table[:20] = table[:20].round()
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",", float_format="%g")
    assert_is_table(read_series(tmp_path), table)
