"""What the page shows: the graphs and the series, thinned so that the file stays small."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.typing import ArrayLike

from torchgl._analysis.links import edge_links
from torchgl._core.checks import inputs
from torchgl._core.graphs import Graph
from torchgl._plot import changes, placement, time_axis
from torchgl._plot.edges import EdgeHistory, heaviest
from torchgl._plot.labels import shortened
from torchgl._plot.outages import Outages

MAX_NODES = 500
MAX_EDGES = 5000
MAX_GRAPHS = 200
MAX_STEPS = 5000
LONGEST_NAME = 120
USUAL_MEMORY = 500  # steps, at the layers' default forgetting
MAX_WEIGHTS = 500_000  # each takes up to 5.3 bytes of the file, as does a reading
MAX_READINGS = 450_000


@dataclass
class Content:
    """Nodes and edges are numbered among those that are on the page."""

    names: list[str]
    places: ndarray  # [nodes, 2]
    colours: list[str]
    pairs: ndarray  # [edges, 2]
    directed: bool
    weights: ndarray  # [graphs, edges]
    top_scores: ndarray  # [graphs]: the score of the node that has changed most
    changed: dict[int, int]  # the nodes that changed, by falling score, and the graph of each
    change_dates: dict[int, str]  # of those nodes, in words
    changes_in_words: str
    times: pd.Index  # of the graphs
    readings: ndarray | None  # [nodes, steps], standardised
    reading_times: pd.Index | None
    links: list[edge_links.EdgeLink | None] | None  # for each edge
    omissions: list[str]  # what is not on the page, in sentences


def gather(
    graphs: Iterable[Graph],
    names: Sequence[str] | None,
    times: ArrayLike | None,
    positions: ArrayLike | None,
    series: Any,
    links: pd.DataFrame | None,
    edges_lead: bool | None = None,
    findings: changes.Findings | None = None,
) -> Content:
    """From the arguments of `plot.explore`. `edges_lead` is `leads` in `edge_links.by_pair`."""
    values = None if series is None else _first_feature(series)
    if names is None and values is not None:
        names = inputs.node_names(series, values.shape[1])
    edges = EdgeHistory.of(graphs, names)
    count = len(edges.steps)
    places = None if positions is None else placement.as_places(positions, edges.num_nodes)
    if names is None:
        n = edges.num_nodes if places is None else len(places)
        names = list(map(str, range(n)))

    nodes, kept_edges, omissions = _strongest_part(edges, len(names))
    kept_graphs = _evenly_spaced(count, min(MAX_GRAPHS, MAX_WEIGHTS // max(len(kept_edges), 1)))
    if len(kept_graphs) < count:
        omissions.append(f"The slider has {len(kept_graphs):,} of the {count:,} graphs.")

    if values is None:
        graph_times = time_axis.of_graphs(times, count)
        findings = findings or changes.find(edges, USUAL_MEMORY)
        readings = reading_times = None
    else:
        steps, n = values.shape
        if n != len(names):
            raise ValueError(f"expected a series of {len(names)} nodes, got one of {n}")
        graph_times, all_times = time_axis.of_graphs_and_readings(times, count, series, steps)
        outages = Outages(values, time_axis.steps_at(graph_times, all_times))
        findings = findings or changes.find(edges, USUAL_MEMORY / (steps / count), outages)
        rows = _evenly_spaced(steps, min(MAX_STEPS, MAX_READINGS // max(len(nodes), 1)))
        if len(rows) < steps:
            omissions.append(f"The series are drawn at {len(rows):,} of their {steps:,} steps.")
        readings = _standardized(values[rows][:, nodes]).T
        reading_times = all_times[rows]

    pairs = nodes.searchsorted(edges.pairs[kept_edges])
    weights = edges.table(kept_edges, kept_graphs)
    changed = {
        int(nodes.searchsorted(change.node)): change
        for change in findings.changes
        if change.node in nodes
    }
    link_of_each_edge = None
    if links is not None:
        leads = edges.directed if edges_lead is None else edges_lead
        link_of_each_edge = _links_of(edges.pairs[kept_edges], links, names, leads)
    return Content(
        names=_distinct([shortened(names[node], LONGEST_NAME) for node in nodes]),
        places=_laid_out(pairs, weights, len(nodes)) if places is None else places[nodes],
        colours=_colours(edges, nodes),
        pairs=pairs,
        directed=edges.directed,
        weights=weights,
        top_scores=findings.top_scores[kept_graphs],
        changed={node: int(kept_graphs.searchsorted(c.moment)) for node, c in changed.items()},
        change_dates={node: change.date_in_words(graph_times) for node, change in changed.items()},
        changes_in_words=findings.in_words(names, graph_times),
        times=graph_times[kept_graphs],
        readings=readings,
        reading_times=reading_times,
        links=link_of_each_edge,
        omissions=omissions,
    )


def _first_feature(series: Any) -> ndarray:
    values = inputs.as_real(inputs.values_of(series)).detach().cpu()
    if values.dim() not in (2, 3) or not values.numel():
        raise ValueError(
            f"expected a series of shape [T, N] or [T, N, F], got {list(values.shape)}"
        )
    if values.dim() == 3:
        values = values[..., 0]
    values = values.double()
    return values.where(values.isfinite(), np.nan).numpy()


def _standardized(values: ndarray) -> ndarray:
    table = pd.DataFrame(values)
    return np.asarray((table - table.mean()) / table.std().replace(0, 1), np.float32)


def _laid_out(pairs: ndarray, weights: ndarray, n: int) -> ndarray:
    """Places for the nodes, by the edges that last and those of the last graph."""
    later = np.abs(weights[len(weights) // 5 :]).mean(0)  # The first graphs are mostly chance.
    strengths = later + np.abs(weights[-1])
    strongest = heaviest(strengths, max(int(np.count_nonzero(weights[-1])), n))
    return placement.laid_out(placement.network(pairs[strongest], strengths[strongest], n))


def _strongest_part(edges: EdgeHistory, n: int) -> tuple[ndarray, ndarray, list[str]]:
    """The nodes and the edges to show: first those of the last graph, then the longest lived."""
    last = heaviest(edges.at(-1), 3 * MAX_EDGES // 4)
    order = pd.unique(np.concatenate([last, heaviest(edges.totals(), len(edges.pairs))]))
    nodes = np.arange(n)
    omissions = []
    if n > MAX_NODES:
        nodes = np.sort(pd.unique(edges.pairs[order].ravel())[:MAX_NODES])
        order = order[np.isin(edges.pairs[order], nodes).all(1)]
        omissions.append(f"Of {n:,} nodes, the {len(nodes):,} with the strongest edges are shown.")
    if len(order) > MAX_EDGES:
        omissions.append(
            f"Of {len(order):,} pairs that are ever an edge, the {MAX_EDGES:,} heaviest are shown."
        )
    return nodes, order[:MAX_EDGES], omissions


def _evenly_spaced(count: int, most: int) -> ndarray:
    """Up to `most` evenly spaced places, the last included."""
    return np.arange(count - 1, -1, -int(np.ceil(count / most)))[::-1]


def _colours(edges: EdgeHistory, nodes: ndarray) -> list[str]:
    """The colours go by the groups of the last graph, as in a still picture of it."""
    pair_rows, weights = edges.steps[-1]
    pairs = edges.pairs[pair_rows]
    is_on_page = np.isin(pairs, nodes).all(1)
    network = placement.network(
        nodes.searchsorted(pairs[is_on_page]), weights[is_on_page], len(nodes)
    )
    return placement.colours(network, placement.groups(network))


def _distinct(names: list[str]) -> list[str]:
    """A search by name needs that."""
    if len(set(names)) == len(names):
        return names
    return [f"{name} ({k})" for k, name in enumerate(names)]


def _links_of(
    pairs: ndarray, links: pd.DataFrame, names: Sequence[str], leads: bool
) -> list[edge_links.EdgeLink | None]:
    """The link behind each pair. The table may go by names or by positions."""
    missing = {"source", "target", "lag", "p_value"} - set(links.columns)
    if missing:
        raise ValueError(
            f"expected links as find_links gives them, got none with {sorted(missing)}"
        )
    link_of_pair = edge_links.by_pair(links, leads)
    goes_by_name = {*links.source, *links.target} <= set(names)
    if goes_by_name:
        return [link_of_pair.get((names[i], names[j])) for i, j in pairs.tolist()]
    return [link_of_pair.get((i, j)) for i, j in pairs.tolist()]
