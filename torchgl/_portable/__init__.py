"""The portable back end: tensor operations of fixed shape, for any device.

It is also the readable statement of the method. A step reads nothing back from the device, and
writes to the buffers in place.
"""

from torch import Tensor

from torchgl._portable import admm, distances, gradient, tuning
from torchgl._portable.pairs import AllPairs
from torchgl._settings import DPG, PG, Settings
from torchgl._state import State

__all__ = ["AllPairs", "Portable"]


class Portable:
    """Runs the recursion on a layer's state."""

    def __init__(self, state: State[Tensor], cfg: Settings, pairs: AllPairs) -> None:
        self.state, self.cfg, self.pairs = state, cfg, pairs

    def exceeds(self, xs: Tensor, limit: float) -> bool:
        """Whether any reading is larger than `limit` in magnitude."""
        return bool((xs.abs() > limit).any())

    def step(self, xs: Tensor, limit: float) -> tuple[Tensor, Tensor]:
        """`update`, then `graph`."""
        self.update(xs, limit)
        return self.graph()

    def update(self, xs: Tensor, limit: float) -> None:
        """Take a step for each sample of `xs`, [T, N, F]. Readings beyond `limit` are missing."""
        s, cfg, pairs = self.state, self.cfg, self.pairs
        for x in xs:
            read = (x.abs() <= limit).all(-1)
            if cfg.standardize:
                x, read = distances.standardize(s, cfg, x, read)
            distances.observe(s, cfg, pairs, x, read)
            if cfg.tunes:
                tuning.retune(s, cfg, pairs)
            else:
                s.live.logical_or_(read & (read.sum() > 1))
            for _ in range(cfg.iterations):
                self.iterate()
            s.edges.copy_(((s.w > 0) & (s.z > 0)).sum())

    def iterate(self) -> None:
        """Run one iteration of the solver on the current z."""
        s, cfg, pairs = self.state, self.cfg, self.pairs
        if cfg.method == PG:
            gradient.primal(s, pairs)
        elif cfg.method == DPG:
            gradient.dual(s, pairs)
        else:
            admm.iterate(s, pairs, *tuning.step_sizes(s, cfg, pairs))
            if not cfg.rho:
                tuning.count_edges(s, pairs)

    def graph(self) -> tuple[Tensor, Tensor]:
        """The edges of positive weight."""
        return self.pairs.directed(self.state.w, self.state.w.nonzero()[:, 0])

    def dense_graph(self) -> tuple[Tensor, Tensor]:
        """Every pair, zeros included."""
        edge_index, pair = self.pairs.every_edge()
        return edge_index.clone(), self.state.w[pair]
