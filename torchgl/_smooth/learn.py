"""A graph from node features, with no state."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core import inputs, misuse, options
from torchgl._core.graphs import Graph, cast_weights
from torchgl._core.pairs import Pairs
from torchgl._smooth import features, neighbours, search, solve
from torchgl._smooth.options import any_size_degree

FEW = 200  # nodes, up to which "auto" takes all pairs
MAX_ROUNDS, SETTLED = 40, 1e-4  # the mean relative gain in a round that ends the search
BYTES_A_PAIR = 80  # at the peak


def learn_graph(
    x: Tensor | np.ndarray,
    *,
    avg_degree: float | None = None,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    batch: Tensor | np.ndarray | None = None,
    candidates: Tensor | np.ndarray | Literal["auto"] | None = None,
    max_pairs: float = options.MAX_PAIRS // 8,
    standardize: bool = False,
) -> Graph:
    """Return the `edge_index, edge_weight` on which `x` is smooth: a weighted `knn_graph`.

    It is `solve` on the squared distances between the rows of `x`, and is differentiable in `x`,
    `alpha` and `beta`.

    Args:
        x: Node features, [N] or [N, F]. Two nodes are compared on the features that neither has
            as NaN, scaled up to F.
        avg_degree: Edges a node, on average, in each graph. The default is 8. A graph with too
            few nodes for it is complete.
        alpha: α, given with `beta` in place of `avg_degree`.
        beta: β.
        batch: The graph that each node belongs to, [N]. No edge joins two graphs.
        candidates: An `edge_index` of the pairs that may be edges, or "auto" to search for them.
        max_pairs: With no `candidates`, refuse a graph of more pairs. One takes about 80 bytes.
        standardize: Centre and scale each node's row, such as a channel's series. A row that does
            not vary then gets no edges.

    Example:
        >>> learn_graph(torch.tensor([[0.0], [1.0], [5.0], [6.0]]), avg_degree=1)
        (tensor([[0, 1, 2, 3],
                [1, 0, 3, 2]]), tensor([1., 1., 1., 1.]))
    """
    misuse.refuse_transforms(x)
    x = inputs.as_features(x)
    degree = any_size_degree(avg_degree, alpha, beta)
    exact, groups = solve.in_float64(x), inputs.as_groups(batch, len(x))
    exact = features.standardized(exact) if standardize else exact
    auto = options.is_auto(candidates)
    splits = [None] * len(groups) if candidates is None or auto else _split(candidates, groups)
    indices, weights = [torch.empty(2, 0, dtype=torch.int64, device=exact.device)], [exact[:0, 0]]
    for nodes, pairs in zip(groups, splits, strict=True):
        nodes = nodes.to(exact.device)
        n, own = len(nodes), exact[nodes]
        if auto and n > FEW:
            pairs = _find(own, degree or 0)
        if n < 2 or (pairs is not None and not pairs.numel()):
            continue
        if pairs is None:
            options.check_size(n * (n - 1) // 2, n, max_pairs, BYTES_A_PAIR)
        among = Pairs(n, None if pairs is None else pairs.to(own.device), own.device)
        z = features.all_distances(own) if pairs is None else features.distances(own, among.index())
        stuck = features.stuck(own) if degree else None
        w = solve.weights(z, among, degree and min(degree, n - 1), alpha, beta, stuck)
        ends = among.ends_at(w.nonzero()[:, 0])
        edge_index = nodes[ends]
        indices += [edge_index, edge_index.flip(0)]
        weights += 2 * [w[w > 0] * features.evidence_share(own, ends)]
    edge_index, edge_weight = torch.cat(indices, 1), torch.cat(weights)
    order = (edge_index[0] * len(x) + edge_index[1]).argsort()
    return edge_index[:, order].to(x.device), cast_weights(edge_weight[order], x).to(x.device)


def _split(candidates: Any, groups: tuple[Tensor, ...]) -> Sequence[Tensor | None]:
    """Each graph's tidy list, in its own numbering. Pairs between two graphs are dropped."""
    if not groups:
        return []
    order, sizes = torch.cat(groups), torch.tensor([len(nodes) for nodes in groups], device="cpu")
    pairs = lists.tidy(order.argsort()[lists.checked(candidates, len(order))], len(order))
    graph = torch.repeat_interleave(sizes)[pairs]
    pairs, graph = pairs[:, graph[0] == graph[1]], graph[0, graph[0] == graph[1]]
    local = pairs - (sizes.cumsum(0) - sizes)[graph]
    return [
        part.contiguous()
        for part in local.split_with_sizes(graph.bincount(minlength=len(groups)).tolist(), 1)
    ]


def _find(x: Tensor, degree: float) -> Tensor:
    """Candidates by rounds of the layer's search, until few new ones are near."""
    points, ends = features.centred(x.detach()).cpu().numpy(), lists.ring(len(x), degree).numpy()
    z, total = neighbours.distances(points, ends), np.inf
    for seed in range(MAX_ROUNDS):
        ends, origin, new = search.propose(ends, z, np.zeros(len(z), bool), points, degree, seed)
        z = np.concatenate([z, new])[origin]
        reach = neighbours.reach(ends, z, len(x), options.DEFAULT_DEGREE)
        before, total = total, np.log(reach[(reach > 0) & (reach < np.inf)]).sum()
        if 0 <= before - total < SETTLED * len(x):
            break
    return torch.from_numpy(ends)
