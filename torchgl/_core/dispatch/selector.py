"""The one place that picks a back end. `backend` says what they all offer."""

from operator import is_not
from typing import Any, Generic, Protocol

import torch
from torch import Tensor

from torchgl._core.checks.diagnosis import Diagnosis
from torchgl._core.dispatch import compiling
from torchgl._core.dispatch.backend import Backend
from torchgl._core.dispatch.devices import kernels_allowed
from torchgl._core.dispatch.method import PairsT, eager, method_named
from torchgl._core.dispatch.pooling import Pooled
from torchgl._core.options import Options
from torchgl._core.pairs import PairSet
from torchgl._core.state.layout import Buffers, Layout


class Owner(Protocol):
    """What a `Selector` needs of its layer."""

    w: Tensor
    _layout: Layout
    _selector: "Selector[Any]"
    _diagnosis: Diagnosis
    _buffers: dict[str, Tensor | None]

    def _state_buffers(self) -> dict[str, Tensor]: ...
    def _expect_features(self, features: int) -> None: ...


class Selector(Generic[PairsT]):
    """Keeps a layer's back end until a buffer is replaced. A copy of it starts empty.

    It is an object of its own because a hosted call runs on a passing twin of the layer, which
    shares it. Building a back end at each call would take longer than a small layer's step.
    """

    pairs: PairsT

    def __init__(self, options: Options) -> None:
        self.options = options
        self.kernels = kernels_allowed() and method_named(options.method).kernels is not None
        self.traced = False  # whether the layer has been compiled or exported
        self.forget()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Selector[PairsT]":
        copy = Selector[PairsT](self.options)
        copy.kernels = self.kernels
        return copy

    def forget(self) -> None:
        """Let go of the buffers."""
        self.tensors: list[Tensor | None] = []
        self.public: list[Tensor] = []
        self.addresses: list[int] | None = None
        vars(self).pop("backend", None)
        vars(self).pop("pairs", None)

    def takes_kernels(self, layer: Owner) -> bool:
        """Whether the CPU back end takes the layer's steps."""
        return self.kernels and layer.w.is_cpu

    def select(self, layer: Owner, features: int | None) -> tuple[Backend, PairsT]:
        """The layer's back end and its pairs, ready for samples of this many features."""
        if torch.compiler.is_compiling():
            return self._in_trace(layer, features)
        return self.refreshed(layer, features)

    def build(self, options: Options, buffers: Buffers, pairs: PairSet) -> Backend:
        """The back end of one rank for these buffers, in a trace or outside."""
        if not torch.compiler.is_compiling():
            return eager(options, buffers, pairs, self.kernels)
        opaque = options.renews or (self.kernels and buffers["w"].is_cpu)
        inner = method_named(options.method).tensor(options, buffers, pairs)
        return compiling.Traced(inner, buffers, opaque)

    def refreshed(self, layer: Owner, features: int | None) -> tuple[Backend, PairsT]:
        """Build the back end anew if a buffer was replaced. Comparing is cheaper than building."""
        if features is not None:
            layer._expect_features(features)
        replaced = any(map(is_not, layer._buffers.values(), self.tensors))
        if replaced or list(map(Tensor.data_ptr, self.public)) != self.addresses:
            options = self.options
            buffers = layer._state_buffers()
            method = method_named(options.method)
            layer._layout.check(buffers)
            if self.takes_kernels(layer) and method.kernels and method.kernels() is None:
                self.kernels = False
            self.pairs = method.pairs(options, buffers)
            with torch.inference_mode(False):  # or its views could not be written to later
                backend = eager(options, buffers, self.pairs, self.kernels)
            self.backend = Pooled(backend) if options.pool_ranks else backend
            self.tensors = list(layer._buffers.values())
            self.public = [t for key, t in buffers.items() if not key.startswith("_")]
            self.addresses = [t.data_ptr() for t in self.public]  # `.data =` and sharing move them
        return self.backend, self.pairs

    def _in_trace(self, layer: Owner, features: int | None) -> tuple[Backend, PairsT]:
        options = self.options
        if torch.compiler.is_dynamo_compiling():
            _prepare(layer, features)
            pairs = self.pairs
        else:  # a non-strict export, whose buffers hold no values
            compiling.check_torch()
            compiling.check_exported_features(layer._layout, layer._buffers, features)
            pairs = method_named(options.method).pairs(options, layer._buffers)
        backend = self.build(options, layer._state_buffers(), pairs)
        if options.pool_ranks:
            backend = Pooled(backend)
        return backend, pairs


@compiling.outside_trace
def _prepare(layer: Owner, features: int | None) -> bool:
    """Make what a first step would make, outside the trace, or the second would compile again."""
    compiling.check_torch()
    _, pairs = layer._selector.refreshed(layer, features)
    layer._selector.traced = True
    layer._diagnosis.mark_count_unknown()
    pairs.prepare(layer.w, layer._selector.options.sparse)
    return True
