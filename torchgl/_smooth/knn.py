"""The edges of a k-nearest-neighbour graph, with the paper's weights."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core import inputs, misuse
from torchgl._core.arguments import integer
from torchgl._core.devices import searching_device, solving_device
from torchgl._core.graphs import Graph, in_both_directions
from torchgl._core.pairs import Pairs
from torchgl._smooth import exact, features, sparse
from torchgl._smooth.nearest import Distances, k_nearest

MIN_SCALE = 1e-3  # of a graph's typical scale, for a node whose neighbours are duplicates
MAX_DISTANCE = 100.0  # in local scales. An edge that long has next to no weight either way.
MIN_SPREAD = 0.2  # with many features all neighbours are about as far, and the rest is chance
MIN_WEIGHT = 0.25  # of the mean, which keeps the graph as connected as kNN's


def weighted_knn_graph(
    x: Any, k: int, batch: Tensor | np.ndarray | None = None, *, cosine: bool = False
) -> Graph:
    """Join each row of `x` with its `k` nearest, and learn a weight for each edge.

    The weights are those of `solve` on these edges, with each distance in units of the distances
    around its two ends. They are differentiable in `x`.

    Args:
        x: Node features, [N] or [N, F], dense or sparse, from torch, NumPy, pandas or SciPy. Two
            nodes are compared on the features that neither has as NaN, scaled up to F.
        k: Neighbours a node. In a graph with too few nodes, it is joined with all.
        batch: The graph that each node belongs to, [N]. No edge joins two graphs.
        cosine: Compare the rows' directions. Rows of zeros are at right angles to all others.

    Returns:
        `edge_index`, sorted and with each edge in both directions, so that it has at most 2kN
        columns; and `edge_weight`, which is at least 0.25 and has a mean of 1 in each graph.

    Example:
        >>> edge_index, edge_weight = weighted_knn_graph(torch.tensor([0.0, 1.0, 3.0, 9.0]), k=1)
        >>> edge_index
        tensor([[0, 1, 1, 2, 2, 3],
                [1, 0, 2, 1, 3, 2]])
    """
    misuse.refuse_transforms(x)
    k = integer("k", k, least=1)
    x = inputs.as_features(x, max_dense=sparse.MAX_DENSE)
    groups = [nodes for nodes in inputs.as_groups(batch, len(x)) if len(nodes) > 1]
    if not groups:
        return in_both_directions([], [], x)
    table = x.to(searching_device(x, max(map(len, groups)))).double()
    device = solving_device(x)

    graphs_ends, graphs_z = [], []
    for nodes in groups:
        own = table if len(nodes) == len(x) else table.index_select(0, nodes.to(table.device))
        ends, z = _scaled_pairs(_distances(own, cosine), min(k, len(nodes) - 1))
        graphs_ends.append(nodes.to(device)[ends])
        graphs_z.append(z)

    z = torch.cat(graphs_z)  # one solve serves every graph, as θ is 1 for each
    pairs = Pairs(len(x), torch.cat(graphs_ends, 1), device)
    w = exact.weights(z, pairs, exact.Regularisation(None, 1.0, 1.0))
    parts = torch.split_with_sizes(w, [len(own) for own in graphs_z])
    weights = [MIN_WEIGHT + (1 - MIN_WEIGHT) * own / own.mean() for own in parts]
    return in_both_directions(graphs_ends, weights, x)


def _distances(x: Tensor, cosine: bool) -> Distances:
    if x.is_sparse:
        return sparse.SparsePoints(sparse.directions(x) if cosine else x)
    return features.Points(features.directions(x) if cosine else x)


def _scaled_pairs(distances: Distances, k: int) -> tuple[Tensor, Tensor]:
    """Each node with its k nearest, as a tidy list, and their distances over θ."""
    n = distances.num_nodes
    estimates, nearest = k_nearest(distances, k)
    node, rank = (estimates < math.inf).nonzero().T
    keys, pair = torch.unique(lists.keys(node, nearest[node, rank], n), return_inverse=True)
    ends = lists.from_keys(keys, n)
    z = distances.between(ends.to(distances.device)).to(ends.device)

    nearest_z = z.new_zeros(n, k).index_put((node, rank), z[pair])
    mean = nearest_z.sum(1) / node.bincount(minlength=n).clamp(min=1)
    spread_out = mean > 0
    if not spread_out.any():
        return ends, z
    typical = mean[spread_out].log().mean().exp()
    root_scale = mean.maximum(MIN_SCALE * typical).sqrt()
    z = (z / root_scale[ends[0]] / root_scale[ends[1]]).clamp(max=MAX_DISTANCE)

    # On its own, a node keeps k edges from θ = zₖ √(k (1 - mean / zₖ)) on.
    spread = (1 - mean[spread_out] / nearest_z[spread_out].amax(1)).mean()
    theta = (k * spread.clamp(min=MIN_SPREAD)).sqrt()
    return ends, z / theta
