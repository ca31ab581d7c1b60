"""Little evidence makes no heavy edge."""

import pytest
import torch

from tests.helpers import kinds
from tests.helpers.streams import adjacency, stream
from torchgl import OPADMM, PredictiveGraph, learn_graph

pytestmark = pytest.mark.filterwarnings("ignore:few sources")
OURS = pytest.mark.parametrize("kind", kinds.WITH_KERNELS, ids=str)


def groups_and_noise(seed, steps=60):
    """Five groups of four, whose members also follow each other, and two nodes of noise."""
    noise = torch.randn(steps + 1, 27, generator=torch.Generator().manual_seed(seed))
    shared = (noise[1:, 22:] + noise[:-1, 22:]).repeat_interleave(4, 1)
    return torch.cat([shared + 0.5 * noise[1:, :20], noise[1:, 20:22]], 1)


def assert_noise_is_light(graph):
    matrix = adjacency(graph, 22)
    assert max(matrix[20:].max(), matrix[:, 20:].max()) < 0.5 * matrix[:20, :20].max()


@OURS
@pytest.mark.parametrize("how", ["late", "sparse", "added"])
def test_nodes_of_noise_with_ten_readings_get_light_edges(kind, how):
    for seed in range(3):
        xs = groups_and_noise(seed)
        unread = torch.arange(60) % 6 > 0 if how == "sparse" else torch.arange(60) < 50
        xs[unread, 20:] = torch.nan
        layer = kind(20 if how == "added" else 22, standardize=True)
        layer.update(xs[:50, : layer.num_nodes])
        layer = layer.with_nodes([*range(20), -1, -1]) if how == "added" else layer
        assert_noise_is_light(layer.scan(xs[50:])[-1])
        assert_noise_is_light(layer.graph(torch.ones(22, 22)))


def test_readings_that_fill_a_gap_are_no_evidence(backend):
    for seed in range(10):
        xs, layer = groups_and_noise(seed), PredictiveGraph(22, horizon=0)
        xs[torch.arange(60) % 6 > 0, 20:] = torch.nan
        layer.update(xs)
        assert_noise_is_light(layer.graph())


@pytest.mark.parametrize("options", [{}, {"debias": False}, {"candidates": "auto"}], ids=str)
def test_a_late_node_is_never_the_heaviest_on_its_way_in(options):
    xs, layer = groups_and_noise(0, 400), OPADMM(22, standardize=True, **options)
    xs[:250, 20:] = torch.nan
    layer.update(xs[:250])
    for graph in layer.scan(xs[250 : 400 if options.get("debias", True) else 280]):
        matrix = adjacency(graph, 22)
        assert matrix[20:].max() < matrix[:20, :20].max()


@pytest.mark.parametrize("listed", [False, True])
def test_a_pair_is_weighed_by_the_steps_that_it_shares(backend, listed):
    xs = stream(60, 6)
    xs[:, 1] = xs[:, 0] + 0.1 * xs[:, 1]
    xs[35:, 0], xs[:25, 1] = torch.nan, torch.nan
    pairs = torch.triu_indices(6, 6, 1)
    layer = OPADMM(6, avg_degree=3, candidates=pairs if listed else None).double()
    layer.update(xs)
    expected = layer.w * torch.tensor([(10 / 30) ** 2] + 14 * [1.0], dtype=xs.dtype)
    assert expected[0] > 0
    torch.testing.assert_close(adjacency(layer.graph(), 6)[tuple(pairs)], expected)


@OURS
@pytest.mark.parametrize("steps", [5, 30])
def test_complete_data_keeps_its_weights(kind, steps):
    layer = kind(22, standardize=True)
    layer.update(groups_and_noise(0)[:steps])
    assert set(layer.graph()[1].tolist()) == set(layer.w[layer.w > 0].tolist())


@OURS
def test_a_lighter_edge_has_the_gradient_of_what_is_emitted(kind):
    xs = groups_and_noise(0).double()[:, 14:]
    xs[:40, :2] = torch.nan
    layer = kind(8, avg_degree=3, standardize=True).double()
    layer.update(xs)
    cost = kind.cost(8).requires_grad_()
    assert torch.autograd.gradcheck(lambda c: layer.graph(c)[1], cost, fast_mode=True)


def test_learn_graph_has_the_same_rule():
    xs = groups_and_noise(0)
    xs[:50, 20:] = torch.nan
    assert_noise_is_light(learn_graph(xs.T, standardize=True))
