"""What the backward pass needs of each step, copied out before the state moves on."""

import torch
from torch import Tensor

from torchgl import _implicit
from torchgl._candidates import keys
from torchgl._graphs import Graph, join
from torchgl._portable import distances
from torchgl._settings import Settings
from torchgl._state import State


class Tape:
    """Makes the weights of some steps functions of `cost`, and each of its own sample."""

    def __init__(
        self, state: State[Tensor], cfg: Settings, candidates: Tensor | None, cost: Tensor | None
    ) -> None:
        self.state, self.cfg, self.candidates, self.cost = state, cfg, candidates, cost
        self.steps: list[tuple[Tensor, ...]] = []
        nodes = torch.arange(state.v.numel(), device=state.v.device)
        later = cfg.num_nodes - 1 - nodes % cfg.num_nodes
        self.offsets = (
            later.cumsum(0) - later - nodes - 1
        )  # of all pairs, i < j is at offsets[i] + j

    def record(self, graph: Graph, x: Tensor | None) -> None:
        """Note the step that just gave `graph`. Its sample is given if it wants a gradient."""
        s: State[Tensor] = State._make(map(_kept, self.state))
        pair = self._locate(graph[0])
        z = s.z.flatten().index_select(0, pair).nan_to_num(posinf=0)
        if x is not None:
            share = self._share(s, x, graph[0], pair)
            z = z + (share - share.detach())
        self.steps.append((pair, z, s.alpha.clone(), s.beta.clone()))

    def attach(self, graphs: list[Graph]) -> list[Graph]:
        """The recorded graphs, with one linear solve behind them all."""
        pair, z, alpha, beta = zip(*self.steps, strict=True)
        seen, n = torch.cat(z), self.cfg.num_nodes
        if self.cost is not None:
            cost = self.cost.flatten().index_select(0, torch.cat(pair))
            seen = seen * torch.where((cost > 0) & cost.isfinite(), cost, 1)
        by_node = (torch.stack(t).view(-1, 1).expand(-1, n).flatten() for t in (alpha, beta))
        edge_index, w = join(graphs, self.state.v.numel())
        w = _implicit.weights(seen, edge_index, _kept(w), *by_node)
        parts = w.split_with_sizes([len(weight) for _, weight in graphs]) if graphs[1:] else [w]
        return [(index, part) for (index, _), part in zip(graphs, parts, strict=True)]

    def _locate(self, edge_index: Tensor) -> Tensor:
        """Each edge's index in the flattened z."""
        row, col, n = edge_index[0], edge_index[1], self.cfg.num_nodes
        if self.candidates is None:
            return self.offsets.index_select(0, row.minimum(col)) + row.maximum(col)
        own = torch.searchsorted(keys(self.candidates, n), keys(edge_index % n, n))
        return row // n * self.cfg.candidates + own

    def _share(self, s: State[Tensor], x: Tensor, edge_index: Tensor, pair: Tensor) -> Tensor:
        """γ ‖xᵢ - xⱼ‖², the part of each edge's z that came from the sample `x`, [(B,) N, F]."""
        cfg, (x, read) = self.cfg, distances.as_taken(s, self.cfg, x)
        (row, col), x, read = edge_index, x.flatten(0, -2), read.flatten()
        complete, steps = (t.flatten()[row // cfg.num_nodes] for t in (s.complete, s.steps))
        weight = distances.pair_weight(cfg, s.partial.flatten()[pair], complete, steps, x.dtype)
        sample = (x.index_select(0, row) - x.index_select(0, col)).square().sum(-1)
        return sample * torch.where(read[row] & read[col], weight, x.new_zeros(()))


def _kept(t: Tensor) -> Tensor:
    """In a trace, a copy that the compiler cannot see through. It would drop a plain one, and
    let the backward pass read the buffers after later steps have changed them."""
    return _copy(t) if torch.compiler.is_compiling() else t


@torch.library.custom_op("torchgl::copy", mutates_args=())
def _copy(t: Tensor) -> Tensor:
    return t.clone()


_copy.register_fake(torch.empty_like)
