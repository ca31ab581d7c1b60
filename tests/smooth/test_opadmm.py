"""What is particular to `OPADMM` as a module."""

import re

import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform

from tests.helpers import dense
from tests.helpers.kinds import Kind
from tests.helpers.streams import adjacency, assert_state, snapshot, stream
from torchgl import OPADMM

pytestmark = pytest.mark.usefixtures("backend")
XS = stream(40, 20, dtype=torch.float32)


@pytest.mark.parametrize("sparse", [True, False])
def test_the_output_is_w_as_a_sorted_symmetric_graph(sparse):
    layer = OPADMM(20, sparse=sparse)
    for x in XS:
        edge_index, edge_weight = layer(x)
        W = torch.from_numpy(squareform(layer.w.numpy()))
        expected = (W if sparse else 1 - torch.eye(20)).nonzero().T
        torch.testing.assert_close(edge_index, expected)
        assert torch.equal(edge_weight, W[tuple(expected)])
        assert edge_index.is_contiguous()
        torch.testing.assert_close(layer.graph(), (edge_index, edge_weight), rtol=0, atol=0)


def test_the_graph_is_empty_until_there_is_something_to_learn_from():
    layer = OPADMM(20)
    empty = torch.empty(2, 0, dtype=torch.int64), torch.empty(0)
    torch.testing.assert_close(layer.graph(), empty)
    torch.testing.assert_close(layer(torch.full([20], torch.nan)), empty)
    torch.testing.assert_close(layer(torch.ones(20)), empty)
    assert len(layer(XS[0])[1]) > 0


def test_repr_shows_every_option():
    assert repr(OPADMM(5, alpha=2, beta=3, rho=1, tau1=0.1)) == (
        "OPADMM(num_nodes=5, alpha=2, beta=3, rho=1, tau1=0.1, tau2=0.99, iterations=1, "
        "forgetting=0.002, debias=True, standardize=False, sparse=True, track_in_eval=False, "
        "check_input=True, detrend=0)"
    )


@pytest.mark.parametrize("method", ["scan", "update"])
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (torch.ones(11, 10), "a cost of shape [55] or [11, 11], one for each pair"),
        (torch.ones(55, device="meta"), "cost on the layer's device, cpu, got meta"),
        (torch.arange(55), "positive and finite in torch.float32, got 0 at pair 0"),
        (torch.arange(9.0, -46, -1).log().exp().clamp(min=1), "got nan at pair 10"),
        (torch.full([55], 1e300, dtype=torch.float64), "got inf at pair 0"),
    ],
)
def test_a_bad_cost_changes_nothing(method, cost, message):
    layer = OPADMM(11)
    with pytest.raises(ValueError, match=re.escape(message)):
        getattr(layer, method)(XS[:, :11], cost)
    assert_state(layer, snapshot(OPADMM(11)))


@pytest.mark.usefixtures("unsettled")
def test_an_unchecked_bad_cost_counts_as_one():
    cost = torch.tensor([0, -1, torch.nan, torch.inf, 1]).repeat(11).requires_grad_()
    graphs = OPADMM(11, check_input=False).scan(XS[:, :11], cost)
    torch.testing.assert_close(graphs, OPADMM(11).scan(XS[:, :11]))
    graphs[-1][1].square().sum().backward()
    assert cost.grad.view(11, 5).any(0).tolist() == [False, False, False, False, True]


def test_tiny_weights_do_not_round_to_zero_in_float16():
    layer = OPADMM(20, alpha=1e-10, beta=1e10)  # weights of 1e-11
    layer.update(XS)
    assert layer(XS[0].half())[1].min() > 0


def test_a_replaced_z_is_the_one_that_is_used():
    layer, plain = OPADMM(20), OPADMM(20)
    for each in (layer, plain):
        each.update(XS)
    layer.z = layer.z.clone()
    before = layer.z.clone()
    torch.testing.assert_close(layer(XS[0]), plain(XS[0]))
    assert not torch.equal(layer.z, before)


def test_the_quality_of_streams_is_the_sum_of_their_own():
    xs, cost = XS.double().view(20, 2, 20), Kind(OPADMM).cost(20, 2)
    together, apart = OPADMM(20, num_streams=2).double(), [OPADMM(20).double() for _ in range(2)]
    together.update(xs, cost)
    for b, layer in enumerate(apart):
        layer.update(xs[:, b], cost[b])
    objectives = [layer.quality(one).objective for layer, one in zip(apart, cost, strict=True)]
    assert together.quality(cost).objective == pytest.approx(sum(objectives))


def test_the_graph_under_a_cost_is_the_minimiser():
    layer, cost = OPADMM(20, alpha=2, beta=0.5, rho=1).double(), Kind(OPADMM).cost(20)
    layer.update(XS)
    expected = squareform(dense.minimiser((cost * layer.z).numpy(), 2, 0.5))
    np.testing.assert_allclose(adjacency(layer.graph(cost), 20), expected, atol=1e-8)


def test_the_graph_under_a_cost_keeps_the_rules_for_late_and_stuck_nodes():
    xs, layer = stream(100, 30, dtype=torch.float32), OPADMM(30, avg_degree=4)
    xs[:97, 0], xs[:, 1:7] = torch.nan, 0
    layer.update(xs)
    edges = adjacency(layer.graph(torch.ones(30, 30)), 30) > 0
    assert edges[0].sum() == 1
    assert edges[7:].sum() / 23 == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("options", "edges"),
    [
        ({"avg_degree": 8}, 12 * 40),
        ({"avg_degree": 2}, 6 * 40),
        ({"alpha": 1, "beta": 1}, 24 * 40),
        ({"candidates": torch.stack([torch.arange(39), torch.arange(1, 40)])}, 2 * 39),
    ],
)
def test_the_size_of_a_padded_graph(options, edges):
    edge_index, _ = OPADMM(40, sparse="padded", **options)(stream(1, 40)[0])
    assert edge_index.shape == (2, edges)


def test_the_graph_under_a_cost_is_the_same_in_eval_mode():
    layer, cost = OPADMM(12).double(), 0.5 + stream(1, 66)[0].abs()
    layer.update(stream(40, 12))
    torch.testing.assert_close(layer.graph(cost), layer.eval().graph(cost), rtol=0, atol=0)


def test_a_padded_graph_that_has_no_room_keeps_the_heaviest_edges_and_says_so():
    layer = OPADMM(40, alpha=100, beta=100, sparse="padded")
    with pytest.warns(UserWarning, match="have room for 480, so the lightest are left out"):
        layer.update(stream(30, 40))
    assert torch.equal(layer.graph()[1].sort().values[::2], layer.w.sort().values[-480:])
