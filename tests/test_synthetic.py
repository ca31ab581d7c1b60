"""The generators have the distributions that they claim."""

import math

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import connected_components, laplacian

from torchgl import synthetic

GRAPHS = [
    synthetic.gaussian_graph,
    synthetic.erdos_renyi_graph,
    synthetic.preferential_attachment_graph,
]


def seeded(seed=0):
    return {"generator": torch.Generator().manual_seed(seed)}


@pytest.mark.parametrize("make", GRAPHS)
def test_a_graph_is_undirected_and_set_by_its_generator(make):
    graph = make(50, **seeded())
    assert torch.equal(graph, graph.T)
    assert not graph.diag().any()
    assert torch.equal(graph, make(50, **seeded()))
    assert not torch.equal(graph, make(50, **seeded(1)))


def test_gaussian():
    graph = synthetic.gaussian_graph(1000, **seeded())
    r = 0.2 * math.sqrt(-2 * math.log(0.8))
    within = math.pi * r**2 - 8 * r**3 / 3 + r**4 / 2  # for two random points of the square
    assert float((graph > 0).double().mean()) == pytest.approx(within, rel=0.03)
    assert 0.8 <= graph[graph > 0].min() < 0.801


def test_erdos_renyi():
    graph = synthetic.erdos_renyi_graph(500, probability=0.3, **seeded())
    assert graph.unique().tolist() == [0, 1]
    assert float(graph.mean()) == pytest.approx(0.3, rel=0.02)


def test_preferential_attachment_is_a_tree_with_two_thirds_leaves():
    graph = synthetic.preferential_attachment_graph(2000, **seeded())
    assert (graph.sum(), connected_components(graph.numpy())[0]) == (2 * 1999, 1)
    assert float((graph.sum(1) == 1).double().mean()) == pytest.approx(2 / 3, abs=0.03)


def test_resampling_moves_a_share_of_the_edges():
    before = synthetic.gaussian_graph(100, **seeded())
    after = synthetic.resample_edges(before, share=0.2, **seeded())
    assert torch.equal(after, after.T)
    assert torch.equal(after.flatten().sort()[0], before.flatten().sort()[0])
    assert ((before > 0) & (after == 0)).sum() == 2 * round(0.1 * int((before > 0).sum()))


@pytest.mark.parametrize("noise", [0, 0.25])
def test_signals_have_the_laplacians_pseudoinverse_as_covariance(noise):
    graph = np.zeros((6, 6))
    graph[[0, 1, 3], [1, 2, 4]] = 1, 3, 0.5  # three components
    graph += graph.T
    xs = synthetic.smooth_signals(graph, 100_000, noise_variance=noise, **seeded())
    expected = np.linalg.pinv(laplacian(graph), 1e-10) + noise * np.eye(6)
    np.testing.assert_allclose(xs.T @ xs / len(xs), expected, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: synthetic.gaussian_graph(1), "num_nodes to be at least 2"),
        (lambda: synthetic.erdos_renyi_graph(5, probability=2), "between 0 and 1, got 2"),
        (lambda: synthetic.resample_edges(1 - torch.eye(6)), "each of 2 edges, got 0"),
        (lambda: synthetic.smooth_signals(torch.ones(2, 3), 1), r"got shape \[2, 3\]"),
        (lambda: synthetic.smooth_signals(torch.ones(3, 3).triu(), 1), r"1 at \[0, 1\] and 0"),
        (lambda: synthetic.smooth_signals(-torch.ones(3, 3), 1), "got -1"),
        (lambda: synthetic.smooth_signals(torch.eye(3), 1, noise_variance=-1), "noise_variance"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_moving_sensors_follow_their_nearest_before_and_after_the_change():
    xs, places = synthetic.moving_sensors(12, 20_000, change=0.25, **seeded())
    assert (places[0] != places[1]).any(1).tolist() == 4 * [True] + 8 * [False]
    assert float(xs.isnan().double().mean()) == pytest.approx(0.02, rel=0.1)
    for part, points in zip(xs.tensor_split([5000]), places, strict=True):
        steps = torch.cat([part[:-1], part[1:]], 1)
        before, after = steps[~steps.isnan().any(1)].chunk(2, 1)
        effects = torch.linalg.lstsq(before, after).solution.T.fill_diagonal_(0)
        distances = torch.cdist(points, points).fill_diagonal_(9)
        assert torch.equal(effects > 0.067, distances <= distances.kthvalue(5, keepdim=True).values)
