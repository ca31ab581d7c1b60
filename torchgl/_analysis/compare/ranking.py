"""Does a graph help to forecast a series, and which? docs/choosing.md gives the method."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchgl._analysis.compare import rival_graphs
from torchgl._analysis.compare.ridge import BLOCKS, LAGS, Forecaster, standardized
from torchgl._analysis.cycles import cycle
from torchgl._core.checks import inputs
from torchgl._core.checks.arguments import integer
from torchgl._core.checks.diagnosis import in_words
from torchgl._core.checks.warning import warn
from torchgl._core.graphs import Graph
from torchgl._core.options import checked_period

if TYPE_CHECKING:
    from torchgl.data import Series

EARLY = 0.75  # the share of the steps that graphs and forecasters learn from
T_BLOCKS = 2.262  # of Student's t for 10 blocks, at 97.5%
DRAWS = 5  # random graphs for each graph
T_DRAWS = 2.132  # of Student's t for that many, at 95%


def compare_graphs(
    xs: "inputs.Array | pd.DataFrame | Series",
    *,
    horizon: int = 1,
    graphs: Mapping[str, Any] | None = None,
    detrend: int | None = None,
    period: int | None = None,
) -> pd.DataFrame:
    """Rank graphs by how well a ridge regression forecasts with each.

    Graphs and forecasters learn from the first three quarters of the series, and are scored on the
    last. The forecaster sees a node's last 12 readings, and their means over one and two hops.

    Args:
        xs: The series, [T, N] or [T, N, F], with NaN for a missing reading.
        horizon: Errors are over the next this many steps.
        graphs: Further graphs by name. Each is `(edge_index, edge_weight)`, an `edge_index`, or an
            adjacency matrix as [source, target]. None should have seen the last quarter.
        detrend: For both layers, in place of their defaults.
        period: The length of a cycle. The layers get it, and the forecaster and the kNN graphs get
            the series without that cycle, so that a graph is judged by what it adds to the clock.

    Returns:
        A row for each graph, best first. `error` is the RMSE in units of each node's spread, and
        `gain` is the percentage by which that is below the error with no graph. `uncertainty` is
        half the width of a 95% interval for the gain. `tied` says whether the graph cannot be told
        from the best one, and `degree` is its number of edges a node. `beats_random` says whether
        it is better, by more than chance, than its own weights on sources drawn at random.

    Example:
        >>> noise = torch.randn(400, 6, generator=torch.Generator().manual_seed(0))
        >>> compare_graphs(torch.cat([noise, noise.roll(1, 0)], 1)).index[0]
        'predictive'
    """
    horizon = integer("horizon", horizon, least=1)
    period = checked_period(period)
    series = _as_series(inputs.values_of(xs), horizon, period)
    n = series.shape[1]
    split = int(EARLY * len(series))
    given = {name: rival_graphs.given(name, graph, n) for name, graph in (graphs or {}).items()}
    rest = series
    if period:
        rest = series - torch.from_numpy(cycle(series.numpy(), period, split))
    forecaster = Forecaster(rest, split, horizon)
    rivals = rival_graphs.plain(rest[:split], standardized(rest, split)[:split])
    rivals |= rival_graphs.learned(standardized(series, split)[:split], horizon, detrend, period)
    rivals |= given

    by_node = forecaster.squared_errors(rivals["none"]).sum(0)
    _warn_of_single_nodes(forecaster.rescaled, by_node, inputs.node_names(xs, n))
    blocks = torch.stack([_in_blocks(forecaster, graph) for graph in rivals.values()])
    error = (blocks.sum(1) / forecaster.counts().sum()).sqrt()
    ratio, margin = _against(blocks, 0)
    behind, doubt = _against(blocks, int(error.argmin()))
    table = {
        "error": error,
        "gain": 100 * (1 - ratio),
        "uncertainty": 100 * margin,
        "tied": behind - 1 <= doubt + 1e-9,
        "degree": error.new_tensor([len(weight) / n for _, weight in rivals.values()]),
    }
    beats_random = [
        _beats_random(forecaster, graph, errors)
        for graph, errors in zip(rivals.values(), blocks, strict=True)
    ]
    table["beats_random"] = torch.tensor(beats_random, device="cpu")
    index = pd.Index(list(rivals), name="graph")
    frame = pd.DataFrame({name: column.numpy() for name, column in table.items()}, index)
    return frame.sort_values("error", kind="stable")


def _in_blocks(forecaster: Forecaster, graph: Graph) -> Tensor:
    """The squared errors with this graph, summed over each of the runs of later steps."""
    errors = forecaster.squared_errors(graph).sum(1)[forecaster.counts() > 0]
    return torch.stack([part.sum() for part in errors.tensor_split(BLOCKS)])


def _beats_random(forecaster: Forecaster, graph: Graph, blocks: Tensor) -> bool:
    """Chance lies both in the steps that are scored and in which sources are drawn."""
    if not len(graph[1]):
        return False
    usable = forecaster.scaled.isfinite().any(0).any(-1)
    generator = torch.Generator().manual_seed(0)
    draws = []
    for _ in range(DRAWS):
        draws.append(_in_blocks(forecaster, rival_graphs.rewired(graph, usable, generator)))
        if len(draws) == 2 and all(draw.sum() <= blocks.sum() for draw in draws):
            return False
    random = torch.stack(draws)
    ratios, margins = _against(torch.stack([blocks, random.mean(0)]), 1)
    spread = (random.sum(1) / (random.mean(0).sum() + 1e-300)).sqrt().std()
    margin_of_draws = T_DRAWS * spread * math.sqrt(1 + 1 / DRAWS)
    return bool(1 - ratios[0] > margins[0].hypot(margin_of_draws) + 1e-9)


def _against(blocks: Tensor, reference: int) -> tuple[Tensor, Tensor]:
    """Each graph's RMSE over the reference's, and a margin from its spread between blocks.

    Errors of near steps go together, so single steps would claim far too much certainty.
    """
    base = blocks[reference] + 1e-300
    ratio = (blocks + 1e-300).sum(1) / base.sum()
    spread = (blocks - ratio[:, None] * blocks[reference]).std(1) / base.mean() / math.sqrt(BLOCKS)
    return ratio.sqrt(), T_BLOCKS * spread / (2 * ratio.sqrt())


def _warn_of_single_nodes(rescaled: Tensor, errors: Tensor, names: Sequence[object]) -> None:
    if rescaled.any():
        warn(
            f"{in_words(rescaled, names)} moved far more in the last quarter than before it, and "
            "would decide the table alone, so the errors there are in units of that later spread"
        )
    largest = errors > errors.sum() / 2
    if (errors > 0).sum() >= 5 and largest.any():
        warn(
            f"{in_words(largest, names)} makes up {float(errors.max() / errors.sum()):.0%} of the "
            "squared error with no graph, so the table is mostly about that node; leave it out to "
            "judge the others"
        )


def _as_series(xs: inputs.Array, horizon: int, period: int | None) -> Tensor:
    series = inputs.as_real(xs).detach().cpu().double()
    inputs.check_series_shape(series.shape)
    least = 4 * (LAGS + (BLOCKS + 1) * horizon)
    if len(series) < least:
        raise ValueError(
            f"expected at least {least} steps for horizon={horizon}, got {len(series)}: the series "
            "is too short to tell graphs apart. Its first axis has to be time"
        )
    if period and len(series) < 4 * period:
        raise ValueError(
            f"expected at least 4 cycles, {4 * period} steps, for period={period}, got "
            f"{len(series)}"
        )
    series = series if series.dim() == 3 else series[..., None]
    inputs.check_readings(series, series.dtype, series.new_zeros(()))
    return series
