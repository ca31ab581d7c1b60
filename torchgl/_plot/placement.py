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
MAX_SPREAD = 1000  # nodes, above which pushing them apart takes long


def network(pairs: ndarray, weights: ndarray, n: int) -> Any:
    """A networkx graph without directions, signs or loops. The stronger direction counts."""
    graph = networkx.empty_graph(n)
    strengths = np.abs(weights) / np.abs(weights).max(initial=1e-300)
    for edge in strengths.argsort(kind="stable"):
        source, target = pairs[edge].tolist()
        if strengths[edge] and source != target:
            graph.add_edge(source, target, weight=strengths[edge])
    return graph


def groups(graph: Any) -> list[set[int]]:
    """The Louvain communities of two nodes or more, the largest first."""
    if not graph.number_of_edges():
        return []
    communities = networkx.community.louvain_communities(graph, seed=0)
    return sorted((members for members in communities if len(members) > 1), key=len, reverse=True)


def colours(graph: Any, communities: list[set[int]]) -> list[str]:
    """One for each node: its community's, as long as there are colours."""
    result = [OTHER if graph.degree(node) else ALONE for node in graph]
    for colour, members in zip(COLOURS, communities, strict=False):
        for node in members:
            result[node] = colour
    return result


def as_places(positions: ArrayLike, n: int) -> ndarray:
    """A user's positions, as an array with a row for at least `n` nodes."""
    if isinstance(positions, Tensor):
        positions = positions.detach().cpu()
    places = np.asarray(positions, float)
    has_right_shape = places.shape[1:] == (2,) and len(places) >= n
    if not has_right_shape or not np.isfinite(places).all():
        raise ValueError(f"expected finite positions of shape [{n}, 2], got {list(places.shape)}")
    return places


def laid_out(graph: Any) -> ndarray:
    """Each connected part gets an area by its size, and nodes with no edges a row beneath."""
    places = np.full((len(graph), 2), np.nan)
    parts = sorted(networkx.connected_components(graph), key=len, reverse=True)
    parts = [sorted(part) for part in parts if len(part) > 1]
    sides = [math.sqrt(len(part)) for part in parts]
    width = max([*sides[:1], 1.35 * math.sqrt(sum(side**2 for side in sides))])
    left = top = row_height = 0.0
    for part, side in zip(parts, sides, strict=True):
        row_is_full = left > 0 and left + side > width + 1e-9
        if row_is_full:
            left = 0
            top -= row_height
            row_height = 0
        centre = [left + side / 2, top - side / 2]
        places[part] = (side / 2 - 0.3) * _springs(graph, part) + centre
        left += side
        row_height = max(row_height, side)
    return with_rest_aside(places)


def with_rest_aside(places: ndarray) -> ndarray:
    """Put the nodes that have no place in rows beneath the others."""
    rest = np.flatnonzero(np.isnan(places).any(1))
    placed = np.delete(places, rest, 0)
    if not len(placed):
        placed = np.array([[0.0, 0], [1, 0]])
    left, bottom = placed.min(0)
    size = np.ptp(placed, axis=0).max() or 1
    per_row = max(5, math.ceil(2 * math.sqrt(len(rest))))
    rows, columns = np.divmod(np.arange(len(rest)), per_row)
    places = places.copy()
    places[rest, 0] = left + size * columns / per_row
    places[rest, 1] = bottom - size * (0.1 + rows / per_row / 4)
    return places


def _springs(graph: Any, nodes: list[int]) -> ndarray:
    """Places within ±1, with the longer side horizontal. Heavier edges pull nodes closer."""
    springs = networkx.Graph()
    springs.add_nodes_from(nodes)
    for i, j, weight in graph.edges(nodes, data="weight"):
        # Without the constant, the end of a light edge would fly off.
        springs.add_edge(i, j, weight=0.2 + weight**0.5)
    layout = networkx.spring_layout(springs, iterations=300, method="energy", seed=0)
    places = np.array([layout[node] for node in nodes])
    places -= places.mean(0)
    _, _, principal_axes = np.linalg.svd(places, full_matrices=False)
    places = places @ principal_axes.T
    places -= (places.min(0) + places.max(0)) / 2
    reach = np.abs(places).max(0)  # A long chain is widened, so that its clumps open.
    return _spread(places / reach.clip(reach[0] / 3))


def _spread(places: ndarray) -> ndarray:
    """Push apart the nodes that are much closer than an even spacing, within ±1."""
    if len(places) > MAX_SPREAD:
        return places
    room = 1.3 / math.sqrt(len(places))
    for _ in range(40):
        apart = places[:, None] - places
        distance = np.linalg.norm(apart, axis=2, keepdims=True).clip(1e-9)
        push = (apart / distance * (room - distance).clip(0)).sum(1)
        places = (places + push / 4).clip(-1, 1)
    return places
