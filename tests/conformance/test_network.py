"""On a network as it comes, each node gets about what it gets in the tidy twin."""

import pickle

import pytest
import torch

from tests.helpers import network
from tests.helpers.network import FAULTY, GROUP, NODES
from tests.helpers.streams import adjacency, assert_state, snapshot, stream
from torchgl import GapFiller, compare_graphs, fill_gaps, find_links

TIDY, REAL = network.tidy(), network.as_it_comes()
OPTIONS = {"standardize": True, "robust": True, "avg_degree": 3, "dtype": torch.float64}
IN_GROUP = GROUP[:, None] == GROUP


def learned(layer, xs):
    layer.update(xs)
    return adjacency(layer.graph(), NODES)


def test_each_node_keeps_its_weight_and_its_neighbours(kind):
    detrend = 0 if kind.smooth else 12
    tidy, real = (learned(kind(NODES, **OPTIONS, detrend=detrend), xs) for xs in (TIDY, REAL))
    tidy, real = tidy + tidy.T, real + real.T
    ratio = real.sum(1) / tidy.sum(1)
    assert ratio.min() > (0.3 if kind.directed else 0.5)  # the late station is the lightest
    assert ratio.max() < 1.5
    share_in_group = [(graph * IN_GROUP).sum(1) / graph.sum(1) for graph in (real, tidy)]
    assert (share_in_group[0] > share_in_group[1] - 0.2).all()
    assert share_in_group[1].min() > 0.8


@pytest.mark.filterwarnings("ignore:.*(far from all|no reading at all|had to be filled)")
@pytest.mark.parametrize("causal", [True, False])
def test_each_channel_is_filled_as_in_the_twin(causal):
    hidden = torch.zeros_like(TIDY, dtype=torch.bool)
    for node in range(NODES):
        hidden[440 + node % 4 :: 5, node] = True
    errors = [
        (fill_gaps(xs.masked_fill(hidden, torch.nan), causal=causal) - TIDY).abs() / TIDY.std(0)
        for xs in (REAL, TIDY)
    ]
    real, tidy = (error.where(hidden, torch.nan).nanmean(0) for error in errors)
    has_instrument = ~REAL.isnan().all(0)
    assert (real < 2 * tidy)[has_instrument].all()
    assert real[has_instrument].mean() < 1.25 * tidy.mean()
    assert errors[0][REAL.isnan()].max() < 4


def test_the_filler_runs_on_each_layers_graphs(each_class):
    graphs = each_class(NODES, **OPTIONS).scan(REAL)
    filled = GapFiller(NODES).double().scan(REAL, graphs)
    error = ((filled - TIDY).abs() / TIDY.std(0)).where(REAL.isnan(), torch.nan)
    assert error[40:].nanmean(0).max() < 0.8
    assert error[254:, FAULTY].nan_to_num().max() < 3


@pytest.mark.parametrize("options", [{}, {"detrend": 5, "period": 3}], ids=["plain", "detrended"])
def test_blocks_streams_pickles_and_checkpoints_agree_on_it(kind, options):
    xs = REAL[340:410]
    whole, parts, loaded = (kind(NODES, **OPTIONS, **options) for _ in range(3))
    whole.update(xs)
    parts.scan(xs[:50])
    loaded.load_state_dict(pickle.loads(pickle.dumps(parts)).state_dict())
    assert_state(loaded, snapshot(parts))
    loaded.update(xs[50:])
    streams = kind(NODES, **OPTIONS, **options, num_streams=2)
    streams.update(torch.stack([TIDY[:70], xs], 1))
    expected = getattr(whole, kind.statistic)
    torch.testing.assert_close(getattr(loaded, kind.statistic), expected)
    torch.testing.assert_close(getattr(streams, kind.statistic)[1], expected)


def test_a_feature_that_no_node_has_changes_no_graph(any_kind):
    xs = stream(40, NODES, 2)
    wider = torch.cat([xs, torch.full_like(xs[..., :1], torch.nan)], -1)
    graphs = [learned(any_kind(NODES, dtype=torch.float64), series) for series in (wider, xs)]
    torch.testing.assert_close(*graphs)


def test_nodes_that_share_no_feature_are_not_joined(kind):
    xs = stream(60, NODES, 2)
    xs[:, :6, 0] = xs[:, 6:, 1] = torch.nan
    graph = learned(kind(NODES, dtype=torch.float64), xs)
    assert not graph[:6, 6:].any()
    assert not graph[6:, :6].any()
    assert graph[:6].any()
    assert graph[6:].any()


def test_the_analyses_take_it():
    cleaned = REAL.where(REAL != -999, torch.nan)
    table = compare_graphs(cleaned)
    assert table.gain["predictive"] > table.uncertainty["predictive"]
    assert table.degree["smooth"] == pytest.approx(8, abs=1)
    links = find_links(cleaned)
    assert {*links.source, *links.target} == set(range(NODES))
    assert IN_GROUP[links.source.tolist(), links.target.tolist()].float().mean() > 0.9
