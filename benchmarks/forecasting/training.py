"""The one forecaster, and the one budget, that every graph gets."""

import copy
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.forecasting.sources import Source
from benchmarks.forecasting.tasks import WINDOW, Task

EPOCHS, RATE, WIDTH = 30, 0.01, 32
DROPOUT = 0.2  # of the edges, in training


class Network(nn.Module):
    """A residual network on each node's window and its weighted means over one and two hops."""

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(3 * WINDOW, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.head = nn.Linear(WIDTH, horizon)

    def forward(self, windows: Tensor, graph: Tensor) -> Tensor:
        mean = (graph / graph.sum(-1, keepdim=True).clamp(min=1e-12)).mT
        near = windows.mT @ mean
        h = self.first(torch.cat([windows, near.mT, (near @ mean).mT], -1)).relu()
        change: Tensor = self.head(h + self.second(h).relu())
        return windows[..., -1:] + change


class Result(NamedTuple):
    """RMSE in the data's units, at the epoch that validated best, and the degree under test."""

    validation: float
    test: float
    degree: float


def train(task: Task, make: Callable[[Task], Source], seed: int) -> Result:
    torch.manual_seed(seed)
    network, source = Network(task.targets.shape[-1]), make(task)
    groups = [{"params": list(module.parameters())} for module in (network, source)]
    optimizer = torch.optim.Adam(groups, fused=True)
    total = EPOCHS * len(task.train.split(task.batch_size))  # type: ignore[no-untyped-call]
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [RATE, source.rate], total, cycle_momentum=False
    )
    best = (torch.inf, network, source)
    for _ in range(EPOCHS):
        source.start_epoch()
        order = torch.randperm(len(task.train)) if source.shuffle else task.train
        for steps in order.split(task.batch_size):  # type: ignore[no-untyped-call]
            kept = torch.rand(task.num_nodes, task.num_nodes) > DROPOUT
            misses = (
                network(task.windows[steps], kept * source.for_training(steps))
                - task.targets[steps]
            )
            optimizer.zero_grad()
            misses.nan_to_num().square().mean().backward()
            optimizer.step()
            schedule.step()
        error, _ = score(task, network, source.onward(), task.validate)
        if error < best[0]:
            best = error, copy.deepcopy(network), copy.deepcopy(source) if source.rate else source
    error, network, source = best
    graphs = islice(source.onward(), len(task.validate), None)
    return Result(error, *score(task, network, graphs, task.test))


@torch.no_grad()
def score(
    task: Task, network: Network, graphs: Iterator[Tensor], part: Tensor
) -> tuple[float, float]:
    """The RMSE over a part of the series, and the mean degree of its graphs."""
    misses, edges = [], 0
    for steps in part.split(16):  # type: ignore[no-untyped-call]
        batch = torch.stack(list(islice(graphs, len(steps))))
        misses.append(network(task.windows[steps], batch) - task.targets[steps])
        edges += int(batch.count_nonzero())
    error = float(torch.cat(misses).square().nanmean().sqrt())
    return task.unit * error, edges / len(part) / task.num_nodes
