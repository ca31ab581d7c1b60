"""The tensor back end on networks that are large enough for a working set."""

import warnings

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import devices
from benchmarks.forecasting import tasks
from tests.helpers.kinds import compiles, in_tensors, tensor_backend
from tests.helpers.streams import adjacency, assert_state, by_node, relative, snapshot, stream
from tests.smooth.test_faults import FAULTS, overlap
from torchgl import OPADMM, learn_graph, solve
from torchgl._core.pairs import Pairs, heaviest
from torchgl._smooth.tensor import working_set

FIXED = {"sparse": "padded", "check_input": False}


@pytest.fixture(params=["every row", "rows in turn"])
def on_a_set(request, monkeypatch):
    """Small networks take the path of large ones."""
    monkeypatch.setattr(working_set, "ALL_PAIRS", 0)
    monkeypatch.setattr(working_set, "SCANNED", 2**19 * (request.param == "every row"))
    return request.param


def error(layer, cost=1):
    return relative(layer.w, solve(layer.z * cost, alpha=layer.alpha, beta=layer.beta))


@pytest.mark.parametrize("n", [2, 3, 9])
def test_positions_and_ends(n):
    pairs, ends = Pairs(n, None, torch.device("cpu")), torch.triu_indices(n, n, 1)
    at = torch.arange(ends.shape[1])
    assert torch.equal(pairs.ends_at(at), ends)
    table = adjacency((ends, at), n)
    assert torch.equal(pairs.rows(torch.arange(n)).long(), table + table.T)


def test_the_heaviest_are_the_edges_and_then_other_pairs():
    w = torch.tensor([0, 2.0, 0, 0, 1, 0, 3, 0])
    assert [heaviest(w, count).tolist() for count in (2, 5)] == [[6, 1], [6, 1, 4, 0, 2]]


@pytest.mark.parametrize("name", tasks.SERIES)
@pytest.mark.slow
def test_real_series_are_tracked(shared, on_a_set, name):
    xs = tasks.read(name, shared / "data")[:640].float()
    kernels, errors = OPADMM(n := xs.shape[1], standardize=True), []
    kernels.update(xs[:560])
    layer = in_tensors(n, standardize=True, **FIXED)
    layer.load_state_dict(kernels.state_dict())
    for block in xs[560:].split(10):
        layer.update(block)
        errors.append(error(layer))
    like_noise = on_a_set == "rows in turn" and name in ("NN5", "Montevideo")
    assert np.mean(errors) < (0.05 if like_noise else 0.005)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_faults_give_the_graph_of_all_pairs(on_a_set, fault, standardize):
    FAULTS[fault](xs := stream(200, 50, dtype=torch.float32))
    layers = OPADMM(50, standardize=standardize), in_tensors(50, standardize=standardize, **FIXED)
    for layer in layers:
        layer.update(xs[:120])
    expected, graph = (adjacency(layer.graph(), 50) for layer in layers)
    assert overlap(graph, expected) > 0.95
    assert torch.equal(graph.any(1), expected.any(1))


def test_a_late_node_gets_one_edge_and_then_more(on_a_set):
    xs, layer = stream(150, 100, dtype=torch.float32), in_tensors(100, avg_degree=4)
    xs[:100, 0] = torch.nan
    layer.update(xs[:100])
    degrees = [int((edge_index[0] == 0).sum()) for edge_index, _ in layer.scan(xs[100:])]
    assert max(degrees[:31]) == degrees[20] == 1
    assert 1 < max(degrees) <= 10


def test_costs_streams_gradients_and_resuming(on_a_set):
    xs = by_node(stream(300, 60, 2, missing=0.05)).view(150, 2, 60, 2)
    generator = torch.Generator().manual_seed(0)
    cost = (0.5 + torch.rand(2, 1770, generator=generator)).double().requires_grad_()
    kernels = OPADMM(60, num_streams=2).double()
    layer, twin = (in_tensors(60, num_streams=2, **FIXED).double() for _ in range(2))
    kernels.update(xs[:120], cost)
    layer.load_state_dict(kernels.state_dict())
    layer.update(xs[120:130], cost)
    twin.load_state_dict(layer.state_dict())
    graphs = kernels.scan(xs[120:], cost)[-1], layer.scan(xs[130:], cost)[-1]
    twin.update(xs[130:], cost)
    assert_state(twin, snapshot(layer))
    assert relative(*(adjacency(graph, 120).detach() for graph in graphs)) < 0.03
    assert relative(*(torch.autograd.grad(w.square().sum(), cost)[0] for _, w in graphs)) < 0.2
    followed = adjacency(layer.eval()(xs[0], 1 / cost.detach()), 120)
    assert relative(followed, adjacency(kernels.graph(1 / cost.detach()), 120)) < 0.15


@pytest.mark.parametrize("options", [{}, {"check_input": False, "sparse": False}], ids=str)
def test_fixed_regularisation_of_a_high_degree_is_right(options):
    layer = in_tensors(200, alpha=20, beta=20, **options)
    layer.update(stream(40, 200, dtype=torch.float32))
    assert layer.w.count_nonzero() > 1.3 * 12 * 200  # beyond the set's first size
    assert error(layer) < 0.01


def test_ties_make_the_set_grow_or_are_told():
    xs = stream(80, 300, dtype=torch.float32)
    xs[:, :60] = 0
    kernels, layer, fixed = OPADMM(300), in_tensors(300), in_tensors(300, **FIXED)
    for each in (kernels, layer, fixed):
        each.update(xs)
    assert relative(layer.w, kernels.w) < 0.05
    with pytest.warns(UserWarning, match="tensors of fixed size have room for 1,800"):
        fixed.state_dict()
    assert overlap(*(adjacency(each.graph(), 300)[60:, 60:] for each in (fixed, kernels))) > 0.8


@pytest.mark.slow
def test_the_counts_that_a_gpu_would_see(monkeypatch):
    monkeypatch.setattr(devices, "STEPS", 1)
    rows = devices.counts(2000)
    launches, moved, peak = rows["`OPADMM`, a step"]
    assert launches <= 500
    assert 8 < moved <= 140
    assert 10 < peak <= 20
    assert rows["with 64 features"][0] <= 1.15 * launches
    assert rows["with 64 features"][1] <= 3 * moved  # it cannot know that no feature is absent
    assert rows["with `rho`"][2] <= 60
    assert rows["`OPADMM` in eval mode, with a cost"][0] <= 3200
    assert rows["its backward pass"][0] <= 445


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        masks = func.__name__.startswith("index.") and args[1][-1].dtype == torch.bool
        self.count += masks or func.__name__.startswith(("_local_scalar", "nonzero.", "is_nonzero"))
        return func(*args, **(kwargs or {}))


def test_found_candidates_read_from_the_device_only_to_renew():
    xs = stream(170, 60, missing=0.1)
    layer = in_tensors(60, candidates="auto", **FIXED)
    reading = []
    layer.update(xs[:130])
    for t in range(130, 170):
        with Reads() as reads:
            layer(xs[t])
        reading += [t] * bool(reads.count)
    assert reading == [160]


def test_solving_stays_in_tensors(monkeypatch):
    x = stream(20, 30, missing=0.1).T.requires_grad_()

    def results():
        layer, cost = OPADMM(30).double(), torch.ones(435, requires_grad=True)
        layer.update(x.T)
        graphs = [learn_graph(x, batch=torch.arange(30) // 15, standardize=True), layer.graph(cost)]
        return graphs, torch.autograd.grad(sum(w.square().sum() for _, w in graphs), [x, cost])

    expected = results()
    monkeypatch.delattr("torchgl._kernels.jit.Entry.compiled")
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    monkeypatch.setattr("torchgl._smooth.exact.newton.DIRECT", 20)
    with tensor_backend():
        torch.testing.assert_close(results(), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@compiles
def test_a_step_on_a_set_compiles_whole(monkeypatch):
    torch.compiler.reset()
    plain, layer = (in_tensors(200, iterations=2, **FIXED).double() for _ in range(2))
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for x in stream(4, 200, missing=0.1):
            torch.testing.assert_close(compiled(x), plain(x))


@pytest.mark.slow
@compiles
def test_a_compiled_set_cannot_grow_and_says_so():
    torch.compiler.reset()
    xs = stream(41, 300, dtype=torch.float32)
    xs[:, :60] = 0
    layer = in_tensors(300, iterations=2, sparse=False)
    layer.update(xs[:40])
    with warnings.catch_warnings(action="error"):
        layer.state_dict()
    torch.compile(layer, fullgraph=True, backend="eager")(xs[40])
    with pytest.warns(UserWarning, match="room for 1,800.* do not compile the layer"):
        layer.state_dict()


def test_an_unknown_back_end_is_named(monkeypatch):
    monkeypatch.setenv("TORCHGL_BACKEND", "triton")
    with pytest.raises(ValueError, match="TORCHGL_BACKEND to be tensor, cpu or unset"):
        OPADMM(5)
