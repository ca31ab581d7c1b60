"""The benchmark of filling measures what it says."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import archives, filling
from tests.helpers.streams import stream


def test_the_gaps_are_scattered_readings_and_outages():
    missing = np.isnan(filling.with_gaps(np.zeros((4000, 50)), 0))
    assert missing.mean() == pytest.approx(1 - 0.95 * np.exp(-0.0015 * 30), rel=0.1)
    long = np.lib.stride_tricks.sliding_window_view(missing, 12, 0).all(-1)
    assert long.mean() == pytest.approx(0.0015 * 19, rel=0.2)


def test_the_knn_graph_is_of_the_past():
    gaps = filling.with_gaps(stream(100, 12).numpy(), 0)
    other = np.concatenate([gaps[:70], gaps[70:, ::-1]])
    np.testing.assert_array_equal(filling.on_knn(gaps)[:70], filling.on_knn(other)[:70])


def test_the_table_is_in_percent_above_each_rival():
    result = filling.measure(stream(200, 12).numpy(), 0)
    assert result["fill_gaps"] < 0.6 * result["the last reading"]
    result |= {"fill_gaps": 1, "the last reading": 4}
    table = filling.tables(pd.DataFrame([result], ["Molene"]))
    assert "| the last reading | −75.0 | −75.0 | −75.0 | 1 of 1 |" in table


def test_the_masks_of_hangzhou_hide_three_tenths_at_random_and_by_whole_days():
    at_random, by_day = archives.hangzhou_masks().values()
    assert [at_random.mean(), by_day.mean()] == pytest.approx([0.7, 0.7], abs=0.02)
    days = by_day.reshape(25, 108, 80)
    assert (days.all(1) == days.any(1)).all()
    assert not at_random.reshape(25, 108, 80).all(1).any()


def test_an_archive_is_scored_against_the_better_rival():
    result = archives.measure(stream(200, 12).numpy(), 0)
    assert result["interpolation"] < -50
    assert result["the better of them"] == result["IterativeImputer"]
    assert 80 < result["covered"] < 99
