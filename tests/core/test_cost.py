"""`LearnedCost`."""

import numpy as np
import pytest
import torch

from tests.helpers.streams import adjacency, stream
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


PATH = torch.tensor([[0, 1, 2], [1, 2, 3]])


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ({"candidates": PATH}, {"candidates": PATH + 1}, "own candidates, got other pairs"),
        ({"pairs": False}, {"candidates": PATH, "pairs": False}, "got other pairs"),
        ({"candidates": PATH}, {}, "got one of all pairs"),
        ({"directed": True}, {}, r"node of shape \[2, 5\], got \[5\]"),
    ],
)
def test_a_checkpoint_of_other_pairs_is_refused_whole(ours, theirs, message):
    cost, other = LearnedCost(5, **ours), LearnedCost(5, **theirs)
    other.node.data.fill_(1)
    with pytest.raises(RuntimeError, match=message):
        cost.load_state_dict(other.state_dict(), strict=False)
    assert (cost() == 1).all()


def test_a_cost_made_on_meta_keeps_its_pairs_and_its_prior():
    cost = LearnedCost(5, candidates=PATH, prior=PATH[:, :1], device="meta").to_empty(device="cpu")
    cost.reset_parameters()
    cost.node.data[3] = 0.03
    assert cost().log().tolist() == pytest.approx([3 * np.tanh(-1 / 3), 0, 0.03], abs=1e-5)


@pytest.mark.parametrize("directed", [False, True])
def test_a_prior_makes_its_edges_cheaper(directed):
    cost = LearnedCost(4, prior=PATH.flip(0), directed=directed)()
    ends = (cost < 1).nonzero().T if directed else torch.triu_indices(4, 4, 1)[:, cost < 1].flip(0)
    assert torch.equal(ends, PATH.flip(0))
    assert sorted(set(cost.flatten().tolist())) == pytest.approx([0.381, 1], abs=1e-3)
    with pytest.warns(UserWarning, match="left out 2 of the prior's pairs"):
        LearnedCost(4, prior=PATH, candidates=PATH[:, :1], directed=directed)
    with pytest.raises(ValueError, match="pairs=True with a prior"):
        LearnedCost(4, prior=PATH, pairs=False)
    with pytest.raises(ValueError, match="prior among the nodes 0 to 2, got 3"):
        LearnedCost(3, prior=PATH)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("directed", [False, True])
def test_with_nodes_keeps_what_was_trained(directed, listed):
    def matrix(cost, ends, n):
        if directed and not listed:
            return cost()
        table = adjacency((ends if listed else torch.triu_indices(n, n, 1), cost()), n)
        return table if directed else table + table.T

    torch.manual_seed(0)
    cost = LearnedCost(5, directed=directed, candidates=PATH if listed else None)
    for parameter in cost.parameters():
        parameter.data.normal_()
    new, kept = cost.with_nodes([3, 2, 0, 1, -1]), [3, 2, 0, 1]
    expected = matrix(cost, PATH, 5)[kept][:, kept]
    torch.testing.assert_close(matrix(new, new._ends, 5)[:4, :4], expected)
    assert not new.node[..., 4].any()
