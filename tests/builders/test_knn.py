"""`weighted_knn_graph`."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from tests.helpers import dense
from tests.helpers.streams import adjacency
from torchgl import weighted_knn_graph


def table(n, features, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=(n, features)))


def knn_edges(distances, k):
    distances = np.nan_to_num(distances, nan=np.inf) + np.diag(np.full(len(distances), np.inf))
    chosen = distances <= np.sort(distances)[:, k - 1, None]
    chosen &= distances < np.inf
    return torch.from_numpy(chosen | chosen.T).nonzero().T


def assert_valid(graph, n, k):
    edge_index, edge_weight = graph
    matrix = adjacency((edge_index, edge_weight.double()), n)
    assert torch.equal(edge_index, matrix.nonzero().T)
    assert torch.equal(matrix, matrix.T)
    assert not matrix.diagonal().any()
    assert len(edge_weight) <= 2 * k * n
    assert edge_weight.min() >= 0.25
    assert float(edge_weight.double().mean()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("n", "k"), [(12, 1), (80, 5), (1500, 7)])
@pytest.mark.parametrize("cosine", [False, True])
def test_the_edges_are_those_of_knn(n, k, cosine, backend):
    x = table(n, 5) + (0 if cosine else 1e6)
    graph = weighted_knn_graph(x, k, cosine=cosine)
    assert torch.equal(graph[0], knn_edges(cdist(x, x, "cosine" if cosine else "euclidean"), k))
    assert_valid(graph, n, k)


def test_the_weights_are_the_minimisers_for_locally_scaled_distances():
    n, k = 14, 3
    x = table(n, 4)
    z = cdist(x, x, "sqeuclidean")
    nearest = np.sort(z)[:, 1 : k + 1]
    scale = nearest.mean(1)
    theta = np.sqrt(k * max((1 - scale / nearest[:, -1]).mean(), 0.2))
    edge_index, edge_weight = weighted_knn_graph(x, k)
    is_edge = adjacency((edge_index, edge_weight), n).numpy() > 0
    pairs = np.triu_indices(n, 1)
    scaled = np.where(is_edge, z / np.sqrt(np.outer(scale, scale)), 1e3)[pairs]
    w = dense.minimiser(scaled, theta, theta)[is_edge[pairs]]
    found = edge_weight[edge_index[0] < edge_index[1]]
    np.testing.assert_allclose(found, 0.25 + 0.75 * w / w.mean(), atol=1e-5)


def test_clusters_of_unequal_density_stay_whole():
    x = torch.cat([table(300, 2) * 0.01, table(300, 2, seed=1) + 20])
    matrix = adjacency(weighted_knn_graph(x, 6), 600)
    assert connected_components(matrix.numpy())[0] == 2
    assert float(matrix[:300].sum() / matrix[300:].sum()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_do_not_matter(scale):
    x = table(40, 3)
    torch.testing.assert_close(weighted_knn_graph(scale * x, 4), weighted_knn_graph(x, 4))


def test_a_batch_with_tiny_and_empty_graphs_in_any_order():
    sizes = torch.tensor([20, 0, 1, 2, 4, 0, 30])
    x, batch = table(57, 3), torch.repeat_interleave(sizes)
    parts = [adjacency(weighted_knn_graph(rows, 5), len(rows)) for rows in x.split(sizes.tolist())]
    expected = torch.block_diag(*parts)
    assert [int(part.count_nonzero()) for part in parts[2:5]] == [0, 2, 12]
    order = torch.randperm(57, generator=torch.Generator().manual_seed(0))
    found = adjacency(weighted_knn_graph(x[order], 5, batch[order]), 57)
    torch.testing.assert_close(found, expected[order][:, order])


@pytest.mark.parametrize("x", [torch.empty(0, 3), torch.ones(1), torch.full([4, 2], torch.nan)])
def test_nothing_to_join(x):
    empty = torch.empty(2, 0, dtype=torch.int64), torch.empty(0)
    torch.testing.assert_close(weighted_knn_graph(x, 3), empty)


AWKWARD = {
    "constant": torch.ones(50, 3),
    "zero padding": torch.cat([table(20, 3), torch.zeros(200, 3)]),
    "duplicates": table(10, 3).repeat(8, 1),
    "near duplicates": table(10, 3).repeat(8, 1) + 1e-5 * table(80, 3),
    "grid": torch.cartesian_prod(torch.arange(9.0), torch.arange(9.0)),
    "one-hot": torch.eye(30),
    "outlier": torch.cat([table(60, 3), torch.full([1, 3], 1e9)]),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("cosine", [False, True])
def test_awkward_points_give_a_sparse_graph_and_a_finite_gradient(name, cosine):
    x = AWKWARD[name].clone().requires_grad_()
    edge_index, edge_weight = weighted_knn_graph(x, 4, cosine=cosine)
    assert_valid((edge_index, edge_weight.detach()), len(x), 4)
    assert edge_index[0].bincount().min() >= 4
    assert torch.autograd.grad(edge_weight.square().sum(), x)[0].isfinite().all()


def test_rows_are_compared_on_shared_features_and_lean_on_the_mean_if_those_are_few():
    x = table(60, 8).masked_fill(table(60, 8, seed=1) > 0.8, torch.nan)
    x[7] = torch.nan
    read = ~x.isnan().numpy()
    shared = read.astype(float) @ read.T
    counts = read.sum(1)
    trust = np.minimum(shared / (0.5 * np.average(shared, weights=np.outer(counts, counts))), 1)
    assert ((trust > 0) & (trust < 1)).any()
    expected = 2 * np.nanvar(x, 0).sum()
    distances = trust * nan_euclidean_distances(x, squared=True) + (1 - trust) * expected

    graph = weighted_knn_graph(x, 4)
    assert torch.equal(graph[0], knn_edges(distances, 4))
    assert 7 not in graph[0]
    assert_valid(graph, 60, 4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    x = (300 * table(60, 8)).to(dtype)
    edge_index, edge_weight = weighted_knn_graph(x.double(), 4)
    with torch.autocast("cpu"):
        torch.testing.assert_close(weighted_knn_graph(x, 4), (edge_index, edge_weight.to(dtype)))


SPARSE = [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, sparse.csr_matrix, sparse.coo_array]


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("convert", SPARSE)
@pytest.mark.parametrize("max_dense", [0, 10**6])
@pytest.mark.parametrize("cosine", [False, True])
def test_sparse_features(convert, max_dense, cosine, monkeypatch):
    monkeypatch.setattr("torchgl._builders.sparse.MAX_DENSE", max_dense)
    x, batch = table(70, 40).relu() * (table(70, 40, seed=1) > 0), torch.arange(70) // 40
    expected = weighted_knn_graph(x, 4, batch, cosine=cosine)
    torch.testing.assert_close(weighted_knn_graph(convert(x), 4, batch, cosine=cosine), expected)


def test_a_sparse_table_that_would_not_fit_if_dense():
    x = table(300, 6)
    rows, columns = np.indices(x.shape).reshape(2, -1)
    wide = sparse.coo_array((x.flatten(), (rows, columns * 10**8)), (300, 10**9))
    torch.testing.assert_close(weighted_knn_graph(wide, 4), weighted_knn_graph(x, 4))


@pytest.mark.parametrize("cosine", [False, True])
def test_gradcheck(cosine):
    gaps, batch = torch.arange(80).view(20, 4) % 13 == 0, torch.arange(20) // 12

    def weights(x):
        return weighted_knn_graph(x.masked_fill(gaps, torch.nan), 3, batch, cosine=cosine)[1]

    assert torch.autograd.gradcheck(weights, table(20, 4).requires_grad_())


@pytest.mark.parametrize(
    ("x", "k", "message"),
    [(torch.ones(5), 0, "k"), (torch.ones(5), 1.5, "k"), (torch.ones(2, 5, 3), 1, "shape")],
)
def test_bad_input(x, k, message):
    with pytest.raises((ValueError, TypeError), match=f"expected.* {message} "):
        weighted_knn_graph(x, k)
