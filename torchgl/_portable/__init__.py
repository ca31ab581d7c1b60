"""The portable back end: tensor operations of fixed shape, for any device.

It is also the readable statement of the method. A step reads nothing back from the device, and
writes to the buffers in place. Streams run side by side, on an axis after the nodes or pairs.
"""

import torch
from torch import Tensor

from torchgl._graphs import Graph
from torchgl._portable import admm, distances, faults, gradient, tuning
from torchgl._portable.pairs import Pairs, make_pairs
from torchgl._settings import DPG, DUPLICATE, PG, Settings
from torchgl._state import State

__all__ = ["Pairs", "Portable", "make_pairs"]


class Portable:
    """Runs the recursion on a layer's state."""

    def __init__(self, state: State[Tensor], cfg: Settings, pairs: Pairs) -> None:
        self.state, self.cfg, self.pairs = state, cfg, pairs

    def exceeds(self, xs: Tensor, limit: float) -> bool:
        """Whether any reading is larger than `limit` in magnitude."""
        return not xs.is_meta and bool((xs.abs() > limit).any())

    def step(self, xs: Tensor, limit: float, cost: Tensor | None) -> Graph:
        """`update`, then `graph`."""
        self.update(xs, limit, cost)
        return self.graph()

    def update(self, xs: Tensor, limit: float, cost: Tensor | None) -> None:
        """Take a step for each of `xs`, [T, (B,) N, F]. Readings beyond `limit` are missing."""
        s, cfg, pairs = self.state, self.cfg, self.pairs
        if cfg.num_streams:
            s = State._make(t.transpose(0, 1) if t.dim() > 1 else t for t in s)
            xs, cost = xs.transpose(1, 2), None if cost is None else cost.T
        for x in xs:
            read = (x.abs() <= limit).all(-1)
            total = torch.where(read, x.sum(-1), torch.nan)
            if cfg.robust:
                x, read = faults.clip(s, cfg, x, read)
            if cfg.standardize:
                x, read = distances.standardize(s, cfg, x, read)
            distances.observe(s, cfg, pairs, x, read)
            seen = s if cost is None else s._replace(z=distances.with_cost(s.z, cost))
            if cfg.tunes:
                s.used.add_(read)
                seen = s._replace(z=faults.hold_newcomers(s, pairs, seen.z))
                typical = tuning.retune(seen, cfg, pairs)
            else:
                s.live.logical_or_(read & (read.sum(0) > 1))
            for _ in range(cfg.iterations):
                self.iterate(seen)
            s.active.copy_((s.w > 0).sum(0))
            if cfg.avg_degree:
                faults.count_repeats(s, pairs, total)
                faults.count_edges(seen, cfg, pairs, DUPLICATE * typical)

    def iterate(self, s: State[Tensor]) -> None:
        """Run one iteration of the solver."""
        cfg, pairs = self.cfg, self.pairs
        if cfg.method == PG:
            gradient.primal(s, pairs)
        elif cfg.method == DPG:
            gradient.dual(s, pairs)
        else:
            admm.iterate(s, pairs, *tuning.step_sizes(s, cfg, pairs))
            if not cfg.rho:
                tuning.count_edges(s, pairs)

    def graph(self) -> Graph:
        """The edges of positive weight."""
        w = self.state.w.flatten()
        edge_index, pair = self.pairs.directed(w.nonzero()[:, 0])
        return edge_index, w[pair]

    def dense_graph(self) -> Graph:
        """Every pair, zeros included."""
        w = self.state.w.flatten()
        edge_index, pair = self.pairs.every_edge(len(w), self.cfg.renews)
        return edge_index.clone(), w[pair]
