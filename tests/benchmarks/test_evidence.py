"""The benchmarks of tracking, of Graph WaveNet and of links measure what they say."""

import numpy as np
import pytest
import torch

from benchmarks import tracking, wavenet
from benchmarks.forecasting.tasks import Task
from tests.helpers.streams import stream

XS = stream(100, 15)


@pytest.mark.parametrize("event", tracking.EVENTS[1:])
def test_an_event_hits_a_fifth_of_the_sensors_in_the_test_part_alone(event):
    before, after = (tracking.after(e, Task(XS, 3), 0).readings for e in ("untouched", event))
    assert torch.equal(before[:80], after[:80])
    assert (before[80:] != after[80:]).all(0).sum() == 3
    assert (before[80:] == after[80:]).all(0).sum() == 12
    if event == "sensors swapped":
        assert torch.equal(before[80:].sort(1).values, after[80:].sort(1).values)


@pytest.mark.parametrize("name", wavenet.GRAPHS)
def test_graph_wavenet_gets_a_graph_of_the_training_part(name):
    other = torch.cat([XS[:70], XS[70:].flip(1)])
    graph, same = (wavenet.graph_of(Task(xs, 3), name) for xs in (XS, other))
    torch.testing.assert_close(graph, same, rtol=0, atol=0)
    assert (len(graph[1]) == 0) == (name == "own adjacency")
    assert graph[0][1].bincount(minlength=15).max() <= 8


@pytest.mark.parametrize("centred", [False, True])
def test_a_centred_graph_wavenet_sees_no_level(centred):
    torch.manual_seed(0)
    forecaster = wavenet.Forecaster(lambda x: x[:, :3].tanh(), (), centred)
    windows, levels = torch.randn(4, 5, 12), 10 * torch.randn(5, 1)
    moved = forecaster(windows + levels) - levels
    assert moved.shape == (4, 5, 3)
    assert torch.allclose(moved, forecaster(windows), atol=1e-4) == centred


def test_graph_wavenets_table_is_in_percent_above_knn():
    errors = np.array([[[2.0, 2.2, 1.8, 2.0]]] * 3)
    means = [row.split("|")[2].strip() for row in wavenet.table(errors, ["a"]).splitlines()[2:]]
    assert means == ["0.0", "+10.0", "−10.0", "0.0"]


def test_the_granger_test_of_the_benchmark_is_that_of_statsmodels():
    pytest.importorskip("sklearn")
    from statsmodels.tsa.api import VAR

    from benchmarks import links

    xs = np.random.default_rng(0).normal(size=(200, 3))
    xs[1:, 2] += xs[:-1, 0]
    scores, listed = links.granger(xs, present=False)
    assert scores[0, 2] == pytest.approx(VAR(xs).fit(3).test_causality(2, 0).test_statistic)
    assert listed[0, 2]
