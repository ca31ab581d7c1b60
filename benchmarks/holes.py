"""What missing values cost a graph on a table.

Some rows lose a share of their features at random. Label spreading, as in `benchmarks.points`, is
then scored on the rows that are whole, with labels on those alone. Figures are points of accuracy
gained over the graph on the clean table, as the mean and the worst of the sets.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy import ndarray
from scipy import sparse
from torch import Tensor
from tqdm import tqdm

from benchmarks import points
from benchmarks.helpers.tables import markdown, signed
from torchgl import learn_graph, weighted_knn_graph

DAMAGE = [(0.02, 0.9), (0.1, 0.9), (0.1, 0.5)]  # the share of the rows, and of their features
DRAWS = 10
BUILDERS: dict[str, Callable[[ndarray], tuple[Tensor, Tensor]]] = {
    "weighted_knn_graph": lambda x: weighted_knn_graph(x, 7),
    "learn_graph": lambda x: learn_graph(x, avg_degree=points.DEGREE),
}


def accuracy(graph: sparse.csr_matrix, y: ndarray, whole: ndarray) -> float:
    """In percent, on the rows at the positions `whole`."""
    draws = [points.labelled(y[whole], draw) for draw in range(DRAWS)]
    return 100 * points.spreading(graph, y, draws, whole)


def gains(x: ndarray, y: ndarray) -> ndarray:
    """For each of DAMAGE and of BUILDERS."""
    rng = np.random.default_rng(0)
    clean = [points.as_matrix(build(x), len(x)) for build in BUILDERS.values()]
    results = np.zeros((len(DAMAGE), len(BUILDERS)))
    for i, (row_share, feature_share) in enumerate(DAMAGE):
        is_damaged = rng.random(len(x)) < row_share
        is_missing = is_damaged[:, None] & (rng.random(x.shape) < feature_share)
        whole = np.flatnonzero(~is_damaged)
        for j, build in enumerate(BUILDERS.values()):
            dirty = points.as_matrix(build(np.where(is_missing, np.nan, x)), len(x))
            results[i, j] = accuracy(dirty, y, whole) - accuracy(clean[j], y, whole)
    return results


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="as for benchmarks.points")
    sets = points.read_sets(parser, parser.parse_args(argv).data)
    with warnings.catch_warnings(action="ignore"):  # of islands
        results = np.array([gains(x, y) for x, y in tqdm(sets.values())])

    names = list(sets)
    rows = []
    for (row_share, feature_share), by_set in zip(DAMAGE, results.swapaxes(0, 1), strict=True):
        cells = [f"{signed(g.mean())} ({signed(g.min())}, {names[g.argmin()]})" for g in by_set.T]
        rows.append([f"{row_share:.0%}", f"{feature_share:.0%}", *cells])
    print(markdown(["rows", "of their features", *BUILDERS], rows))


if __name__ == "__main__":
    main()
