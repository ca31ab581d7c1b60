"""Warnings for points that the exact minimiser does not suit."""

import mmap

import torch
from torch import Tensor

from torchgl._core.warning import warn

MAX_DEGREE_EXCESS = 2  # times the degree that was asked for
MAX_COMPONENTS_EXCESS = 4  # times those of a kNN graph, which has to be exceeded

# A flag for each warning, in memory that a loader's forked workers share with their parent.
_CROWDED, _ISLANDS = range(2)
_given = mmap.mmap(-1, 2)


def check_degree(ends: Tensor, num_nodes: int, degree: float) -> None:
    """Warn, once in a program, of far more edges than were asked for."""
    found = 2 * ends.shape[1] / num_nodes
    if found > MAX_DEGREE_EXCESS * degree and not _given[_CROWDED]:
        _given[_CROWDED] = True
        warn(
            f"the graph has {found:.0f} edges a node where avg_degree is {degree:g}, since many "
            "rows of the features are equal or equally far apart. weighted_knn_graph keeps to its "
            'k on any input. For a point cloud, SmoothGraph needs key="pos"'
        )


def check_components(ends: Tensor, nearest_z: Tensor, nearest: Tensor) -> None:
    """Warn, once in a program, of many more components than a kNN graph as dense would have."""
    n = len(nearest)
    if _given[_ISLANDS] or (found := _count_components(ends, n)) <= MAX_COMPONENTS_EXCESS:
        return
    k = max(round(1.5 * ends.shape[1] / n), 1)  # about two thirds of neighbours are mutual
    node, rank = nearest_z[:, :k].isfinite().nonzero().T
    in_knn = _count_components(torch.stack([node, nearest[node, rank]]), n)
    if found > MAX_COMPONENTS_EXCESS * in_knn:
        _given[_ISLANDS] = True
        warn(
            f"the graph falls into {found:,} components, where a kNN graph has {in_knn:,}. For a "
            "table or a point cloud, weighted_knn_graph keeps kNN's edges and learns their weights"
        )


def _count_components(ends: Tensor, n: int) -> int:
    """Among the nodes with an edge. Each root hooks onto the least root beside its tree."""
    root = torch.arange(n, device=ends.device)
    joining = ends
    while joining.numel():
        root.scatter_reduce_(0, joining.amax(0), joining.amin(0), "amin")
        while not torch.equal(root, higher := root[root]):
            root = higher
        joining = root[joining]
        joining = joining[:, joining[0] != joining[1]]
    return len(torch.unique(root[ends[0]]))
