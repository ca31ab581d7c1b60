"""What the backward pass needs of each step, copied out before the state moves on."""

import torch
from torch import Tensor

from torchgl._backends.compiling import kept
from torchgl._backends.tensor import distances, regression, samples
from torchgl._backends.tensor.predictive import full_precision
from torchgl._batch import implicit
from torchgl._model import predictive
from torchgl._model.graphs import Graph, join
from torchgl._model.layout import mapped
from torchgl._model.options import PredictiveOptions, SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.sources import Sources
from torchgl._model.state import Distances, State


class SmoothRecorder:
    """Makes the weights of some steps functions of `cost`, and each of its own sample of `xs`."""

    def __init__(
        self,
        state: State[Tensor],
        options: SmoothOptions,
        pairs: Pairs,
        xs: Tensor,
        cost: Tensor | None,
    ) -> None:
        self.state, self.options, self.pairs, self.xs, self.cost = state, options, pairs, xs, cost
        self.steps: list[tuple[Tensor, ...]] = []

    def record(self, t: int, graph: Graph) -> None:
        """Note the step on sample t, which just gave `graph`."""
        s: State[Tensor] = mapped(kept, self.state)
        edge_index, n = graph[0], self.options.num_nodes
        if self.options.num_streams:
            pair = edge_index[0] // n * self.pairs.size + self.pairs.locate(*edge_index % n)
        else:
            pair = self.pairs.locate(edge_index[0], edge_index[1])
        z = s.distances.z.flatten().index_select(0, pair).nan_to_num(posinf=0)
        if self.xs.requires_grad:
            share = self._share(s, self.xs[t], edge_index, pair)
            z = z + (share - share.detach())
        self.steps.append((pair, z, s.solver.alpha.clone(), s.solver.beta.clone()))

    def attach(self, graphs: list[Graph]) -> list[Graph]:
        """The recorded graphs, with one linear solve behind them all."""
        pair, z, alpha, beta = zip(*self.steps, strict=True)
        seen, n = torch.cat(z), self.options.num_nodes
        if self.cost is not None:
            seen = seen * distances.usable(self.cost.flatten().index_select(0, torch.cat(pair)))
        alphas, betas = (torch.stack(t).view(-1, 1).expand(-1, n).flatten() for t in (alpha, beta))
        edge_index, w = join(graphs, self.state.solver.v.numel())
        w = implicit.weights(seen, edge_index, kept(w), alphas, betas)
        parts = w.split_with_sizes([len(weight) for _, weight in graphs]) if graphs[1:] else [w]
        return [(index, part) for (index, _), part in zip(graphs, parts, strict=True)]

    def _share(self, s: State[Tensor], x: Tensor, edge_index: Tensor, pair: Tensor) -> Tensor:
        """γ ‖xᵢ - xⱼ‖², the part of each edge's z that came from the sample `x`, [(B,) N, F]."""
        x, read = samples.as_taken(s, self.options, x)
        (row, col), x, read = edge_index, x.flatten(0, -2), read.flatten()
        z, steps, shared_count, pair_count = (t.flatten() for t in s.distances)
        stream = row // self.options.num_nodes
        counts = Distances(z, steps[stream], shared_count[stream], pair_count[pair])
        weight: Tensor | float = self.options.forgetting
        if self.options.debias:
            weight = 1 / distances.memory(counts, self.options)
        sample = (x.index_select(0, row) - x.index_select(0, col)).square().sum(-1)
        return sample * torch.where(read[row] & read[col], weight, x.new_zeros(()))


class PredictiveRecorder:
    """Makes the weights of some steps functions of `cost`: on a row's sources, Ab = c - toll."""

    def __init__(
        self,
        state: predictive.State[Tensor],
        options: PredictiveOptions,
        sources: Sources,
        cost: Tensor,
    ) -> None:
        self.state, self.options, self.sources, self.cost = state, options, sources, cost
        self.graphs: list[Graph] = []

    def record(self, t: int, graph: Graph) -> None:
        self.graphs.append(self.graph())

    def attach(self, graphs: list[Graph]) -> list[Graph]:
        return self.graphs

    def graph(self) -> Graph:
        """The current graph, with its gradient."""
        edges = self.state.edges
        columns, w = (kept(t).clone().flatten(0, 1) for t in edges)
        everyone = torch.arange(len(w), device=w.device)
        with full_precision(w):
            rows = regression.Rows(self.state.moments, self.options, self.sources, everyone)
            toll = regression.relative_toll(rows.costs(self.cost).gather(1, columns))
            change = -w.sign() * kept(rows.ridge) * (toll - toll.detach())
            w = w + regression.solve_on(kept(rows.small(columns).A), change, w != 0)
        return self.sources.graph(columns.view_as(edges.w), w.view_as(edges.w), self.options.sparse)
