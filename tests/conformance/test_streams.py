"""`scan` and `num_streams`."""

import pytest
import torch
from torch_geometric.data import Batch, Data

from tests.helpers.streams import assert_state, snapshot, stream

XS = torch.stack([10.0**b * stream(25, 7, 2, missing=0.1, seed=b) for b in range(3)], 1)
XS[:5, 1] = torch.nan  # one stream starts late


@pytest.mark.parametrize("sparse", [True, False])
def test_scan_is_forward_on_each_step(kind, sparse):
    scanned, stepped = (kind(7, avg_degree=3, sparse=sparse) for _ in range(2))
    graphs = scanned.scan(XS[:, 0])
    torch.testing.assert_close(graphs, [stepped(x) for x in XS[:, 0]], rtol=0, atol=0)
    assert scanned.scan(XS[:0, 0]) == []
    frozen = scanned.eval().scan(XS[:2, 0].float())
    torch.testing.assert_close(frozen, 2 * [stepped.graph()], rtol=0, atol=0)
    assert_state(scanned, snapshot(stepped))


@pytest.mark.parametrize("shared_cost", [True, False])
@pytest.mark.parametrize(
    "options",
    [{"avg_degree": 3, "standardize": True}, {"sparse": False}, {"alpha": 1, "beta": 2, "rho": 1}],
    ids=str,
)
def test_streams_are_separate_layers_in_a_pyg_batch(kind, options, shared_cost):
    xs, cost = XS.clone().requires_grad_(), kind.cost(7) if shared_cost else kind.cost(7, 3)
    costs = cost.requires_grad_().expand_as(kind.cost(7, 3))
    together = kind(7, num_streams=3, **options).double()
    apart = [kind(7, **options).double() for _ in range(3)]
    graphs, expected = together.scan(xs, cost), []
    for x in xs:
        parts = map(kind.layer.__call__, apart, x, costs)
        batch = Batch.from_data_list([Data(edge_index=i, w=w, num_nodes=7) for i, w in parts])
        expected.append((batch.edge_index, batch.w))
    torch.testing.assert_close(graphs, expected)
    torch.testing.assert_close(together.graph(), expected[-1])
    for name in dict(together.named_buffers()):
        torch.testing.assert_close(
            getattr(together, name), torch.stack([getattr(a, name) for a in apart])
        )

    losses = [sum(w.square().sum() for _, w in run) for run in (graphs, expected)]
    torch.testing.assert_close(
        *(torch.autograd.grad(loss, [*kind.differentiable([xs]), cost]) for loss in losses)
    )


@pytest.mark.parametrize("streams", [1, 7])
def test_the_stream_axis_is_not_taken_for_another(kind, streams):
    layer, alone = kind(7, num_streams=streams), kind(7)
    xs = XS[:, 0, :, 0]
    layer.update(xs[:, None].expand(-1, streams, -1))
    alone.update(xs)
    torch.testing.assert_close(
        layer.w, alone.w.expand(streams, *alone.w.shape), rtol=1e-3, atol=1e-4
    )
    with pytest.raises(ValueError, match=rf"expected shape \[{streams}, 7\] or"):
        layer(xs[0])


def test_a_bad_reading_in_one_stream_moves_none(kind):
    layer, xs = kind(7, num_streams=3), XS.clone()
    xs[4, 2, 5, 1] = torch.inf
    with pytest.raises(ValueError, match="node 5 of stream 2 in step 4"):
        layer.scan(xs)
    assert_state(layer, snapshot(kind(7, num_streams=3)))


def test_streams_resume_from_a_checkpoint_of_as_many(kind):
    layer, twin = (kind(7, num_streams=3, standardize=True) for _ in range(2))
    layer.update(XS[:15])
    twin.load_state_dict(layer.state_dict())
    torch.testing.assert_close(twin.scan(XS[15:]), layer.scan(XS[15:]), rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="num_streams=None, got num_streams=3"):
        kind(7, standardize=True).load_state_dict(layer.state_dict())


def test_a_block_equals_its_steps(kind):
    block, steps = (kind(7, avg_degree=3, robust=True, standardize=True).double() for _ in range(2))
    block.update(XS[:, 1])
    for x in XS[:, 1]:
        steps(x)
    assert_state(block, snapshot(steps), 1e-10 * kind.directed)
