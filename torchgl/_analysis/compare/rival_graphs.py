"""The graphs that `compare_graphs` ranks. Series are [T, N, F], in float64 on the CPU."""

from typing import Any

import torch
from torch import Tensor

from torchgl._builders import features
from torchgl._core import candidates
from torchgl._core.checks import inputs
from torchgl._core.graphs import Graph
from torchgl._core.options import DEFAULT_DEGREE
from torchgl._predictive.layer import PredictiveGraph
from torchgl._smooth.exact.nearest import k_nearest
from torchgl._smooth.opadmm import OPADMM

BUILT_IN = ("none", "correlation kNN", "distance kNN", "smooth", "predictive")


def plain(raw: Tensor, scaled: Tensor) -> dict[str, Graph]:
    """No graph, and the two of nearest neighbours. A node missing from `scaled` has none."""
    degree = min(DEFAULT_DEGREE, raw.shape[1] - 1)
    raw = raw.masked_fill(~scaled.isfinite(), torch.nan)
    none = torch.empty(2, 0, dtype=torch.int64, device="cpu"), raw.new_empty(0)
    return {
        "none": none,
        "correlation kNN": _nearest(scaled, degree),
        "distance kNN": _nearest(raw, degree),
    }


def learned(
    scaled: Tensor, horizon: int, detrend: int | None, period: int | None
) -> dict[str, Graph]:
    """The graphs of the two layers, which forget nothing and clip nothing."""
    options: dict[str, Any] = {"forgetting": 0, "period": period, "check_input": False}
    options |= {"device": "cpu", "dtype": scaled.dtype}
    if detrend is not None:
        options["detrend"] = detrend
    smooth = OPADMM(scaled.shape[1], standardize=True, **options)
    predictive = PredictiveGraph(scaled.shape[1], horizon=horizon, **options)
    smooth.update(scaled)
    predictive.update(scaled)
    return {"smooth": smooth.graph(), "predictive": predictive.graph()}


def rewired(graph: Graph, usable: Tensor, generator: torch.Generator) -> Graph:
    """Each node keeps the weights that come in, but from other `usable` nodes, drawn at random."""
    (_, target), weight = graph
    order = target.argsort(stable=True)
    pool = usable.nonzero()[:, 0]
    sources = []
    for node, count in zip(*torch.unique(target, return_counts=True), strict=True):
        others = pool[pool != node]
        drawn = torch.randperm(len(others), generator=generator, device="cpu")
        sources.append(others[drawn[torch.arange(count, device="cpu") % len(others)]])
    return torch.stack([torch.cat(sources), target[order]]), weight[order]


def _nearest(series: Tensor, k: int) -> Graph:
    """Each node's k nearest. Among standardised rows they are the most correlated."""
    x = series.transpose(0, 1).flatten(1)
    distances, source = k_nearest(features.Points(x), k)
    target, rank = distances.isfinite().nonzero().T
    return torch.stack([source[target, rank], target]), x.new_ones(len(target))


def given(name: str, graph: Any, n: int) -> Graph:
    """A user's graph, in any of its forms."""
    if name in BUILT_IN:
        raise ValueError(f"expected a name for each graph other than {BUILT_IN}, got {name!r}")
    if hasattr(graph, "edge_index"):  # a PyG `Data`
        graph = graph.edge_index, getattr(graph, "edge_weight", None)
    is_pair = isinstance(graph, tuple | list) and len(graph) == 2
    index, weight = graph if is_pair else (graph, None)
    if hasattr(index, "toarray"):
        index = index.toarray()
    if torch.is_tensor(index):
        index = index.to_dense()
    index = inputs.as_real(index).detach().cpu()
    may_be_edges = n == 2 and not index.is_floating_point()  # two edges have the shape [2, 2] too
    is_matrix = weight is None and index.shape == (n, n) and not may_be_edges
    if is_matrix:
        matrix = index.double()
        index = (matrix != 0).nonzero().T
        weight = matrix[matrix != 0]
    elif index.dim() == 2 and len(index) == index.shape[1] > 2:
        raise ValueError(f"expected the graph {name!r} on {n} nodes, got one on {len(index)}")
    index = candidates.as_node_pairs(index, n, f"the graph {name!r}")
    weight = torch.ones_like(index[0]) if weight is None else inputs.as_real(weight)
    weight = weight.detach().cpu().double()
    if weight.shape != index.shape[1:] or not weight.isfinite().all():
        raise ValueError(
            f"expected a finite weight for each of the {index.shape[1]} edges of {name!r}, "
            f"got shape {list(weight.shape)} with {int((~weight.isfinite()).sum())} that are not"
        )
    kept = (index[0] != index[1]) & (weight != 0)  # the forecaster has each node's own past anyway
    return index[:, kept], weight[kept]
