"""Every public path gives the CPU's results on another device, and leaves them on that device."""

import copy

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch_geometric.data import Batch, Data

from tests.helpers.kinds import Kind
from tests.helpers.streams import stream
from torchgl import (
    OPADMM,
    GapFiller,
    LatentGraph,
    PredictiveGraph,
    baselines,
    fill_gaps,
    learn_graph,
    solve,
    weighted_knn_graph,
)
from torchgl.transforms import SmoothGraph, WeightedKNNGraph

XS = stream(14, 11, 2, missing=0.05)
LIST = (torch.rand(11, 11, generator=torch.Generator().manual_seed(0)) < 0.6).nonzero().T
OPTIONS = {
    "plain": {},
    "list": {"candidates": LIST, "sparse": "padded"},
    "conditioning": {"robust": True, "detrend": 4, "period": 3, "standardize": True},
    "streams": {"num_streams": 2, "sparse": False},
    "unchecked": {"check_input": False, "sparse": "padded", "pool_ranks": True},
    "fixed steps": {"rho": 0.5, "alpha": 1, "beta": 1},
}

pytestmark = pytest.mark.filterwarnings("ignore:the graph falls")


@pytest.fixture(params=["", "tensor"], ids=["default", "tensor"], autouse=True)
def way(request, monkeypatch, device):
    if device.type == "mps":
        pytest.skip("compares in float64; test_surroundings.py has float32")
    monkeypatch.setenv("TORCHGL_BACKEND", request.param)


def assert_as_on_cpu(run, device):
    found, expected = run(device), run(torch.device("cpu"))
    tensors = [leaf for leaf in tree_leaves(found) if isinstance(leaf, torch.Tensor)]
    assert {tensor.device.type for tensor in tensors} == {device.type}
    torch.testing.assert_close(tree_map_only(torch.Tensor, torch.Tensor.cpu, found), expected)


def gradients(weights, *inputs):
    loss = sum(weight.square().sum() for weight in weights)
    return torch.autograd.grad(loss, inputs, materialize_grads=True)


@pytest.mark.parametrize("layer", [OPADMM, PredictiveGraph])
@pytest.mark.parametrize("name", OPTIONS)
def test_a_layers_calls_and_gradients(request, device, layer, name):
    if name == "unchecked":
        request.getfixturevalue("unsettled")
    options, kind = OPTIONS[name], Kind(layer)
    series = XS.permute(0, 2, 1) if name == "streams" else XS

    def run(device):
        layer = kind(11, **options).to(device, torch.float64)
        costs = kind.learned_cost(11, candidates=options.get("candidates")).to(device)
        xs = series.to(device, copy=True).requires_grad_()
        layer.update(xs[:10])
        graphs = [layer(xs[10]), layer.graph(), layer.graph(costs()), layer.graph(2 * costs())]
        graphs += layer.scan(xs[11:], costs())
        graphs += layer.eval().scan(xs[:2], costs())
        used = [weight for _, weight in graphs[:5] + graphs[6:]]
        return graphs, gradients(used, xs, *costs.parameters()), dict(layer.named_buffers())

    assert_as_on_cpu(run, device)


@pytest.mark.parametrize("layer", [OPADMM, PredictiveGraph])
@pytest.mark.parametrize("name", ["plain", "list", "conditioning"])
def test_checkpoints_copies_and_other_nodes(device, layer, name):
    trained = Kind(layer)(11, **OPTIONS[name]).double()
    trained.update(XS[:10])

    def run(device):
        loaded = Kind(layer)(11, **OPTIONS[name], device=device, dtype=torch.float64)
        xs, order = XS.to(device), [4, 3, 2, 1, 0, 7, 8]
        loaded(xs[0])
        loaded.load_state_dict(trained.state_dict())
        graphs = [loaded(xs[10]), copy.deepcopy(loaded)(xs[11]), loaded(xs[12])]
        graphs.append(loaded.with_nodes(order)(xs[13, order]))
        back = Kind(layer)(11, **OPTIONS[name]).double()
        back.load_state_dict(loaded.state_dict())
        loaded.reset_state()
        return graphs, back.to(device)(xs[13]), loaded.scan(xs[:4, :, 0])

    assert_as_on_cpu(run, device)


def test_found_candidates_quality_and_the_baselines(device):
    def run(device):
        xs = stream(10, 40).to(device)
        layers = [OPADMM(40, candidates="auto"), baselines.OnlineDPG(40, alpha=1, beta=1)]
        graphs = [layer.to(device, torch.float64).scan(xs) for layer in layers]
        knn = baselines.RunningKNN(40, device=device, dtype=torch.float64)
        graphs.append(knn.scan(xs)[3:])  # before that, rounding decides between tied pairs
        return graphs, [torch.as_tensor(value).to(device) for value in layers[0].quality()]

    assert_as_on_cpu(run, device)


@pytest.mark.parametrize("check_input", [True, False])
def test_filling(device, check_input):
    def run(device):
        xs = stream(50, 11, 2, missing=0.1).to(device).requires_grad_()
        filler = GapFiller(11, check_input=check_input).to(device, torch.float64)
        edges = LIST.to(device)
        graphs = [(edges[:, t:], edges[0, t:].double().cos()) for t in range(8)]
        filled = [filler.scan(xs[:40], (edges, None)), filler.scan(xs[40:48], graphs)]
        filled += [filler(xs[48], edges), filler.eval()(xs[49], *graphs[0])]
        filled.append(filler.with_nodes([2, 1, -1])(xs[49, :3], edges[:, :0]))
        return filled, gradients(filled, xs), fill_gaps(xs[:12]), dict(filler.named_buffers())

    assert_as_on_cpu(run, device)


@pytest.mark.parametrize("searches_on_device", [False, True])
def test_the_solver_and_the_builders(device, searches_on_device, monkeypatch):
    if searches_on_device:
        monkeypatch.setattr("torchgl._core.dispatch.devices.MIN_SEARCH_NODES", 0)

    def run(device):
        x = stream(8, 210, missing=0.02).T.to(device).requires_grad_()
        z = torch.pdist(stream(8, 210).T).to(device).requires_grad_()
        batch = torch.arange(40, device=device) // 25
        cloud = stream(2, 300).T.to(device).requires_grad_()  # which a k-d tree searches
        graphs = [
            learn_graph(cloud, avg_degree=3),
            weighted_knn_graph(cloud, 4),
            learn_graph(x, avg_degree=3),
            learn_graph(x[:40], batch=batch, standardize=True, alpha=5, beta=5),
            learn_graph(x[:11], candidates=LIST.to(device), avg_degree=2),
            weighted_knn_graph(x, 4),
            weighted_knn_graph(x[:11], 2, neighbors=LIST[1, :33].view(11, 3).to(device)),
            weighted_knn_graph(x[:40], 4, batch, cosine=True),
        ]
        weights = [solve(z), solve(z[: LIST.shape[1]], candidates=LIST, alpha=1, beta=1)]
        weights += [weight for _, weight in graphs]
        return graphs, weights, gradients(weights, x, z, cloud)

    assert_as_on_cpu(run, device)


@pytest.mark.parametrize("dense", [False, True])
def test_a_graph_on_hidden_states(device, dense):
    def run(device):
        layer = LatentGraph(3, cosine=dense, dense=dense).to(device, torch.float64)
        x = stream(4, 11, 5).to(device).requires_grad_()
        graph = layer(x)
        return graph, gradients([graph if dense else graph[1]], x, layer.log_scale)

    assert_as_on_cpu(run, device)


def test_long_rows_with_many_gaps(device, monkeypatch):
    """Their NaN has the sign bit, as that of 0 / 0 has, and CUDA sorts it first."""
    monkeypatch.setattr("torchgl._core.dispatch.devices.MIN_SEARCH_NODES", 0)
    xs = -stream(150, 10, missing=0.6)

    def run(device):
        graph = learn_graph(xs.T.to(device), standardize=True, avg_degree=3)
        assert len(graph[0].unique()) == 10
        layer = OPADMM(150, candidates="auto", device=device, dtype=xs.dtype)
        return graph, layer.scan(xs.T.to(device))

    assert_as_on_cpu(run, device)


@pytest.mark.parametrize("transform", [SmoothGraph(2), WeightedKNNGraph(2)], ids=repr)
def test_the_transforms(device, transform):
    def run(device):
        batch = Batch.from_data_list([Data(x=stream(3, n).T) for n in (7, 9)])
        result = transform(batch.to(device))
        return result.edge_index, result.edge_weight

    assert_as_on_cpu(run, device)


def test_filling_with_bounds_and_std_and_from_both_sides(device):
    xs = stream(60, 4, 2, missing=0.1).abs()
    xs[30, 0, 0], xs[:, 3, 1], xs[:, 2, 1] = -999, torch.nan, 5
    options = {"bounds": (0, [2, 9]), "return_std": True}

    def run(device):
        filler = GapFiller(4, bounds=options["bounds"]).to(device, torch.float64)
        edges = torch.ones(4, 4).nonzero().T.to(device)
        streamed = filler.scan(xs.to(device), (edges, None), return_std=True)
        with pytest.warns(UserWarning, match="far from all"):
            return streamed, fill_gaps(xs.to(device), causal=False, period=6, limit=70, **options)[
                0
            ].nan_to_num()

    assert_as_on_cpu(run, device)
