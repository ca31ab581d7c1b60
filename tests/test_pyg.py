"""From `scan` to PyG and PyTorch Geometric Temporal."""

import numpy as np
import pytest
import torch
from torch_geometric.nn import ChebConv, GATv2Conv, GCNConv, GraphConv

from tests.helpers.streams import stream
from torchgl import OPADMM, LearnedCost
from torchgl.pyg import to_batch, to_snapshots

XS = stream(10, 12, 3, dtype=torch.float32)


@pytest.mark.parametrize(
    "make",
    [
        lambda: GCNConv(3, 4),
        lambda: ChebConv(3, 4, K=3),
        lambda: GraphConv(3, 4),
        lambda: GATv2Conv(3, 4, edge_dim=1),
    ],
    ids=["GCNConv", "ChebConv", "GraphConv", "GATv2Conv"],
)
def test_a_batch_gives_each_window_its_own_graph(device, make):
    torch.manual_seed(0)
    conv, cost, xs = make().to(device), LearnedCost(12, device=device), XS.to(device)
    layer = OPADMM(12, avg_degree=4, standardize=True, device=device)
    graphs = layer.scan(xs, cost())
    assert len(graphs[0][1]) == 0
    batch = to_batch(graphs, xs, y=xs[..., 0])
    together = conv(batch.x, batch.edge_index, batch.edge_weight)
    apart = torch.cat([conv(x, *graph) for x, graph in zip(xs, graphs, strict=True)])
    torch.testing.assert_close(together, apart)
    assert torch.equal(batch[7].y, xs[7, :, 0])
    assert batch.batch.tolist() == [t for t in range(10) for _ in range(12)]

    together.square().sum().backward()
    assert cost.pair.grad.isfinite().all()
    assert cost.pair.grad.any()


def test_features_that_do_not_fit_the_graphs_are_refused():
    xs = torch.stack([XS, -XS], 1)
    graphs = OPADMM(12, num_streams=2).scan(xs)
    assert to_batch(graphs, xs.flatten(1, 2)).validate()
    with pytest.raises(ValueError, match=r"pass x\.flatten"):
        to_batch(graphs, xs)
    with pytest.raises(ValueError, match=r"expected y .* got shape \[9\] for 10 graphs"):
        to_batch(graphs, xs.flatten(1, 2), y=torch.ones(9))


def test_snapshots_are_numpy_arrays():
    graphs = OPADMM(12).scan(XS.bfloat16(), LearnedCost(12)())
    for (edge_index, edge_weight), index, weight in zip(graphs, *to_snapshots(graphs), strict=True):
        assert (index.dtype, weight.dtype) == (np.int64, np.float32)
        assert (index.tolist(), weight.tolist()) == (edge_index.tolist(), edge_weight.tolist())


def test_a_target_beyond_the_features_is_refused_in_a_directed_graph():
    with pytest.raises(ValueError, match="every node of the graphs"):
        to_batch([(torch.tensor([[0], [5]]), torch.ones(1))], torch.ones(1, 3))
