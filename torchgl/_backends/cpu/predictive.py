"""`PredictiveGraph` on the CPU: the tensor back end, with a kernel for its rows."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor
from torch.autograd.graph import increment_version

from torchgl._backends import tensor
from torchgl._backends.cpu import regression
from torchgl._backends.protocol import Samples
from torchgl._backends.tensor.regression import relative_toll
from torchgl._model.ranges import least_distance


class Predictive(tensor.Predictive):
    def update(self, xs: Samples, cost: Tensor | None) -> None:
        _ = self._kernel  # compile it now, as an interrupt is held during a step
        super().update(xs, cost)

    def _solve_rows(self, rows: Tensor, cost: Tensor | None) -> None:
        n, tolls = self.options.num_nodes, None
        if cost is not None:
            tolls = relative_toll(self.sources.by_target(cost, rows // n, rows % n)).contiguous()
        increment_version(self.state.edges)
        self._kernel(rows.numpy(), tolls)

    @cached_property
    def _kernel(self) -> Callable[[np.ndarray, Tensor | None], Any]:
        (gram, cross, spread), sources, width = self.state.moments, self.sources, self.sources.width
        moments = (
            gram.view(-1, width, width).numpy(),
            cross.flatten(0, 1).numpy(),
            spread.view(-1).numpy(),
        )
        sizes = np.empty(0, np.int64)
        if sources.listed is not None:
            sizes = 1 + np.bincount(sources.listed[1].numpy(), minlength=sources.num_nodes)
        flags, none = (self.options.horizon > 0, self.options.signed), moments[1][:0]
        rest = (
            flags,
            least_distance(self.dtype),
            *(t.flatten(0, 1).numpy() for t in self.state.edges),
        )
        kernel = regression.solve.compiled(moments, sizes, sizes, none, *rest)
        return lambda rows, tolls: kernel(
            moments, sizes, rows, none if tolls is None else tolls.numpy(), *rest
        )
