"""The one place that picks a back end. `protocol` says what they all offer."""

import os
from operator import is_not
from typing import Any, Protocol

import torch
from torch import Tensor

from torchgl._backends import compiling, cpu, tensor
from torchgl._backends.cpu import exact
from torchgl._backends.pooling import Pooled
from torchgl._backends.protocol import Backend
from torchgl._backends.renewing import Renewing
from torchgl._backends.tensor import newton, working_set
from torchgl._model.layout import Buffers, Layout
from torchgl._model.options import Options, PredictiveOptions
from torchgl._model.pairs import Pairs, PairSet
from torchgl._model.sources import Sources


def kernels_allowed() -> bool:
    """Whether CPU tensors may take the numba kernels."""
    if (name := os.environ.get("TORCHGL_BACKEND", "")) not in ("", "cpu", "tensor"):
        raise ValueError(f"expected TORCHGL_BACKEND to be tensor, cpu or unset, got {name!r}")
    return name != "tensor"


def build(options: Options, buffers: Buffers, pairs: Any, kernels: bool) -> Backend:
    """The back end of one rank for these buffers, in a trace or outside."""
    if not torch.compiler.is_compiling():
        return eager(options, buffers, pairs, kernels)
    opaque = options.renews or (kernels and _has_kernels(options, buffers))
    return compiling.Traced(plain(options, buffers, pairs, False), buffers, opaque)


def eager(options: Any, buffers: Buffers, pairs: Any, kernels: bool) -> Backend:
    """The back end of one rank, outside a trace."""
    backend: Backend = plain(options, buffers, pairs, kernels)
    return (
        Renewing(backend, buffers, isinstance(backend, cpu.Smooth)) if options.renews else backend
    )


def plain(options: Options, buffers: Buffers, pairs: Any, kernels: bool) -> Any:
    """The back end in no wrapper."""
    package = cpu if kernels and _has_kernels(options, buffers) else tensor
    make = package.Predictive if isinstance(options, PredictiveOptions) else package.Smooth
    return make(options, buffers, pairs)


def exact_solver(like: Tensor) -> Any:
    """The module with `minimise`, `nearest_pairs` and `solve_hessian` for tensors like this."""
    return exact if like.is_cpu and kernels_allowed() else newton


def _has_kernels(options: Options, buffers: Buffers) -> bool:
    return options.method in ("OPADMM", "PredictiveGraph") and bool(buffers["w"].is_cpu)


class Owner(Protocol):
    """What a `Selector` needs of its layer."""

    _options: Any
    _layout: Layout
    _buffers: dict[str, Any]

    def _state_buffers(self) -> dict[str, Tensor]: ...
    def _expect_features(self, features: int) -> None: ...


class Selector:
    """Keeps a layer's back end until a buffer is replaced. A copy of it starts empty."""

    def __init__(self) -> None:
        self.kernels = kernels_allowed()
        self.traced = False  # whether the layer has been compiled or exported
        self.forget()

    def __deepcopy__(self, memo: Any) -> "Selector":
        copy = Selector()
        copy.kernels = self.kernels
        return copy

    def forget(self) -> None:
        """Let go of the buffers."""
        self.tensors: list[Tensor] = []
        self.public: list[Tensor] = []
        self.addresses: list[int] | None = None
        vars(self).pop("backend", None)
        vars(self).pop("pairs", None)

    def takes_kernels(self, layer: Owner) -> bool:
        """Whether the CPU back end takes the layer's steps."""
        return self.kernels and _has_kernels(layer._options, layer._buffers)

    def has_fixed_set(self, layer: Owner) -> bool:
        """Whether steps of a smooth layer are taken on a working set that cannot grow."""
        options = layer._options
        if self.takes_kernels(layer) or (working_set.grows(options) and not self.traced):
            return False
        pairs: Any = pairs_of(options, layer._buffers)
        return working_set.applies(options, pairs, working_set.fixed_room(options))

    def select(self, layer: Owner, features: int | None) -> tuple[Backend, PairSet]:
        """The layer's back end and its pairs, ready for samples of this many features."""
        if torch.compiler.is_compiling():
            return self._in_trace(layer, features)
        return self.refreshed(layer, features)

    def refreshed(self, layer: Owner, features: int | None) -> tuple[Backend, PairSet]:
        """Build the back end anew if a buffer was replaced. Comparing is cheaper than building."""
        if features is not None:
            layer._expect_features(features)
        replaced = any(map(is_not, layer._buffers.values(), self.tensors))
        if replaced or [*map(Tensor.data_ptr, self.public)] != self.addresses:
            options, buffers = layer._options, layer._state_buffers()
            layer._layout.check(buffers)
            self.pairs = pairs_of(options, buffers)
            with torch.inference_mode(False):  # or its views could not be written to later
                backend = eager(options, buffers, self.pairs, self.kernels)
            self.backend = Pooled(backend) if options.pool_ranks else backend
            self.tensors = list(layer._buffers.values())
            self.public = [t for key, t in buffers.items() if key[0] != "_"]
            self.addresses = [t.data_ptr() for t in self.public]  # `.data =` and sharing move them
        return self.backend, self.pairs

    def _in_trace(self, layer: Owner, features: int | None) -> tuple[Backend, PairSet]:
        if torch.compiler.is_dynamo_compiling():
            _prepare(layer, features)
            pairs = self.pairs
        else:  # a non-strict export, whose buffers hold no values
            compiling.check_torch()
            compiling.check_exported_features(layer._layout, layer._buffers, features)
            pairs = pairs_of(layer._options, layer._buffers)
        backend = build(layer._options, layer._state_buffers(), pairs, self.kernels)
        return Pooled(backend) if layer._options.pool_ranks else backend, pairs


def pairs_of(options: Options, buffers: Buffers) -> PairSet:
    """The pairs that these buffers are about."""
    if isinstance(options, PredictiveOptions):
        return Sources.of(buffers)
    return Pairs(options.num_nodes, buffers.get("_ends"), buffers["w"].device, options.renews)


@compiling.outside_trace
def _prepare(layer: Any, features: int | None) -> bool:
    """Make now, for real, what a first step would make: the second would have to compile again."""
    compiling.check_torch()
    _, pairs = layer._selector.refreshed(layer, features)
    layer._selector.traced = True
    layer._diagnosis.lose_count()
    pairs.prepare(layer.w, layer._options.sparse)
    return True
