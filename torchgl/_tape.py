"""What the backward pass needs of each step, copied out before the state moves on."""

import torch
from torch import Tensor

from torchgl import _implicit
from torchgl._graphs import Graph, join
from torchgl._portable import distances
from torchgl._settings import Settings
from torchgl._state import State, largest_reading


class Tape:
    """Makes the weights of some steps functions of `cost`, and each of its own sample."""

    def __init__(self, state: State[Tensor], cfg: Settings, cost: Tensor | None) -> None:
        self.state, self.cfg, self.cost = state, cfg, cost
        self.steps: list[tuple[Tensor, ...]] = []
        nodes = torch.arange(state.v.numel(), device=state.v.device)
        later = cfg.num_nodes - 1 - nodes % cfg.num_nodes
        self.offsets = later.cumsum(0) - later - nodes - 1  # the pair i < j is at offsets[i] + j

    def record(self, graph: Graph, x: Tensor | None) -> None:
        """Note the step that just gave `graph`. Its sample is given if it wants a gradient."""
        s: State[Tensor] = State._make(map(_kept, self.state))
        row, col = graph[0]
        pair = self.offsets.index_select(0, row.minimum(col)) + row.maximum(col)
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

    def _share(self, s: State[Tensor], x: Tensor, edge_index: Tensor, pair: Tensor) -> Tensor:
        """γ ‖xᵢ - xⱼ‖², the part of each edge's z that came from the sample `x`, [(B,) N, F]."""
        cfg, x = self.cfg, x.to(s.z.dtype)
        read = (x.abs() <= largest_reading(x.dtype, x.shape[-1])).all(-1)
        x = torch.where(read[..., None], x, 0)
        if cfg.robust:
            passed = s.limits[..., -1, :]
            read, x = (
                passed.isfinite().all(-1),
                torch.where(x == passed, x, passed.nan_to_num(posinf=0)),
            )
        if cfg.standardize:  # the sample also moved its own mean and variance
            read, scale = read & distances.has_scale(s), torch.where(s.var > 0, s.var.rsqrt(), 0)
            gamma = distances.weight(s.reads, cfg, x.dtype)[..., None]
            value = torch.where(read[..., None], (x.detach() - s.mean) * scale, 0)
            slope = torch.where(read[..., None], (1 - gamma - gamma * value**2) * scale, 0)
            x = value + slope * (x - x.detach())
        (row, col), x, read = edge_index, x.flatten(0, -2), read.flatten()
        complete, steps = (t.flatten()[row // cfg.num_nodes] for t in (s.complete, s.steps))
        weight = distances.pair_weight(cfg, s.partial.flatten()[pair], complete, steps, x.dtype)
        difference = x.index_select(0, row) - x.index_select(0, col)
        return difference.square().sum(-1) * torch.where(
            read[row] & read[col], weight, x.new_zeros(())
        )


def _kept(t: Tensor) -> Tensor:
    """In a trace, a copy that the compiler cannot see through. It would drop a plain one, and
    let the backward pass read the buffers after later steps have changed them."""
    return _copy(t) if torch.compiler.is_compiling() else t


@torch.library.custom_op("torchgl::copy", mutates_args=())
def _copy(t: Tensor) -> Tensor:
    return t.clone()


_copy.register_fake(torch.empty_like)
