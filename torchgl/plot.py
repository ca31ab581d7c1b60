"""Pictures of a graph and of its history. They need matplotlib and networkx: the extra `plot`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import networkx
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from torch import Tensor

from torchgl._core.arguments import integer
from torchgl._core.graphs import Graph

__all__ = ["graph", "history"]

NEGATIVE = "#d62728"
Edges = dict[tuple[int, int], float]


def graph(
    edge_index: Tensor,
    edge_weight: Tensor,
    *,
    names: Sequence[str] | None = None,
    positions: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a graph, with wider lines for heavier edges and a colour for each community.

    Unless the graph is symmetric, an arrow on each edge points from its source to its target.
    Negative edges are red.

    Args:
        edge_index: [2, E], as the layer gives it.
        edge_weight: [E].
        names: A label for each node.
        positions: Each node's x and y, [N, 2]. Without them, heavier edges pull nodes closer.
        ax: Where to draw. The default is a new pyplot figure.
    """
    (edges,), directed = _edges([(edge_index, edge_weight)], names)
    network = networkx.empty_graph(max((max(pair) + 1 for pair in edges), default=0))
    network.add_nodes_from(range(0 if names is None else len(names)))
    heaviest = max(map(abs, edges.values()), default=1)
    strengths = {pair: abs(weight) / heaviest for pair, weight in edges.items()}
    ranked = sorted(strengths, key=lambda pair: strengths[pair]) if directed else edges
    network.add_weighted_edges_from(
        (*pair, strengths[pair]) for pair in ranked
    )  # the stronger stays
    if positions is None:
        places = _lay_out(network)
    else:
        places = np.asarray(
            positions.detach().cpu() if isinstance(positions, Tensor) else positions, float
        )
        if places.shape[1:] != (2,) or len(places) < len(network) or not np.isfinite(places).all():
            raise ValueError(
                f"expected finite positions of shape [{len(network)}, 2], got {list(places.shape)}"
            )

    ax = ax or pyplot.subplots(figsize=(7, 7), layout="constrained")[1]
    widths = [0.3 + 3 * strength for strength in strengths.values()]
    shades = ["0.6" if weight > 0 else NEGATIVE for weight in edges.values()]
    lines = [places[[*pair]] for pair in edges]
    ax.add_collection(LineCollection(lines, linewidths=widths, colors=shades or None))
    colours = ["0.3"] * len(places)
    communities = networkx.community.louvain_communities(network, seed=0) if edges else []
    for k, members in enumerate(communities):
        for node in members if len(members) > 1 else ():
            colours[node] = f"C{k}"
    ax.scatter(
        places[:, 0], places[:, 1], np.clip(3000 / (len(places) + 1), 8, 70), colours, zorder=2
    )
    if directed:
        _point(ax, np.array(lines), np.array(widths), shades)
    if NEGATIVE in shades:
        keys = [Line2D([], [], color=shade) for shade in ("0.6", NEGATIVE)]
        ax.legend(keys, ["positive", "negative"], fontsize=8, frameon=False)
    for name, place in zip([] if names is None else names, places, strict=False):
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
        ax.annotate(str(name), place, (5, 4), **style)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    return ax


def history(
    graphs: Iterable[Graph],
    *,
    names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Show how the heaviest edges changed: a row for each edge, and a column for each graph.

    Args:
        graphs: Graphs in time order, such as those of `scan`.
        names: A label for each node.
        times: A date or a number for each graph.
        top: How many edges to show, chosen by their total weight.
        ax: Where to draw. The default is a new pyplot figure.
    """
    (steps, directed), top = _edges(graphs, names), integer("top", top, least=1)
    x = np.asarray(range(len(steps)) if times is None else times)
    if x.shape != (len(steps),) or not steps:
        raise ValueError(f"expected graphs and a time for each, got {len(steps)} and {x.size}")
    if x.dtype.kind == "m":
        x = x / np.timedelta64(1, "h")
    totals: dict[tuple[int, int], float] = {}
    for edges in steps:
        totals.update({pair: totals.get(pair, 0) + abs(weight) for pair, weight in edges.items()})
    pairs = sorted(totals, key=lambda pair: -totals[pair])[:top]

    ax = ax or pyplot.subplots(figsize=(9, 6), layout="constrained")[1]
    if pairs:
        weights = [[edges.get(pair, 0) for edges in steps] for pair in pairs]
        most, style = np.abs(weights).max(), dict[str, Any](cmap="Blues", vmin=0)
        if np.min(weights) < 0:
            style = {"cmap": "RdBu", "vmin": -most, "vmax": most}
        mesh = ax.pcolormesh(x, range(len(pairs)), weights, shading="nearest", **style)
        ax.figure.colorbar(mesh, ax=ax, label="weight")
    link = " → " if directed else " – "
    labels = [link.join(str(i if names is None else names[i]) for i in pair) for pair in pairs]
    ax.set_yticks(range(len(pairs)), labels, fontsize=8, parse_math=False)
    ax.invert_yaxis()
    return ax


def _edges(graphs: Iterable[Graph], names: Sequence[str] | None) -> tuple[list[Edges], bool]:
    """Each graph's edges, and whether they have a direction. If not, each stands once."""
    steps = [_checked(graph, names) for graph in graphs]
    mirrored = (
        math.isclose(weight, edges.get((j, i), 0), rel_tol=1e-4)
        for edges in steps
        for (i, j), weight in edges.items()
    )
    if not all(mirrored):
        return steps, True
    return [{pair: w for pair, w in edges.items() if pair[0] <= pair[1]} for edges in steps], False


def _checked(graph: Graph, names: Sequence[str] | None) -> Edges:
    edge_index, edge_weight = graph
    if edge_weight.dim() != 1 or edge_index.shape != (2, len(edge_weight)):
        raise ValueError(
            "expected edge_index [2, E] and edge_weight [E], "
            f"got {list(edge_index.shape)} and {list(edge_weight.shape)}"
        )
    if names is not None and (edge_index >= len(names)).any():
        raise ValueError(
            f"expected a name for node {int(edge_index.max())}, got {len(names)} names"
        )
    edges = zip(*edge_index.tolist(), edge_weight.tolist(), strict=True)
    return {(i, j): weight for i, j, weight in edges if abs(weight) > 0}


def _point(ax: Axes, lines: np.ndarray, widths: np.ndarray, shades: list[str]) -> None:
    """An arrowhead on each line, nearer to its target, so that two directions do not meet."""
    along = lines[:, 1] - lines[:, 0]
    heads = (
        along
        / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-30)
        * (4 + 2.5 * widths[:, None])
    )
    shape: dict[str, Any] = {
        "headwidth": 11,
        "headlength": 14,
        "headaxislength": 11,
        "width": 1,
        "minlength": 0,
    }
    sizes: dict[str, Any] = {"units": "dots", "scale_units": "dots", "scale": 72 / ax.figure.dpi}
    ax.quiver(*(lines[:, 0] + 0.7 * along).T, *heads.T, color=shades, pivot="mid", **shape, **sizes)


def _lay_out(network: Any) -> np.ndarray:
    springs = network.copy()
    for *_, edge in springs.edges(data=True):
        edge["weight"] = 0.2 + edge["weight"] ** 0.5  # or a light edge's end would fly off
    places = networkx.spring_layout(springs, iterations=300, method="energy", seed=0)
    return np.array([places[node] for node in network]).reshape(-1, 2)
