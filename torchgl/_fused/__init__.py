"""The CPU back end: the recursion of `_portable` in numba kernels, on views of the buffers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchgl._fused import distances, fixed, graph, tuned, tuning, working_set
from torchgl._fused.jit import entry, kernel
from torchgl._settings import Settings
from torchgl._state import State, least_distance


class Fused:
    """Runs the recursion on a layer's state, for as long as the buffers stay where they are."""

    def __init__(self, state: State[Tensor], cfg: Settings) -> None:
        self.tensors, self.cfg = state, cfg
        self.state: State[ndarray] = State._make(map(Tensor.numpy, state))
        self.floor = least_distance(state.z.dtype)
        self.addresses = list(map(Tensor.data_ptr, state))

    def views(self, buffers: Iterable[Any]) -> bool:
        """Whether the views still show these buffers. Comparing is cheaper than making new ones."""
        return list(map(Tensor.data_ptr, buffers)) == self.addresses

    def exceeds(self, xs: Tensor, limit: float) -> bool:
        """Whether any reading is larger than `limit` in magnitude."""
        return _exceeds(xs.numpy(), limit)

    def step(self, xs: Tensor, limit: float) -> tuple[Tensor, Tensor]:
        """`update`, then `graph`, without another pass over the pairs."""
        edge_index, edge_weight = self._run(xs, limit, emit=True)
        return torch.from_numpy(edge_index), torch.from_numpy(edge_weight)

    def update(self, xs: Tensor, limit: float) -> None:
        """Take a step for each sample of `xs`, [T, N, F]. Readings beyond `limit` are missing."""
        self._run(xs, limit, emit=False)

    def graph(self) -> tuple[Tensor, Tensor]:
        """The edges of positive weight."""
        edge_index, edge_weight = _graph(self.state.w, self.cfg.num_nodes)
        return torch.from_numpy(edge_index), torch.from_numpy(edge_weight)

    def _run(self, xs: Tensor, limit: float, emit: bool) -> tuple[ndarray, ndarray]:
        torch.autograd.graph.increment_version(self.tensors)  # autograd cannot see NumPy's writes
        advance = _advance_fixed if self.cfg.rho else _advance_tuned
        return advance(self.state, self.cfg, xs.numpy(), limit, self.floor, emit)


@entry
def _exceeds(xs: ndarray, limit: float) -> bool:
    found = False
    for reading in xs.flat:
        found |= abs(reading) > xs.dtype.type(limit)
    return found


@entry
def _advance_tuned(
    s: State[ndarray], cfg: Settings, xs: ndarray, limit: float, floor: float, emit: bool
) -> tuple[ndarray, ndarray]:
    for t in range(len(xs)):
        _observe(s, cfg, xs[t], limit, floor)
        pairs, size = tuned.solve(s, cfg)
    return graph.from_set(pairs, size if emit else 0, cfg.num_nodes)


@entry
def _advance_fixed(
    s: State[ndarray], cfg: Settings, xs: ndarray, limit: float, floor: float, emit: bool
) -> tuple[ndarray, ndarray]:
    for t in range(len(xs)):
        _observe(s, cfg, xs[t], limit, floor)
        edges, counts = fixed.solve(s, cfg)
    return graph.from_edges(edges, counts if emit else counts[:0])


@kernel
def _observe(s: State[ndarray], cfg: Settings, sample: ndarray, limit: float, floor: float) -> None:
    """All of a step that comes before its iterations."""
    (n, features), dtype = sample.shape, sample.dtype
    x, read, nearest = np.empty((features, n), dtype), np.empty(n, dtype), np.empty(n, dtype)
    distances.unpack(sample, limit, x, read)
    if cfg.standardize:
        distances.standardize(s, cfg, x, read, floor)
    farthest = distances.observe(s, cfg, x, read, floor, nearest)
    if cfg.tunes:
        tuning.retune(s, cfg, nearest, farthest, np.empty((3, n), dtype))


@entry
def _graph(w: ndarray, n: int) -> tuple[ndarray, ndarray]:
    pairs, size = working_set.edges(w, n)
    return graph.from_set(pairs, size, n)
