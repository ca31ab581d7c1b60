"""Pictures of a graph and of its history. They need matplotlib and networkx: the extra `plot`."""

from collections.abc import Iterable, Sequence
from typing import Any

import networkx
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from torch import Tensor

from torchgl._model.arguments import integer
from torchgl._model.graphs import Graph

__all__ = ["graph", "history"]


def graph(
    edge_index: Tensor,
    edge_weight: Tensor,
    *,
    names: Sequence[str] | None = None,
    positions: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a graph, with wider lines for heavier edges and a colour for each community.

    Args:
        edge_index: [2, E], as the layer gives it.
        edge_weight: [E].
        names: A label for each node.
        positions: Each node's x and y, [N, 2]. Without them, heavier edges pull nodes closer.
        ax: Where to draw. The default is a new pyplot figure.
    """
    edges = _edges((edge_index, edge_weight), names)
    network = networkx.empty_graph(max((j + 1 for _, j in edges), default=0))
    network.add_nodes_from(range(0 if names is None else len(names)))
    heaviest = max(edges.values(), default=1)
    network.add_weighted_edges_from((*pair, weight / heaviest) for pair, weight in edges.items())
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
    widths = [0.3 + 3 * weight / heaviest for weight in edges.values()]
    ax.add_collection(LineCollection([places[[*p]] for p in edges], linewidths=widths, color="0.6"))
    colours = ["0.3"] * len(places)
    for k, members in enumerate(
        networkx.community.louvain_communities(network, seed=0) if edges else []
    ):
        for node in members if len(members) > 1 else ():
            colours[node] = f"C{k}"
    ax.scatter(
        places[:, 0], places[:, 1], np.clip(3000 / (len(places) + 1), 8, 70), colours, zorder=2
    )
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
    steps, top = [_edges(g, names) for g in graphs], integer("top", top, least=1)
    x = np.asarray(range(len(steps)) if times is None else times)
    if x.shape != (len(steps),) or not steps:
        raise ValueError(f"expected graphs and a time for each, got {len(steps)} and {x.size}")
    if x.dtype.kind == "m":
        x = x / np.timedelta64(1, "h")
    totals: dict[tuple[int, int], float] = {}
    for edges in steps:
        totals.update({pair: totals.get(pair, 0) + weight for pair, weight in edges.items()})
    pairs = sorted(totals, key=lambda pair: -totals[pair])[:top]

    ax = ax or pyplot.subplots(figsize=(9, 6), layout="constrained")[1]
    if pairs:
        weights = [[edges.get(pair, 0) for edges in steps] for pair in pairs]
        mesh = ax.pcolormesh(x, range(len(pairs)), weights, cmap="Blues", vmin=0, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="weight")
    labels = [" – ".join(str(i if names is None else names[i]) for i in pair) for pair in pairs]
    ax.set_yticks(range(len(pairs)), labels, fontsize=8, parse_math=False)
    ax.invert_yaxis()
    return ax


def _edges(graph: Graph, names: Sequence[str] | None) -> dict[tuple[int, int], float]:
    """Each edge of positive weight, once."""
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
    return {(min(i, j), max(i, j)): weight for i, j, weight in edges if weight > 0}


def _lay_out(network: Any) -> np.ndarray:
    springs = network.copy()
    for *_, edge in springs.edges(data=True):
        edge["weight"] = 0.2 + edge["weight"] ** 0.5  # or a light edge's end would fly off
    places = networkx.spring_layout(springs, iterations=300, method="energy", seed=0)
    return np.array([places[node] for node in network]).reshape(-1, 2)
