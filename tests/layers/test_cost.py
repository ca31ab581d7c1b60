"""`LearnedCost`."""

import numpy as np
import pytest
import torch

from tests.helpers.streams import stream
from torchgl import OPADMM, LearnedCost


@pytest.mark.parametrize("pairs", [True, False])
def test_the_learned_cost_starts_at_one_and_stays_bounded(pairs):
    cost = LearnedCost(4, pairs=pairs)
    assert cost().tolist() == [1] * 6
    assert sum(p.numel() for p in cost.parameters()) == 4 + 6 * pairs
    cost.node.data = torch.tensor([0.01, 0.02, 1e30, 0])
    torch.testing.assert_close(
        cost().log(), torch.tensor([0.03, 3, 0.01, 3, 0.02, 3]), atol=1e-5, rtol=0
    )
    assert cost.bfloat16()().dtype == torch.float32
    cost.reset_parameters()
    assert cost().tolist() == [1] * 6


@pytest.mark.parametrize("pairs", [True, False])
def test_training_the_cost_meets_the_task_and_keeps_the_degree(pairs):
    """The task wants weight on the first ten nodes, and would take any number of edges."""
    layer, cost = OPADMM(40, avg_degree=5), LearnedCost(40, pairs=pairs)
    optimizer, shares, degrees = torch.optim.Adam(cost.parameters(), 0.01), [], []
    xs = stream(300, 40, dtype=torch.float32)
    layer.update(xs[:100])
    for x in xs[100:]:
        edge_index, edge_weight = layer(x, cost())
        wanted = edge_weight[edge_index[0] < 10].sum()
        optimizer.zero_grad()
        (-wanted).backward()
        optimizer.step()
        shares.append(float((wanted / edge_weight.sum()).detach()))
        degrees.append(len(edge_weight) / 40)
    assert shares[-1] > 1.25 * shares[0]
    assert np.mean(degrees[-100:]) == pytest.approx(5, rel=0.1)
