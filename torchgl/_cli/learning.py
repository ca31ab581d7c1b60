"""The layer of `torchgl graph`, and the graphs that it learns from a series."""

import math
import sys
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchgl import OPADMM, PredictiveGraph
from torchgl._cli import reading
from torchgl._core.graphs import Graph
from torchgl._plot import changes
from torchgl._plot.edges import EdgeHistory
from torchgl._plot.outages import Outages
from torchgl.data import Series

Layer = OPADMM | PredictiveGraph
MAX_SNAPSHOTS = 200
MAX_SNAPSHOT_NODES = 10**5  # over all the snapshots
MAX_NODES = {"smooth": 10_000, "predictive": 15_000}  # All pairs take 0.9 and 3.6 GB in float64.


def new_layer(
    n: int,
    forgetting: float,
    graph: str,
    degree: float,
    horizon: int = 1,
    signed: bool = False,
    detrend: int | None = None,
    period: int | None = None,
    clip: bool = True,
) -> Layer:
    common: dict[str, Any] = {"forgetting": forgetting, "robust": clip, "period": period}
    common["dtype"] = torch.float64
    if detrend is not None:
        common["detrend"] = detrend
    if graph == "smooth":
        candidates: Any = "auto" if n > MAX_NODES[graph] else None
        return OPADMM(
            n, avg_degree=min(degree, n - 1), standardize=True, candidates=candidates, **common
        )
    reading.check_nodes(n, MAX_NODES[graph], "learn a predictive graph")
    if degree < n and degree % 1:
        raise ValueError(f"expected a whole --degree for a predictive graph, got {degree}")
    return PredictiveGraph(
        n, horizon=horizon, max_degree=int(min(degree, 10**6)), signed=signed, **common
    )


def stream(series: Series, layer: Layer) -> dict[int, Graph]:
    """The graph at evenly spaced steps, the last included. A large network has fewer."""
    layer._diagnosis.names = series.names
    if not len(series.values):
        return {}
    count = max(min(MAX_SNAPSHOTS, MAX_SNAPSHOT_NODES // layer.num_nodes), 1)
    graphs = {}
    steps_done = 0
    with tqdm(total=len(series.values), unit="step", disable=not sys.stderr.isatty()) as progress:
        for block in series.values.chunk(count):
            layer.update(block)
            steps_done += len(block)
            graphs[steps_done - 1] = layer.graph()
            progress.update(len(block))
    return graphs


def find_changes(series: Series, graphs: dict[int, Graph], forgetting: float) -> changes.Findings:
    """Where the graphs that `stream` gave for this series changed."""
    memory = math.inf
    if graphs and forgetting:
        memory = len(graphs) / (len(series.values) * forgetting)
    edges = EdgeHistory.of(graphs.values(), series.names)
    return changes.find(edges, memory, Outages(series.values.numpy(), np.array(list(graphs))))
