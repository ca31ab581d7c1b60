"""The CPU back end: the recursion of `_portable` in numba kernels, on views of the buffers."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchgl._fused import large, step
from torchgl._fused.jit import direct
from torchgl._graphs import Graph, join
from torchgl._settings import Settings
from torchgl._state import PUBLIC, State, largest_distance, largest_reading, least_distance, streams

TRIANGLE = np.empty((2, 0), np.int64)  # in place of a list of pairs
LARGE = 2 * large.PAIRS_A_THREAD


class Fused:
    """Runs the recursion on a layer's state, for as long as the buffers stay where they are."""

    def __init__(self, state: State[Tensor], cfg: Settings, candidates: Tensor | None) -> None:
        self.state, self.cfg = state, cfg
        self.ends = TRIANGLE if candidates is None else candidates.numpy()
        self.streams: list[State[ndarray]] = [
            State._make(map(Tensor.numpy, s)) for s in streams(state)
        ]
        self.advance = direct(step.advance_fixed if cfg.rho else step.advance_tuned, state.z.dtype)
        if not cfg.rho and candidates is None and state.z.shape[-1] >= LARGE:
            self.advance = large.advance
        self.public = state[: len(PUBLIC)]
        self.range = least_distance(state.z.dtype), largest_distance(state.z.dtype)
        self.usual_bounds = largest_reading(state.z.dtype, state.mean.shape[-1]), *self.range
        self.no_cost = [s.z[:0] for s in self.streams]

    def exceeds(self, xs: Tensor, limit: float) -> bool:
        """Whether any reading is larger than `limit` in magnitude."""
        return step.exceeds(xs.numpy(), limit)

    def step(self, xs: Tensor, limit: float, cost: Tensor | None) -> Graph:
        """`update`, then `graph`, without another pass over the pairs."""
        return self._join(self._run(xs, limit, cost, emit=True))

    def plain_step(self, x: ndarray) -> Graph | None:
        """`step` on one sample with no cost; or None, unless it has the usual shape and range."""
        s, cfg, shape = self.streams[0], self.cfg, x.shape
        if shape != s.mean.shape and (shape != s.v.shape or s.mean.shape[1] > 1):
            return None
        xs = np.ascontiguousarray(x).reshape(1, *s.mean.shape)
        if step.exceeds(xs, self.usual_bounds[0]):
            return None
        torch.autograd.graph.increment_version(self.public)
        index, weight = self.advance(
            s, cfg, self.ends, xs, self.no_cost[0], self.usual_bounds, True
        )
        return torch.from_numpy(index), torch.from_numpy(weight)

    def update(self, xs: Tensor, limit: float, cost: Tensor | None) -> None:
        """Take a step for each of `xs`, [T, (B,) N, F]. Readings beyond `limit` are missing."""
        self._run(xs, limit, cost, emit=False)

    def graph(self) -> Graph:
        """The edges of positive weight."""
        return self._join(
            [step.current_graph(s.w, self.ends, self.cfg.num_nodes) for s in self.streams]
        )

    def _run(self, xs: Tensor, limit: float, cost: Tensor | None, emit: bool) -> list[Any]:
        torch.autograd.graph.increment_version(self.public)  # autograd cannot see NumPy's writes
        cfg, samples, bounds = self.cfg, xs.numpy(), (limit, *self.range)
        costs = self.no_cost if cost is None else cost.numpy().reshape(len(self.streams), -1)
        if not cfg.num_streams:
            return [self.advance(self.streams[0], cfg, self.ends, samples, costs[0], bounds, emit)]
        return [
            self.advance(s, cfg, self.ends, samples[:, b].copy(), costs[b], bounds, emit)
            for b, s in enumerate(self.streams)
        ]

    def _join(self, graphs: list[tuple[ndarray, ndarray]]) -> Graph:
        if not self.cfg.num_streams:
            return torch.from_numpy(graphs[0][0]), torch.from_numpy(graphs[0][1])
        return join(
            [(torch.from_numpy(i), torch.from_numpy(w)) for i, w in graphs], self.cfg.num_nodes
        )
