"""Pictures of a graph and of its history, and a page to explore. They need the extra `plot`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from torch import Tensor

from torchgl._core.checks.arguments import integer
from torchgl._core.graphs import Graph
from torchgl._plot import content, placement, still, time_axis
from torchgl._plot.edges import EdgeHistory, heaviest

if TYPE_CHECKING:
    from torchgl._plot.page import Page

__all__ = ["explore", "graph", "history"]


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
        names: A label for each node. A long one is shortened, and one with no room left out.
        positions: Each node's x and y, [N, 2]. Without them, heavier edges pull nodes closer,
            and nodes with no edges stand aside.
        ax: Where to draw. The default is a new pyplot figure.

    Returns:
        The axes.
    """
    edges = EdgeHistory.of([(edge_index, edge_weight)], names)
    places = None if positions is None else placement.as_places(positions, edges.num_nodes)
    if ax is None:
        _, ax = pyplot.subplots(figsize=(7, 7), layout="constrained")
    still.graph(ax, edges, names, places)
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

    Returns:
        The axes.
    """
    edges = EdgeHistory.of(graphs, names)
    top = integer("top", top, least=1)
    graph_times = time_axis.for_matplotlib(time_axis.as_index(times, len(edges.steps)))
    if ax is None:
        _, ax = pyplot.subplots(figsize=(9, 6), layout="constrained")
    still.history(ax, edges, heaviest(edges.totals(), top), names, graph_times)
    return ax


def explore(
    graphs: Iterable[Graph],
    *,
    names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    series: Any = None,
    links: pd.DataFrame | None = None,
) -> "Page":
    """Make a page on which to move through the graphs, search them and look at single edges.

    It shows itself in a notebook, and `save(path)` writes one HTML file that needs no network.
    Of a large or long input it shows a part, and says which.

    Args:
        graphs: Graphs in time order, such as those of `scan`.
        names: A label for each node. The default is those of `series`.
        times: A date or a number for each graph. The default is to spread the graphs evenly over
            `series`, with the last at its end.
        positions: Each node's x and y, [N, 2].
        series: The readings: [T, N], a DataFrame or a `data.Series`.
        links: The table of `find_links`, which gives edges their lag and evidence.

    Returns:
        The page.
    """
    from torchgl._plot.page import Page

    return Page(content.gather(graphs, names, times, positions, series, links))
