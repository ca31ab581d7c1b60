"""The CPU back end: the recursion of `_portable` in numba kernels, on views of the buffers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchgl._fused import distances, faults, fixed, graph, tuned, tuning, working_set
from torchgl._fused.jit import entry, kernel
from torchgl._graphs import Graph, join
from torchgl._settings import DUPLICATE, Settings
from torchgl._state import State, largest_distance, least_distance, streams

Bounds = tuple[float, float, float]  # the largest reading, and the least and largest distance


class Fused:
    """Runs the recursion on a layer's state, for as long as the buffers stay where they are."""

    def __init__(self, state: State[Tensor], cfg: Settings) -> None:
        self.state, self.cfg = state, cfg
        self.streams: list[State[ndarray]] = [
            State._make(map(Tensor.numpy, s)) for s in streams(state)
        ]
        self.advance = _advance_fixed if cfg.rho else _advance_tuned
        self.range = least_distance(state.z.dtype), largest_distance(state.z.dtype)
        self.no_cost = np.empty((len(self.streams), 0), self.streams[0].z.dtype)
        self.addresses = list(map(Tensor.data_ptr, state))

    def on(self, state: State[Tensor]) -> "Fused":
        """This back end, on another state."""
        return Fused(state, self.cfg)

    def views(self, buffers: Iterable[Any]) -> bool:
        """Whether the views still show these buffers. Comparing is cheaper than making new ones."""
        return list(map(Tensor.data_ptr, buffers)) == self.addresses

    def exceeds(self, xs: Tensor, limit: float) -> bool:
        """Whether any reading is larger than `limit` in magnitude."""
        return _exceeds(xs.numpy(), limit)

    def step(self, xs: Tensor, limit: float, cost: Tensor | None) -> Graph:
        """`update`, then `graph`, without another pass over the pairs."""
        return self._join(self._run(xs, limit, cost, emit=True))

    def update(self, xs: Tensor, limit: float, cost: Tensor | None) -> None:
        """Take a step for each of `xs`, [T, (B,) N, F]. Readings beyond `limit` are missing."""
        self._run(xs, limit, cost, emit=False)

    def graph(self) -> Graph:
        """The edges of positive weight."""
        return self._join([_graph(s.w, self.cfg.num_nodes) for s in self.streams])

    def _run(self, xs: Tensor, limit: float, cost: Tensor | None, emit: bool) -> list[Any]:
        torch.autograd.graph.increment_version(self.state)  # autograd cannot see NumPy's writes
        cfg, samples, bounds = self.cfg, xs.numpy(), (limit, *self.range)
        costs = self.no_cost if cost is None else cost.numpy().reshape(len(self.streams), -1)
        if not cfg.num_streams:
            return [self.advance(self.streams[0], cfg, samples, costs[0], bounds, emit)]
        return [
            self.advance(s, cfg, samples[:, b].copy(), costs[b], bounds, emit)
            for b, s in enumerate(self.streams)
        ]

    def _join(self, graphs: list[tuple[ndarray, ndarray]]) -> Graph:
        tensors = [(torch.from_numpy(index), torch.from_numpy(weight)) for index, weight in graphs]
        return tensors[0] if len(tensors) == 1 else join(tensors, self.cfg.num_nodes)


@entry
def _exceeds(xs: ndarray, limit: float) -> bool:
    found = False
    for reading in xs.flat:
        found |= abs(reading) > xs.dtype.type(limit)
    return found


@entry
def _advance_tuned(
    s: State[ndarray], cfg: Settings, xs: ndarray, cost: ndarray, bounds: Bounds, emit: bool
) -> tuple[ndarray, ndarray]:
    total = np.empty(cfg.num_nodes, xs.dtype)
    for t in range(len(xs)):
        z, tie = _observe(s, cfg, xs[t], cost, bounds, total)
        pairs, size = tuned.solve(s, cfg, z)
        if cfg.avg_degree:
            faults.count_repeats(s, pairs, size, total)
            faults.count_edges(s, cfg, pairs, size, tie)
    return graph.from_set(pairs, size if emit else 0, cfg.num_nodes)


@entry
def _advance_fixed(
    s: State[ndarray], cfg: Settings, xs: ndarray, cost: ndarray, bounds: Bounds, emit: bool
) -> tuple[ndarray, ndarray]:
    total = np.empty(cfg.num_nodes, xs.dtype)
    for t in range(len(xs)):
        z, tie = _observe(s, cfg, xs[t], cost, bounds, total)
        edges, counts = fixed.solve(s, cfg, z)
        if cfg.avg_degree:
            size = int(counts.sum()) // 2
            faults.count_repeats(s, edges, size, total)
            faults.count_edges(s, cfg, edges, size, tie)
    return graph.from_edges(edges, counts if emit else counts[:0])


@kernel
def _observe(
    s: State[ndarray], cfg: Settings, sample: ndarray, cost: ndarray, bounds: Bounds, total: ndarray
) -> tuple[ndarray, float]:
    """All of a step before its iterations. Return the z that they see, and that of duplicates."""
    (n, features), dtype, (limit, floor, ceiling) = sample.shape, sample.dtype, bounds
    x, read, nearest = np.empty((features, n), dtype), np.empty(n, dtype), np.empty(n, dtype)
    distances.unpack(sample, limit, x, read, total)
    if cfg.robust:
        faults.clip(s, cfg, x, read)
    if cfg.standardize:
        distances.standardize(s, cfg, x, read, floor)
    z, farthest = s.z, distances.observe(s, cfg, x, read, floor, nearest)
    only = np.full(n, -1, dtype)
    if (cfg.tunes and faults.find_newcomers(s, read, nearest, only)) or len(cost):
        z = np.empty(len(s.z), dtype)
        farthest = distances.as_seen(s.z, cost, only, floor, ceiling, z, nearest)
    if not cfg.tunes:
        return z, 0.0
    return z, DUPLICATE * tuning.retune(s, cfg, nearest, farthest, np.empty((3, n), dtype))


@entry
def _graph(w: ndarray, n: int) -> tuple[ndarray, ndarray]:
    pairs, size = working_set.edges(w, n)
    return graph.from_set(pairs, size, n)
