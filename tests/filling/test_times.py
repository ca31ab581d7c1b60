"""`fill_gaps` follows the index of a table."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from tests.filling.test_estimates import with_gaps
from tests.helpers.streams import stream
from torchgl import fill_gaps
from torchgl.data import Series

HOURS = pd.date_range("2024-03-29", periods=80, freq="h")
VALUES = with_gaps(stream(80, 4).cumsum(0)).numpy()
TABLE = pd.DataFrame(VALUES, HOURS)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        HOURS.tz_localize("UTC").tz_convert("Europe/Berlin"),
        HOURS.tz_localize("UTC").tz_convert("Europe/Berlin").astype(str),
        HOURS.strftime("%Y/%m/%d %H:%M"),
        HOURS - HOURS[0],
        pd.period_range("2001-01", periods=80, freq="M"),
        pd.Index(pd.date_range("2024", periods=80).date),
        pd.Index(np.arange(80) * 0.02),
        pd.Index(pd.date_range("2024", periods=80).strftime("%Y%m%d").astype(int), name="date"),
        pd.Index(range(1900, 1980), name="year"),
        pd.MultiIndex.from_arrays([["one site"] * 80, HOURS]),
    ],
    ids=lambda index: str(index[1]),
)
def test_rows_may_come_in_any_order_and_some_may_be_absent(index):
    absent = np.r_[30:45, 60]
    whole = VALUES.copy()
    whole[absent] = np.nan
    expected = pd.DataFrame(fill_gaps(whole), index)
    there = np.delete(np.arange(80), absent)
    for rows in (there, there[::-1], np.random.default_rng(0).permutation(there)):
        assert_frame_equal(fill_gaps(pd.DataFrame(VALUES, index).iloc[rows]), expected.iloc[rows])


def test_absent_rows_count_from_both_sides_and_for_the_limit():
    series = Series(
        torch.tensor([[0.0, 0], [torch.nan, 0], [9, 0]]), ["a", "b"], pd.Index([0, 1, 9])
    )
    assert fill_gaps(series, causal=False).values[1, 0] == 1
    late = pd.DataFrame([[0, 0], [0, 0], [np.nan, 0]], HOURS[[0, 1, 9]])
    assert fill_gaps(late, limit=7).isna().any(axis=None)
    assert fill_gaps(late, limit=8).notna().all(axis=None)


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("timed", [True, False])
def test_stacked_sites_do_not_fill_each_other(causal, timed):
    fill = partial(fill_gaps, causal=causal)
    north = TABLE if timed else TABLE.reset_index(drop=True)
    sites = {"north": north, "south": 1000 + north}
    stacked = pd.concat(sites, names=["site", "time"])
    expected = pd.concat({name: fill(site) for name, site in sites.items()}, names=["site", "time"])
    for arranged in (lambda table: table, lambda table: table.swaplevel().sort_index()):
        with pytest.warns(UserWarning, match=r"stacks 2 series .* unstack\(\['site'\]\)"):
            assert_frame_equal(fill(arranged(stacked)), arranged(expected))


def test_times_that_are_no_series_are_refused():
    with pytest.raises(ValueError, match="80 rows repeat a time, such as 2024-03-29 00:00:00"):
        fill_gaps(pd.concat([TABLE, TABLE]))
    with pytest.raises(ValueError, match="a time for each row, got none in row 3"):
        fill_gaps(TABLE.set_axis(HOURS.where(np.arange(80) != 3)))
    with pytest.raises(ValueError, match="a time for each of 80 steps, got 79"):
        fill_gaps(Series(torch.tensor(VALUES), list("abcd"), HOURS[1:]))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (HOURS[np.r_[:41, 40:79]], "1 rows repeat a time, such as 2024-03-30 16:00:00"),
        (pd.Index(np.arange(80) + 0.2 * (-1.0) ** np.arange(80) * (np.arange(80) < 30)), "uneven"),
        (pd.Index(np.arange(80)[::-1]), "out of order or repeats itself"),
        (pd.Index(np.arange(80)[::-1], name="cycles left"), "out of order or repeats itself"),
        (HOURS.normalize(), "many rows share a time"),
        (pd.MultiIndex.from_arrays([HOURS.date, HOURS.time]), "no one level of the index"),
        (pd.MultiIndex.from_arrays([HOURS.date, HOURS.hour], names=[0, "hour"]), "no one level"),
        (pd.Index(np.arange(80) % 40), "out of order or repeats itself"),
        (HOURS.strftime("%d.%m.%Y %H:%M"), "text such as '29.03.2024 00:00'"),
        (pd.MultiIndex.from_product([range(8), range(10)]), "no one level of the index"),
    ],
)
def test_a_doubtful_index_is_named_and_the_rows_keep_their_order(index, message):
    with pytest.warns(UserWarning, match=message):
        filled = fill_gaps(TABLE.set_axis(index))
    if "uneven" not in message:
        np.testing.assert_array_equal(filled, fill_gaps(VALUES))


def test_a_mistyped_year_costs_no_memory(monkeypatch):
    monkeypatch.setattr("torchgl._filling.rows.SMALL_TABLE", 1000)
    index = HOURS[:-1].append(pd.DatetimeIndex(["2204-01-01"]))
    with pytest.warns(UserWarning, match="leap by 1,5.* steps after 2024-04-01 06:00:00"):
        filled = fill_gaps(TABLE.set_axis(index))
    np.testing.assert_allclose(filled[:-1], fill_gaps(VALUES)[:-1])
