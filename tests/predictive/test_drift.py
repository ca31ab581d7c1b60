"""`PredictiveGraph` on series that drift, repeat or are seldom read."""

import warnings

import pytest
import torch

from tests.helpers.streams import adjacency, random_links, system
from torchgl import PredictiveGraph
from torchgl.data import read_series

RING = 0.5 * torch.eye(20).roll(1, 1).double()


def true_among_heaviest(xs, **options):
    layer = PredictiveGraph(20, **options)
    layer.update(xs)
    heaviest = adjacency(layer.graph(), 20).flatten().topk(20).indices
    return int(RING.flatten()[heaviest].count_nonzero())


def test_a_ring_that_is_summed_into_random_walks_is_found_by_default():
    walks = system(RING, 2000).cumsum(0)
    assert true_among_heaviest(walks) >= 19
    assert true_among_heaviest(walks, detrend=0) <= 12


def test_a_ring_under_a_cycle_is_found_with_its_period():
    cycle = 4 * torch.randn(24, 20, generator=torch.Generator().manual_seed(1)).repeat(60, 1)
    xs = system(RING, 1440) + cycle
    assert true_among_heaviest(xs, period=24) == 20
    assert true_among_heaviest(xs) <= 10


@pytest.mark.parametrize("block", [1, 15, 900])
@pytest.mark.parametrize("interval", [1, 3, 30, 100])
def test_a_node_that_is_seldom_read_is_named_once(block, interval):
    xs, layer = system(random_links(8), 900), PredictiveGraph(8)
    xs[torch.arange(900) % interval != interval // 2, 3] = torch.nan
    xs[:300, 4], xs[200:500, 5], xs[:, 6] = torch.nan, torch.nan, torch.nan  # no rare nodes, these
    with warnings.catch_warnings(record=True, action="always") as notes:
        for part in xs.split(block):
            layer.update(part)
    assert len(notes) == (interval >= 30)
    assert all("few sources can be found for node 3, read" in str(note.message) for note in notes)


@pytest.mark.parametrize("block", [1, 15, 900])
@pytest.mark.parametrize("start", [0, 60])
def test_an_outage_with_stray_readings_is_no_slow_sensor(block, start):
    xs, layer = system(random_links(8), 900), PredictiveGraph(8)
    silent = torch.arange(start, 600)
    xs[silent[~torch.isin(silent, torch.tensor([3, 520, 540, 560, 580]))], 3] = torch.nan
    with warnings.catch_warnings(action="error"):
        for part in xs.split(block):
            layer.update(part)


@pytest.mark.parametrize("block", [1, 88, 8759])
def test_no_sensor_of_beijing_is_slow(shared, block):
    xs = read_series(shared / "data" / "beijing_pm25.csv").values
    layer = PredictiveGraph(xs.shape[1])
    with warnings.catch_warnings(action="error"):
        for part in xs.split(block):
            layer.update(part)
