"""From tensors to the kernels' arrays, and back.

A step is one call of a kernel. A block, or a step of a very large network, leaves the products to
torch, which has threads for them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torchgl._core.checks import inputs
from torchgl._core.checks.inputs import Block
from torchgl._core.dispatch.backend import Samples
from torchgl._core.graphs import Graph
from torchgl._core.precision import largest_reading, least_distance
from torchgl._core.state.layout import Buffers, mapped
from torchgl._predictive.cpu import step
from torchgl._predictive.cpu.config import Config, SourceTable
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.sources import Sources
from torchgl._predictive.state import State
from torchgl._predictive.tensor import moments
from torchgl._predictive.tensor.backend import Predictive

LARGE = 2**22  # products in a step, from which torch's threads are quicker than one kernel


class PredictiveKernels(Predictive):
    """The CPU back end of `PredictiveGraph`."""

    def __init__(self, options: PredictiveOptions, buffers: Buffers, sources: Sources) -> None:
        super().__init__(options, buffers, sources)
        s: State[np.ndarray] = mapped(Tensor.numpy, self.state)
        gram = s.moments.gram.reshape(-1, sources.width, sources.width)
        self.arrays = s._replace(moments=s.moments._replace(gram=gram))
        streams, n, features = s.centres.squares.shape
        self.no_samples = np.empty((0, streams, n, features), gram.dtype)
        self.no_cost = np.empty((streams, 0), gram.dtype)
        self.table = _table(sources)
        self.cfg = Config(
            forgetting=float(options.forgetting),
            robust=options.robust,
            detrend=options.detrend,
            period=options.period or 0,
            horizon=options.horizon,
            signed=options.signed,
            rows_a_step=self.rows_a_step,
            largest_reading=largest_reading(self.dtype, features),
            least_distance=least_distance(self.dtype),
            least_sum=self.least_sum,
        )
        self.is_large = gram.size * features >= LARGE and sources.listed is None
        self.visible = [buffers["w"], buffers["_steps"]]

    def accept(self, block: Block, cost: Tensor | None) -> np.ndarray:
        xs = block.values.detach() if block.values.requires_grad else block.values
        converted = xs if xs.dtype is self.dtype else xs.to(self.dtype)
        readings = converted.numpy().ravel()
        if self.options.check_input:
            if self._exceeds(readings, self.cfg.largest_reading):
                inputs.check_readings(xs.view(block.shape), self.dtype, self.steps)
            inputs.check_cost(cost)
        return readings.reshape(block.shape[0], *self.no_samples.shape[1:])

    def update(self, xs: Samples, cost: Tensor | None) -> None:
        if len(xs) == 1 and not self.is_large:
            increment_version(self.visible)  # autograd cannot see NumPy's writes
            self._step(self.arrays, self.table, self.cfg, xs, self._cost_rows(cost))
        elif len(xs):
            self._compile_kernels()
            super().update(xs, cost)

    def graph(self) -> Graph:
        if self.options.sparse is not True:
            return super().graph()
        w = self.arrays.edges.w
        index = np.empty(2 * w.size, np.int64)
        out = np.empty(w.size, w.dtype)
        length = self._graph(self.arrays, self.table.nodes, index, out)
        edge_index = index[: 2 * length].reshape(2, length)
        return torch.from_numpy(edge_index), torch.from_numpy(out[:length])

    def systems(self) -> tuple[Tensor, Tensor]:
        s = self.arrays
        rows = s.moments.spread.size
        degree = s.edges.w.shape[-1]
        A = np.empty((rows, degree, degree), s.edges.w.dtype)
        ridge = np.empty((rows, 1), s.edges.w.dtype)
        self._systems(s.moments, s.edges.columns, self.table, self.cfg, A, ridge)
        return torch.from_numpy(A), torch.from_numpy(ridge)

    def _observe(self, xs: Samples) -> None:
        steps, streams, n, features = xs.shape
        new = np.empty((streams, 2, steps, features, n), xs.dtype)
        increment_version(self.visible)
        self._deviations(self.arrays, self.cfg, xs, new)
        u, y = torch.from_numpy(new).flatten(2, 3).mT.unbind(1)
        fade = (1 - self.options.forgetting) ** steps
        moments.accumulate(self.state.moments, self.sources, u, y, fade)

    def _solve_rows(self, rows: Tensor, cost: Tensor | None) -> None:
        s = self.arrays
        increment_version(self.visible)
        self._solve(s.moments, s.edges, self.table, self.cfg, rows.numpy(), self._cost_rows(cost))

    def _cost_rows(self, cost: Tensor | None) -> np.ndarray:
        """A row of costs for each stream."""
        if cost is None:
            return self.no_cost
        return np.ascontiguousarray(cost.numpy()).reshape(len(self.no_cost), -1)

    def _compile_kernels(self) -> list[Callable[..., None]]:
        """Compile those of a block now, as interrupts are held back while they run."""
        return [self._deviations, self._solve]

    @cached_property
    def _step(self) -> Callable[..., None]:
        return step.step.compiled(self.arrays, self.table, self.cfg, self.no_samples, self.no_cost)

    @cached_property
    def _deviations(self) -> Callable[..., None]:
        return step.deviations.compiled(
            self.arrays, self.cfg, self.no_samples, self.no_samples[None]
        )

    @cached_property
    def _solve(self) -> Callable[..., None]:
        s = self.arrays
        rows = self.table.sizes
        return step.solve.compiled(s.moments, s.edges, self.table, self.cfg, rows, self.no_cost)

    @cached_property
    def _systems(self) -> Callable[..., None]:
        s = self.arrays
        out = (self.arrays.edges.w, self.no_cost)
        return step.systems.compiled(s.moments, s.edges.columns, self.table, self.cfg, *out)

    @cached_property
    def _graph(self) -> Callable[..., int]:
        return step.graph.compiled(self.arrays, self.table.nodes, self.table.sizes, self.no_cost[0])

    @cached_property
    def _exceeds(self) -> Callable[..., bool]:
        return step.exceeds.compiled(self.no_cost[0], 1.0)


def _table(sources: Sources) -> SourceTable:
    if sources.listed is None:
        return SourceTable(
            np.empty((0, 0), np.int64), np.empty((0, 0), np.int64), np.empty(0, np.int64)
        )
    sizes = 1 + np.bincount(sources.listed[1].numpy(), minlength=sources.num_nodes)
    return SourceTable(sources.nodes().numpy(), sources.positions().numpy(), sizes)
