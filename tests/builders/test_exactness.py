"""`learn_graph` solves on near pairs, and gets what a solve on all pairs gets."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.metrics.pairwise import nan_euclidean_distances

from tests.builders.test_knn import table
from tests.helpers.streams import adjacency
from torchgl import learn_graph, solve

N = 240
EVERY_PAIR = torch.triu_indices(N, N, 1)
POINTS = {
    "plain": table(N, 5),
    "outliers": table(N, 3) * torch.where(torch.arange(N) % 40 == 0, 100, 1)[:, None],
    "heavy tails": table(N, 2) / table(N, 2, seed=1),
    "a hub": torch.cat([table(1, 200, seed=1) / 100, table(N - 1, 200)]),
    "unequal density": torch.cat([table(N - 20, 2) * 0.01, table(20, 2) + 5]),
    "a grid": torch.cartesian_prod(torch.arange(12.0), torch.arange(20.0)).double(),
    "duplicates": torch.cat([table(N - 40, 3), torch.zeros(40, 3)]),
    "gaps": table(N, 60).masked_fill(table(N, 60, seed=1) > 1, torch.nan),
}
pytestmark = pytest.mark.filterwarnings("ignore:the graph (falls|has)")


def distances(x):
    differences = x[EVERY_PAIR[0]] - x[EVERY_PAIR[1]]
    shared = ~differences.isnan()
    return differences.nan_to_num().square().sum(1) * x.shape[1] / shared.sum(1)


def upper(graph):
    return adjacency(graph, N)[tuple(EVERY_PAIR)]


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.parametrize("theta", [0.3, 30])
def test_fixed_regularisation(name, theta):
    x = POINTS[name]
    expected = solve(distances(x), alpha=2 * theta, beta=theta, candidates=EVERY_PAIR)
    found = upper(learn_graph(x, alpha=2 * theta, beta=theta))
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.parametrize("degree", [2, 10, 100])
def test_a_degree_gives_an_exact_minimiser(name, degree):
    """On the edges 2z + 2βw = α (1/dᵢ + 1/dⱼ), for some α and β, and elsewhere 2z is no less."""
    x = POINTS[name]
    graph = learn_graph(x, avg_degree=degree)
    z, w = distances(x), upper(graph)
    pull = (1 / adjacency(graph, N).sum(1))[EVERY_PAIR].sum(0)
    terms = torch.stack([pull, -2 * w], 1)
    alpha_beta = torch.linalg.lstsq(terms[w > 0], 2 * z[w > 0, None]).solution[:, 0]
    slack = (2 * z - terms @ alpha_beta) / (alpha_beta[0] * pull)
    assert slack[w > 0].abs().max() < 1e-6
    assert slack.min() > -1e-6
    expected = solve(z, avg_degree=degree, candidates=EVERY_PAIR)
    assert int(w.count_nonzero()) == pytest.approx(int(expected.count_nonzero()), rel=0.011)


@pytest.mark.parametrize("name", ["plain", "outliers", "gaps"])
def test_the_gradient_is_that_of_all_pairs(name):
    x, pull = POINTS[name].clone().requires_grad_(), table(EVERY_PAIR.shape[1], 1)[:, 0]
    expected = solve(distances(x), alpha=4, beta=2, candidates=EVERY_PAIR)
    found = upper(learn_graph(x, alpha=4, beta=2))
    gradients = [torch.autograd.grad(w @ pull, x)[0] for w in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=1e-6)


def test_the_gradient_follows_the_degree_on_a_large_graph():
    x, direction = POINTS["outliers"].clone().requires_grad_(), 1e-7 * table(N, 3, seed=2)

    def loss(x):
        return learn_graph(x, avg_degree=6)[1].square().sum()

    slope = (torch.autograd.grad(loss(x), x)[0] * direction).sum()
    torch.testing.assert_close(
        2 * slope, loss(x + direction) - loss(x - direction), rtol=1e-4, atol=0
    )


def test_the_reference_distances():
    x = POINTS["gaps"]
    expected = nan_euclidean_distances(x, squared=True)[tuple(EVERY_PAIR)]
    np.testing.assert_allclose(distances(x), expected)


def caught(x, action, **options):
    with warnings.catch_warnings(record=True, action=action) as found:
        for _ in range(3):
            learn_graph(x, **options)
    return [str(warning.message) for warning in found]


@pytest.mark.parametrize(("action", "count"), [("default", 1), ("always", 3)])
def test_islands_are_warned_of(action, count):
    assert not caught(POINTS["a grid"], action, avg_degree=4)
    messages = caught(torch.cat([table(200, 2) * 0.01, table(200, 2) + 5]), action, avg_degree=6)
    assert len(messages) == count
    assert "4 times the components of a kNN graph" in messages[0]
    assert "weighted_knn_graph" in messages[0]


def test_a_blown_up_degree_is_warned_of():
    (message,) = caught(torch.ones(90, 1), "default", avg_degree=6, batch=torch.arange(90) // 30)
    assert "2 times the edges of avg_degree=6" in message
    assert "weighted_knn_graph" in message
