"""Where the nodes of a graph go, and which of them belong together."""

import math
from typing import Any

import networkx
import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from torch import Tensor

COLOURS: tuple[str, ...]
COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#17becf", "#e377c2", "#bcbd22", "#8c564b")
COLOURS += ("#393b79", "#f7b955", "#98df8a", "#c5b0d5", "#0b6e69", "#a51c77", "#9ecae1", "#c49c94")
OTHER = "#555555"
ALONE = "#ffffff"
POSITIVE = "#8d949c"
NEGATIVE = "#d62728"


def network(pairs: ndarray, weights: ndarray, n: int) -> Any:
    """Without directions or signs. Of a pair's two directions, the stronger counts."""
    result = networkx.empty_graph(n)
    strengths = np.abs(weights) / np.abs(weights).max(initial=1e-300)
    order = [k for k in strengths.argsort(kind="stable") if strengths[k] and len({*pairs[k]}) == 2]
    result.add_weighted_edges_from((*pairs[k].tolist(), strengths[k]) for k in order)
    return result


def groups(graph: Any) -> list[set[int]]:
    """The Louvain communities of two nodes or more, the largest first."""
    found = networkx.community.louvain_communities(graph, seed=0) if graph.number_of_edges() else []
    return sorted((members for members in found if len(members) > 1), key=len, reverse=True)


def colours(graph: Any, communities: list[set[int]]) -> list[str]:
    """One for each node: its community's, as long as there are colours."""
    result = [OTHER if graph.degree(node) else ALONE for node in graph]
    for colour, members in zip(COLOURS, communities, strict=False):
        for node in members:
            result[node] = colour
    return result


def given(positions: ArrayLike, n: int) -> ndarray:
    places = np.asarray(
        positions.detach().cpu() if isinstance(positions, Tensor) else positions, float
    )
    if places.shape[1:] != (2,) or len(places) < n or not np.isfinite(places).all():
        raise ValueError(f"expected finite positions of shape [{n}, 2], got {list(places.shape)}")
    return places


def laid_out(graph: Any) -> ndarray:
    """Each connected part gets an area by its size, and nodes with no edges a row beneath."""
    places = np.full((len(graph), 2), np.nan)
    parts = sorted(networkx.connected_components(graph), key=len, reverse=True)
    parts = [sorted(part) for part in parts if len(part) > 1]
    sides = [math.sqrt(len(part)) for part in parts]
    width = max([*sides[:1], 1.35 * math.sqrt(sum(side**2 for side in sides))])
    x = y = row = 0.0
    for part, side in zip(parts, sides, strict=True):
        if x and x + side > width + 1e-9:
            x = 0
            y = y - row
            row = 0
        places[part] = (side / 2 - 0.3) * _springs(graph, part) + [x + side / 2, y - side / 2]
        x = x + side
        row = max(row, side)
    return with_rest_aside(places)


def with_rest_aside(places: ndarray) -> ndarray:
    """Put the nodes that have no place in rows beneath the others."""
    rest = np.flatnonzero(np.isnan(places).any(1))
    placed = np.delete(places, rest, 0) if len(rest) < len(places) else np.array([[0.0, 0], [1, 0]])
    left, bottom = placed.min(0)
    size = np.ptp(placed, axis=0).max() or 1
    across = max(5, math.ceil(2 * math.sqrt(len(rest))))
    rows, columns = np.divmod(np.arange(len(rest)), across)
    places = places.copy()
    places[rest] = np.stack(
        [left + size * columns / across, bottom - size * (0.1 + rows / across / 4)], 1
    )
    return places


def _springs(graph: Any, nodes: list[int]) -> ndarray:
    """Within ±1, and with the longer side lying. Heavier edges pull nodes closer."""
    springs = networkx.Graph()
    springs.add_nodes_from(nodes)
    for i, j, weight in graph.edges(nodes, data="weight"):
        springs.add_edge(i, j, weight=0.2 + weight**0.5)  # or a light edge's end would fly off
    found = networkx.spring_layout(springs, iterations=300, method="energy", seed=0)
    places = np.array([found[node] for node in nodes])
    places -= places.mean(0)
    places = places @ np.linalg.svd(places, full_matrices=False)[2].T
    places -= (places.min(0) + places.max(0)) / 2
    reach = np.abs(places).max(0)  # a long chain is widened, so that its clumps open
    return _spread(places / reach.clip(reach[0] / 3))


def _spread(places: ndarray) -> ndarray:
    """Push apart the nodes that are much closer than an even spacing, within ±1."""
    room = 1.3 / math.sqrt(len(places))
    for _ in range(40 if len(places) <= 1000 else 0):
        apart = places[:, None] - places
        distance = np.linalg.norm(apart, axis=2, keepdims=True).clip(1e-9)
        places = (places + (apart / distance * (room - distance).clip(0)).sum(1) / 4).clip(-1, 1)
    return places
