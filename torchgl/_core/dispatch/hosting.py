"""The CPU, or host, takes the steps of a small module whose buffers are on another device.

A step in tensor code is some 600 operations, and takes about 4 ms to issue, however small the
layer. Copying the state to the host and back takes two transfers, whatever the call's length.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgl._core.dispatch import interrupts
from torchgl._core.dispatch.devices import CPU, forced_backend
from torchgl._core.graphs import Graph, split

# At 8 GB/s, these bytes cross in 2.5 ms, both ways together, and the CPU steps through them in
# about 1 ms. With a list of candidates the state is small, and the CPU takes up to 1 µs a node.
MAX_BYTES = 10**7
MAX_NODES = 4096


class Host:
    """Room on the CPU for a module's buffers. They are fetched at every call, so none is stale."""

    def __init__(self, forced: str | None = None) -> None:
        self.forced = forced_backend() if forced is None else forced
        self.buffers: dict[str, Tensor] = {}
        self._spans: dict[str, slice] = {}  # of each buffer in `_bytes`
        self._bytes: Tensor
        self._lock = threading.RLock()
        self._is_in_use = False

    def __deepcopy__(self, memo: dict[int, Any]) -> "Host":
        return Host(self.forced)

    @contextmanager
    def copy_of(
        self, buffers: dict[str, Tensor], device: torch.device, writes: bool
    ) -> Iterator[dict[str, Tensor]]:
        """These buffers on the CPU. If the block `writes` to them, they are copied back.

        A fetch would undo the steps of a call that is under way. So threads take turns, and a call
        from within that one, as by a signal handler, shares its copy.
        """
        with self._lock:
            is_nested = self._is_in_use
            if not is_nested:
                self._fetch(buffers)
            try:
                self._is_in_use = True
                yield self.buffers
            finally:
                with interrupts.held():
                    self._is_in_use = is_nested
                    if writes:
                        self._store(buffers, device)

    def _fetch(self, buffers: dict[str, Tensor]) -> None:
        """Copy these to `self.buffers`, which stay the same tensors while the shapes do."""
        if _description(buffers) != _description(self.buffers):
            self._allocate(buffers)
        parts = [buffers[key].detach().reshape(-1).view(torch.uint8) for key in self._spans]
        self._bytes.copy_(torch.cat(parts))

    def _store(self, buffers: dict[str, Tensor], device: torch.device) -> None:
        """Copy `self.buffers` into these, in place."""
        arrived = self._bytes.to(device)
        for key, span in self._spans.items():
            buffer = buffers[key]
            buffer.copy_(arrived[span].view(buffer.dtype).view(buffer.shape))

    def _allocate(self, buffers: dict[str, Tensor]) -> None:
        """Wide types come first, so that each buffer is aligned. So do bytes that hold int16."""
        filled = [key for key, buffer in buffers.items() if buffer.numel()]
        filled.sort(key=lambda key: (-buffers[key].itemsize, buffers[key].nbytes % 2))
        memory = np.empty(sum(buffer.nbytes for buffer in buffers.values()), np.uint8)
        spans = {}
        start = 0
        with torch.inference_mode(False):
            on_cpu = {
                key: torch.empty(like.shape, dtype=like.dtype, device=CPU)
                for key, like in buffers.items()
            }
            for key in filled:
                like = buffers[key]
                spans[key] = slice(start, start + like.nbytes)
                start += like.nbytes
                # Through NumPy, since autograd would take a write to one view for a write to all.
                on_cpu[key] = torch.from_numpy(memory[spans[key]]).view(like.dtype).view(like.shape)
            self._bytes = torch.from_numpy(memory)
            self._spans = spans
            self.buffers = on_cpu


def _description(buffers: dict[str, Tensor]) -> list[tuple[torch.Size, torch.dtype]]:
    return [(buffer.shape, buffer.dtype) for buffer in buffers.values()]


def moved_graphs(graphs: Sequence[Graph], device: torch.device) -> list[Graph]:
    """The graphs on a device, with their gradient, in two transfers."""
    distinct = {(id(index), id(weight)): (index, weight) for index, weight in graphs}
    indices = _moved([index for index, _ in distinct.values()], device)
    weights = [weight for _, weight in distinct.values()]
    if len(weights) > 1 and any(weight.requires_grad for weight in weights):
        weights = _Move.apply(device, *weights)  # type: ignore[no-untyped-call]
    else:
        weights = _moved(weights, device)
    arrived = dict(zip(distinct, zip(indices, weights, strict=True), strict=True))
    return [arrived[id(index), id(weight)] for index, weight in graphs]


def _moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    if len(tensors) < 2:
        return [tensor.to(device) for tensor in tensors]
    together = torch.cat([tensor.reshape(-1) for tensor in tensors]).to(device)
    parts = split(together, [tensor.numel() for tensor in tensors])
    return [
        part if tensor.dim() == 1 else part.view(tensor.shape)  # `_Move` must return no views
        for part, tensor in zip(parts, tensors, strict=True)
    ]


class _Move(torch.autograd.Function):
    """`_moved`, without the fill that autograd would launch for each tensor that has no grad."""

    @staticmethod
    def forward(ctx: Any, device: torch.device, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.source = tensors[0].device
        return tuple(_moved(tensors, device))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        arrived = iter(_moved([grad for grad in grads if grad is not None], ctx.source))
        return None, *(None if grad is None else next(arrived) for grad in grads)
