"""How much a graph on a table of points helps to classify and to cluster it.

Every graph has a mean degree of about 10. Label spreading (Zhou et al., α = 0.99) and a two-layer
GCN get 5 labels a class, and are scored by accuracy on the other rows, over several draws. Spectral
clustering is scored by normalised mutual information. One edge can swing that by 80 points, so each
draw leaves out a tenth of the rows, and builds the graph anew. Figures are points above unweighted
kNN.

It needs the packages of requirements-benchmarks.txt.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import splu
from sklearn.cluster import spectral_clustering
from sklearn.metrics import normalized_mutual_info_score
from sklearn.neighbors import NearestNeighbors
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

from benchmarks.helpers.tables import markdown, signed
from torchgl import learn_graph, weighted_knn_graph

DEGREE, LABELS = 10, 5
SPREAD = 0.99
CLUSTERED = 0.9  # the share of the rows
EIGEN_TOLERANCE = 1e-6  # with none, ARPACK takes minutes on a graph of many islands
EPOCHS, WIDTH = 100, 32
TASKS = ("label spreading", "GCN", "spectral clustering")


class Table:
    """Rows, and the k nearest of each, for the k whose symmetric graph has about DEGREE."""

    def __init__(self, x: ndarray) -> None:
        self.x = x
        distances, nearest = NearestNeighbors(n_neighbors=DEGREE).fit(x).kneighbors()

        def miss(k: int) -> float:
            return abs(float(symmetric(nearest[:, :k], 1).nnz) / len(x) - DEGREE)

        self.k = min(range(1, DEGREE + 1), key=miss)
        self.distances, self.nearest = distances[:, : self.k], nearest[:, : self.k]


def symmetric(nearest: ndarray, weights: ndarray | float) -> csr_matrix:
    n, k = nearest.shape
    values = np.broadcast_to(weights, nearest.shape).astype(float).ravel()
    matrix = csr_matrix((values, (np.arange(n).repeat(k), nearest.ravel())), (n, n))
    return matrix.maximum(matrix.T)


def gaussian(table: Table) -> csr_matrix:
    """Zelnik-Manor and Perona's self-tuning kernel."""
    scale = table.distances[:, -1].clip(1e-12)
    exponent = table.distances**2 / (scale[:, None] * scale[table.nearest])
    return symmetric(table.nearest, np.exp(-exponent.clip(max=50)))


def umap(table: Table) -> csr_matrix:
    from umap.umap_ import fuzzy_simplicial_set

    itself = np.arange(len(table.x))[:, None]
    lists = {
        "knn_indices": np.hstack([itself, table.nearest]),
        "knn_dists": np.hstack([0 * itself, table.distances]).astype(np.float32),
    }
    return fuzzy_simplicial_set(table.x, table.k + 1, 0, "euclidean", **lists)[0].tocsr()


def as_matrix(graph: tuple[Tensor, Tensor], n: int) -> csr_matrix:
    return csr_matrix((graph[1].double().numpy(), tuple(graph[0].numpy())), (n, n))


GRAPHS: dict[str, Callable[[Table], csr_matrix]] = {
    "kNN": lambda t: symmetric(t.nearest, 1),
    "self-tuning Gaussian": gaussian,
    "UMAP": umap,
    "weighted_knn_graph": lambda t: as_matrix(weighted_knn_graph(t.x, t.k), len(t.x)),
    "learn_graph": lambda t: as_matrix(learn_graph(t.x, avg_degree=DEGREE), len(t.x)),
}


def normalised(graph: csr_matrix) -> csr_matrix:
    scale = sparse.diags(np.asarray(graph.sum(1)).ravel().clip(1e-300) ** -0.5)
    return scale @ graph @ scale


def labelled(y: ndarray, seed: int) -> ndarray:
    """LABELS rows of each class, or half of a small one."""
    rng = np.random.default_rng(seed)
    classes = [np.flatnonzero(y == label) for label in np.unique(y)]
    return np.concatenate([rng.permutation(c)[: min(LABELS, (len(c) + 1) // 2)] for c in classes])


def accuracy(scores: ndarray, y: ndarray, known: ndarray) -> float:
    return float(np.delete(scores.argmax(1) == y, known).mean())


def spreading(
    graph: csr_matrix, y: ndarray, draws: list[ndarray], rows: ndarray | None = None
) -> float:
    """The mean accuracy on these `rows`, or on all. Each draw has positions among them."""
    rows = np.arange(len(y)) if rows is None else rows
    solver = splu(sparse.csc_matrix(sparse.identity(len(y)) - SPREAD * normalised(graph)))
    results = []
    for known in draws:
        seeds = np.zeros((len(y), y.max() + 1))
        seeds[rows[known], y[rows[known]]] = 1
        results.append(accuracy(solver.solve(seeds)[rows], y[rows], known))
    return float(np.mean(results))


def gcn(graph: csr_matrix, x: ndarray, y: ndarray, known: ndarray, seed: int) -> float:
    """Kipf and Welling's, on weights whose mean is 1, beside self-loops of 1."""
    hop = normalised(graph / graph.data.mean() + sparse.identity(len(y))).astype(np.float32)
    first_hop = torch.tensor(hop @ x.astype(np.float32))
    near = np.unique(hop[known].indices)  # all that the loss depends on
    inputs, second_hop = first_hop[near], torch.tensor(hop[known][:, near].toarray())
    torch.manual_seed(seed)
    first, second = torch.nn.Linear(x.shape[1], WIDTH), torch.nn.Linear(WIDTH, int(y.max()) + 1)
    parameters = [*first.parameters(), *second.parameters()]
    optimizer = torch.optim.Adam(parameters, 0.01, weight_decay=5e-4, fused=True)
    for _ in range(EPOCHS):
        scores = second(second_hop @ functional.dropout(first(inputs).relu()))
        optimizer.zero_grad()
        functional.cross_entropy(scores, torch.tensor(y[known])).backward()  # type: ignore[no-untyped-call]
        optimizer.step()
    return accuracy(hop @ second(first(first_hop).relu()).detach().numpy(), y, known)


def subset(x: ndarray, y: ndarray, seed: int) -> tuple[Table, ndarray]:
    """CLUSTERED of the rows, and their classes."""
    rows = np.random.default_rng(seed).permutation(len(y))[: round(CLUSTERED * len(y))]
    return Table(x[rows]), y[rows]


def clustering(graph: csr_matrix, y: ndarray, classes: int, seed: int) -> float:
    found = spectral_clustering(
        graph, n_clusters=classes, random_state=seed, eigen_tol=EIGEN_TOLERANCE
    )
    return float(normalized_mutual_info_score(y, found))


def scores(x: ndarray, y: ndarray, seeds: int) -> dict[str, list[float]]:
    """In percent, for each of GRAPHS and TASKS."""
    table = Table(x)
    draws = [labelled(y, seed) for seed in range(seeds)]
    subsets = [subset(x, y, seed) for seed in range(seeds)]
    results = {}
    for name, build in GRAPHS.items():
        graph = build(table)
        networks = [gcn(graph, x, y, known, seed) for seed, known in enumerate(draws)]
        clusterings = [
            clustering(build(part), part_y, y.max() + 1, seed)
            for seed, (part, part_y) in enumerate(subsets)
        ]
        by_task = spreading(graph, y, draws), networks, clusterings
        results[name] = [100 * float(np.mean(s)) for s in by_task]
    return results


def tables(results: pd.DataFrame) -> str:
    """From the scores by set and graph."""
    gains = results - results.xs("kNN", level="graph")
    by_graph = gains.groupby("graph", sort=False)
    summary = [
        [name, *(f"{signed(gain[task].mean())} ({signed(gain[task].median())})" for task in TASKS)]
        for name, gain in by_graph
    ]
    each = [[*key, *(f"{score:.1f}" for score in row)] for key, row in results.iterrows()]
    head = ["mean (median)", *TASKS]
    return f"{markdown(head, summary)}\n\n{markdown(['set', 'graph', *TASKS], each)}"


def read_sets(parser: argparse.ArgumentParser, folder: Path) -> dict[str, tuple[ndarray, ndarray]]:
    """The rows and the classes of each table."""
    paths = sorted(folder.glob("*.npz")) or sorted(folder.glob("points/*.npz"))
    if not paths:
        parser.error(f"expected .npz files with x and y in {folder}")
    sets = {}
    for path in paths:
        with np.load(path) as file:
            sets[path.stem] = file["x"].astype(float), np.unique(file["y"], return_inverse=True)[1]
    return sets


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, required=True, help="a folder of .npz files; see docs/data.md")
    option("--seeds", type=int, default=10, help="draws of labels and rows (default: 10)")
    args = parser.parse_args(argv)
    results = {}
    for set_name, (x, y) in tqdm(read_sets(parser, args.data).items()):
        with warnings.catch_warnings(action="ignore"):  # of islands
            for graph_name, by_task in scores(x, y, args.seeds).items():
                results[set_name, graph_name] = by_task
    print(tables(pd.DataFrame(results, TASKS).T.rename_axis(["set", "graph"])))


if __name__ == "__main__":
    main()
