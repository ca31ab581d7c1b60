"""Where the forecaster's graphs come from, and the options that validation chooses among.

A source gives adjacency matrices, [N, N] or one for each step, whose row i weighs i's neighbours.
"""

import copy
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.forecasting.tasks import Task
from torchgl import OPADMM, LearnedCost

DEGREE = 8


class Source(nn.Module):
    """One graph for all time."""

    shuffle, rate = True, 0.0  # the order of the training windows; the parameters' learning rate

    def __init__(self, graph: Tensor) -> None:
        super().__init__()
        self.graph = graph.float()

    def start_epoch(self) -> None:
        """Get ready for the first of an epoch's batches."""

    def for_training(self, steps: Tensor) -> Tensor:
        """The graph or graphs of a batch."""
        return self.graph

    def onward(self) -> Iterator[Tensor]:
        """The graph of each step after the training part, made from its own past."""
        while True:
            yield self.graph


class Renewed(Source):
    """A graph for each step. Training takes each step's `own`, or else its last step's for all."""

    def __init__(self, task: Task, graphs: Iterator[Tensor], own: bool) -> None:
        self.graphs, self.split, self.own = [g.to_sparse() for g in graphs], len(task.train), own
        super().__init__(self.graphs[self.split - 1].to_dense())

    def for_training(self, steps: Tensor) -> Tensor:
        return torch.stack([self.graphs[t].to_dense() for t in steps]) if self.own else self.graph

    def onward(self) -> Iterator[Tensor]:
        return (graph.to_dense() for graph in self.graphs[self.split :])


class Trained(Source):
    """The layer with a learned cost. Shuffled batches share the training part's distances."""

    def __init__(self, task: Task, shuffle: bool, rate: float, pairs: bool, **options: Any) -> None:
        super().__init__(torch.empty(0))
        self.readings, self.split = task.readings, len(task.train)
        self.shuffle, self.rate = shuffle, rate
        self.layer = OPADMM(task.num_nodes, avg_degree=DEGREE, **options)
        self.cost = LearnedCost(task.num_nodes, pairs=pairs)
        self.layer.update(self.readings[: self.split])

    def start_epoch(self) -> None:
        if not self.shuffle:
            self.layer.reset_state()

    def for_training(self, steps: Tensor) -> Tensor:
        n = self.layer.num_nodes
        if self.shuffle:
            return dense(self.layer(torch.full([n], torch.nan), self.cost()), n)
        return torch.stack(
            [dense(g, n) for g in self.layer.scan(self.readings[steps], self.cost())]
        )

    def onward(self) -> Iterator[Tensor]:
        layer, cost = copy.deepcopy(self.layer), self.cost().detach()
        return (dense(layer(x, cost), layer.num_nodes) for x in self.readings[self.split :])


def dense(graph: tuple[Tensor, Tensor], n: int) -> Tensor:
    return torch.zeros(n, n).index_put(tuple(graph[0]), graph[1])


def knn(distances: Tensor, symmetric: bool, weighted: bool) -> Tensor:
    """Each node's DEGREE nearest; or, made symmetric, the k that comes closest to that degree."""
    distances = distances.float().nan_to_num(torch.inf, torch.inf).fill_diagonal_(torch.inf)
    order = torch.arange(1.0, DEGREE + 1).expand(len(distances), -1)
    nearest = distances.topk(DEGREE, largest=False).indices
    rank, k = torch.full_like(distances, torch.inf).scatter_(1, nearest, order), DEGREE
    if symmetric:
        rank = rank.minimum(rank.T)
        edges = rank[rank <= DEGREE].long().bincount(minlength=DEGREE + 1).cumsum(0)
        k = int((edges - DEGREE * len(rank)).abs().argmin())
    weight = distances.clamp(min=1e-6).reciprocal() if weighted else distances.isfinite().float()
    return torch.where(rank <= k, weight, 0)


def running(readings: Tensor, correlation: bool, forgetting: float) -> Iterator[Tensor]:
    """Each step's mean squared differences, or 1 - correlations, over shared readings."""
    n = readings.shape[1]
    sums = torch.zeros(4, n, n, dtype=torch.float64)
    for row in readings.double():
        read, x = 1 - row.isnan().double(), row.nan_to_num()
        left, right = torch.stack([read, x, x * x, x]), torch.stack([read, read, read, x])
        sums.mul_(1 - forgetting).addcmul_(left[:, :, None], right[:, None])
        mean, square, product = sums[1:] / sums[0]
        if correlation:
            variance = square - mean * mean
            yield 1 - (product - mean * mean.T) / (variance * variance.T).sqrt()
        else:
            yield square + square.T - 2 * product


def no_graph(task: Task) -> Source:
    return Source(torch.zeros(task.num_nodes, task.num_nodes))


def physical(task: Task, given: bool, **shape: bool) -> Source:
    if given and task.given is not None:
        return Source(task.given)
    return Source(knn(torch.cdist(task.places, task.places), **shape))


def static_knn(task: Task, correlation: bool, **shape: bool) -> Source:
    last = next(islice(running(task.readings, correlation, 0), len(task.train) - 1, None))
    return Source(knn(last, **shape))


def online_knn(
    task: Task, correlation: bool, forgetting: float, own: bool, **shape: bool
) -> Source:
    distances = running(task.readings, correlation, forgetting)
    return Renewed(task, (knn(d, **shape) for d in distances), own)


def tracked(task: Task, own: bool, **options: Any) -> Source:
    layer = OPADMM(task.num_nodes, avg_degree=DEGREE, **options)
    return Renewed(task, (dense(layer(x), task.num_nodes) for x in task.readings), own)


SHAPE: dict[str, list[Any]] = {"symmetric": [True, False], "weighted": [False, True]}
MEMORY: dict[str, list[Any]] = {"forgetting": [0, 2e-3, 1e-2]}
ONLINE, LAYER = MEMORY | {"own": [False, True]}, MEMORY | {"standardize": [True, False]}
COST: dict[str, list[Any]] = {"rate": [0.01, 0.002], "pairs": [True, False]}
SOURCES: dict[str, tuple[Any, dict[str, list[Any]]]] = {
    "no graph": (no_graph, {}),
    "physical": (physical, SHAPE | {"given": [False, True]}),
    "correlation kNN, static": (partial(static_knn, correlation=True), SHAPE),
    "distance kNN, static": (partial(static_knn, correlation=False), SHAPE),
    "correlation kNN, online": (partial(online_knn, correlation=True), SHAPE | ONLINE),
    "distance kNN, online": (partial(online_knn, correlation=False), SHAPE | ONLINE),
    "tracked": (tracked, LAYER | ONLINE),
    "trained": (partial(Trained, shuffle=True), COST | LAYER),
    "trained in time order": (
        partial(Trained, shuffle=False, pairs=True, standardize=True),
        {"rate": [0.01, 0.002]},
    ),
}
