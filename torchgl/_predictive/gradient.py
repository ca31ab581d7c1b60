"""The gradient of the weights in the cost: on a row's sources, Ab = c - penalty."""

import torch
from torch import Tensor

from torchgl._core.dispatch.compiling import kept
from torchgl._core.graphs import Graph, join, split
from torchgl._core.precision import full_precision
from torchgl._predictive.tensor import regression
from torchgl._predictive.tensor.backend import Predictive


class PredictiveRecorder:
    """Makes the weights of some steps functions of `cost`, with one batch of solves."""

    def __init__(self, backend: Predictive, cost: Tensor) -> None:
        self.backend = backend
        self.cost = cost
        self.steps: list[tuple[Tensor, ...]] = []

    def record(self, t: int, graph: Graph) -> None:
        """Copy what the backward pass needs, while the state is that of `graph`."""
        columns, w = (kept(part).clone() for part in self.backend.state.edges)
        self.steps.append((columns, w, *map(kept, self.backend.systems())))

    def attach(self, graphs: list[Graph]) -> list[Graph]:
        sources = self.backend.sources
        streams, n, degree = self.steps[0][1].shape
        columns, w, A, ridge = (torch.cat(parts) for parts in zip(*self.steps, strict=True))
        nodes = sources.in_columns(columns).view(-1, degree)
        w = w.view(-1, degree)
        rows = torch.arange(len(w), device=w.device)
        with full_precision(w):
            costs = sources.in_cost(self.cost, rows // n % streams, rows % n, columns.view_as(w))
            penalty = regression.relative_penalty(costs)
            push = -w.sign() * ridge * (penalty - penalty.detach())  # 0, with the cost's gradient
            change = regression.solve_on(A, push, w != 0)
        growth = change / w.where(w != 0, 1)  # 0, with the gradient of the weight's logarithm

        (source, target), weight = join(graphs, streams * n)
        slot = (nodes[target] == (source % n)[:, None]).byte().argmax(1)
        weight = weight + weight * growth.flatten().index_select(0, target * degree + slot)
        parts = split(weight, [len(edge_weight) for _, edge_weight in graphs])
        return [(index, part) for (index, _), part in zip(graphs, parts, strict=True)]
