"""Warnings and refusals, for points that the exact minimiser does not suit.

The warnings name no figure of the graph at hand, so that Python shows each once for a dataset.
"""

import torch
from torch import Tensor

from torchgl._core.checks.warning import warn

MAX_DEGREE_EXCESS = 2  # times the degree that was asked for
MAX_COMPONENTS_EXCESS = 4  # times those of a kNN graph, which has to be exceeded


def check_degree(ends: Tensor, num_nodes: int, degree: float) -> None:
    """Warn of far more edges than were asked for."""
    if 2 * ends.shape[1] / num_nodes > MAX_DEGREE_EXCESS * degree:
        warn(
            f"the graph has over {MAX_DEGREE_EXCESS} times the edges of avg_degree={degree:g}, "
            "since many rows of the features are equal or equally far apart. weighted_knn_graph "
            'keeps to its k on any input. For a point cloud, SmoothGraph needs key="pos"'
        )


def check_components(ends: Tensor, nearest_z: Tensor, nearest: Tensor) -> None:
    """Warn of many more components than a kNN graph as dense would have."""
    n = len(nearest)
    found = _count_components(ends, n)
    if found <= MAX_COMPONENTS_EXCESS:
        return
    k = max(round(1.5 * ends.shape[1] / n), 1)  # about two thirds of neighbours are mutual
    node, rank = nearest_z[:, :k].isfinite().nonzero().T
    in_knn = _count_components(torch.stack([node, nearest[node, rank]]), n)
    if found > MAX_COMPONENTS_EXCESS * in_knn:
        warn(
            f"the graph falls into over {MAX_COMPONENTS_EXCESS} times the components of a kNN "
            "graph. For a table or a point cloud, weighted_knn_graph keeps kNN's edges and learns "
            "their weights"
        )


def refuse_duplicates(x: Tensor, max_pairs: float) -> None:
    """Equal rows are all joined with each other, which would take long to find out."""
    if len(x) * (len(x) - 1) // 2 <= max_pairs:
        return
    mixture = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device).sin()
    fingerprints = (x * mixture).sum(1)
    _, copies = torch.unique(fingerprints[~fingerprints.isnan()], return_counts=True)
    edges = int((copies * (copies - 1) // 2).sum())
    if edges > max_pairs:
        raise ValueError(
            f"expected a sparse graph, got {int(copies[copies > 1].sum()):,} rows that equal "
            f"others, which alone make {edges:,} edges; use weighted_knn_graph, which keeps to its "
            "k, remove duplicate rows, or raise max_pairs"
        )


def _count_components(ends: Tensor, n: int) -> int:
    """Among the nodes with an edge. Each root hooks onto the least root beside its tree."""
    root = torch.arange(n, device=ends.device)
    joining = ends
    while joining.numel():
        root.scatter_reduce_(0, joining.amax(0), joining.amin(0), "amin")
        higher = root[root]
        while not torch.equal(root, higher):
            root = higher
            higher = root[root]
        joining = root[joining]
        joining = joining[:, joining[0] != joining[1]]
    return len(torch.unique(root[ends[0]]))
