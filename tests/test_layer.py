"""The layer as a torch module: its output, modes, dtypes and buffers."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform
from streams import adjacency, assert_state, snapshot, stream
from torch_geometric.nn import GCNConv

from torchgl import OPADMM

pytestmark = pytest.mark.usefixtures("backend")
XS = stream(40, 20, dtype=torch.float32)


def warm(**options):
    layer = OPADMM(20, **options)
    layer.update(XS)
    return layer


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


@pytest.mark.parametrize("sparse", [True, False])
def test_nothing_shares_memory_with_the_state(sparse):
    layer, x = warm(sparse=sparse, standardize=True), XS[0].clone()
    graph = layer(x)
    before, kept = snapshot(layer), [part.clone() for part in graph]
    for part in graph:
        part.zero_()
    assert_state(layer, before)
    torch.testing.assert_close(list(layer.graph()), kept)
    assert torch.equal(x, XS[0])


def test_eval_mode_leaves_the_state_alone_but_update_does_not():
    layer = warm().eval()
    before = snapshot(layer)
    torch.testing.assert_close(layer(XS[0]), layer.graph())
    assert_state(layer, before)
    layer.update(XS[:1])
    assert not torch.equal(layer.z, before["z"])


def test_track_in_eval():
    torch.testing.assert_close(warm(track_in_eval=True).eval()(XS[0]), warm()(XS[0]))


def test_reset_state_forgets_everything():
    layer = OPADMM(20, standardize=True)
    layer.update(stream(10, 20, 3, missing=0.1))
    layer.reset_state()
    assert_state(layer, snapshot(OPADMM(20, standardize=True)))
    layer.update(XS)
    assert_state(layer, snapshot(warm(standardize=True)))


def test_the_buffers_neither_grow_nor_move():
    layer = warm()
    before = [(b.data_ptr(), b.shape) for b in layer.buffers()]
    layer.update(XS)
    layer(XS[0].clone().requires_grad_())
    assert [(b.data_ptr(), b.shape) for b in layer.buffers()] == before
    assert not any(b.requires_grad for b in layer.buffers())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_weights_take_the_inputs_dtype(dtype):
    layer = warm(alpha=1e-10, beta=1e10)  # weights of 1e-11, which float16 would round to 0
    edge_weight = layer(XS[0].to(dtype))[1]
    assert edge_weight.dtype == dtype
    assert edge_weight.min() > 0
    assert layer.w.dtype == torch.float32


@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.long, torch.Tensor.numpy, lambda x: x[:, None], lambda x: x.repeat(2, 1).T[:, 0]],
    ids=["integer", "numpy", "one feature", "strided"],
)
def test_other_forms_of_a_sample(convert):
    x = (10 * XS[0]).round()
    torch.testing.assert_close(warm()(convert(x)), warm()(x))


def test_a_reversed_read_only_array():
    x = np.flip(XS[0].numpy())
    x.flags.writeable = False
    torch.testing.assert_close(warm()(x), warm()(XS[0].flip(0)))


@pytest.mark.parametrize("cast", [torch.nn.Module.half, torch.nn.Module.bfloat16])
def test_the_state_stays_in_float32(cast):
    assert_state(cast(torch.nn.Sequential(warm()))[0], snapshot(warm()))


def test_a_cast_in_mid_stream_takes_effect():
    layer = warm().double()
    layer(XS[0])
    assert layer.w.dtype == torch.float64
    torch.testing.assert_close(adjacency(layer.graph(), 20).float(), adjacency(warm()(XS[0]), 20))


def test_autocast_changes_nothing():
    with torch.autocast("cpu", torch.bfloat16):
        layer = warm(standardize=True)
    assert_state(layer, snapshot(warm(standardize=True)))


@pytest.mark.parametrize("sparse", [True, False])
def test_training_goes_on_after_inference_mode(sparse):
    xs = stream(20, 20, 2, dtype=torch.float32)
    layer, plain = (OPADMM(20, standardize=True, sparse=sparse) for _ in range(2))
    with torch.inference_mode():
        for x in xs[:10]:
            layer(x)
    layer.update(xs[10:])
    plain.update(xs)
    assert_state(layer, snapshot(plain))
    layer.load_state_dict(plain.state_dict())


def test_one_backward_pass_through_a_gnn_after_many_steps():
    layer, conv = OPADMM(20), GCNConv(1, 4)
    graphs = [layer(x) for x in XS]
    sum(conv(x[:, None], *g).square().sum() for x, g in zip(XS, graphs, strict=True)).backward()
    assert conv.lin.weight.grad.isfinite().all()
    assert conv.lin.weight.grad.any()


def test_autograd_notices_a_step_on_a_buffer_that_it_saved():
    layer = warm()
    loss = (torch.ones(1, requires_grad=True) * layer.w).sum()
    layer(XS[0])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_replaced_buffer_is_the_one_that_is_used():
    layer = warm()
    layer.z = layer.z.clone()
    torch.testing.assert_close(layer(XS[0]), warm()(XS[0]))
    assert not torch.equal(layer.z, warm().z)


def test_repr_shows_every_option():
    assert repr(OPADMM(5, alpha=2, beta=3, rho=1, tau1=0.1)) == (
        "OPADMM(num_nodes=5, alpha=2, beta=3, rho=1, tau1=0.1, tau2=0.99, iterations=1, "
        "forgetting=0.002, debias=True, standardize=False, sparse=True, track_in_eval=False, "
        "check_input=True)"
    )
