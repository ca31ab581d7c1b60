"""Absent features, sensors that join, and the first steps, in `OPADMM`."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import networks
from tests.helpers.streams import adjacency, stream
from torchgl import OPADMM
from torchgl.data import read_series

LIST = (torch.rand(19, 19, generator=torch.Generator().manual_seed(0)) < 0.6).nonzero().T


def with_absent_features():
    xs = stream(30, 19, 4, missing=0.15) * torch.tensor([1, 10, 0.1, 3]) + 50
    xs[:, 0, 1:] = xs[:, 1, :2] = xs[10:20, 2] = xs[:9, 3, 0] = torch.nan
    return xs


def plain_z(xs):
    """By the manual's formula, one pair at a time, with no forgetting."""
    samples = {pair: [] for pair in zip(*np.triu_indices(xs.shape[1], 1), strict=True)}
    for x in xs:
        squares = {(i, j): (x[i] - x[j]) ** 2 for i, j in samples}
        typical = pd.DataFrame(squares.values()).mean().fillna(0).to_numpy()
        for pair, of_pair in squares.items():
            if (shared := ~np.isnan(of_pair)).any():
                d, s, a = of_pair[shared].sum(), typical[shared].sum(), typical[~shared].sum()
                samples[pair].append(d + a * (d + 0.05 * a) / (s + 0.05 * a))
    return np.array([np.mean(taken) if taken else np.inf for taken in samples.values()])


@pytest.mark.parametrize("candidates", [None, LIST], ids=["all", "list"])
@pytest.mark.parametrize("standardize", [False, True])
def test_z_is_the_plain_computation(backend, candidates, standardize):
    xs = with_absent_features()
    layer = OPADMM(19, forgetting=0, standardize=standardize, candidates=candidates).double()
    layer.update(xs)
    if standardize:
        table = pd.DataFrame(xs.flatten(1).numpy())
        so_far = table.expanding(3)
        xs = torch.tensor(((table - so_far.mean()) / so_far.std(ddof=0)).to_numpy()).view_as(xs)
    expected = torch.zeros(19, 19, dtype=torch.float64)
    expected[*torch.triu_indices(19, 19, 1)] = torch.tensor(plain_z(xs.numpy()))
    pairs = torch.triu_indices(19, 19, 1) if candidates is None else layer.candidates
    torch.testing.assert_close(layer.z, expected[*pairs])
    assert expected[0, 1] == torch.inf


def test_a_node_with_one_feature_is_not_near_by_chance(backend):
    x = torch.randn(60, 32, generator=torch.Generator().manual_seed(0))
    x[0, 1:] = torch.nan
    weights = adjacency(OPADMM(60)(x), 60).sum(1)
    assert 0 < weights[0] < 2 * weights[1:].median()


@pytest.mark.parametrize("options", [{}, {"standardize": True, "detrend": 4}], ids=str)
def test_the_gradient_is_that_of_finite_differences(backend, options):
    xs = with_absent_features()[:, :9]
    layer = OPADMM(9, alpha=30, beta=30, **options).double()
    layer.update(xs[:-1])

    def loss(x):
        twin = OPADMM(9, alpha=30, beta=30, iterations=600, **options).double()
        twin.load_state_dict(layer.state_dict())
        return twin(x)[1].square().sum()

    x = xs[-1].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(x), x)
    assert not gradient[x.isnan()].any()
    change = 1e-4 * stream(1, 9, 4, seed=5)[0]
    expected = (loss(xs[-1] + change) - loss(xs[-1] - change)) / 2
    torch.testing.assert_close((gradient * change).sum(), expected, rtol=1e-3, atol=0)


def test_found_candidates_serve_nodes_that_lack_features():
    xs = stream(300, 120, 3, dtype=torch.float32) + 100 * torch.arange(3)
    xs[:, torch.arange(0, 120, 2), torch.arange(60) % 3] = torch.nan
    layers = OPADMM(120, candidates="auto"), OPADMM(120)
    assert networks.in_place(*(networks.matrix(layer, xs) for layer in layers)) > 0.85


def seasons(calm):
    """After 600 steps, the season is at its height, and the weather this much calmer."""
    xs = stream(700, 24) * torch.where(torch.arange(700) < 600, 1, calm)[:, None]
    return 20 + xs + 6 * torch.linspace(0, 8, 700).sin()[:, None]


@pytest.mark.parametrize("calm", [0.3, 1, 2])
def test_a_sensor_that_joins_finds_its_neighbours_and_is_no_hub(backend, calm):
    xs = seasons(calm)
    old = OPADMM(23, standardize=True).double()
    old.update(xs[:600, :23])
    found = networks.matrix(old.with_nodes([*range(23), -1]), xs[600:])[23]
    twin = networks.matrix(OPADMM(24, standardize=True).double(), xs)[23]
    assert 0.5 < found.sum() / twin.sum() < 1.6
    assert found.count_nonzero() < 2 * twin.count_nonzero()
    assert networks.in_place(found, twin) > 0.7


def test_sensors_that_replace_silent_ones_find_each_other(backend):
    xs = stream(200, 14)
    xs[:100, 2:] = xs[100:, :2] = torch.nan
    layers = (OPADMM(14, avg_degree=4, standardize=True) for _ in range(2))
    graphs = map(networks.matrix, layers, (xs, xs[100:]))
    assert networks.in_place(*(graph[2:, 2:] for graph in graphs)) > 0.9


def test_a_late_sensor_grows_into_an_ordinary_one():
    xs = stream(400, 8)
    xs[:50, 0] = torch.nan
    layer = OPADMM(8, standardize=True, forgetting=0.01)
    layer.update(xs[:300])
    assert layer.state_dict()["_limits"].any()
    layer.update(xs[300:])
    assert layer.state_dict()["_limits"].shape == OPADMM(8).state_dict()["_limits"].shape


def test_the_degree_returns_when_the_network_has_grown_again():
    small = OPADMM(20, avg_degree=10).with_nodes([0, 1, 2])
    assert small.avg_degree == 2
    assert small.with_nodes([0, 1, 2, -1]).with_nodes([-1] * 20).avg_degree == 10


@pytest.mark.parametrize("iterations", [1, 12, 50])
@pytest.mark.parametrize("features", [1, 32])
def test_the_first_steps_hold_the_degree(backend, iterations, features):
    xs = torch.randn(4, 207, features, generator=torch.Generator().manual_seed(0))
    for _, weight in OPADMM(207, iterations=iterations).scan(xs):
        assert 6.5 < len(weight) / 207 < 9.5


@pytest.mark.slow
@pytest.mark.parametrize(("layer", "least"), [("OPADMM", 0.75), ("PredictiveGraph", 0.55)])
def test_beijing_keeps_its_graph_without_a_fifth_of_its_instruments(shared, layer, least):
    xs = read_series(shared / "data" / "beijing_stations", value=networks.POLLUTANTS).values
    assert np.mean(networks.absent(xs, networks.LAYERS[layer])) > least
