"""`scan` and `num_streams`."""

import pytest
import torch
from streams import assert_state, snapshot, stream
from torch_geometric.data import Batch, Data

from torchgl import OPADMM

pytestmark = pytest.mark.usefixtures("backend")
XS = torch.stack([10.0**b * stream(25, 7, 2, missing=0.1, seed=b) for b in range(3)], 1)
XS[:5, 1] = torch.nan  # one stream starts late
COST = 0.5 + torch.rand(3, 21, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("sparse", [True, False])
def test_scan_is_forward_on_each_step(sparse):
    scanned, stepped = (OPADMM(7, avg_degree=3, sparse=sparse) for _ in range(2))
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
def test_streams_are_separate_layers_in_a_pyg_batch(options, shared_cost):
    xs, cost = XS.clone().requires_grad_(), (COST[0] if shared_cost else COST).clone()
    cost.requires_grad_()
    together = OPADMM(7, num_streams=3, **options).double()
    apart = [OPADMM(7, **options).double() for _ in range(3)]
    graphs, expected = together.scan(xs, cost), []
    for x in xs:
        parts = map(OPADMM.__call__, apart, x, cost.expand(3, -1))
        batch = Batch.from_data_list([Data(edge_index=i, w=w, num_nodes=7) for i, w in parts])
        expected.append((batch.edge_index, batch.w))
    torch.testing.assert_close(graphs, expected)
    torch.testing.assert_close(together.graph(), expected[-1])
    for name in ["w", "z", "v", "lam", "alpha", "beta"]:
        torch.testing.assert_close(
            getattr(together, name), torch.stack([getattr(a, name) for a in apart])
        )
    objectives = [a.quality(c).objective for a, c in zip(apart, cost.expand(3, -1), strict=True)]
    assert together.quality(cost).objective == pytest.approx(sum(objectives))

    losses = [sum(w.square().sum() for _, w in run) for run in (graphs, expected)]
    torch.testing.assert_close(*(torch.autograd.grad(loss, [xs, cost]) for loss in losses))


@pytest.mark.parametrize("streams", [1, 7])
def test_the_stream_axis_is_not_taken_for_another(streams):
    layer, alone = OPADMM(7, num_streams=streams), OPADMM(7)
    xs = XS[:, 0, :, 0]
    layer.update(xs[:, None].expand(-1, streams, -1))
    alone.update(xs)
    torch.testing.assert_close(layer.w, alone.w.expand(streams, -1), rtol=1e-3, atol=1e-4)
    with pytest.raises(ValueError, match=rf"expected shape \[{streams}, 7\] or"):
        layer(xs[0])


def test_a_bad_reading_in_one_stream_moves_none():
    layer, xs = OPADMM(7, num_streams=3), XS.clone()
    xs[4, 2, 5, 1] = torch.inf
    with pytest.raises(ValueError, match="node 5 of stream 2 in step 4"):
        layer.scan(xs)
    assert_state(layer, snapshot(OPADMM(7, num_streams=3)))


def test_streams_resume_from_a_checkpoint_of_as_many():
    layer, twin = (OPADMM(7, num_streams=3, standardize=True) for _ in range(2))
    layer.update(XS[:15])
    twin.load_state_dict(layer.state_dict())
    torch.testing.assert_close(twin.scan(XS[15:]), layer.scan(XS[15:]), rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="num_streams=None, got num_streams=3"):
        OPADMM(7, standardize=True).load_state_dict(layer.state_dict())
