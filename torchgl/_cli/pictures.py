"""The commands' pictures, and the page. Only this part of them needs the extra `plot`."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from torchgl._cli.parser import printable
from torchgl._cli.reading import times_at
from torchgl._core.graphs import Graph
from torchgl._plot import content, gaps, placement, still
from torchgl._plot.changes import Findings
from torchgl._plot.edges import EdgeHistory, heaviest
from torchgl.data import Series

NAMED = 60  # nodes, above which names would hide the graph
DRAWN = 500  # nodes, above which placing them takes long
ROWS = 20


def draw(
    series: Series,
    graphs: dict[int, Graph],
    path: Path,
    places: np.ndarray | None = None,
    resumed: bool = False,
) -> None:
    """The last graph, or a part of a large one, and its strongest edges over time."""
    figure = Figure(figsize=(14, 6.5), layout="constrained")
    names = list(map(printable, series.names))
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    edge_index, edge_weight = graphs[max(graphs)]
    labels = names if len(names) <= NAMED else None
    places = None if places is None else placement.with_rest_aside(places)
    left.set_title("The graph at the last step")
    if len(names) > DRAWN and places is None:
        top = edge_weight.abs() >= edge_weight.abs().sort().values[-DRAWN:][:1].sum()
        edge_index = torch.unique(edge_index[:, top], return_inverse=True)[1]
        edge_weight = edge_weight[top]
        left.set_title("The strongest edges at the last step")
    last = EdgeHistory.of([(edge_index, edge_weight)], labels if len(names) > DRAWN else names)
    still.graph(left, last, labels, places)

    edges = EdgeHistory.of(graphs.values(), names)
    times = np.asarray(times_at(series, list(graphs)))
    read = ~series.values.reshape(len(series.values), len(names), -1).isnan().all(-1).numpy()
    known = None if resumed else np.logical_or.accumulate(read)[list(graphs)]
    hours = times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times
    still.history(right, edges, heaviest(edges.at(-1), ROWS), names, hours, known)
    right.set_title("Its strongest edges over time")
    figure.savefig(path, dpi=100)


def write_page(
    series: Series,
    graphs: dict[int, Graph],
    path: Path,
    places: np.ndarray | None,
    links: pd.DataFrame | None,
    leads: bool,
    changes: Findings,
    title: str,
    summary: list[str],
    notes: list[str],
) -> None:
    from torchgl._plot.page import Page

    places = None if places is None else placement.with_rest_aside(places)
    times = times_at(series, list(graphs))
    shown = content.gathered(
        graphs.values(), series.names, times, places, series, links, leads, changes
    )
    Page(shown, title, summary, notes).save(path)


def draw_gaps(
    series: Series, filled: Series, std: Series, is_fault: np.ndarray, labels: list[str], path: Path
) -> None:
    """The longest gaps with their estimates. `labels` name each feature of each node."""
    values, estimates, stds = (own.values.flatten(1).numpy() for own in (series, filled, std))
    times = np.asarray(times_at(series, list(range(len(values)))))
    times = times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times
    estimates = np.where(is_fault, np.nan, estimates)  # a fault code would flatten its panel
    figure = gaps.longest(values, estimates, stds, list(map(printable, labels)), times)
    figure.savefig(path, dpi=100)


def draw_gains(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    still.gains(figure.subplots(), table)
    figure.savefig(path, dpi=110)
