"""Where the forecaster's graphs come from, and the options that validation chooses among.

A source gives adjacency matrices, [N, N], whose row i weighs the nodes that i listens to.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.forecasting.tasks import Task
from torchgl import OPADMM, LearnedCost, PredictiveGraph

DEGREE, EMBEDDING = 8, 10
FORGETTING = 2e-3  # the layers' default
RENEWALS = 40  # of a graph that tracks, within the validation part


class Source(nn.Module):
    """A graph for training, which calling it gives, and graphs for the later steps."""

    def onward(self, task: Task) -> Iterator[Tensor]:
        """The graph of each step after the training part, made from no later reading."""
        return repeat(self().detach())


class Fixed(Source):
    """The graph of the training part, or with `later` ones, a graph that goes on tracking."""

    def __init__(self, graph: Tensor, later: Iterator[Tensor] | None = None) -> None:
        super().__init__()
        self.graph, self.later = graph, later and list(later)

    def forward(self) -> Tensor:
        return self.graph

    def onward(self, task: Task) -> Iterator[Tensor]:
        return iter(self.later) if self.later else super().onward(task)


class Trained(Source):
    """One of our layers, which has read the training part, under a learned cost."""

    def __init__(self, task: Task, make: Callable[..., Any]) -> None:
        super().__init__()
        self.layer = make(task, forgetting=FORGETTING if task.drifts else 0)
        self.layer.update(task.readings[task.train])
        self.cost = LearnedCost(task.num_nodes, directed=isinstance(self.layer, PredictiveGraph))

    def forward(self) -> Tensor:
        return dense(self.layer.graph(self.cost()), self.layer.num_nodes)

    def onward(self, task: Task) -> Iterator[Tensor]:
        if not task.drifts:
            return super().onward(task)
        layer, cost = copy.deepcopy(self.layer), self.cost().detach()
        return renewed(task, layer.update, lambda: dense(layer.graph(cost), task.num_nodes))


class Adaptive(Source):
    """softmax(relu(E₁E₂ᵀ)) as in Graph WaveNet, or with one E as in AGCRN."""

    def __init__(self, task: Task, tables: int) -> None:
        super().__init__()
        self.embeddings = nn.Parameter(torch.randn(tables, task.num_nodes, EMBEDDING))

    def forward(self) -> Tensor:
        return (self.embeddings[0] @ self.embeddings[-1].T).relu().softmax(1)


class MTGNN(Source):
    """The top k of each row of relu(tanh(3(M₁M₂ᵀ - M₂M₁ᵀ))), with Mᵢ = tanh(3 Linearᵢ(Eᵢ))."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.embeddings = nn.Parameter(torch.randn(2, task.num_nodes, EMBEDDING))
        self.maps = nn.ModuleList(nn.Linear(EMBEDDING, EMBEDDING) for _ in range(2))

    def forward(self) -> Tensor:
        first, second = ((3 * f(e)).tanh() for f, e in zip(self.maps, self.embeddings, strict=True))
        scores: Tensor = (3 * (first @ second.T - second @ first.T)).tanh().relu()
        top = scores.topk(DEGREE)
        return torch.zeros_like(scores).scatter(1, top.indices, top.values)


class Running:
    """Mean squared differences, or 1 - correlations, over the readings that two nodes share."""

    def __init__(self, n: int, correlation: bool, forgetting: float) -> None:
        self.sums = torch.zeros(4, n, n, dtype=torch.float64)
        self.correlation, self.keep = correlation, 1 - forgetting

    def update(self, xs: Tensor) -> None:
        read, x = 1 - xs.isnan().double(), xs.double().nan_to_num()
        fading = self.keep ** torch.arange(len(xs) - 1, -1, -1).double()[:, None]
        left, right = torch.stack([read, x, x * x, x]), torch.stack([read, read, read, x])
        self.sums.baddbmm_(left.mT, fading * right, beta=self.keep ** len(xs))

    def distances(self) -> Tensor:
        means = self.sums[1:] / self.sums[0]
        mean, square, product = means[0], means[1], means[2]
        if not self.correlation:
            return square + square.T - 2 * product
        variance = square - mean * mean
        return 1 - (product - mean * mean.T) / (variance * variance.T).sqrt()


def dense(graph: tuple[Tensor, Tensor], n: int) -> Tensor:
    (source, target), weight = graph
    return torch.zeros(n, n).index_put((target, source), weight)


def renewed(
    task: Task, update: Callable[[Tensor], None], graph: Callable[[], Tensor]
) -> Iterator[Tensor]:
    """Go on from the training part, with a new graph every few steps."""
    for block in task.readings[len(task.train) :].split(max(len(task.validate) // RENEWALS, 1)):  # type: ignore[no-untyped-call]
        yield from repeat(graph(), len(block))
        update(block)


def tracking(
    task: Task, forgetting: float, update: Callable[[Tensor], None], graph: Callable[[], Tensor]
) -> Fixed:
    update(task.readings[task.train])
    return Fixed(graph(), renewed(task, update, graph) if forgetting else None)


def nearest(distances: Tensor, symmetric: bool, weighted: bool) -> Tensor:
    """Each node's DEGREE nearest; or, made symmetric, the k that comes closest to that degree."""
    distances = distances.float().nan_to_num(torch.inf, torch.inf).fill_diagonal_(torch.inf)
    order = torch.arange(1.0, DEGREE + 1).expand(len(distances), -1)
    closest = distances.topk(DEGREE, largest=False).indices
    rank, k = torch.full_like(distances, torch.inf).scatter_(1, closest, order), DEGREE
    if symmetric:
        rank = rank.minimum(rank.T)
        edges = rank[rank <= DEGREE].long().bincount(minlength=DEGREE + 1).cumsum(0)
        k = int((edges - DEGREE * len(rank)).abs().argmin())
    weight = distances.clamp(min=1e-6).reciprocal() if weighted else distances.isfinite().float()
    return torch.where(rank <= k, weight, 0)


def no_graph(task: Task) -> Source:
    return Fixed(torch.zeros(task.num_nodes, task.num_nodes))


def knn(task: Task, correlation: bool, forgetting: float, **shape: bool) -> Source:
    running = Running(task.num_nodes, correlation, forgetting)
    return tracking(task, forgetting, running.update, lambda: nearest(running.distances(), **shape))


def smooth(task: Task, **options: Any) -> OPADMM:
    return OPADMM(task.num_nodes, avg_degree=DEGREE, standardize=True, **options)


def predictive(task: Task, next_step: bool = True, **options: Any) -> PredictiveGraph:
    horizon = 1 if next_step else task.horizon
    return PredictiveGraph(task.num_nodes, horizon=horizon, max_degree=DEGREE, **options)


def untrained(
    task: Task, make: Callable[..., Any], forgetting: float = FORGETTING, **options: Any
) -> Source:
    layer = make(task, forgetting=forgetting, **options)
    return tracking(task, forgetting, layer.update, lambda: dense(layer.graph(), task.num_nodes))


Options = dict[str, list[Any]]  # `rate` and `dropout` go to the training, the rest to the source
FIXED: Options = {"dropout": [0.2, 0]}
PLAIN: Options = FIXED | {"forgetting": [0, FORGETTING]}
KNN: Options = {"symmetric": [True, False], "weighted": [False, True]} | PLAIN
LEADS: Options = {"next_step": [True, False], "signed": [False, True]} | PLAIN
TRAINED: Options = {"rate": [0.03, 0.01, 0.1], "dropout": [0.2, 0]}
SOURCES: dict[str, tuple[Callable[..., Source], Options]] = {
    "no graph": (no_graph, {}),
    "correlation kNN": (partial(knn, correlation=True), KNN),
    "distance kNN": (partial(knn, correlation=False), KNN),
    "smooth": (partial(untrained, make=smooth), PLAIN),
    "predictive": (partial(untrained, make=predictive), FIXED),
    "predictive, detrend=0": (partial(untrained, make=predictive, detrend=0), FIXED),
    "predictive, tuned": (partial(untrained, make=predictive), LEADS),
    "Graph WaveNet": (partial(Adaptive, tables=2), TRAINED),
    "AGCRN": (partial(Adaptive, tables=1), TRAINED),
    "MTGNN": (MTGNN, TRAINED),
    "smooth, trained": (partial(Trained, make=smooth), TRAINED),
    "predictive, trained": (partial(Trained, make=predictive), TRAINED),
}
