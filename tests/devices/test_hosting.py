"""When the CPU takes a module's steps, what that asks of the device, and that nothing is lost."""

from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import torch

from benchmarks import devices
from benchmarks.helpers import stand_in
from tests.helpers.streams import assert_state, snapshot, stream
from torchgl import OPADMM, GapFiller, PredictiveGraph, learn_graph, weighted_knn_graph
from torchgl._core import quantiles
from torchgl._core.dispatch import pooling
from torchgl._core.dispatch.backend import Backend

XS = stream(20, 12, dtype=torch.float32)
layers = pytest.mark.parametrize("make", [OPADMM, PredictiveGraph])


def asked(call):
    call()
    with stand_in.counted() as counts:
        call()
    return counts


def test_the_stand_in_refuses_and_counts(device, counting):
    x = XS.to(device)
    with pytest.raises(RuntimeError, match="found one on cpu"):
        x + XS
    with pytest.raises((RuntimeError, TypeError)):
        x.numpy()
    assert asked(lambda: float((x.T + 1).sum())) == stand_in.Counts(launches=3, waits=1)
    assert asked(lambda: x.cpu().to(device)) == stand_in.Counts(launches=2, waits=2)


def test_the_stand_in_sorts_as_cuda_does_and_the_medians_do_not_mind(device, counting):
    x = torch.cat([torch.arange(100.0), -torch.full((29,), torch.nan)]).to(device)
    assert x.sort().values[:29].isnan().all()
    assert x[1:].sort().values[-29:].isnan().all()
    assert quantiles.median(x, 0).tolist() == [49.5]
    assert quantiles.lower_median(x) == 49
    assert quantiles.lower_median(x[100:]).isnan()


def test_a_call_of_any_length_asks_little(counting):
    for name, call in devices.module_calls(207).items():
        counts = call()
        assert 0 < counts.launches <= 50, name
        assert counts.waits <= 8, name


@pytest.mark.filterwarnings("ignore:the graph falls")
@pytest.mark.parametrize("graphs", [1, 32])
def test_the_builders_ask_little(device, counting, graphs):
    x = stream(3, 1024).T.to(device).requires_grad_()
    batch = torch.arange(1024, device=device) % graphs
    for build in (lambda: learn_graph(x, batch=batch), lambda: weighted_knn_graph(x, 8, batch)):
        counts = asked(lambda build=build: build()[1].square().sum().backward())
        assert 0 < counts.launches <= 200
        assert counts.waits <= 20


@layers
@pytest.mark.parametrize(
    ("forced", "nodes", "options", "hosted"),
    [
        ("", 12, {"check_input": False}, True),
        ("", 12, {"sparse": "padded"}, True),
        ("", 1500, {}, False),
        ("cpu", 1500, {}, True),
        ("tensor", 12, {}, False),
    ],
)
def test_who_takes_the_step(device, counting, monkeypatch, make, forced, nodes, options, hosted):
    monkeypatch.setenv("TORCHGL_BACKEND", forced)
    layer, x = make(nodes, device=device, **options), torch.randn(nodes).to(device)
    assert (asked(lambda: layer(x)).launches <= 50) == hosted


@layers
def test_fixed_shapes_with_no_checks_read_nothing_back(device, counting, make):
    layer = make(12, sparse="padded", check_input=False, device=device)
    filler, x = GapFiller(12, check_input=False, device=device), XS[0].to(device)
    assert asked(lambda: filler(x, *layer(x))).waits == 0


def test_found_candidates_read_only_at_a_renewal(device, counting):
    layer = OPADMM(12, candidates="auto", sparse="padded", check_input=False, device=device)
    xs = XS.to(device)
    layer(xs[0])
    assert asked(lambda: layer.scan(xs[:3])).waits == 0


def test_the_gradients_operator_can_be_in_a_cuda_graph(device, counting):
    edge_index, w = (part.to(device) for part in OPADMM(12).scan(XS)[-1])
    ones = w.new_ones(12)
    assert asked(lambda: torch.ops.torchgl.pull_back(w, edge_index, w, ones, ones)).waits == 0


@pytest.mark.parametrize("make", [OPADMM, PredictiveGraph, GapFiller])
@pytest.mark.parametrize("in_thread", [True, False], ids=["thread", "signal handler"])
def test_a_reader_in_the_middle_of_a_call_undoes_no_step(device, make, in_thread, monkeypatch):
    def scan(module, xs):
        no_edges = xs.new_zeros(2, 0, dtype=torch.int64), None
        return module.scan(xs, no_edges) if make is GapFiller else module.scan(xs)

    def read():
        return scan(module.eval(), xs[:1]) if make is GapFiller else module.graph()

    def with_a_reader(*arguments):
        monkeypatch.undo()
        result = take_steps(*arguments)
        if in_thread:
            readers.append(pool.submit(read))
            wait(readers, timeout=0.1)  # which runs out, as the reader has to wait for its turn
        else:
            read()
        return result

    module, other, xs = make(12, device=device), make(12), XS.to(device)
    scan(other, XS)
    name = "_estimates" if make is GapFiller else "_graphs"
    readers, take_steps = [], getattr(make, name)
    monkeypatch.setattr(make, name, with_a_reader)
    with ThreadPoolExecutor() as pool:
        scan(module, xs)
    assert [reader.exception() for reader in readers] == [None] * in_thread
    assert_state(module, snapshot(other))


@layers
@pytest.mark.parametrize("needs_grad", [False, True])
def test_each_graph_of_a_scan_can_be_changed_in_place(device, make, needs_grad):
    gradients = []
    for place in (device, "cpu"):
        cost = torch.ones(12, 12, device=place, requires_grad=needs_grad)
        scores = torch.ones(13, device=place, requires_grad=True)
        loss = 0
        for edge_index, edge_weight in make(12, device=place).scan(XS.to(place), cost):
            edge_index += 1
            edge_weight /= 2
            loss = loss + (scores[edge_index[0]] * edge_weight).square().sum()
        loss.backward()
        gradients.append([scores.grad, cost.grad])
    assert gradients[0][0].any()
    torch.testing.assert_close(*gradients, check_device=False)


@layers
def test_a_write_from_outside_takes_effect(device, make):
    layer, other = make(12, device=device), make(12)
    layer.update(XS[:5].to(device))
    other.update(XS[5:])
    for old, new in zip(layer.buffers(), other.buffers(), strict=True):
        old.data.copy_(new)
    torch.testing.assert_close(layer(XS[0].to(device)), other(XS[0]), check_device=False)
    assert_state(layer, snapshot(other))


@layers
def test_a_refused_call_changes_nothing(device, make):
    layer, xs = make(12, device=device), XS.to(device)
    layer.update(xs)
    before = snapshot(layer)
    with pytest.raises(ValueError, match="got inf at node 0 in step 20"):
        layer.scan(torch.cat([xs, xs[:1].abs() / 0]))
    with pytest.raises(ValueError, match="positive and finite"):
        layer(xs[0], -xs.new_ones(12, 12))
    with pytest.raises(ValueError, match="input on the layer's device"):
        layer(XS[0])
    with pytest.raises(ValueError, match="cost on the layer's device"):
        layer.graph(torch.ones(12, 12))
    assert_state(layer, before)


@layers
def test_an_interrupt_leaves_the_steps_before_it(device, make, monkeypatch):
    layer, other = make(12, device=device), make(12)
    other.scan(XS[:7])
    scan = Backend.scan

    def interrupted(self, xs, *rest):
        scan(self, xs[:7], *rest)
        raise KeyboardInterrupt

    monkeypatch.setattr(Backend, "scan", interrupted)
    with pytest.raises(KeyboardInterrupt):
        layer.scan(XS.to(device))
    assert_state(layer, snapshot(other))


@layers
def test_a_first_call_in_inference_mode(device, make):
    layer, other = make(12, device=device), make(12)
    with torch.inference_mode():
        layer.update(XS.to(device))
    other.update(XS)
    torch.testing.assert_close(layer(XS[0].to(device)), other(XS[0]), check_device=False)


@layers
def test_pooled_ranks_send_on_the_device(device, make, monkeypatch):
    """As under NCCL, the group takes no CPU tensor. The other rank has the same samples."""

    def all_gather(parts, local):
        assert local.device.type == device.type
        for part in parts:
            part.copy_(local)

    other = make(12)
    expected = other.scan(XS.repeat_interleave(2, 0))[::2]
    monkeypatch.setattr(pooling, "world", lambda: (0, 2))
    monkeypatch.setattr(pooling.dist, "get_world_size", lambda: 2)
    monkeypatch.setattr(pooling.dist, "get_backend_config", lambda: f"{device.type}:nccl")
    monkeypatch.setattr(pooling.dist, "all_gather", all_gather)
    layer = make(12, pool_ranks=True, device=device)
    torch.testing.assert_close(layer.scan(XS.to(device)), expected, check_device=False)
    assert_state(layer, snapshot(other))
