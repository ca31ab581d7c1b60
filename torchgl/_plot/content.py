"""What the page shows: the graphs and the series, thinned so that the file stays small."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.typing import ArrayLike

from torchgl._analysis import edge_links
from torchgl._analysis.naming import is_series, names_of, values_of
from torchgl._core import clock, inputs
from torchgl._core.graphs import Graph
from torchgl._plot import changes, placement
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
    """Nodes and edges are numbered among those that are shown."""

    names: list[str]
    places: ndarray  # [nodes, 2]
    colours: list[str]
    pairs: ndarray  # [edges, 2]
    directed: bool
    weights: ndarray  # [graphs, edges]
    change: ndarray  # [graphs]: the score of the node that has changed most
    changed: dict[int, int]  # the nodes that changed, by falling score, and the graph of each
    change_dates: dict[int, str]  # of those nodes, in words
    changed_in_words: str
    times: pd.Index  # of the graphs
    readings: ndarray | None  # [nodes, steps], standardised
    reading_times: pd.Index | None
    links: list[edge_links.EdgeLink | None] | None  # for each edge
    thinning: list[str]  # what is not shown, in sentences


def gathered(
    graphs: Iterable[Graph],
    names: Sequence[str] | None,
    times: ArrayLike | None,
    positions: ArrayLike | None,
    series: Any,
    links: pd.DataFrame | None,
    leads: bool | None = None,
    found: changes.Findings | None = None,
) -> Content:
    """From the arguments of `plot.explore`. `leads` is as in `edge_links.by_pair`."""
    values = None if series is None else _first_feature(series)
    if names is None and values is not None:
        names = names_of(series, values.shape[1])
    edges = EdgeHistory.of(graphs, names)
    n = edges.num_nodes
    count = len(edges.steps)
    given = None if positions is None else placement.given(positions, n)
    if names is None:
        names = list(map(str, range(n := n if given is None else len(given))))
    if values is not None and values.shape[1] != n:
        raise ValueError(f"expected a series of {n} nodes, got one of {values.shape[1]}")
    when, read_when = _both_times(times, count, series, values)

    steps_a_graph = 1 if values is None else len(values) / count
    if found is None:
        outages = None
        if values is not None and read_when is not None:
            outages = Outages(values, _steps_at(when, read_when))
        found = changes.find(edges, USUAL_MEMORY / steps_a_graph, outages)

    nodes, chosen, thinning = _part(edges, n)
    steps = _spaced(count, min(MAX_GRAPHS, MAX_WEIGHTS // max(len(chosen), 1)))
    if len(steps) < count:
        thinning.append(f"The slider has {len(steps):,} of the {count:,} graphs.")
    readings = None
    if values is not None and read_when is not None:
        rows = _spaced(len(values), min(MAX_STEPS, MAX_READINGS // max(len(nodes), 1)))
        if len(rows) < len(values):
            thinning.append(
                f"The series are drawn at {len(rows):,} of their {len(values):,} steps."
            )
        table = pd.DataFrame(values[rows][:, nodes])
        readings = ((table - table.mean()) / table.std().replace(0, 1)).to_numpy(np.float32).T
        read_when = read_when[rows]

    pairs = nodes.searchsorted(edges.pairs[chosen])
    weights = edges.table(chosen, steps)
    later = np.abs(weights[len(steps) // 5 :]).mean(0)  # the first graphs are mostly chance
    count = max(int(np.count_nonzero(weights[-1])), len(nodes))
    lasting = heaviest(later + np.abs(weights[-1]), count)
    network = placement.network(pairs[lasting], (later + np.abs(weights[-1]))[lasting], len(nodes))
    leads = edges.directed if leads is None else leads
    changed = {
        int(nodes.searchsorted(change.node)): change
        for change in found.changes
        if change.node in nodes
    }
    return Content(
        names=_distinct([shortened(names[node], LONGEST_NAME) for node in nodes]),
        places=placement.laid_out(network) if given is None else given[nodes],
        colours=_colours(edges, nodes),
        pairs=pairs,
        directed=edges.directed,
        weights=weights,
        change=found.top_scores[steps],
        changed={node: int(steps.searchsorted(change.moment)) for node, change in changed.items()},
        change_dates={node: change.date_in_words(when) for node, change in changed.items()},
        changed_in_words=found.in_words(names, when),
        times=when[steps],
        readings=readings,
        reading_times=read_when,
        links=None if links is None else _backings(links, names, edges.pairs[chosen], leads),
        thinning=thinning,
    )


def checked_times(times: ArrayLike | None, count: int) -> pd.Index:
    shape = (count,) if times is None else np.shape(times)
    if shape != (count,) or not count:
        raise ValueError(
            f"expected graphs and a time for each, got {count} and {np.prod(shape):.0f}"
        )
    return pd.RangeIndex(count) if times is None else pd.Index(np.asarray(times))


def _first_feature(series: Any) -> ndarray:
    values = inputs.as_real(values_of(series)).detach().cpu()
    if values.dim() not in (2, 3) or not values.numel():
        raise ValueError(
            f"expected a series of shape [T, N] or [T, N, F], got {list(values.shape)}"
        )
    values = (values if values.dim() == 2 else values[..., 0]).double()
    return values.where(values.isfinite(), np.nan).numpy()


def _both_times(
    times: ArrayLike | None, count: int, series: Any, values: ndarray | None
) -> tuple[pd.Index, pd.Index | None]:
    """Those of the graphs, and those of the series on the same axis."""
    when = checked_times(times, count)
    if when.dtype.kind not in "iufMm":
        raise ValueError(f"expected dates or numbers as times, got {when[0]!r}")
    if values is None:
        return when, None
    own = series.times if is_series(series) else series.index if hasattr(series, "iloc") else None
    if own is None or own.dtype.kind not in "iufMm":
        own = when if times is not None and count == len(values) else pd.RangeIndex(len(values))
    if times is None:
        return own[np.ceil(np.arange(1, count + 1) * len(own) / count).astype(int) - 1], own
    if {when.dtype.kind, own.dtype.kind} - set("iuf") and when.dtype.kind != own.dtype.kind:
        raise ValueError(
            "expected the times of the graphs and of the series to be of one kind, got "
            f"{when[0]!r} and {own[0]!r}; give the series as a DataFrame with its times as the "
            "index"
        )
    return when, own


def _steps_at(times: pd.Index, reading_times: pd.Index) -> ndarray:
    """The last step of the readings up to each of these times."""
    latest = np.maximum.accumulate(clock.numbers(reading_times))  # Clocks may go back.
    return np.asarray(latest.searchsorted(clock.numbers(times), "right") - 1).clip(0)


def _part(edges: EdgeHistory, n: int) -> tuple[ndarray, ndarray, list[str]]:
    """The nodes and the edges to show: first those of the last graph, then the longest lived."""
    last = heaviest(edges.at(-1), 3 * MAX_EDGES // 4)
    order = pd.unique(np.concatenate([last, heaviest(edges.totals(), len(edges.pairs))]))
    nodes = np.arange(n)
    thinning = []
    if n > MAX_NODES:
        nodes = np.sort(pd.unique(edges.pairs[order].ravel())[:MAX_NODES])
        order = order[np.isin(edges.pairs[order], nodes).all(1)]
        thinning.append(f"Of {n:,} nodes, the {len(nodes):,} with the strongest edges are shown.")
    if len(order) > MAX_EDGES:
        thinning.append(
            f"Of {len(order):,} pairs that are ever an edge, the {MAX_EDGES:,} heaviest are shown."
        )
    return nodes, order[:MAX_EDGES], thinning


def _spaced(count: int, most: int) -> ndarray:
    """Up to `most` evenly spaced places, the last included."""
    return np.arange(count - 1, -1, -int(np.ceil(count / most)))[::-1]


def _colours(edges: EdgeHistory, nodes: ndarray) -> list[str]:
    """By the groups of the last graph, as in a still picture of it."""
    at, weights = edges.steps[-1]
    shown = np.isin(edges.pairs[at], nodes).all(1)
    pairs = nodes.searchsorted(edges.pairs[at][shown])
    network = placement.network(pairs, weights[shown], len(nodes))
    return placement.colours(network, placement.groups(network))


def _distinct(names: list[str]) -> list[str]:
    """A search by name needs that."""
    return (
        names
        if len(set(names)) == len(names)
        else [f"{name} ({k})" for k, name in enumerate(names)]
    )


def _backings(
    links: pd.DataFrame, names: Sequence[str], pairs: ndarray, leads: bool
) -> list[edge_links.EdgeLink | None]:
    """The table may go by names or by positions."""
    if missing := {"source", "target", "lag", "p_value"} - set(links.columns):
        raise ValueError(
            f"expected links as find_links gives them, got none with {sorted(missing)}"
        )
    found = edge_links.by_pair(links, leads)
    by_name = {*links.source, *links.target} <= set(names)
    return [found.get((names[i], names[j]) if by_name else (i, j)) for i, j in pairs.tolist()]
