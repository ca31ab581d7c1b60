"""The k-d tree, a search of the user's own, and searches that take long."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from tests.builders.test_knn import assert_valid, table
from torchgl import learn_graph, weighted_knn_graph
from torchgl._builders import searching

N = 1000
CLOUDS = {
    "plain": table(N, 3) + 1e6,
    "a line": table(N, 1),
    "heavy tails": table(N, 2) / table(N, 2, seed=1),
    "outliers": table(N, 3) * torch.where(torch.arange(N) % 100 == 0, 100, 1)[:, None],
    "empty rows": table(N, 3).masked_fill(torch.arange(N)[:, None] % 9 == 0, torch.nan),
}
TIED = {
    "duplicates": torch.cat([table(N - 60, 3), torch.zeros(60, 3)]),
    "a grid": torch.cartesian_prod(torch.arange(25.0), torch.arange(40.0)).double(),
}
pytestmark = pytest.mark.filterwarnings("ignore:the graph (falls|has)")


@pytest.fixture
def both_searches(monkeypatch):
    """Gives a builder's graph and gradient with the tree, and with a comparison of all pairs."""

    def run(build, x):
        x = x.clone().requires_grad_()
        edge_index, edge_weight = build(x)
        return edge_index, edge_weight, torch.autograd.grad(edge_weight.square().sum(), x)

    def compare(build, x):
        assert searching.searchable(x)[0].is_indexed
        with_tree = run(build, x)
        monkeypatch.setattr("torchgl._builders.tree.MIN_NODES", 10**9)
        return with_tree, run(build, x)

    return compare


@pytest.mark.parametrize("name", CLOUDS)
def test_the_tree_leaves_weighted_knn_graph_as_it_is(both_searches, name):
    found, expected = both_searches(lambda x: weighted_knn_graph(x, 5), CLOUDS[name])
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", CLOUDS | TIED)
def test_the_tree_leaves_learn_graph_exact(both_searches, name):
    x = (CLOUDS | TIED)[name]
    found, expected = both_searches(lambda x: learn_graph(x, alpha=0.2, beta=0.1), x)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


def test_the_tree_with_directions_and_a_batch(both_searches):
    batch = torch.arange(N) % 2
    found, expected = both_searches(
        lambda x: weighted_knn_graph(x, 5, batch, cosine=True), table(N, 3)
    )
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", TIED)
def test_among_ties_each_node_gets_neighbours_as_near_as_any(name):
    x = TIED[name]
    graph = weighted_knn_graph(x, 5)
    assert_valid(graph, N, 5)
    lengths = torch.full([N, N], torch.inf).double()
    lengths[tuple(graph[0])] = (x[graph[0][0]] - x[graph[0][1]]).norm(dim=1)
    np.testing.assert_allclose(lengths.sort().values[:, :5], KDTree(x).query(x, 6)[0][:, 1:])


def test_a_large_graph_is_the_minimiser_though_its_trials_start_from_each_other():
    """On the edges 2z + 2βw = α (1/dᵢ + 1/dⱼ), for some α and β, and elsewhere 2z is no less."""
    x = table(2500, 3)
    edge_index, edge_weight = learn_graph(x, avg_degree=8)
    assert len(edge_weight) / len(x) == pytest.approx(8, rel=0.01)
    prices = 1 / torch.zeros(len(x)).double().index_add(0, edge_index[0], edge_weight)
    pull, z = prices[:, None] + prices, torch.cdist(x, x).square().fill_diagonal_(torch.inf)
    edges = tuple(edge_index)
    terms = torch.stack([pull[edges], -2 * edge_weight], 1)
    alpha, beta = torch.linalg.lstsq(terms, 2 * z[edges][:, None]).solution[:, 0]
    torch.testing.assert_close(terms @ torch.stack([alpha, beta]), 2 * z[edges])
    is_absent = torch.ones_like(z, dtype=torch.bool).index_put(edges, torch.tensor(False))
    assert (2 * z / (alpha * pull))[is_absent].min() > 1 - 1e-6


def test_neighbors_of_an_exact_search_give_the_same_graph():
    x = table(200, 30).requires_grad_()
    _, with_itself = KDTree(x.detach()).query(x.detach(), 9)
    untidy = np.hstack([with_itself[:, ::-1], with_itself[:, 2:4], np.full((200, 1), -1)])
    expected = weighted_knn_graph(x, 5)
    for neighbors in (with_itself[:, :6], with_itself[:, 1:6].astype(np.int32), untidy):
        found = weighted_knn_graph(x, 5, neighbors=neighbors)
        torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(w.square().sum(), x) for _, w in (found, expected)]
    torch.testing.assert_close(*gradients)


def test_only_the_given_neighbors_are_joined():
    neighbors = torch.tensor([[4, -1], [3, 1], [-1, -1], [1, 5], [0, 0], [-1, 5]])
    graph = weighted_knn_graph(table(6, 2), 2, torch.arange(6) % 2, neighbors=neighbors)
    assert graph[0].T.tolist() == [[0, 4], [1, 3], [3, 1], [3, 5], [4, 0], [5, 3]]
    assert_valid(graph, 6, 2)


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        ((torch.ones(4, 1), torch.ones(4, 1).long()), "neighbors .* the positions alone"),
        (torch.ones(4, 2), "integer positions"),
        (torch.ones(3, 2).long(), r"shape \[4, k\]"),
        (torch.tensor([[1], [0], [4], [2]]), "rows 0 to 3, or -1, got 4 in row 2"),
        (torch.tensor([[1], [0], [1], [0]]), "own graph of the batch, got 1 in row 2"),
    ],
)
def test_bad_neighbors(neighbors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        weighted_knn_graph(table(4, 2), 1, torch.tensor([0, 0, 1, 1]), neighbors=neighbors)


@pytest.mark.parametrize("build", [lambda x: weighted_knn_graph(x, 5), learn_graph])
def test_a_search_of_hours_is_refused(build, monkeypatch):
    monkeypatch.setattr("torchgl._builders.searching.timeit", lambda *_, **__: 36.0)
    with pytest.raises(ValueError, match=r"64,000 rows that would take about 10\.0 h.*neighbors="):
        build(table(64_000, 16))


@pytest.mark.parametrize(("quiet_seconds", "is_shown"), [(0, True), (3600, False)])
def test_only_a_long_search_shows_progress(quiet_seconds, is_shown, monkeypatch, capsys):
    monkeypatch.setattr("torchgl._smooth.exact.nearest.QUIET_SECONDS", quiet_seconds)
    weighted_knn_graph(table(300, 2), 3)
    assert ("searching for neighbours" in capsys.readouterr().err) == is_shown
