"""Does a graph help to forecast a series, and which? docs/choosing.md gives the method."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgl._analysis.ridge import BLOCKS, LAGS, Forecaster
from torchgl._core import candidates, inputs
from torchgl._core.arguments import integer
from torchgl._core.graphs import Graph
from torchgl._core.options import DEFAULT_DEGREE
from torchgl._predictive.layer import PredictiveGraph
from torchgl._smooth import features
from torchgl._smooth.opadmm import OPADMM

if TYPE_CHECKING:
    import pandas

OWN = ("none", "correlation kNN", "distance kNN", "smooth", "predictive")
EARLY = 0.75  # the share of the steps that graphs and forecasters learn from
T_QUANTILE = 2.262  # of Student's t for 10 blocks, at 97.5%


def compare_graphs(
    xs: inputs.Array, *, horizon: int = 1, graphs: Mapping[str, Any] | None = None
) -> "pandas.DataFrame":
    """Rank graphs by how well a ridge regression forecasts with each.

    Graphs and forecasters learn from the first three quarters of the series, and are scored on the
    last. The forecaster sees a node's last 12 readings, and their means over one and two hops.

    Args:
        xs: The series, [T, N] or [T, N, F], with NaN for a missing reading.
        horizon: Errors are over the next this many steps.
        graphs: Further graphs by name. Each is `(edge_index, edge_weight)`, an `edge_index`, or an
            adjacency matrix as [source, target]. None should have seen the last quarter.

    Returns:
        A row for each graph, best first. `error` is the RMSE in units of each node's spread, and
        `gain` is the percentage by which that is below the error with no graph. `uncertainty` is
        half the width of a 95% interval for the gain. `tied` says whether the graph cannot be told
        from the best one, and `degree` is its number of edges a node.

    Example:
        >>> noise = torch.randn(400, 6, generator=torch.Generator().manual_seed(0))
        >>> compare_graphs(torch.cat([noise, noise.roll(1, 0)], 1)).index[0]
        'predictive'
    """
    import pandas

    horizon = integer("horizon", horizon, least=1)
    series = _checked(xs, horizon)
    n, split = series.shape[1], int(EARLY * len(series))
    given = {name: _as_graph(name, graph, n) for name, graph in (graphs or {}).items()}
    forecaster = Forecaster(series, split, horizon)
    every = _own_graphs(series[:split], forecaster.scaled[:split], horizon) | given
    errors = torch.stack([forecaster.squared_errors(graph) for graph in every.values()])

    counts = forecaster.counts()
    blocks = torch.stack([part.sum(1) for part in errors[:, counts > 0].tensor_split(BLOCKS, 1)], 1)
    error = (errors.sum(1) / counts.sum()).sqrt()
    ratio, margin = _against(blocks, 0)
    behind, doubt = _against(blocks, int(error.argmin()))
    table = {
        "error": error,
        "gain": 100 * (1 - ratio),
        "uncertainty": 100 * margin,
        "tied": behind - 1 <= doubt + 1e-9,
        "degree": torch.tensor(
            [len(weight) / n for _, weight in every.values()], dtype=error.dtype
        ),
    }
    index = pandas.Index(list(every), name="graph")
    frame = pandas.DataFrame({name: column.numpy() for name, column in table.items()}, index)
    return frame.sort_values("error", kind="stable")


def _against(blocks: Tensor, reference: int) -> tuple[Tensor, Tensor]:
    """Each graph's RMSE over the reference's, and a margin from its spread between blocks.

    Errors of near steps go together, so single steps would claim far too much certainty.
    """
    base = blocks[reference] + 1e-300
    ratio = (blocks + 1e-300).sum(1) / base.sum()
    spread = (blocks - ratio[:, None] * blocks[reference]).std(1) / base.mean() / math.sqrt(BLOCKS)
    return ratio.sqrt(), T_QUANTILE * spread / (2 * ratio.sqrt())


def _checked(xs: inputs.Array, horizon: int) -> Tensor:
    series = inputs.as_real(xs).detach().cpu().double()
    if series.dim() not in (2, 3) or series.shape[1] < 2 or 0 in series.shape[2:]:
        raise ValueError(
            f"expected a series of shape [T, N] or [T, N, F] with N >= 2, got {list(series.shape)}"
        )
    if len(series) < (least := 4 * (LAGS + (BLOCKS + 1) * horizon)):
        raise ValueError(
            f"expected at least {least} steps for horizon={horizon}, got {len(series)}: the series "
            "is too short to tell graphs apart. Its first axis has to be time"
        )
    series = series if series.dim() == 3 else series[..., None]
    inputs.check_readings(series, series.dtype, torch.zeros(()))
    return series


def _own_graphs(raw: Tensor, scaled: Tensor, horizon: int) -> dict[str, Graph]:
    """Nodes that do not vary are missing from `scaled`, and get no edges in any graph."""
    n, options = raw.shape[1], {"forgetting": 0, "device": "cpu", "dtype": raw.dtype}
    degree = min(DEFAULT_DEGREE, n - 1)
    usable = torch.where(scaled.isnan().all(0), 0, scaled)  # or a dead feature would mute its node
    smooth = OPADMM(n, avg_degree=degree, standardize=True, check_input=False, **options)  # type: ignore[arg-type]
    predictive = PredictiveGraph(n, horizon=horizon, check_input=False, **options)  # type: ignore[arg-type]
    smooth.update(usable)
    predictive.update(usable)
    knn = [_nearest(x.transpose(0, 1).flatten(1), degree) for x in (scaled, raw + 0 * scaled)]
    none = torch.empty(2, 0, dtype=torch.int64, device="cpu"), raw.new_empty(0)
    return dict(zip(OWN, [none, *knn, smooth.graph(), predictive.graph()], strict=True))


def _nearest(x: Tensor, k: int) -> Graph:
    """Each node's k nearest. Among standardised rows they are the most correlated."""
    row, col = torch.triu_indices(len(x), len(x), 1, device="cpu")
    distances = x.new_full((len(x), len(x)), math.inf)
    distances[row, col] = distances[col, row] = features.all_distances(x)
    near, source = distances.topk(k, largest=False)
    target, rank = near.isfinite().nonzero().T
    return torch.stack([source[target, rank], target]), x.new_ones(len(target))


def _as_graph(name: str, graph: Any, n: int) -> Graph:
    if name in OWN:
        raise ValueError(f"expected a name for each graph other than {OWN}, got {name!r}")
    if hasattr(graph, "edge_index"):  # a PyG `Data`
        graph = graph.edge_index, getattr(graph, "edge_weight", None)
    index, weight = graph if isinstance(graph, tuple | list) and len(graph) == 2 else (graph, None)
    index = inputs.as_real(index.toarray() if hasattr(index, "toarray") else index).detach().cpu()
    if weight is None and index.shape == (n, n) and (n > 2 or index.is_floating_point()):
        matrix = index.to_dense().double()
        index, weight = (matrix != 0).nonzero().T, matrix[matrix != 0]
    elif index.dim() == 2 and len(index) == index.shape[1] > 2:
        raise ValueError(f"expected the graph {name!r} on {n} nodes, got one on {len(index)}")
    index = candidates.checked(index, n, f"the graph {name!r}")
    weight = torch.ones_like(index[0]) if weight is None else inputs.as_real(weight)
    weight = weight.detach().cpu().double()
    if weight.shape != index.shape[1:] or not weight.isfinite().all():
        raise ValueError(
            f"expected a finite weight for each of the {index.shape[1]} edges of {name!r}, "
            f"got shape {list(weight.shape)} with {int((~weight.isfinite()).sum())} that are not"
        )
    kept = (index[0] != index[1]) & (weight != 0)  # the forecaster has each node's own past anyway
    return index[:, kept], weight[kept]
