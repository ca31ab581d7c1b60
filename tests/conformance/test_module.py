"""A layer as a torch module: its output, modes, dtypes and buffers."""

import copy

import numpy as np
import pytest
import torch
from torch_geometric.nn import GCNConv

from tests.helpers.streams import adjacency, assert_state, snapshot, stream

XS = stream(40, 20, dtype=torch.float32)


def warm(any_kind, **options):
    layer = any_kind(20, **options)
    layer.update(XS)
    return layer


@pytest.mark.parametrize("sparse", [True, False])
def test_nothing_shares_memory_with_the_state(any_kind, sparse):
    layer, x = warm(any_kind, sparse=sparse, standardize=True), XS[0].clone()
    graph = layer(x)
    before, kept = snapshot(layer), [part.clone() for part in graph]
    for part in graph:
        part.zero_()
    assert_state(layer, before)
    torch.testing.assert_close(list(layer.graph()), kept)
    assert torch.equal(x, XS[0])


def test_eval_mode_leaves_the_state_alone_but_update_does_not(any_kind):
    layer = warm(any_kind).eval()
    before = snapshot(layer)
    torch.testing.assert_close(layer(XS[0]), layer.graph())
    assert_state(layer, before)
    layer.update(XS[:1])
    assert not torch.equal(layer.w, before["w"])


def test_track_in_eval(any_kind):
    torch.testing.assert_close(
        warm(any_kind, track_in_eval=True).eval()(XS[0]), warm(any_kind)(XS[0])
    )


def test_reset_state_forgets_everything(any_kind):
    layer = any_kind(20, standardize=True)
    layer.update(stream(10, 20, 3, missing=0.1))
    layer.reset_state()
    assert_state(layer, snapshot(any_kind(20, standardize=True)))
    layer.update(XS)
    assert_state(layer, snapshot(warm(any_kind, standardize=True)))


def test_the_buffers_neither_grow_nor_move(any_kind):
    layer = warm(any_kind)
    before = [(b.data_ptr(), b.shape) for b in layer.buffers()]
    layer.update(XS)
    layer(XS[0].clone().requires_grad_())
    assert [(b.data_ptr(), b.shape) for b in layer.buffers()] == before
    assert not any(b.requires_grad for b in layer.buffers())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_weights_take_the_inputs_dtype(any_kind, dtype):
    layer = warm(any_kind)
    edge_weight = layer(XS[0].to(dtype))[1]
    assert edge_weight.dtype == dtype
    assert edge_weight.min() > 0
    assert layer.w.dtype == torch.float32


@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.long, torch.Tensor.numpy, lambda x: x[:, None], lambda x: x.repeat(2, 1).T[:, 0]],
    ids=["integer", "numpy", "one feature", "strided"],
)
def test_other_forms_of_a_sample(any_kind, convert):
    x = (10 * XS[0]).round()
    torch.testing.assert_close(warm(any_kind)(convert(x)), warm(any_kind)(x))


def test_a_reversed_read_only_array(any_kind):
    x = np.flip(XS[0].numpy())
    x.flags.writeable = False
    torch.testing.assert_close(warm(any_kind)(x), warm(any_kind)(XS[0].flip(0)))


@pytest.mark.parametrize("cast", [torch.nn.Module.half, torch.nn.Module.bfloat16])
def test_the_state_stays_in_float32(any_kind, cast):
    assert_state(cast(torch.nn.Sequential(warm(any_kind)))[0], snapshot(warm(any_kind)))


def test_a_cast_in_mid_stream_takes_effect(any_kind):
    layer = warm(any_kind).double()
    layer(XS[0])
    assert layer.w.dtype == torch.float64
    torch.testing.assert_close(
        adjacency(layer.graph(), 20).float(), adjacency(warm(any_kind)(XS[0]), 20)
    )


def test_autocast_changes_nothing(any_kind):
    with torch.autocast("cpu", torch.bfloat16):
        layer = warm(any_kind, standardize=True)
    assert_state(layer, snapshot(warm(any_kind, standardize=True)))


@pytest.mark.parametrize("sparse", [True, False])
def test_training_goes_on_after_inference_mode(any_kind, sparse):
    xs = stream(20, 20, 2, dtype=torch.float32)
    layer, plain = (any_kind(20, standardize=True, sparse=sparse) for _ in range(2))
    with torch.inference_mode():
        for x in xs[:10]:
            layer(x)
    layer.update(xs[10:])
    plain.update(xs)
    torch.testing.assert_close(snapshot(layer), snapshot(plain), **any_kind.rounding)
    layer.load_state_dict(plain.state_dict())


def test_one_backward_pass_through_a_gnn_after_many_steps(any_kind):
    layer, conv = any_kind(20), GCNConv(1, 4)
    graphs = [layer(x) for x in XS]
    sum(conv(x[:, None], *g).square().sum() for x, g in zip(XS, graphs, strict=True)).backward()
    assert conv.lin.weight.grad.isfinite().all()
    assert conv.lin.weight.grad.any()


def test_autograd_notices_a_step_on_a_buffer_that_it_saved(any_kind):
    layer = warm(any_kind)
    loss = (torch.ones(1, requires_grad=True) * layer.w).sum()
    layer(XS[0])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_replaced_buffer_is_the_one_that_is_used(any_kind):
    layer = warm(any_kind)
    layer.w = layer.w.clone()
    torch.testing.assert_close(layer(XS[0]), warm(any_kind)(XS[0]))
    assert not torch.equal(layer.w, warm(any_kind).w)


@pytest.mark.parametrize("streams", [(), (2,)])
def test_a_padded_graph_has_one_length_and_distinct_spare_pairs(kind, streams):
    options = {"avg_degree": 4, "num_streams": sum(streams) or None}
    padded, plain, n = kind(20, sparse="padded", **options), kind(20, **options), 40
    lengths, addresses = {len(padded.graph()[1])}, [b.data_ptr() for b in padded.buffers()]
    for x in XS.view(-1, *streams, 20)[:12]:
        (edge_index, edge_weight), expected = padded(x), plain(x)
        lengths.add(len(edge_weight))
        assert ((edge_index[0] * n + edge_index[1]).diff() > 0).all()
        assert (edge_index[0] != edge_index[1]).all()
        assert (edge_index[0] // 20 == edge_index[1] // 20).all()
    assert torch.equal(adjacency((edge_index, edge_weight), n), adjacency(expected, n))
    assert lengths == {20 * max(sum(streams), 1) * (4 if kind.directed else 6)}
    assert addresses == [b.data_ptr() for b in padded.buffers()]


def test_options_can_be_read_and_not_set(kind):
    layer = kind(10, forgetting=0.1, period=4, detrend=0, sparse="padded")
    assert (layer.forgetting, layer.period, layer.sparse, layer.robust) == (0.1, 4, "padded", False)
    assert "detrend=0" in repr(layer)
    layer.forgetting = 0.1
    for name in kind.layer._method.options.argument_names():
        with pytest.raises((AttributeError, TypeError), match=name):
            setattr(layer, name, 0.5)


def test_a_deep_copy_is_independent(kind):
    layer, other = kind(10, detrend=12, standardize=True), kind(10, detrend=0, standardize=True)
    twin = copy.deepcopy(layer)
    before = [buffer.clone() for buffer in twin.buffers()]
    other.update(stream(10, 10, 3))
    layer.load_state_dict(other.state_dict())
    assert (layer.detrend, twin.detrend) == (0, 12)
    torch.testing.assert_close(list(twin.buffers()), before)
