"""What the backward pass needs of each step, copied out before the state moves on."""

import torch
from torch import Tensor

from torchgl._core.checks.inputs import usable_cost
from torchgl._core.dispatch.compiling import kept
from torchgl._core.graphs import Graph, join, split
from torchgl._core.pairs import Pairs
from torchgl._core.state.layout import mapped
from torchgl._smooth.constants import RATIO
from torchgl._smooth.exact import implicit
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import Distances, State
from torchgl._smooth.tensor import distances, joining, overlap, samples


class SmoothRecorder:
    """Makes the weights of some steps functions of `cost`, and of each step's sample in `xs`."""

    def __init__(
        self,
        state: State[Tensor],
        options: SmoothOptions,
        pairs: Pairs,
        xs: Tensor,
        cost: Tensor | None,
    ) -> None:
        self.state = state
        self.options = options
        self.pairs = pairs
        self.xs = xs
        self.cost = cost
        self.steps: list[tuple[Tensor, ...]] = []

    def record(self, t: int, graph: Graph) -> None:
        """Note the step on sample t, which just gave `graph`."""
        s: State[Tensor] = mapped(kept, self.state)
        edge_index = graph[0]
        n = self.options.num_nodes
        if self.options.num_streams:
            pair = edge_index[0] // n * self.pairs.size + self.pairs.locate(*edge_index % n)
        else:
            pair = self.pairs.locate(edge_index[0], edge_index[1])
        z = s.distances.z.flatten().index_select(0, pair).nan_to_num(posinf=0)
        if self.xs.requires_grad:
            term = self._term_of_z(s, self.xs[t], edge_index, pair)
            z = z + (term - term.detach())  # the same value, with the term's gradient
        w = s.solver.w.flatten().index_select(0, pair)
        self.steps.append((pair, z, w, s.solver.alpha.clone(), s.solver.beta.clone()))

    def attach(self, graphs: list[Graph]) -> list[Graph]:
        """The recorded graphs, with one linear solve behind them all."""
        pair, z, weights, alpha, beta = zip(*self.steps, strict=True)
        seen = torch.cat(z)
        n = self.options.num_nodes
        if self.cost is not None:
            seen = seen * usable_cost(self.cost.flatten().index_select(0, torch.cat(pair)))
        alphas = torch.stack(alpha).view(-1, 1).expand(-1, n).flatten()
        betas = torch.stack(beta).view(-1, 1).expand(-1, n).flatten()
        edge_index, emitted = join(graphs, self.state.solver.v.numel())
        solved = torch.cat(weights)
        share = torch.where(solved > 0, emitted / solved, 1)  # below 1 where evidence is short
        w = implicit.weights(seen, edge_index, kept(solved), alphas, betas)
        w = emitted + kept(share) * (w - w.detach())
        parts = split(w, [len(weight) for _, weight in graphs])
        return [(index, part) for (index, _), part in zip(graphs, parts, strict=True)]

    def _term_of_z(self, s: State[Tensor], x: Tensor, edge_index: Tensor, pair: Tensor) -> Tensor:
        """γ ‖xᵢ - xⱼ‖², the part of each edge's z that came from the sample `x`, [(B,) N, F]."""
        x, has = samples.as_taken(s, self.options, x)
        row, col = edge_index
        z, steps, shared_count, pair_count = (t.flatten() for t in s.distances)
        stream = row // self.options.num_nodes
        counts = Distances(z, steps[stream], shared_count[stream], pair_count[pair])
        weight: Tensor | float = self.options.forgetting
        if self.options.debias:
            weight = 1 / distances.memory(counts, self.options)
        both = has.flatten(0, -2)[edge_index].all(0)
        readings = x.flatten(0, -2)
        differences = readings.index_select(0, row) - readings.index_select(0, col)
        sample = (differences * both).square().sum(-1)
        if x.shape[-1] > 1:
            typical = overlap.spread(x, has, axis=-2)[2].flatten(0, -2).index_select(0, stream)
            sample = overlap.extended(sample, (typical * ~both).sum(-1), typical.sum(-1))
        if self.options.standardize:
            ratios = s.faults.conditioning[..., RATIO, 0].flatten()
            sample = sample / joining.divisors(ratios[edge_index])
        return sample * torch.where(both.any(-1), weight, x.new_zeros(()))
