"""`learn_graph`."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import pdist, squareform
from scipy.stats import zscore
from torch_geometric.data import Batch, Data

from tests.helpers import dense
from tests.helpers.streams import adjacency, stream
from torchgl import learn_graph

X = stream(6, 30).T
CLOUDS = [stream(3, n, seed=n, dtype=torch.float32).T for n in (12, 1, 30, 2, 5, 20)]


@pytest.mark.parametrize("missing", [0, 0.2])
def test_it_is_the_minimiser_for_the_distances_over_shared_features(missing):
    x = stream(20, 12, missing=missing).T
    z = pdist(x.numpy(), lambda a, b: 20 * np.nanmean((a - b) ** 2))
    expected = torch.from_numpy(squareform(dense.minimiser(z, 30, 20)))
    edge_index, edge_weight = learn_graph(x + 1e6, alpha=30, beta=20)
    assert torch.equal(edge_index, (expected > 1e-9).nonzero().T)
    torch.testing.assert_close(edge_weight, expected[tuple(edge_index)], atol=1e-6, rtol=0)


@pytest.mark.parametrize("degree", [None, 3, 15])
def test_the_degree(device, degree):
    edge_index, edge_weight = learn_graph(X.float().to(device), avg_degree=degree)
    assert (edge_weight.dtype, edge_index.device.type) == (torch.float32, device.type)
    assert len(edge_weight) / 30 == pytest.approx(degree or 8, rel=0.03)
    assert float(edge_weight.sum()) == pytest.approx(30)


def test_gradcheck():
    x, batch = X[:12, :3].clone().requires_grad_(), torch.arange(12) // 7
    gaps = torch.arange(36).view(12, 3) % 10 == 0
    alpha, beta = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2.0, 0.7))

    def fixed(x, alpha, beta):
        return learn_graph(x.masked_fill(gaps, torch.nan), alpha=alpha, beta=beta, batch=batch)[1]

    assert torch.autograd.gradcheck(fixed, (x, alpha, beta))
    assert torch.autograd.gradcheck(lambda x: learn_graph(x, avg_degree=3, batch=batch)[1], x)


def test_a_batch_in_any_order_is_its_graphs_side_by_side():
    batch = Batch.from_data_list([Data(x=x) for x in CLOUDS])
    expected = torch.block_diag(*(adjacency(learn_graph(x), len(x)) for x in CLOUDS))
    order = torch.randperm(70, generator=torch.Generator().manual_seed(0))
    graph = learn_graph(batch.x[order], batch=2 * batch.batch[order])
    assert torch.equal(graph[0], expected[order][:, order].nonzero().T)
    torch.testing.assert_close(adjacency(graph, 70), expected[order][:, order])
    assert expected[45:50, 45:50].count_nonzero() == 20  # five nodes make a complete graph


@pytest.mark.parametrize("x", [torch.empty(0, 3), torch.ones(1), torch.full([4, 2], torch.nan)])
def test_nothing_to_join(x):
    empty = torch.empty(2, 0, dtype=torch.int64), torch.empty(0)
    torch.testing.assert_close(learn_graph(x), empty)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X[None], {}, "shape [N] or [N, F] with F >= 1, got [1, 30, 6]"),
        (X.index_fill(0, torch.tensor(4), torch.inf), {}, "got inf at node 4, feature 0"),
        (X, {"batch": torch.zeros(29, dtype=int)}, "each of 30 nodes, got torch.int64 of shape"),
        (X, {"batch": torch.zeros(30)}, "got torch.float32"),
        (X[:1], {"avg_degree": 0}, "avg_degree between 1 and inf, got 0"),
        (X[:1], {"alpha": 1}, "both alpha and beta"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        learn_graph(x, **options)


def test_standardize_is_the_graph_of_each_rows_z_scores():
    x = stream(50, 20, missing=0.1).T
    x[0], x[1] = 0.1, torch.nan
    scores = zscore(x[2:].numpy(), 1, nan_policy="omit")
    moved = (x + 100 * torch.arange(20)[:, None]) * torch.logspace(-3, 3, 20)[:, None]
    graph = adjacency(learn_graph(moved, standardize=True), 20)
    torch.testing.assert_close(graph[2:, 2:], adjacency(learn_graph(scores), 18))
    assert not graph[:2].any()
    small = x[:8, :12].nan_to_num(0.3)[2:].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: learn_graph(x, alpha=9, beta=9, standardize=True)[1], small
    )
    with pytest.raises(ValueError, match="at least 2 features a node with standardize=True"):
        learn_graph(x[:, 0], standardize=True)


def test_masked_features_and_tables():
    x = stream(20, 12, missing=0.2).T
    masked = np.ma.masked_equal(x.nan_to_num(-9999).numpy(), -9999)
    torch.testing.assert_close(learn_graph(masked), learn_graph(x))
    torch.testing.assert_close(learn_graph(pd.DataFrame(x.numpy())), learn_graph(x))


def test_many_features_are_compared_in_parts(monkeypatch):
    x = stream(20, 12, missing=0.2).T.requires_grad_()

    def results():
        graph = learn_graph(x)
        return graph, torch.autograd.grad(graph[1].square().sum(), x)

    expected = results()
    monkeypatch.setattr("torchgl._builders.features.CPU_CHUNK", 7 * 20)
    torch.testing.assert_close(results(), expected)
