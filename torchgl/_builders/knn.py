"""The edges of a k-nearest-neighbour graph, with the paper's weights."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._builders import features, given_neighbours, scaling, searching, sparse
from torchgl._core import candidates as lists
from torchgl._core.checks import inputs, misuse
from torchgl._core.checks.arguments import integer
from torchgl._core.dispatch.devices import searching_device, solving_device
from torchgl._core.graphs import Graph, in_both_directions
from torchgl._core.pairs import Pairs
from torchgl._smooth.exact import minimiser
from torchgl._smooth.exact.nearest import Distances, k_nearest

OWN_SEARCH = "pass neighbors= from an approximate search, such as faiss or pynndescent"


def weighted_knn_graph(
    x: Any,
    k: int,
    batch: Tensor | np.ndarray | None = None,
    *,
    cosine: bool = False,
    neighbors: Tensor | np.ndarray | None = None,
) -> Graph:
    """Join each row of `x` with its `k` nearest, and learn a weight for each edge.

    The weights are those of `solve` on these edges, with each distance in units of the distances
    around its two ends. They are differentiable in `x`.

    Args:
        x: Node features, [N] or [N, F], dense or sparse, from torch, NumPy, pandas or SciPy. Two
            nodes are compared on the features that neither has as NaN, scaled up to F. If those
            are few, they count as more like any two nodes.
        k: Neighbours a node. In a graph with too few nodes, it is joined with all.
        batch: The graph that each node belongs to, [N]. No edge joins two graphs.
        cosine: Compare the rows' directions. Rows of zeros are at right angles to all others.
        neighbors: Positions in `x` from a search of your own, [N, k], in place of ours. A row's
            own position, repeats and -1 are skipped. Of more than `k`, the nearest are kept.

    Returns:
        `edge_index`, sorted and with each edge in both directions, so that it has at most 2kN
        columns; and `edge_weight`, which is at least 0.25 and has a mean of 1 in each graph.

    Raises:
        ValueError: If the search would take over an hour, as judged by its first rows.

    Example:
        >>> edge_index, edge_weight = weighted_knn_graph(torch.tensor([0.0, 1.0, 3.0, 9.0]), k=1)
        >>> edge_index
        tensor([[0, 1, 1, 2, 2, 3],
                [1, 0, 2, 1, 3, 2]])
    """
    misuse.refuse_transforms(x)
    k = integer("k", k, least=1)
    x = inputs.as_features(x, max_dense=sparse.MAX_DENSE)
    groups = inputs.as_groups(batch, len(x))
    given = None if neighbors is None else given_neighbours.within_graphs(neighbors, groups)
    groups = tuple(nodes for nodes in groups if len(nodes) > 1)
    if not groups:
        return in_both_directions([], [], x)
    table = x.to(searching_device(x, max(map(len, groups)))).double()
    device = solving_device(x)

    graphs_nodes, graphs_ends, graphs_z = [], [], []
    count = 0
    for nodes in groups:
        rows = table if len(nodes) == len(x) else table.index_select(0, nodes.to(table.device))
        if cosine:
            rows = sparse.directions(rows) if rows.is_sparse else features.directions(rows)
        if given is None:
            points, order = searching.searchable(rows)
            nodes = nodes[order]
            searching.refuse_hours(points, OWN_SEARCH)
            estimates, nearest = k_nearest(points, min(k, len(nodes) - 1))
        else:
            points = searching.unindexed(rows)
            estimates, nearest = given_neighbours.k_nearest(points, given[nodes], k)
        ends, z = _scaled_pairs(points, nearest, estimates < math.inf)
        graphs_nodes.append(nodes)
        graphs_ends.append(count + ends)
        graphs_z.append(z)
        count += len(nodes)

    # One solve serves every graph, as θ is 1 for each. It keeps the search's order of the nodes.
    ends = torch.cat(graphs_ends, 1)
    regularisation = minimiser.Regularisation(None, alpha=1.0, beta=1.0)
    w = minimiser.weights(torch.cat(graphs_z), Pairs(count, ends, device), regularisation)
    parts = torch.split_with_sizes(w, [len(part) for part in graphs_z])
    weights = [scaling.with_floor(part, part.mean()) for part in parts]
    return in_both_directions([torch.cat(graphs_nodes).to(device)[ends]], weights, x)


def _scaled_pairs(points: Distances, nearest: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """Each node with those of its `nearest` that were `found`, as a tidy list, and their z / θ."""
    n = points.num_nodes
    nodes = torch.arange(n, device=nearest.device)
    listed = lists.keys(nodes[:, None], nearest, n)
    keys = lists.sorted_set(listed[found])
    ends = lists.from_keys(keys, n)
    z = points.between(ends.to(points.device)).to(ends.device)
    if not len(z):
        return ends, z

    pair = torch.searchsorted(keys, listed).where(found, 0)
    nearest_z = z[pair].where(found, 0)
    mean = nearest_z.sum(1) / found.sum(1).clamp(min=1)
    length, theta = scaling.local_scales(mean, nearest_z.amax(1), int(found.sum(1).max()))
    return ends, scaling.in_local_units(z, length[ends[0]], length[ends[1]]) / theta
