"""What would go wrong with no word is refused, or explained."""

import copy
import warnings

import pandas as pd
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.helpers.kinds import compiles
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import OPADMM, GapFiller, PredictiveGraph, learn_graph, solve
from torchgl.data import Series

XS = stream(60, 6, 2, dtype=torch.float32)
TRANSFORMS = {
    "vmap": lambda call, x: torch.vmap(call)(x[None]),
    "grad": lambda call, x: torch.func.grad(call)(x),
    "jvp": lambda call, x: torch.func.jvp(call, (x,), (x,)),
}


def said(call):
    with warnings.catch_warnings(record=True, action="always") as notes:
        call()
    assert all(note.filename == __file__ for note in notes)
    return [str(note.message) for note in notes]


@pytest.mark.parametrize("method", ["__call__", "scan", "update"])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_is_refused_before_the_second_step(any_kind, reentrant, method):
    def region(gain):
        with torch.no_grad():
            getattr(layer, method)(XS[20] if method == "__call__" else XS[20:22])
        return (gain * layer.graph()[1]).square().sum()

    layer = any_kind(6)
    layer.update(XS[:20])
    loss = checkpoint(region, torch.ones(1, requires_grad=True), use_reentrant=reentrant)
    once = snapshot(layer)
    with pytest.raises(RuntimeError, match="outside activation checkpointing"):
        loss.backward()
    assert_state(layer, once)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_call_that_takes_no_step_may_be_checkpointed(kind, reentrant):
    def region(cost):
        return layer(XS[0], cost)[1].square().sum()

    layer, costs = kind(6, avg_degree=3).eval(), [kind.cost(6).requires_grad_() for _ in "ab"]
    layer.update(XS)
    region(costs[0]).backward()
    checkpoint(region, costs[1], use_reentrant=reentrant).backward()
    assert costs[0].grad.any()
    torch.testing.assert_close(costs[1].grad, costs[0].grad)


def test_a_backward_hook_may_feed_a_layer(kind):
    layer, xs = kind(6), XS.clone().requires_grad_()
    xs.register_hook(layer.update)
    xs.square().sum().backward()
    assert layer.w.any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_jit_trace_is_refused(any_kind):
    layer = any_kind(6)
    calls = [layer, lambda x: solve(x.flatten()[:6].abs()), learn_graph]
    for call in [*calls, lambda x: layer.eval()(x, any_kind.cost(6))]:
        with pytest.raises(RuntimeError, match="would freeze the first graph"):
            torch.jit.trace(call, XS[0])
    assert_state(layer, snapshot(any_kind(6)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own, when jvp is first used
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_torch_func_is_refused_around_the_solver(any_kind, transform):
    layer, cost = any_kind(6), any_kind.cost(6)
    layer.update(XS)
    before = snapshot(layer)
    for call, given in [
        (layer, XS[0]),
        (layer.update, XS[:2]),
        (layer.graph, cost),
        (lambda cost: layer(XS[0], cost), cost),
        (learn_graph, XS[0]),
        (solve, torch.ones(6)),
    ]:
        with pytest.raises(RuntimeError, match=r"no torch\.func transform"):
            TRANSFORMS[transform](call, given)
    assert_state(layer, before)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torch_func_may_transform_the_rest_of_a_model(kind):
    def total(gain):
        return (gain * layer.graph()[1]).sum()

    layer, gain = kind(6), torch.tensor(3.0, dtype=torch.float64)
    layer.update(XS[:-1])
    twin = copy.deepcopy(layer)
    mapped = torch.vmap(lambda gain: gain * layer(XS[-1])[1])(torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(mapped[1], 2 * twin(XS[-1])[1])
    slope = twin.graph()[1].sum().item()
    assert slope != 0
    assert torch.func.grad(total)(gain).item() == pytest.approx(slope)
    assert torch.func.jvp(total, (gain,), (gain,))[1].item() == pytest.approx(3 * slope)
    assert torch.vmap(total)(gain[None]).item() == pytest.approx(3 * slope)


@pytest.mark.parametrize("check_input", [True, False])
def test_eval_mode_before_any_sample_is_explained_once(any_kind, check_input):
    layer, used = (any_kind(6, check_input=check_input).eval() for _ in range(2))
    (message,) = said(lambda: [layer(x) for x in XS[:3]])
    assert "has seen no samples, and in eval mode" in message
    used.update(XS)
    loaded = any_kind(6, check_input=check_input).eval()
    loaded.load_state_dict(used.state_dict())
    for each in (used, loaded, copy.deepcopy(used), used.with_nodes(range(5, -1, -1))):
        assert not said(lambda each=each: each(XS[0]))
    used.reset_state()
    assert len(said(lambda: used(XS[0]))) == 1


@pytest.mark.parametrize("block", [1, 60])
def test_a_node_that_shares_no_feature_is_named_once(any_kind, block):
    xs, layer = XS.clone(), any_kind(6, standardize=True)
    xs[:, 4, 1] = xs[:, [0, 1, 2, 3, 5], 0] = torch.nan
    (message,) = said(lambda: list(map(layer.scan, xs.repeat(3, 1, 1).split(block))))
    assert "no edges at node 4: no other node reports in the same steps, or the same f" in message


@pytest.mark.parametrize("block", [1, 60])
def test_sensors_that_never_report_together_are_explained_once(any_kind, block):
    turn = (
        torch.arange(60) % 6
        if not any_kind.directed
        else torch.tensor([0, 9, 1]).repeat_interleave(20)
    )
    xs, layer = XS.where((turn[:, None] == torch.arange(6))[..., None], torch.nan), any_kind(6)
    notes = said(lambda: list(map(layer.update, xs.split(block))))
    assert len(notes) == 1
    assert "no other node reports in the same steps" in notes[0]


def test_the_stream_of_such_a_node_is_named(kind):
    xs = XS.view(30, 2, 6, 2).clone()
    xs[:, 1, 4, 1] = xs[:, 1, [0, 1, 2, 3, 5], 0] = torch.nan
    assert "node 4 of stream 1:" in said(lambda: kind(6, num_streams=2).update(xs))[0]


def test_ordinary_faults_raise_no_warning(any_kind):
    xs, layer = stream(200, 6, 2, missing=0.1), any_kind(6, standardize=True)
    xs[:, 0], xs[:, 1], xs[:100, 2] = torch.nan, 5, torch.nan
    assert not said(lambda: [layer(x) for x in xs])


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("with_cost", [True, False])
def test_the_graph_of_a_layer_that_was_never_fed_is_explained_once(kind, training, with_cost):
    layer, cost = kind(6).train(training), kind.cost(6) if with_cost else None
    (message,) = said(lambda: [layer.graph(cost) for _ in range(3)])
    assert "the graph is empty: the layer has seen no samples" in message
    used = kind(6).train(training)
    used.update(XS)
    assert not said(lambda: used.graph(cost))


@pytest.mark.parametrize("call", ["table", "row", "series"])
def test_columns_in_another_order_are_named_once(any_kind, call):
    def feed(layer, names):
        part = table[list(names)]
        if call == "series":
            return layer.scan(Series(torch.tensor(part.to_numpy()), list(names), None))
        return layer.update(part) if call == "table" else layer(part.iloc[0])

    table, layer = pd.DataFrame(XS[..., 0].numpy(), columns=list("abcdef")), any_kind(6)
    assert not said(lambda: [feed(layer, "abcdef") for _ in range(2)])
    renumbered = layer.with_nodes([0, 4, 2, 3, 1, -1])
    assert not said(lambda: feed(renumbered, "aecdbf"))
    (message,) = said(lambda: [feed(layer, "aecdbf") for _ in range(2)])
    assert "another order than before: 'e' from 4 to 1, 'b' from 1 to 4. " in message


def test_a_series_is_taken_as_it_is_read(any_kind):
    layer, plain = any_kind(6), any_kind(6)
    series = Series(XS, list("abcdef"), None)
    layer.update(series)
    plain.update(XS)
    torch.testing.assert_close(layer.scan(series), plain.scan(XS), rtol=0, atol=0)


@pytest.mark.slow
@compiles
@pytest.mark.parametrize("make", [OPADMM, PredictiveGraph, GapFiller])
def test_onnx_export_of_a_live_module_says_what_to_do(make):
    pytest.importorskip("onnxscript")
    module, graph = make(6, track_in_eval=True).eval(), [torch.tensor([[0], [1]])]
    with pytest.raises(RuntimeError, match="ONNX, which keeps no state between calls; "):
        torch.onnx.export(module, (XS[0, :, 0], *graph[: make is GapFiller]), verbose=False)
