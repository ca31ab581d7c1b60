"""`PredictiveGraph`, against SciPy, pandas, and systems whose lags and signs are known."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.nn import GCNConv

from benchmarks.forecasting import tasks
from tests.helpers import dense
from tests.helpers.kinds import tensor_backend
from tests.helpers.streams import adjacency, hostile, random_links, relative, stream, system
from torchgl import OPADMM, LearnedCost, PredictiveGraph

both = pytest.mark.usefixtures("backend")


def learned(xs, detrend=0, **options):
    layer = PredictiveGraph(xs.shape[1], detrend=detrend, dtype=xs.dtype, **options)
    layer.update(xs)
    return adjacency(layer.graph(), xs.shape[1])


LINKS = random_links(30)
XS = system(LINKS)


@both
@pytest.mark.parametrize("horizon", [0, 1, 4])
@pytest.mark.parametrize(("forgetting", "missing"), [(0, 0), (0.01, 0.2)])
def test_each_row_is_scipys_nonnegative_least_squares(horizon, forgetting, missing):
    xs = (XS[:300, :12] + stream(300, 12, missing=missing)) * torch.arange(1, 13) + 50
    xs[100 : 100 + int(100 * missing), 3] = torch.nan
    graph = learned(xs, horizon=horizon, forgetting=forgetting, max_degree=11)
    moments = dense.moments(xs.numpy(), horizon, forgetting)
    for node in range(12):
        A, c = dense.regression(*moments, node, horizon)
        expected = dense.nonnegative(A, c, np.delete(np.arange(12), node))
        np.testing.assert_allclose(graph[:, node], expected, atol=1e-9)
    assert 12 < graph.count_nonzero() < 120


def test_the_moments_are_those_of_pandas():
    layer = PredictiveGraph(5, horizon=2, forgetting=0.01, detrend=0).double()
    for block in XS[:700, :5].split([1, 2, 400, 297]):
        layer.update(block)
    table = pd.DataFrame(XS[:700, :5].numpy())
    both = pd.concat([table, table.rolling(2).mean().shift(-2)], axis=1, ignore_index=True).dropna()
    expected = both.ewm(alpha=0.01).cov(bias=True).loc[697].to_numpy() * float(layer._weight[0, 0])
    np.testing.assert_allclose(layer._gram, expected[:5, :5])
    np.testing.assert_allclose(layer._cross, expected[5:, :5])


@both
def test_signed_rows_are_ridge_regressions():
    graph = learned(XS[:, :9], signed=True, forgetting=0)
    moments = dense.moments(XS[:, :9].numpy(), 1)
    for node in range(9):
        (A, c), others = dense.regression(*moments, node, 1), np.delete(np.arange(9), node)
        np.testing.assert_allclose(
            graph[others, node], np.linalg.solve(A[np.ix_(others, others)], c[others])
        )


@both
@pytest.mark.parametrize("signed", [False, True])
def test_it_finds_who_leads_whom_and_with_which_sign(signed):
    links = random_links(30, signs=True)
    graph = learned(system(links).float(), signed=signed, forgetting=0, max_degree=3)
    assert torch.equal(graph.sign() * (graph.abs() > 0.1), links.sign().clamp(min=-signed).float())
    assert graph.count_nonzero(0).max() == 3


def test_a_longer_lag_needs_a_longer_horizon():
    xs = torch.randn(2000, 4, generator=torch.Generator().manual_seed(0))
    xs[3:, 1] += 2 * xs[:-3, 0]
    assert learned(xs, horizon=2).max() < 0.08
    assert (learned(xs, horizon=3) > 0.08).nonzero().tolist() == [[0, 1]]


def test_the_present_gives_neighbours_and_not_lookalikes():
    walk = 0.3 * torch.randn(3000, 8, generator=torch.Generator().manual_seed(0))
    walk[:, 0] *= 3
    chain = (torch.arange(8)[:, None] - torch.arange(8)).abs() == 1
    graph = learned(walk.cumsum(1), horizon=0, max_degree=2, forgetting=0)
    assert torch.equal(graph[:, 1:-1] > 0, chain[:, 1:-1])


@pytest.mark.parametrize("n", [30, 300])
def test_a_graph_uses_no_later_sample(n):
    xs = stream(50, n, dtype=torch.float32)
    changed = torch.cat([xs[:40], -xs[40:].flip(1)])
    first, second = (PredictiveGraph(n, horizon=3).scan(x) for x in (xs, changed))
    torch.testing.assert_close(first[:40], second[:40], rtol=0, atol=0)
    assert not torch.equal(first[40][1], second[40][1])


def test_it_follows_a_change():
    later = random_links(30, seed=1)
    graph = learned(torch.cat([XS, system(later, 1500, 1)]), max_degree=2)
    assert (graph[later > 0] > 0).float().mean() > 0.95


def test_rows_that_are_solved_in_turn_keep_up():
    links = random_links(600)
    xs, layer = system(links, 640).float(), PredictiveGraph(600, max_degree=2, forgetting=0)
    layer.update(xs[:600])
    assert torch.equal(layer.graph()[1], layer.graph(torch.ones(600, 600))[1])
    layer.w.zero_()
    graph = adjacency(layer.scan(xs[600:632])[-1], 600)
    assert (graph[links > 0] > 0).float().mean() > 0.95


@pytest.mark.parametrize("name", tasks.SERIES)
@pytest.mark.slow
def test_on_real_series_the_sources_gain_what_a_fresh_solution_gains(shared, name):
    """The other is SciPy's on all sources, and then again on the 8 largest."""
    xs, horizon = tasks.read(name, shared / "data")[:2000], tasks.SERIES[name][1]
    layer, gains = PredictiveGraph(n := xs.shape[1], horizon=horizon, detrend=0), np.zeros(2)
    layer.update(xs[:-40])
    graph = adjacency(layer.scan(xs[-40:])[-1], n)
    moments = dense.moments(xs.numpy(), horizon, 2e-3)
    for node in range(n):
        A, c = dense.regression(*moments, node, horizon)
        largest = np.argsort(-dense.nonnegative(A, c, np.delete(np.arange(n), node)))
        fresh = dense.nonnegative(A, c, largest[largest != node][:8])
        gains += [c @ b - b @ A @ b / 2 for b in (graph[:, node].numpy(), fresh)]
    assert gains[0] > 0.98 * gains[1]


@pytest.mark.parametrize("horizon", [0, 2])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("listed", [False, True])
def test_the_back_ends_agree(device, horizon, signed, listed):
    generator = torch.Generator().manual_seed(0)
    pairs = (torch.rand(30, 30, generator=generator) < torch.linspace(0, 0.9, 30)).nonzero().T
    options = {"horizon": horizon, "signed": signed, "max_degree": 3, "num_streams": 2}
    options |= {"candidates": pairs if listed else None, "dtype": torch.float64}
    kernels = PredictiveGraph(30, **options)
    cost = 0.3 + 2 * torch.rand(2, 30, 30, generator=generator)
    with tensor_backend():
        plain = PredictiveGraph(30, **options, device=device)
    xs = (XS[:240] + stream(240, 30, missing=0.1)).view(60, 2, 2, 30).mT
    xs[:, :, 5] = 1
    for block in xs.split(20):
        kernels.update(block, cost)
        plain.update(block.to(device), cost.to(device))
        torch.testing.assert_close(kernels.graph(), plain.graph(), check_device=False)


@both
def test_a_list_is_all_pairs_with_the_others_priced_out():
    allowed = torch.rand(30, 30, generator=torch.Generator().manual_seed(0)) < 0.3
    allowed[:, 4] = False
    layer = PredictiveGraph(30, max_degree=20, detrend=0).double()
    layer.update(XS)
    expected = adjacency(layer.graph(torch.where(allowed, 1, 1e9)), 30)
    torch.testing.assert_close(learned(XS, candidates=allowed.nonzero().T, max_degree=20), expected)
    assert not expected[~allowed].any()


@pytest.mark.parametrize("candidates", [None, LINKS.nonzero().T[:, 5:]], ids=["all", "list"])
@pytest.mark.parametrize("sparse", [True, "padded", False])
def test_the_output_is_sorted_and_its_zeros_are_distinct_pairs(sparse, candidates):
    options = {"max_degree": 3, "candidates": candidates, "num_streams": 2}
    layer, plain = PredictiveGraph(30, sparse=sparse, **options), PredictiveGraph(30, **options)
    length = 110 if candidates is not None else 180 if sparse else 60 * 29
    graphs = [
        (layer.graph(), plain.graph()),
        *((layer(x), plain(x)) for x in XS[:20].view(10, 2, 30)),
    ]
    for (edge_index, edge_weight), expected in graphs:
        assert ((edge_index[0] * 60 + edge_index[1]).diff() > 0).all()
        assert (edge_index[0] != edge_index[1]).all()
        assert len(edge_weight) == (len(expected[1]) if sparse is True else length)
        assert torch.equal(adjacency((edge_index, edge_weight), 60), adjacency(expected, 60))
    assert GCNConv(1, 2).double()(XS[:2].view(60, 1), edge_index, edge_weight).isfinite().all()


@pytest.mark.parametrize("features", [1, 3])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_offsets_do_not_matter(unit, features):
    xs = torch.stack(XS.float().chunk(features), -1)
    units = unit * torch.logspace(-2, 2, 30 * features).view(30, features)
    assert relative(learned((xs + 1000) * units), learned(xs)) < 0.01


def test_features_count_alike_as_further_samples():
    xs = torch.stack(XS.chunk(3), -1)
    assert (
        relative(learned(xs, forgetting=0, max_degree=2), learned(XS, forgetting=0, max_degree=2))
        < 0.05
    )


FAULTS = {
    "dead": lambda xs: xs[:, :5].fill_(0.1),
    "stuck later": lambda xs: xs[300:, :5].copy_(xs[300, :5].clone()),
    "copies of one": lambda xs: xs[:, 1:5].copy_(xs[:, :1]),
    "never read": lambda xs: xs[:, :5].fill_(torch.nan),
    "late": lambda xs: xs[:-3, :5].fill_(torch.nan),
    "silent": lambda xs: xs[300:, :5].fill_(torch.nan),
    "spikes": lambda xs: xs[1400, :5].fill_(1e12),
    "gaps": lambda xs: xs.masked_fill_(stream(1500, 30, missing=0.15).isnan(), torch.nan),
    "an outage": lambda xs: xs[1200:1300].fill_(torch.nan),
}


@both
@pytest.mark.parametrize("fault", FAULTS)
def test_healthy_nodes_keep_their_sources(fault):
    FAULTS[fault](xs := XS.float())
    graph = learned(xs)
    assert graph.isfinite().all()
    assert (graph[5:, 5:][LINKS[5:, 5:] > 0] > 0.05).all()
    assert (graph[:, 5:][LINKS[:, 5:] == 0] < 0.12).all()
    if fault in ("dead", "never read"):
        assert not graph[:5].any()
        assert not graph[:, :5].any()


def test_robust_keeps_the_edges_of_a_node_that_spikes():
    FAULTS["spikes"](xs := XS.float())
    assert relative(learned(xs, robust=True, max_degree=2), learned(XS, max_degree=2)) < 0.05
    assert relative(learned(xs, max_degree=2), learned(XS, max_degree=2)) > 0.3


@pytest.mark.parametrize("seed", range(40))
def test_hostile_streams_leave_a_sound_state(seed):
    xs, options = hostile(seed)
    options = {
        "robust": options["robust"],
        "forgetting": options["forgetting"],
        "horizon": seed % 3,
    }
    layer = PredictiveGraph(xs.shape[1], signed=seed % 2, **options)
    for block in xs.split(20):
        layer.update(block)
        assert layer.w.abs().max() < 1e4
    layer.load_state_dict(layer.state_dict())  # which refuses NaN and infinity


def test_float32_does_not_drift_and_a_silent_node_leaves_no_denormals():
    single, double = PredictiveGraph(6), PredictiveGraph(6).double()
    for k in range(60):
        block = XS[:, :6].float() + 100
        block[:, 0] *= torch.nan if k else 1
        single.update(block)
        double.update(block)
    assert relative(single._gram, double._gram) < 1e-3
    assert not single._gram[0].any()
    assert relative(adjacency(single.graph(), 6), adjacency(double.graph(), 6)) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "horizon to be at least 0, got -1"),
        ({"max_degree": 0}, "max_degree to be at least 1, got 0"),
        ({"forgetting": 1}, "forgetting below 1"),
        ({"candidates": "auto"}, "only OPADMM finds its own"),
        ({"sparse": "dense"}, "sparse to be True, False or \"padded\", got 'dense'"),
        ({"num_nodes": 10**6}, "would need 8,000 GB"),
        ({"max_pairs": 44}, "max_pairs=44 pairs, got 45"),
        (
            {"candidates": torch.tensor([[1, 2, 3], [0, 0, 0]]), "max_pairs": 50},
            "got 60: each node",
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        PredictiveGraph(**{"num_nodes": 10} | options)


def test_a_checkpoint_of_another_horizon_or_layer_is_refused():
    with pytest.raises(RuntimeError, match="with horizon=1, got horizon=0"):
        PredictiveGraph(5).load_state_dict(PredictiveGraph(5, horizon=0).state_dict())
    with pytest.raises(RuntimeError, match="solver PredictiveGraph, got the solver OPADMM"):
        PredictiveGraph(5).load_state_dict(OPADMM(5).state_dict())


def test_a_cost_without_directions_says_what_to_pass():
    with pytest.raises(ValueError, match="LearnedCost needs directed=True"):
        PredictiveGraph(5).graph(LearnedCost(5)())


def test_repr_shows_every_option():
    assert repr(PredictiveGraph(5, sparse="padded", num_streams=2)) == (
        "PredictiveGraph(num_nodes=5, num_streams=2, horizon=1, max_degree=8, signed=False, "
        "forgetting=0.002, sparse='padded', track_in_eval=False, check_input=True, detrend=12)"
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_negative_weights_and_their_gradient_survive_a_cast(dtype):
    xs = system(random_links(8, signs=True), 300).float()
    layer, cost = PredictiveGraph(8, signed=True, sparse="padded"), torch.ones(8, 8)
    layer.update(xs)
    layer.eval()
    weights = [layer(x, cost.requires_grad_())[1] for x in (xs[0], xs[0].to(dtype))]
    assert weights[0].min() < -0.1
    torch.testing.assert_close(weights[1], weights[0].to(dtype))
    torch.testing.assert_close(*(torch.autograd.grad(w.sum(), cost) for w in weights))
