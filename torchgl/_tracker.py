"""What the layer and the baselines share: a module that owns the state, for a back end to run."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchgl import _checkpoint, _inputs, _quality, _settings, _state
from torchgl._fused import Fused
from torchgl._portable import AllPairs, Portable


class Tracker(torch.nn.Module):
    """A graph that follows running distances. `cfg.method` names the solver."""

    w: Tensor
    z: Tensor
    v: Tensor
    lam: Tensor
    alpha: Tensor
    beta: Tensor
    _steps: Tensor
    _mean: Tensor
    _var: Tensor

    _fuse = False  # whether to use the fused back end on the CPU
    _fused: Fused | None = None  # both are made on demand, and never saved
    _pairs: AllPairs | None = None

    def __init__(
        self,
        cfg: _settings.Settings,
        sparse: bool,
        track_in_eval: bool,
        check_input: bool,
        device: torch.device | str | int | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self._cfg = cfg
        dtype = dtype or torch.get_default_dtype()
        if not dtype.is_floating_point:
            raise TypeError(f"expected a floating dtype, got {dtype}")
        self.track_in_eval = track_in_eval
        self._sparse = sparse
        self._check_input = check_input
        state = _state.allocate(self.num_nodes, device, _state.state_dtype(dtype))
        for name, buffer in zip(_state.BUFFERS, state, strict=True):
            self.register_buffer(name, buffer)
        self.reset_state()

    @property
    def num_nodes(self) -> int:
        """The number of nodes, N."""
        return self._cfg.num_nodes

    def forward(self, x: Tensor | np.ndarray) -> tuple[Tensor, Tensor]:
        """Take one step on `x`, [N] or [N, F], and return `edge_index, edge_weight`.

        In eval mode no step is taken, unless `track_in_eval` is set.
        """
        xs = _inputs.as_samples(x, self.num_nodes, self.w.device, block=False)
        if not (self.training or self.track_in_eval):
            edge_index, edge_weight = self.graph()
        elif self._sparse:
            backend, samples, limit = self._admit(xs)
            edge_index, edge_weight = backend.step(samples, limit)
        else:
            self.update(xs)
            edge_index, edge_weight = self.graph()
        if xs.is_floating_point() and xs.dtype != edge_weight.dtype:
            edge_weight = _cast_weights(edge_weight, xs.dtype)
        return edge_index, edge_weight

    def update(self, xs: Tensor | np.ndarray) -> None:
        """Take T steps on `xs`, [T, N] or [T, N, F], in train or eval mode."""
        xs = _inputs.as_samples(xs, self.num_nodes, self.w.device, block=True)
        if len(xs):
            backend, samples, limit = self._admit(xs)
            backend.update(samples, limit)

    def graph(self) -> tuple[Tensor, Tensor]:
        """Return the current `edge_index, edge_weight`, in the layer's dtype, with no step."""
        return self._backend().graph() if self._sparse else self._portable().dense_graph()

    def quality(self) -> _quality.Quality:
        """Return the current graph's `objective`, `residual` and duality `gap`."""
        return _quality.measure(self._state())

    def reset_state(self) -> None:
        """Forget every sample."""
        self._size_statistics(1)
        _state.reset(self._state(), self._cfg)

    def extra_repr(self) -> str:
        cfg = self._cfg
        numbers = ("avg_degree", "alpha", "beta", "rho", "tau1", "tau2")
        shown = [f"{name}={getattr(cfg, name):g}" for name in numbers if getattr(cfg, name)]
        return (
            f"num_nodes={cfg.num_nodes}, {', '.join(shown)}, iterations={cfg.iterations}, "
            f"forgetting={cfg.forgetting:g}, debias={cfg.debias}, standardize={cfg.standardize}, "
            f"sparse={self._sparse}, track_in_eval={self.track_in_eval}, "
            f"check_input={self._check_input}"
        )

    def _state(self) -> _state.State[Tensor]:
        return _state.view(self._buffers[name] for name in _state.BUFFERS)

    def _backend(self) -> Fused | Portable:
        if not (self._fuse and self.w.is_cpu) or torch.compiler.is_compiling():
            return self._portable()
        if self._fused is None or not self._fused.views(self._buffers.values()):
            _state.check(self._buffers, self.num_nodes)
            self._fused = Fused(self._state(), self._cfg)
        return self._fused

    def _portable(self) -> Portable:
        if self._pairs is None or self._pairs.row.device != self.w.device:
            self._pairs = AllPairs(self.num_nodes, self.w.device)
        return Portable(self._state(), self._cfg, self._pairs)

    def _admit(self, xs: Tensor) -> tuple[Fused | Portable, Tensor, float]:
        """Make the last checks. Give the back end, its input, and the limit on readings."""
        backend, dtype, features = self._backend(), self.w.dtype, xs.shape[-1]
        samples = (xs if xs.dtype == dtype else xs.to(dtype)).contiguous()
        limit = _state.largest_reading(dtype, features)
        if self._check_input and backend.exceeds(samples, limit):
            raise _inputs.out_of_range(xs, dtype, limit, int(self._steps))
        if self._cfg.standardize and features != self._mean.shape[-1]:
            if not self._steps.is_meta and self._steps > 0:
                raise ValueError(
                    f"expected F = {self._mean.shape[-1]} features a node, as in the samples that "
                    f"standardize has seen, got {features}; reset_state() starts afresh"
                )
            self._size_statistics(features)
            backend = self._backend()
        return backend, samples, limit

    def _size_statistics(self, num_features: int) -> None:
        """Give the running statistics one column a feature; F is unknown until the first sample."""
        if self._mean.shape[-1] != num_features:
            with torch.inference_mode(False):  # inference tensors could not be updated later
                self._mean = self.w.new_zeros(self.num_nodes, num_features)
                self._var = torch.zeros_like(self._mean)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` and its kin, but keep counters exact and floats at 32 bits or more."""

        def convert(buffer: Tensor) -> Tensor:
            moved = fn(buffer)
            dtype = _state.state_dtype(moved.dtype) if buffer.is_floating_point() else buffer.dtype
            return moved if moved.dtype == dtype else buffer.to(moved.device, dtype)

        with torch.inference_mode(False):
            super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        if self._cfg.alpha:  # .double() must not keep the values as float32 rounded them
            self.alpha.fill_(self._cfg.alpha)
            self.beta.fill_(self._cfg.beta)
        self._fused = self._pairs = None
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fused": None, "_pairs": None}  # type: ignore[no-untyped-call]

    def get_extra_state(self) -> Tensor:
        return _checkpoint.header(self._cfg)

    def set_extra_state(self, state: Tensor) -> None:
        """Keep nothing: `_load_from_state_dict` has found the header equal to the layer's own."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = {k.removeprefix(prefix): t for k, t in state_dict.items() if k.startswith(prefix)}
        if saved:  # with no key of ours at all, torch's `strict` decides
            if reasons := _checkpoint.objections(saved, self._cfg):
                name = prefix[:-1] or type(self).__name__
                raise RuntimeError(f"cannot load {name}: {'; '.join(reasons)}")
            self._size_statistics(saved["_mean"].shape[-1])
        super()._load_from_state_dict(state_dict, prefix, *args)


def _cast_weights(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast so that no edge rounds to zero or to infinity."""
    info = torch.finfo(dtype)
    return torch.where(weights > 0, weights.to(dtype).clamp(info.tiny, info.max), 0)
