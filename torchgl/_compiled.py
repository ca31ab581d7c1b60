"""The parts of a step that `torch.compile` cannot trace, as operators that it can call.

Only a trace imports this module, as the compiler takes a second to load.
"""

from typing import Any

import torch
from torch import Tensor

from torchgl import _inputs, _state
from torchgl._fused import Fused
from torchgl._portable import Pairs, Portable
from torchgl._settings import Settings


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def prepare(layer: Any, num_features: int | None) -> bool:
    """Make now, for real, what a first step would make: the second would have to compile again."""
    layer._traced = True
    if num_features and not layer._has_statistics():
        layer._expect_features(num_features)
    layer._refresh()
    backend = layer._portable(layer._state())
    if not layer._sparse:
        backend.dense_graph()
    return True


@torch.compiler.disable  # type: ignore[untyped-decorator]
def eagerly(method: Any, *args: Any) -> Any:
    """Break the graph, and run `method` as it is."""
    return method(*args)


class FusedInTrace(Portable):
    """Steps by the CPU kernels, and traced output."""

    def __init__(
        self, state: _state.State[Tensor], cfg: Settings, pairs: Pairs, ends: Tensor | None
    ) -> None:
        super().__init__(state, cfg, pairs)
        self.ends = ends

    def update(self, xs: Tensor, limit: float, cost: Tensor | None) -> None:
        buffers = [t if t.dim() else t[None] for t in self.state]  # a write to a scalar gets lost
        _update(buffers, [float(option) for option in self.cfg], self.ends, xs, limit, cost)


@torch.library.custom_op("torchgl::update", mutates_args=["buffers"])
def _update(
    buffers: list[Tensor],
    options: list[float],
    ends: Tensor | None,
    xs: Tensor,
    limit: float,
    cost: Tensor | None,
) -> None:
    kinds = Settings.__annotations__.values()
    cfg = Settings._make(kind(option) for kind, option in zip(kinds, options, strict=True))
    scalars = [not t.dim() for t in _state.allocate(cfg, "meta", xs.dtype)]
    state = _state.view(t[0] if s else t for t, s in zip(buffers, scalars, strict=True))
    Fused(state, cfg, ends).update(
        xs.contiguous(), limit, None if cost is None else cost.contiguous()
    )


@torch.library.custom_op("torchgl::checked", mutates_args=())
def checked(xs: Tensor, cost: Tensor | None, dtype: torch.dtype, steps_taken: Tensor) -> Tensor:
    """A copy of `xs` in `dtype`. The step needs it, and so cannot come before the checks."""
    _inputs.check_readings(xs, dtype, steps_taken)
    if cost is not None:
        _inputs.check_cost(cost)
    return xs.new_empty(xs.shape, dtype=dtype).copy_(xs)


checked.register_fake(lambda xs, cost, dtype, steps_taken: xs.new_empty(xs.shape, dtype=dtype))
