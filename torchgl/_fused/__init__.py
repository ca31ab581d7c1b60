"""The CPU back end: the recursion of `_portable` in numba kernels, on views of the buffers."""

import numpy as np
import torch
from torch import Tensor

from torchgl._fused import admm, distances, graph, tuning
from torchgl._fused.bits import LANES
from torchgl._settings import Settings
from torchgl._state import State, largest_reading, least_distance


class Fused:
    """Runs the recursion on a layer's state. It lives for one call, so it never holds stale data."""

    def __init__(self, state: State[Tensor], cfg: Settings) -> None:
        self.tensors, self.cfg = state, cfg
        self.state: State[np.ndarray] = State._make(map(Tensor.numpy, state))
        self.working_set: tuple[admm.WorkingSet, int] | None = None

    def update(self, xs: Tensor) -> None:
        """Take a step for each sample of `xs`, [T, N, F]."""
        s, cfg = self.state, self.cfg
        limit, floor = largest_reading(xs.dtype, xs.shape[-1]), least_distance(xs.dtype)
        torch.autograd.graph.increment_version(self.tensors)  # autograd cannot see NumPy's writes
        for sample in xs.contiguous().numpy():
            x, read = distances.prepare(s, cfg, sample, limit, floor)
            nearest, farthest = distances.observe(s, cfg, x, read, floor, cfg.tunes)
            if cfg.tunes:
                tuning.retune(s, cfg, nearest, farthest)
            self.working_set = admm.solve(s, cfg)

    def graph(self) -> tuple[Tensor, Tensor]:
        """The edges of positive weight."""
        s, n = self.state, self.cfg.num_nodes
        pairs, size = self.working_set or admm.select(
            s.w, s.z, np.full(n + LANES, -np.inf, s.w.dtype)
        )
        edge_index, edge_weight = graph.directed(pairs.row, pairs.col, pairs.w, size, n)
        return torch.from_numpy(edge_index), torch.from_numpy(edge_weight)
