"""A graph from node features, with no state."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchgl._builders import degenerate, features, searching
from torchgl._core import candidates as lists
from torchgl._core import options
from torchgl._core.checks import inputs, misuse
from torchgl._core.checks.arguments import number
from torchgl._core.dispatch.devices import searching_device
from torchgl._core.graphs import Graph, in_both_directions
from torchgl._core.pairs import Pairs
from torchgl._smooth import candidate_distances, candidate_search
from torchgl._smooth.exact import minimiser
from torchgl._smooth.options import any_size_degree

MIN_SEARCHED_NODES = 200  # nodes, up to which "auto" takes all pairs
MAX_ROUNDS = 40
MIN_GAIN = 1e-4  # the mean relative gain in a round that ends the search
MAX_COMPARED_PAIRS = 10**11  # which take minutes
MAX_HELD_PAIRS = 125_000_000  # which take about 10 GB
HELD_PER_EDGE = 20  # pairs in memory for each edge that was asked for. Most graphs need 3 or 4.
TIED_PAIRS = 1_000_000  # beside those, which take a few seconds
FEWER_PAIRS = (
    'compare fewer with candidates="auto" or a list, give weighted_knn_graph the neighbors= of an '
    "approximate search, or raise max_pairs"
)


def learn_graph(
    x: Tensor | np.ndarray,
    *,
    avg_degree: float | None = None,
    alpha: float | Tensor | None = None,
    beta: float | Tensor | None = None,
    batch: Tensor | np.ndarray | None = None,
    candidates: Tensor | np.ndarray | Literal["auto"] | None = None,
    max_pairs: float | None = None,
    standardize: bool = False,
) -> Graph:
    """Return the `edge_index, edge_weight` on which `x` is smooth.

    It is `solve` on the squared distances between the rows of `x`, and is differentiable in `x`,
    `alpha` and `beta`. It suits rows that are series, such as the channels of a trial. On tables
    and point clouds the graph tends to fall into islands, so take `weighted_knn_graph` for those.

    Args:
        x: Node features, [N] or [N, F]. Two nodes are compared on the features that neither has
            as NaN, scaled up to F. If those are few, they count as more like any two nodes.
        avg_degree: Edges a node, on average, in each graph. The default is 8. A graph with too
            few nodes for it is complete.
        alpha: α, given with `beta` in place of `avg_degree`.
        beta: β.
        batch: The graph that each node belongs to, [N]. No edge joins two graphs.
        candidates: An `edge_index` of the pairs that may be edges, or "auto" for an approximate
            search, which is quicker on very large graphs, but on real tables found only 71% to
            99.9% of the exact edges.
        max_pairs: With no `candidates`, refuse a graph of more pairs. By default, up to 10¹¹ are
            compared, or any number if the features are few. Up to 1.25 × 10⁸ are held in memory as
            possible edges, but no more than a million beyond 20 times the edges of `avg_degree`.
        standardize: Centre and scale each node's row, such as a channel's series. A row that does
            not vary then gets no edges.

    Returns:
        `edge_index`, sorted and with each edge in both directions, and `edge_weight`.

    Example:
        >>> learn_graph(torch.tensor([[0.0], [1.0], [5.0], [6.0]]), avg_degree=1)
        (tensor([[0, 1, 2, 3],
                [1, 0, 3, 2]]), tensor([1., 1., 1., 1.]))
    """
    misuse.refuse_transforms(x)
    x = inputs.as_features(x)
    degree = any_size_degree(avg_degree, alpha, beta)
    groups = inputs.as_groups(batch, len(x))
    table = x.to(searching_device(x, max(map(len, groups), default=0))).double()
    table = features.standardized(table) if standardize else table
    auto = options.is_auto(candidates)
    splits: Sequence[Tensor | None] = [None] * len(groups)
    if candidates is not None and not auto:
        splits = _split(candidates, groups)

    graphs_ends, weights = [], []
    for nodes, listed in zip(groups, splits, strict=True):
        n = len(nodes)
        has_empty_list = listed is not None and not listed.numel()
        if n < 2 or has_empty_list:
            continue
        nodes = nodes.to(table.device)
        rows = table if n == len(x) else table[nodes]
        if auto and n > MIN_SEARCHED_NODES:
            listed = _find(rows, degree or 0)
        regularisation = minimiser.Regularisation(degree and min(degree, n - 1), alpha, beta)
        if listed is None:
            ends, w = _among_all(rows, regularisation, max_pairs)
        else:
            ends, w = _among_listed(rows, listed, regularisation)
        if degree:
            degenerate.check_degree(ends, n, degree)
        ends = ends.to(table.device)
        graphs_ends.append(nodes[ends])
        weights.append(w.to(table.device) * features.evidence_share(rows, ends))
    return in_both_directions(graphs_ends, weights, x)


def _among_listed(
    x: Tensor, listed: Tensor, regularisation: minimiser.Regularisation
) -> tuple[Tensor, Tensor]:
    """The two ends and the weight of each edge of one graph."""
    listed = listed.to(x.device)
    z = features.Points(x).unrounded(listed)
    stuck = features.stuck(x) if regularisation.degree else None
    at, w = minimiser.edges(z, Pairs(len(x), listed, x.device), regularisation, stuck)
    return listed[:, at], w


def _among_all(
    x: Tensor, regularisation: minimiser.Regularisation, max_pairs: float | None
) -> tuple[Tensor, Tensor]:
    """Likewise, with no list of candidates."""
    points, order = searching.searchable(x)
    if max_pairs is not None:
        held = number("max_pairs", max_pairs)
        _refuse_pairs(len(x), held)
    else:
        held = _most_held(len(x), regularisation.degree)
        if not points.is_indexed:
            _refuse_pairs(len(x), MAX_COMPARED_PAIRS)
            searching.refuse_hours(points, FEWER_PAIRS)
    degenerate.refuse_duplicates(x.detach(), held)

    stuck = features.stuck(x)[order] if regularisation.degree else None
    ends, w, near = minimiser.among_all_pairs(points, regularisation, stuck, held)
    degenerate.check_components(ends, near.nearest_z, near.nearest)
    return order.to(ends.device)[ends], w


def _most_held(n: int, degree: float | None) -> float:
    """The pairs in memory, by default. Only ties call for far more than the degree does."""
    if not degree:
        return MAX_HELD_PAIRS
    return min(TIED_PAIRS + HELD_PER_EDGE * n * degree / 2, MAX_HELD_PAIRS)


def _refuse_pairs(n: int, limit: float) -> None:
    count = n * (n - 1) // 2
    if count > limit:
        raise ValueError(
            f"expected at most max_pairs={limit:,.0f} pairs, got {count:,} from {n:,} nodes; "
            + FEWER_PAIRS
        )


def _split(candidates: Any, groups: tuple[Tensor, ...]) -> Sequence[Tensor | None]:
    """Each graph's tidy list, in its own numbering. Pairs between two graphs are dropped."""
    if not groups:
        return []
    order = torch.cat(groups)
    sizes = torch.tensor([len(nodes) for nodes in groups], device="cpu")
    pairs = lists.tidy(order.argsort()[lists.as_node_pairs(candidates, len(order))], len(order))
    graph = torch.repeat_interleave(sizes)[pairs]
    pairs = pairs[:, graph[0] == graph[1]]
    graph = graph[0, graph[0] == graph[1]]
    local = pairs - (sizes.cumsum(0) - sizes)[graph]
    return [
        part.contiguous()
        for part in local.split_with_sizes(graph.bincount(minlength=len(groups)).tolist(), 1)
    ]


def _find(x: Tensor, degree: float) -> Tensor:
    """Candidates by rounds of the layer's search, until few new ones are near."""
    points = features.centred(x.detach()).cpu().numpy()
    ends = lists.ring(len(x), degree).numpy()
    z = candidate_distances.distances(points, ends)
    total = np.inf
    for seed in range(MAX_ROUNDS):
        is_edge = np.zeros(len(z), bool)
        ends, origin, new = candidate_search.propose(ends, z, is_edge, points, degree, seed)
        z = np.concatenate([z, new])[origin]
        reach = candidate_distances.reach(ends, z, len(x), options.DEFAULT_DEGREE)
        before = total
        total = np.log(reach[(reach > 0) & (reach < np.inf)]).sum()
        if 0 <= before - total < MIN_GAIN * len(x):
            break
    return torch.from_numpy(ends)
