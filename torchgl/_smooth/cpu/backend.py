"""From tensors to the kernels' arrays, and back."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torchgl._core.checks import inputs
from torchgl._core.checks.inputs import Block
from torchgl._core.dispatch import interrupts
from torchgl._core.dispatch.backend import Samples
from torchgl._core.evidence import ENOUGH
from torchgl._core.graphs import Graph, join
from torchgl._core.pairs import Pairs
from torchgl._core.state.layout import Buffers, mapped
from torchgl._smooth import state
from torchgl._smooth.cpu import output, step, threads
from torchgl._smooth.cpu.config import configure
from torchgl._smooth.cpu.graph import Output
from torchgl._smooth.cpu.working_set import TRIANGLE
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.tensor.output import counts_pairs
from torchgl._smooth.tensor.step import Smooth

WORK = 2 * 10**7  # pairs times passes over them, between two chances for an interrupt


class SmoothKernels(Smooth):
    """The CPU back end of `OPADMM`."""

    def __init__(self, options: SmoothOptions, buffers: Buffers, pairs: Pairs) -> None:
        super().__init__(options, buffers, pairs)
        self.cfg = configure(options, self.dtype)
        self.ends = TRIANGLE if pairs.listed is None else pairs.listed.numpy()
        self.streams = [mapped(Tensor.numpy, s) for s in state.streams(self.state)]
        self.no_costs = np.empty((len(self.streams), 0), self.streams[0].solver.w.dtype)
        self.no_output = (np.empty(0, np.int64), self.no_costs[0])
        self.room = 16
        self.visible = [t for key, t in buffers.items() if not key.startswith("_")]
        self.visible.append(buffers["_steps"])
        self.is_compiled = False
        self.threaded = options.rho is None and pairs.listed is None and pairs.size >= threads.LARGE

    def accept(self, block: Block, cost: Tensor | None) -> np.ndarray:
        xs = block.values.detach() if block.values.requires_grad else block.values
        converted = xs if xs.dtype is self.dtype else xs.to(self.dtype)
        readings = converted.numpy().ravel()
        if self.options.check_input:
            if self._exceeds(readings, block.shape[-1], self.cfg.largest_distance):
                inputs.check_readings(xs.view(block.shape), self.dtype, self.steps)
            if cost is not None:
                inputs.check_cost(cost)
        return readings.reshape(block.shape)

    def update(self, xs: Samples, cost: Tensor | None) -> None:
        self.compile_kernels()
        start = 0
        while start < len(xs):
            if self.threaded:
                size = threads.batch_size(self.streams[0].distances, self.cfg, xs[start:])
            else:
                passes = len(self.streams) * (xs.shape[-1] + self.cfg.iterations)
                size = max(WORK // (passes * self.pairs.size), 1)
            self._run(xs[start : start + size], cost, [self.no_output] * len(self.streams))
            start += size

    def step(self, x: Samples, cost: Tensor | None) -> Graph:
        """The step's kernel writes the graph too, which saves a pass over w."""
        if self.options.sparse is not True:
            return super().step(x, cost)
        self.compile_kernels()
        if len(self.streams) == 1:
            out = self._output()
            lengths = self._run(x, cost, [out])
            return self._graph(0, out, lengths[0])
        outs = [self._output() for _ in self.streams]
        lengths = self._run(x, cost, outs)
        graphs = [self._graph(b, out, lengths[b]) for b, out in enumerate(outs)]
        return join(graphs, self.cfg.num_nodes)

    def graph(self) -> Graph:
        if self.options.sparse is not True:
            return super().graph()
        graphs = [self._graph(b, self.no_output, self.room) for b in range(len(self.streams))]
        return join(graphs, self.cfg.num_nodes) if len(graphs) > 1 else graphs[0]

    def compile_kernels(self) -> None:
        if self.is_compiled:
            return
        xs = self.no_costs.reshape(0, 1, 1)
        example = self.streams[0], self.cfg, self.ends, xs, self.no_costs[0], self.no_output
        if self.threaded:
            self._advance = threads.compiled(*example)
        elif self.cfg.fixed_steps:
            self._advance = step.fixed.compiled(*example)
        else:
            self._advance = step.tuned.compiled(*example)
        self.is_compiled = True

    @cached_property
    def _exceeds(self) -> Callable[..., bool]:
        return step.exceeds.compiled(self.no_costs[0], 1, 1.0)

    @cached_property
    def _discount(self) -> Callable[..., None]:
        s = self.streams[0]
        edges = (TRIANGLE, self.no_costs[0])
        return output.discount.compiled(s.distances, s.faults.used, self.ends, True, *edges)

    def _run(self, xs: np.ndarray, cost: Tensor | None, outs: list[Output]) -> list[int]:
        """Take these steps whole. One call of a kernel cannot be interrupted, but several can."""
        advance, cfg, ends, streams = self._advance, self.cfg, self.ends, self.streams
        costs = self.no_costs if cost is None else cost.numpy().reshape(len(streams), -1)
        increment_version(self.visible)  # autograd cannot see NumPy's writes
        if xs.ndim == 3 and not self.threaded:
            return [advance(streams[0], cfg, ends, xs, costs[0], outs[0])]
        xs = xs.reshape(len(xs), len(streams), *xs.shape[-2:])
        with interrupts.held():
            return [
                advance(s, cfg, ends, xs[:, b].copy(), costs[b], outs[b])
                for b, s in enumerate(streams)
            ]

    def _output(self) -> Output:
        return np.empty(2 * self.room, np.int64), np.empty(self.room, self.no_costs.dtype)

    def _graph(self, stream: int, out: Output, length: int) -> Graph:
        """The graph of this length in `out`, or else, if it had no room there, from the state."""
        while length > len(out[1]):
            self.room = length
            w = self.streams[stream].solver.w
            out = self._output()
            length = step.current_graph(w, self.ends, self.cfg.num_nodes, out)
        self.room = length + length // 8 + 16
        edge_index = out[0][: 2 * length].reshape(2, length)
        edge_weight = out[1][:length]
        s = self.streams[stream]
        if self.cfg.tunes and s.distances.shared_count.item() < ENOUGH:  # else all have enough
            used = s.faults.used
            by_pair = counts_pairs(self.options)
            self._discount(s.distances, used, self.ends, by_pair, edge_index, edge_weight)
        return torch.from_numpy(edge_index), torch.from_numpy(edge_weight)
