"""The layers on networks as they are: with absent instruments, and with sensors that join.

Two graphs are compared by the share of one's weight that the other has in the same places, once
both sum to 1. Every figure is against a twin layer that had the complete data.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.forecasting import tasks
from benchmarks.helpers.tables import markdown
from benchmarks.helpers.timing import seconds
from torchgl import OPADMM, PredictiveGraph
from torchgl.data import read_series

Layer = OPADMM | PredictiveGraph
LAYERS: dict[str, Callable[..., Layer]] = {
    "OPADMM": partial(OPADMM, standardize=True),
    "PredictiveGraph": PredictiveGraph,
}
POLLUTANTS = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3"]
DRAWS = 20
BEFORE = 900  # steps before a sensor joins or returns
OUTAGE = 700
READINGS = 100  # after that


def matrix(layer: Layer, xs: Tensor) -> Tensor:
    """The graph after these steps, as [source, target]."""
    layer.update(xs)
    edge_index, edge_weight = layer.graph()
    result = edge_weight.new_zeros(layer.num_nodes, layer.num_nodes)
    return result.index_put_(tuple(edge_index), edge_weight)


def in_place(found: Tensor, expected: Tensor) -> float:
    return float((found / found.sum()).nan_to_num().minimum(expected / expected.sum()).sum())


def absent(xs: Tensor, make: Callable[..., Layer], share: float = 0.2) -> list[float]:
    """The weight in place, for draws of the instruments that are absent throughout."""
    n = xs.shape[1]
    complete = matrix(make(n), xs)
    generator = torch.Generator().manual_seed(0)
    masks = torch.rand(DRAWS, *xs.shape[1:], generator=generator) < share
    return [in_place(matrix(make(n), xs.masked_fill(mask, torch.nan)), complete) for mask in masks]


def joining(xs: Tensor, make: Callable[..., Layer], silent: int) -> np.ndarray:
    """For draws of a node that was `silent` for so many steps, once it has had READINGS: its weight
    over the twin's, its weight over the heaviest other node's, and its weight in place."""
    random = np.random.default_rng(0)
    n = xs.shape[1]
    rows: list[list[float]] = []
    while len(rows) < DRAWS:
        node = random.integers(n)
        start = random.integers(len(xs) - BEFORE - 2 * READINGS)
        later = xs[start + BEFORE :, node][: 2 * READINGS].isfinite().nonzero()[:, 0]
        if len(later) < READINGS:
            continue
        whole = xs[start : start + BEFORE + int(later[READINGS - 1]) + 1]
        late = whole.clone()
        late[BEFORE - silent : BEFORE, node] = torch.nan
        found, twin = (
            graph + graph.T for graph in (matrix(make(n), part) for part in (late, whole))
        )
        weights = found.sum(1)
        share = float(weights[node] / twin[node].sum())
        lead = float(weights[node] / weights[np.arange(n) != node].max())
        rows.append([share, lead, in_place(found[node], twin[node])])
    return np.array(rows)


def absent_table(folder: Path) -> str:
    xs = read_series(folder / "beijing_stations", value=POLLUTANTS).values
    rows = []
    for name, make in LAYERS.items():
        shares = absent(xs, make)
        rows.append([name, f"{np.mean(shares):.0%}", f"{min(shares):.0%}"])
    return markdown(["a fifth absent", "weight in place", "in the worst draw"], rows)


def joining_table(folder: Path) -> str:
    weather = pd.read_csv(folder / "europe_weather.csv").filter(like="temp_mean")
    series = {name: tasks.read(name, folder) for name in ("Beijing", "Los-loop", "Chicago")}
    series["temperatures"] = torch.tensor(weather.to_numpy())
    rows = []
    for name, xs in series.items():
        for layer, make in LAYERS.items():
            for event, silent in [("joins", BEFORE), ("returns", OUTAGE)]:
                share, lead, placed = joining(xs, make, silent).T
                shares = f"{np.median(share):.2f} ({share.min():.2f})"
                rows.append(
                    [name, layer, event, shares, f"{lead.max():.1f}", f"{placed.mean():.0%}"]
                )
    head = [
        "series",
        "layer",
        "event",
        "weight (least)",
        "most over the heaviest other",
        "in place",
    ]
    return markdown(head, rows)


def speed_table() -> str:
    """The time of a step with a tenth of the features missing, over that of a complete one."""
    rows = []
    for n, features in [(100, 6), (1000, 6), (1000, 32)]:
        generator = torch.Generator().manual_seed(0)
        waves = torch.rand(n, 2, generator=generator) @ torch.randn(2, 16, generator=generator)
        xs = (6 * waves).sin() @ torch.randn(160, 16, features, generator=generator)
        xs += 0.3 * torch.randn(xs.shape, generator=generator)
        gaps = xs.masked_fill(torch.rand(xs.shape, generator=generator) < 0.1, torch.nan)
        ratios = []
        for make in LAYERS.values():
            layers = make(n), make(n)
            for layer, samples in zip(layers, (xs, gaps), strict=True):
                layer.update(samples.repeat(4, 1, 1))
            rounds = [sum(seconds(layers[1], gaps)) / sum(seconds(layers[0], xs)) for _ in range(7)]
            ratios.append(f"{np.median(rounds):.2f}")
        rows.append([f"{n:,} × {features}", *ratios])
    return markdown(["nodes × features", *LAYERS], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real series; see docs/data.md")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", UserWarning)  # of the gaps that are made here
    if args.data:
        print(f"{absent_table(args.data)}\n\n{joining_table(args.data)}\n")
    print(speed_table())


if __name__ == "__main__":
    main()
