"""The benchmarks on points compare like with like."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_blobs
from sklearn.semi_supervised import LabelSpreading

from benchmarks import builders, holes, latent, points
from benchmarks.forecasting.tasks import Task
from torchgl import weighted_knn_graph

X, Y = make_blobs(150, 4, cluster_std=5, random_state=0)


def test_the_graphs_have_the_same_edges_and_degree():
    table = points.Table(X)
    knn = points.GRAPHS["kNN"](table)
    assert knn.nnz / 150 == pytest.approx(10, abs=1)
    for name in ("self-tuning Gaussian", "weighted_knn_graph"):
        assert np.array_equal(points.GRAPHS[name](table).toarray() > 0, knn.toarray() > 0)


def test_spreading_is_scikit_learns():
    graph, known = points.gaussian(points.Table(X)), points.labelled(Y, 0)
    labels = np.where(np.isin(np.arange(150), known), Y, -1)
    model = LabelSpreading(lambda *_: graph.toarray(), alpha=0.99, max_iter=9999, tol=1e-9)
    expected = np.delete(model.fit(X, labels).transduction_ == Y, known).mean()
    assert points.spreading(graph, Y, [known]) == pytest.approx(expected)


def test_clustering_scores_the_rows_that_it_drew():
    """The blobs touch, since on separate ones the result depends on the version of ARPACK."""
    x, y = make_blobs(150, 4, cluster_std=2, random_state=0)

    def score(labels):
        table, drawn = points.subset(x, labels, seed=1)
        return points.clustering(points.GRAPHS["kNN"](table), drawn, classes=3, seed=1)

    assert score(y) > 0.85
    assert score(np.sort(y)) < 0.1


def test_the_rival_in_speed_finds_the_same_neighbours():
    x, batch = builders.points(1, 200, 50)
    (nearest,) = builders.brute_force(x, batch)
    found = {frozenset([i, j]) for i, row in enumerate(nearest[:, 1:].tolist()) for j in row}
    assert found == set(map(frozenset, weighted_knn_graph(x, builders.K)[0].T.tolist()))
    assert np.array_equal(builders.tree_search(x, batch)[1], nearest)


def test_with_no_row_damaged_the_score_on_holes_is_that_of_spreading():
    graph = points.gaussian(points.Table(X))
    expected = points.spreading(graph, Y, [points.labelled(Y, draw) for draw in range(holes.DRAWS)])
    assert holes.accuracy(graph, Y, np.arange(150)) == pytest.approx(100 * expected)


def test_the_sparse_graphs_on_hidden_states_share_their_edges_and_take_means():
    h = torch.tensor(X[:, None].repeat(8, 1).reshape(5, 30, latent.WIDTH), dtype=torch.float32)
    graphs = {name: make()(h) for name, make in latent.GRAPHS.items()}
    for graph in graphs.values():
        torch.testing.assert_close(graph.sum(2), torch.ones(5, 30))
    assert torch.equal(graphs["kNN"] > 0, graphs["LatentGraph"] > 0)
    assert not graphs["top-k softmax"][graphs["kNN"] == 0].any()


def test_the_forecaster_on_hidden_states_learns(monkeypatch):
    monkeypatch.setattr(latent, "STEPS", 80)
    waves = torch.sin(torch.arange(300)[:, None] + torch.arange(10))
    assert latent.error_on_test(Task(waves, 1), "LatentGraph", seed=0) < 0.1
