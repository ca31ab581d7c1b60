"""Streams from sensors that fail, on both back ends and in `learn_graph`."""

import copy
import functools
import os

import numpy as np
import pytest
import torch

from tests.helpers.kinds import in_tensors
from tests.helpers.streams import adjacency, assert_state, hostile, relative, snapshot, stream
from torchgl import OPADMM, learn_graph, solve

XS = stream(200, 50, dtype=torch.float32)


def streamed(xs, **options):
    layer = OPADMM(xs.shape[1], **options)
    layer.update(xs)
    return adjacency(layer.graph(), xs.shape[1])


def batched(xs, **_):
    return adjacency(learn_graph(xs.T), xs.shape[1])


def clean(learn, first_node=0, **options):
    """The graph with no fault, which many cases share."""
    return _clean(learn, os.environ["TORCHGL_BACKEND"], first_node, **options)


@functools.cache
def _clean(learn, backend, first_node, **options):
    return learn(XS[:, first_node:], **options)


def overlap(a, b):
    return float(2 * ((a > 0) & (b > 0)).sum() / ((a > 0).sum() + (b > 0).sum()))


@pytest.fixture(params=["cpu", "tensor", "learn_graph"])
def learn(request, monkeypatch):
    monkeypatch.setenv("TORCHGL_BACKEND", "tensor" if request.param == "tensor" else "cpu")
    return batched if request.param == "learn_graph" else streamed


@pytest.mark.parametrize("options", [{}, {"standardize": True, "robust": True}], ids=str)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.slow
def test_units_and_an_offset_do_not_matter(learn, unit, options):
    moved = unit * (XS + 1000 * XS.std())
    assert relative(learn(moved, **options), clean(learn, **options)) < 0.02


FAULTS = {
    "dead": lambda xs: xs[:, :10].zero_(),
    "stuck apart": lambda xs: xs[:, :10].copy_(xs[0, :10].clone()),
    "copies": lambda xs: xs[:, :10].copy_(xs[:, 10:20]),
    "copies of one": lambda xs: xs[:, :10].copy_(xs[:, 10:11]),
    "never read": lambda xs: xs[:, :10].fill_(torch.nan),
    "spikes": lambda xs: xs[50, :2].fill_(1e6),
    "zeros at first": lambda xs: xs[:30].zero_(),
    "gaps": lambda xs: xs.copy_(stream(200, 50, missing=0.2, dtype=torch.float32)),
    "empty steps": lambda xs: xs[::3].fill_(torch.nan),
}


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_healthy_nodes_keep_their_graph(learn, fault, standardize):
    FAULTS[fault](xs := XS.clone())
    graph = learn(xs, standardize=standardize)
    assert graph.isfinite().all()
    assert graph[10:].any(1).all()
    assert overlap(graph[10:, 10:], clean(learn, 10, standardize=standardize)) > 0.8


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fault", ["dead", "stuck apart", "copies of one"])
@pytest.mark.slow
def test_a_clique_of_failed_sensors_does_not_take_the_others_edges(backend, fault, standardize):
    xs = XS.clone()
    FAULTS[fault](xs[50:])
    graph = streamed(xs, avg_degree=3, forgetting=0.04, standardize=standardize)
    assert (graph[10:] > 0).sum() / 40 == pytest.approx(3, rel=0.15)


def test_copies_in_other_units_are_duplicates_once_standardised(backend):
    xs = XS.clone()
    xs[:, :9] = xs[:, 9:10] * torch.arange(2, 11) + 32
    assert (streamed(xs, avg_degree=3, standardize=True)[10:] > 0).sum() / 40 > 2.7


def test_a_late_node_is_no_hub_from_its_first_reading(backend):
    xs, layer = stream(160, 100, dtype=torch.float32), OPADMM(100, avg_degree=4)
    xs[:100, 0] = torch.nan
    layer.update(xs[:100])
    degrees = [int((edge_index[0] == 0).sum()) for edge_index, _ in layer.scan(xs[100:])]
    assert degrees[1:31] == 30 * [1]
    assert 1 < max(degrees) <= 10


def test_a_silent_node_keeps_its_edges(backend):
    xs = XS.clone()
    xs[100:, 0] = torch.nan
    assert overlap(streamed(xs)[0], streamed(XS[:100])[0]) > 0.7


@pytest.mark.parametrize(
    ("step", "standardize"), [(0, False), (1, True), (2, False), (3, True), (4, False), (150, True)]
)
@pytest.mark.slow
def test_robust_bounds_a_spike_at_any_step(backend, step, standardize):
    xs = XS.clone()
    xs[step, 0] = 1e6 * XS.std()
    expected = clean(streamed, standardize=standardize)
    assert relative(streamed(xs, standardize=standardize, robust=True), expected) < 0.1
    assert relative(streamed(xs, standardize=standardize)[0], expected[0]) > 0.1


def test_robust_is_the_plain_layer_on_clipped_readings(backend):
    xs = stream(60, 6).sign() * stream(60, 6, seed=1).abs() ** 3  # heavy tails
    expected = np.full(xs.shape, np.nan)
    for i, x in enumerate(xs.T.numpy()):
        least = np.abs(np.diff(x[:4])).argmin()
        centre, variance = x[least + 1], (x[least + 1] - x[least]) ** 2
        for t in range(4, 60):
            delta = np.clip(x[t] - centre, -4 * variance**0.5, 4 * variance**0.5)
            expected[t, i] = centre + delta
            centre, variance = centre + delta / (t + 1), (t * variance + delta**2) / (t + 1)
    assert (np.abs(expected - xs.numpy()) > 1e-6).sum() > 10
    robust, plain = OPADMM(6, robust=True).double(), OPADMM(6).double()
    robust.update(xs)
    plain.update(expected)
    torch.testing.assert_close(robust.z, plain.z)


def test_a_clipped_reading_has_no_gradient():
    layer = OPADMM(6, alpha=1, beta=1, iterations=2000, robust=True, standardize=True).double()
    layer.update(stream(30, 6, 2))
    x = stream(31, 6, 2)[-1].index_fill(0, torch.tensor(2), 1e3).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: copy.deepcopy(layer)(x)[1], x)
    layer(x)[1].square().sum().backward()
    assert x.grad.any(1).tolist() == [node != 2 for node in range(6)]


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.slow
def test_a_change_of_scale_is_outgrown(backend, factor, robust):
    changed = torch.cat([XS[:50], factor * XS[50:]])
    options = {"forgetting": 0.1, "robust": robust}
    assert overlap(streamed(changed, **options), clean(streamed, **options)) > 0.8


@pytest.mark.parametrize("forgetting", [0, 2e-3])
@pytest.mark.slow
def test_float32_does_not_drift_in_a_million_steps(forgetting):
    xs = stream(10_000, 6, dtype=torch.float32) + 100
    options = {"avg_degree": 3, "forgetting": forgetting, "standardize": True, "iterations": 2}
    single, double = OPADMM(6, **options), OPADMM(6, **options).double()
    for k in range(100):
        single.update(block := xs.roll(k, 0))
        double.update(block)
    assert relative(single.z, double.z) < 0.001
    assert relative(single.w, double.w) < 0.01


@pytest.mark.parametrize("seed", [2527, 4405])
def test_distances_twenty_orders_apart_leave_the_state_finite(backend, seed):
    xs, options = hostile(seed)
    layer = OPADMM(xs.shape[1], **options)
    layer.update(xs)
    assert all(t.isfinite().all() for t in (layer.w, layer.v, layer.lam, layer.alpha, layer.beta))


@pytest.mark.parametrize("seed", range(150))
def test_hostile_streams_neither_diverge_nor_stall(seed):
    xs, options = hostile(seed)
    layer, errors = OPADMM(xs.shape[1], **options), []
    for _, weights in layer.scan(xs[:250]):
        assert (weights.isfinite() & (weights > 0)).all()
    for block in xs[250:].split(10):
        layer.update(block)
        row, col = layer._live[torch.triu_indices(layer.num_nodes, layer.num_nodes, 1)]
        z = layer.z.where(row & col, torch.inf)  # without the nodes that have differed from none
        exact = solve(z, alpha=layer.alpha, beta=layer.beta)
        errors.append(relative(layer.w, exact) if layer.w.any() else float(layer._live.sum()))
    assert np.median(errors) < 0.15
    assert learn_graph(xs.T)[1].isfinite().all()


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.slow
def test_on_hostile_streams_back_ends_blocks_and_scales_agree(seed):
    """The back ends start each step from one state, as such a stream can amplify rounding."""
    xs, options = hostile(seed)
    xs, n = xs[::3].double(), xs.shape[1]
    block, steps, scaled = (OPADMM(n, **options).double() for _ in range(3))
    plain = in_tensors(n, **options).double()
    for x in xs:
        plain.load_state_dict(steps.state_dict())
        graph = adjacency(steps(x), n)
        assert torch.equal(graph, graph.T)
        assert (adjacency(plain(x), n) - graph).norm() <= 1e-8 * graph.norm()
    block.update(xs)
    scaled.update(2.0**-10 * xs)
    assert_state(block, snapshot(steps))
    torch.testing.assert_close(scaled.w, steps.w)
