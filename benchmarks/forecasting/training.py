"""The one forecaster, and the one budget, that every graph gets."""

import copy
from collections.abc import Callable, Iterator
from itertools import groupby, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.forecasting.sources import EMBEDDING, Source
from benchmarks.forecasting.tasks import WINDOW, Task

STEPS, BATCH, CHECKS = 1500, 32, 10  # of Adam; windows in each; validations in all
RATE, WIDTH = 0.01, 32


class Network(nn.Module):
    """A residual network on each node's embedding, its window, and its means over 1 and 2 hops.

    If `centred`, it sees each window less its last reading, and so no level.
    """

    def __init__(self, num_nodes: int, horizon: int, centred: bool) -> None:
        super().__init__()
        self.centred = centred
        self.embedding = nn.Parameter(0.1 * torch.randn(num_nodes, 1, EMBEDDING))
        self.first, self.second = nn.Linear(3 * WINDOW, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.own, self.head = nn.Linear(EMBEDDING, WIDTH, bias=False), nn.Linear(WIDTH, horizon)

    def forward(self, windows: Tensor, graph: Tensor) -> Tensor:
        """From [B, N, WINDOW] to [B, N, horizon]."""
        x = windows.transpose(0, 1).contiguous()
        last = x[..., -1:]
        if self.centred:
            x = x - last
        mean = graph / graph.abs().sum(1, keepdim=True).clamp(min=1e-12)
        near = mean @ x.flatten(1)
        hops = torch.cat([x, near.view_as(x), (mean @ near).view_as(x)], -1)
        h = (self.first(hops) + self.own(self.embedding)).relu()
        change: Tensor = self.head(h + self.second(h).relu())
        return (last + change).transpose(0, 1)


class Result(NamedTuple):
    """RMSE at the point that validated best, and the mean degree there."""

    validation: float
    test: float
    degree: float


class Fitted(NamedTuple):
    """The point of a training run that validated best."""

    validation: float
    degree: float
    network: Network
    source: Source


def train(
    task: Task, make: Callable[..., Source], seed: int, test: bool = True, **options: Any
) -> Result:
    """`fit`, and if `test` is set, score the test part."""
    error, degree, network, source = fit(task, make, seed, **options)
    graphs = islice(source.onward(task), len(task.validate), None)
    return Result(error, score(task, network, graphs, task.test)[0] if test else torch.nan, degree)


def fit(
    task: Task,
    make: Callable[..., Source],
    seed: int,
    rate: float = 0,
    dropout: float = 0,
    centred: bool = False,
    **options: Any,
) -> Fitted:
    """`rate` is that of the source's parameters, and `dropout` the share of edges left out."""
    torch.manual_seed(seed)
    network = Network(task.num_nodes, task.horizon, centred)
    batches = torch.cat(
        [torch.randperm(len(task.train)) for _ in range(STEPS * BATCH // len(task.train) + 1)]
    )
    source = make(task, **options)
    groups = [{"params": list(module.parameters())} for module in (network, source)]
    optimizer = torch.optim.Adam(groups, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [RATE, rate], STEPS, cycle_momentum=False
    )
    best = Fitted(torch.inf, 0.0, network, source)
    for step, batch in enumerate(batches[: STEPS * BATCH].view(STEPS, BATCH), 1):
        graph = source()
        graph = graph * (torch.rand_like(graph) > dropout) if dropout else graph
        misses = network(task.windows[batch], graph) - task.targets[batch]
        optimizer.zero_grad()
        misses.nan_to_num().square().mean().backward()
        optimizer.step()
        schedule.step()
        if step % (STEPS // CHECKS) == 0:
            error, degree = score(task, network, source.onward(task), task.validate)
            if error < best.validation:
                kept = copy.deepcopy(source) if rate else source
                best = Fitted(error, degree, copy.deepcopy(network), kept)
    return best


@torch.no_grad()
def score(
    task: Task, network: Network, graphs: Iterator[Tensor], part: Tensor
) -> tuple[float, float]:
    """The RMSE over a part of the series, and the mean degree of its graphs."""
    misses, edges, start = [], 0, 0
    for _, run in groupby(list(islice(graphs, len(part))), id):
        graph, *others = run
        steps, start = part[start : start + 1 + len(others)], start + 1 + len(others)
        misses.append(network(task.windows[steps], graph) - task.targets[steps])
        edges += len(steps) * int(graph.count_nonzero())
    return float(torch.cat(misses).square().nanmean().sqrt()), edges / len(part) / task.num_nodes
