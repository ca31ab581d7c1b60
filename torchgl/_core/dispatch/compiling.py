"""`torch.compile` and `torch.export`: what they cannot trace, as operators that they can call.

Exported programs name these operators, so their signatures never change.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl._core import conditioning
from torchgl._core.checks import inputs
from torchgl._core.checks.inputs import Block
from torchgl._core.dispatch.backend import Backend, Samples, Wrapper
from torchgl._core.dispatch.devices import kernels_allowed
from torchgl._core.dispatch.method import eager, method_named
from torchgl._core.options import Options
from torchgl._core.state.layout import Buffers, Layout

Function = TypeVar("Function", bound=Callable[..., Any])

# Arguments of `custom_op` that keep an operator out of CUDA graphs, which cannot record a read from
# the device. An older torch may lack them, and compiles no layer.
READS_FROM_DEVICE: dict[str, Any] = {}
if torch.__version__ >= "2.13":
    READS_FROM_DEVICE["tags"] = (torch.Tag.cudagraph_unsafe,)


def outside_trace(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without the second that it takes to import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


class Traced(Wrapper):
    """A tensor back end in a trace. If `opaque`, the usual back end takes the steps instead."""

    def __init__(self, inner: Backend, buffers: Buffers, opaque: bool) -> None:
        super().__init__(inner)
        self.buffers = buffers
        self.opaque = opaque

    def accept(self, block: Block, cost: Tensor | None) -> Samples:
        if self.options.check_input:
            return _checked_copy(block.tensor().detach(), cost, self.dtype, self.steps)
        return super().accept(block, cost)

    def update(self, xs: Tensor, cost: Tensor | None) -> None:
        if not self.opaque:
            return self.inner.update(xs, cost)
        scalars = [key for key, t in self.buffers.items() if not t.dim()]
        # An operator's writes to a tensor with no axis would get lost.
        tensors = [t if t.dim() else t[None] for t in self.buffers.values()]
        _advance(tensors, self.options.as_json, " ".join(self.buffers), " ".join(scalars), xs, cost)


def kept(t: Tensor) -> Tensor:
    """In a trace, a copy that the compiler cannot see through. It would drop a plain one, and
    let the backward pass read the buffers after later steps have changed them."""
    return _copy(t) if torch.compiler.is_compiling() else t


def checked_cost(cost: Tensor) -> Tensor:
    """Refuse a bad cost. In a trace, the result depends on the check, or that would be dropped."""
    if not torch.compiler.is_compiling():
        inputs.check_cost(cost.detach())
        return cost
    zero = cost.new_zeros(1, 1, 1)
    return cost + _checked_copy(zero, cost.detach(), cost.dtype, zero).sum()  # type: ignore[no-any-return]


def check_torch() -> None:
    """Refuse a torch that cannot compile a layer. Everything else runs on torch 2.6."""
    if torch.__version__ < "2.13":
        raise RuntimeError(
            f"expected torch 2.13 or later to compile or export a graph layer, got "
            f"{torch.__version__}; upgrade it, or wrap the call in torch.compiler.disable"
        )


def check_exported_features(layout: Layout, buffers: Buffers, features: int | None) -> None:
    """An export cannot size the statistics of each feature, as a first sample does."""
    if features not in (None, buffers[layout.by_feature[0]].shape[-1]):
        raise ValueError(
            f"expected a layer that has been given {features} features a node before it is "
            "exported; call it on one sample and then reset_state(), or pass strict=True"
        )


def advance(options: Options, buffers: Buffers, xs: Tensor, cost: Tensor | None) -> None:
    """Take steps from within an operator, which may run while a compiler is still at work."""
    options = replace(options, check_input=False)
    key = conditioning.BUFFER.key
    rows = buffers[key]
    count = rows.shape[-2]
    if not conditioning.count_spare(count):  # as in a program that was exported before format 5
        buffers = {**buffers, key: pad(rows, (0, 0, 0, conditioning.SPARE_ROWS))}
    pairs = method_named(options.method).pairs(options, buffers)
    backend = eager(options, buffers, pairs, kernels_allowed())
    samples = backend.accept(Block(xs, (*xs.shape,)), None)
    backend.update(samples, None if cost is None else cost.contiguous())
    if buffers[key] is not rows:
        rows.copy_(buffers[key][..., :count, :])


@torch.library.custom_op(
    "torchgl::advance",
    mutates_args=["tensors"],
    schema="(Tensor(a0!)[] tensors, str as_json, str keys, str scalars, Tensor xs, Tensor? cost)"
    " -> ()",  # torch 2.6 cannot infer it
    **READS_FROM_DEVICE,
)
def _advance(
    tensors: Sequence[Tensor],
    as_json: str,
    keys: str,
    scalars: str,
    xs: Tensor,
    cost: Tensor | None,
) -> None:
    options = json.loads(as_json)
    named = zip(keys.split(), tensors, strict=True)
    buffers = {key: t[0] if key in scalars.split() else t for key, t in named}
    advance(method_named(options["method"]).options(**options), buffers, xs, cost)


@torch.library.custom_op("torchgl::checked", mutates_args=(), **READS_FROM_DEVICE)
def _checked_copy(
    xs: Tensor, cost: Tensor | None, dtype: torch.dtype, steps_taken: Tensor
) -> Tensor:
    """A copy of `xs` in `dtype`. The step needs it, and so cannot come before the checks."""
    inputs.check_readings(xs, dtype, steps_taken)
    inputs.check_cost(cost)
    return xs.new_empty(xs.shape, dtype=dtype).copy_(xs)


@torch.library.custom_op("torchgl::copy", mutates_args=())
def _copy(t: Tensor) -> Tensor:
    return t.clone()


_checked_copy.register_fake(
    lambda xs, cost, dtype, steps_taken: xs.new_empty(xs.shape, dtype=dtype)
)
_copy.register_fake(torch.empty_like)
