"""The benchmark of filling measures what it says."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import filling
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
