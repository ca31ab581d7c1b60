"""The commands' pictures, and the page. Only this part of them needs the extra `plot`."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from torchgl._cli.messages import printable
from torchgl._cli.reading import times_at
from torchgl._core.graphs import Graph
from torchgl._plot import content, gaps, placement, still, time_axis
from torchgl._plot.changes import Findings
from torchgl._plot.edges import EdgeHistory, heaviest
from torchgl.data import Series

MAX_NAMED = 60  # nodes, above which names would hide the graph
MAX_PLACED = 500  # nodes, above which placing them takes long
HISTORY_ROWS = 20


def draw_graph(
    series: Series, graphs: dict[int, Graph], path: Path, places: ndarray | None, is_resumed: bool
) -> None:
    """The last graph, or a part of a large one, and its strongest edges over time."""
    figure = Figure(figsize=(14, 6.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    names = list(map(printable, series.names))
    _draw_last_graph(left, graphs[max(graphs)], names, places)

    edges = EdgeHistory.of(graphs.values(), names)
    times = time_axis.for_matplotlib(times_at(series, list(graphs)))
    was_read = None if is_resumed else _was_read_by(series, list(graphs))
    still.history(right, edges, heaviest(edges.at(-1), HISTORY_ROWS), names, times, was_read)
    right.set_title("Its strongest edges over time")
    figure.savefig(path, dpi=100)


def _draw_last_graph(ax: Axes, graph: Graph, names: list[str], places: ndarray | None) -> None:
    ax.set_title("The graph at the last step")
    is_large = len(names) > MAX_PLACED
    if places is not None:
        places = placement.with_rest_aside(places)
    elif is_large:
        graph = _strongest_part(graph)
        ax.set_title("The strongest edges at the last step")
    edges = EdgeHistory.of([graph], None if is_large else names)
    still.graph(ax, edges, names if len(names) <= MAX_NAMED else None, places)


def _strongest_part(graph: Graph) -> Graph:
    """The heaviest edges, with their nodes numbered anew."""
    edge_index, edge_weight = graph
    if len(edge_weight) > MAX_PLACED:
        is_kept = edge_weight.abs() >= edge_weight.abs().topk(MAX_PLACED).values[-1]
        edge_index = edge_index[:, is_kept]
        edge_weight = edge_weight[is_kept]
    return torch.unique(edge_index, return_inverse=True)[1], edge_weight


def _was_read_by(series: Series, steps: list[int]) -> ndarray:
    """[steps, N]: whether each node has had a reading by each of these steps."""
    values = series.values.reshape(len(series.values), len(series.names), -1)
    has_reading = ~values.isnan().all(-1).numpy()
    return np.asarray(np.logical_or.accumulate(has_reading)[steps])


def write_page(
    series: Series,
    graphs: dict[int, Graph],
    path: Path,
    *,
    places: ndarray | None,
    links: pd.DataFrame | None,
    edges_lead: bool,
    findings: Findings,
    title: str,
    summary: list[str],
    notes: list[str],
) -> None:
    from torchgl._plot.page import Page

    if places is not None:
        places = placement.with_rest_aside(places)
    times = times_at(series, list(graphs))
    page_content = content.gather(
        graphs.values(), series.names, times, places, series, links, edges_lead, findings
    )
    Page(page_content, title, summary, notes).save(path)


def draw_gaps(
    series: Series, filled: Series, std: Series, is_fault: ndarray, labels: list[str], path: Path
) -> None:
    """The longest gaps with their estimates. `labels` name each feature of each node."""
    values, estimates, stds = (table.values.flatten(1).numpy() for table in (series, filled, std))
    times = time_axis.for_matplotlib(times_at(series, list(range(len(values)))))
    estimates = np.where(is_fault, np.nan, estimates)  # A fault code would flatten its panel.
    figure = gaps.longest(values, estimates, stds, list(map(printable, labels)), times)
    figure.savefig(path, dpi=100)


def draw_gains(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    still.gains(figure.subplots(), table)
    figure.savefig(path, dpi=110)
