"""The benchmarks on points compare like with like."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.semi_supervised import LabelSpreading

from benchmarks import builders, points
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


@pytest.mark.filterwarnings("ignore:Graph is not fully connected")
def test_clustering_scores_the_rows_that_it_drew():
    x, y = make_blobs(150, 4, cluster_std=0.1, random_state=0)

    def score(labels):
        table, drawn = points.subset(x, labels, seed=1)
        return points.clustering(points.GRAPHS["kNN"](table), drawn, classes=3, seed=1)

    assert score(y) == pytest.approx(1)
    assert score(np.sort(y)) < 0.1


def test_the_rival_in_speed_finds_the_same_neighbours():
    x, batch = builders.points(1, 200, 50)
    (nearest,) = builders.brute_force(x, batch)
    found = {frozenset([i, j]) for i, row in enumerate(nearest[:, 1:].tolist()) for j in row}
    assert found == set(map(frozenset, weighted_knn_graph(x, builders.K)[0].T.tolist()))
