"""What a layer asks of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgl._core.checks import inputs
from torchgl._core.checks.inputs import Block
from torchgl._core.graphs import Graph
from torchgl._core.options import Options

Samples = Any  # [T, (B,) N, F], as a tensor or in the form that `accept` chose
Record = Callable[[int, Graph], None]  # takes a sample's position and the graph after it


class Backend(ABC):
    """Runs a layer's recursion in place, for as long as the buffers stay where they are.

    An interrupt may end a call early, but only between two samples.
    """

    def __init__(self, options: Options, dtype: torch.dtype, steps: Tensor) -> None:
        self.options = options
        self.dtype = dtype
        self.steps = steps

    def accept(self, block: Block, cost: Tensor | None) -> Samples:
        """Refuse bad values, which is all that a step reads back from the device."""
        xs = block.tensor().detach()
        if self.options.check_input:
            inputs.check_readings(xs, self.dtype, self.steps)
            inputs.check_cost(cost)
        return (xs if xs.dtype == self.dtype else xs.to(self.dtype)).contiguous()

    @abstractmethod
    def update(self, xs: Samples, cost: Tensor | None) -> None:
        """Take a step for each sample."""

    @abstractmethod
    def graph(self) -> Graph:
        """The current graph, sharing no memory with the state."""

    def step(self, x: Samples, cost: Tensor | None) -> Graph:
        """`update` on one sample, then `graph`."""
        self.update(x, cost)
        return self.graph()

    def scan(self, xs: Samples, cost: Tensor | None, record: Record | None) -> list[Graph]:
        """The graph after each sample. `record` is called while the state is that graph's."""
        graphs = []
        steps = xs.shape[0]
        for t in range(steps):
            graphs.append(self.step(xs[t : t + 1] if steps > 1 else xs, cost))
            if record is not None:
                record(t, graphs[t])
        return graphs


class Wrapper(Backend):
    """A back end that adds one thing to another."""

    def __init__(self, inner: Backend) -> None:
        super().__init__(inner.options, inner.dtype, inner.steps)
        self.inner = inner

    def accept(self, block: Block, cost: Tensor | None) -> Samples:
        return self.inner.accept(block, cost)

    def update(self, xs: Samples, cost: Tensor | None) -> None:
        self.inner.update(xs, cost)

    def graph(self) -> Graph:
        return self.inner.graph()
