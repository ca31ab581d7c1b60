"""The OPADMM layer: it owns the state, and hands it to a back end."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchgl import _checkpoint, _inputs, _settings, _state
from torchgl._fused import Fused
from torchgl._portable import AllPairs, Portable


class OPADMM(torch.nn.Module):
    r"""Learn a graph from a stream of signals that are smooth on it.

    From Chahuara and Mateos, *Online Proximal ADMM for Graph Learning from Streaming Smooth
    Signals*. Each sample updates the running squared distances :math:`z` between nodes, and the
    edge weights :math:`w` track the minimiser of

    .. math::
        2 z^\top w + \beta \|w\|^2 - \alpha \sum_i \log (Sw)_i, \qquad w \ge 0,

    where :math:`Sw` are the nodes' weighted degrees.

    Args:
        num_nodes: The number of nodes, N.
        avg_degree: Edges a node, on average; α and β are chosen at each step to hold it.
            The default is 8, or N - 1 if that is less.
        alpha: A fixed α, given with `beta` in place of `avg_degree`.
        beta: A fixed β.
        forgetting: γ. Sample k has the weight max(γ, 1/k), so 0 gives the plain mean.
        debias: If false, every sample has the weight γ, starting from z = 0.
        standardize: Centre and scale each node and feature by its own running statistics.
        rho: Take the paper's fixed steps with this penalty. By default steps tune themselves.
        tau1: The fixed step of w, below 1 / (2 ρ (N - 1)). The default is 0.99 of that.
        tau2: The fixed step of v, at most 1 / ρ. The default is 0.99 of that.
        iterations: Solver iterations a sample. The default is 12, or 1 with `rho`.
        sparse: If false, emit all pairs, zeros included, so that shapes never change.
        track_in_eval: Let `forward` go on learning in eval mode.
        check_input: If false, an infinite or overflowing reading counts as missing instead of
            raising, which saves reading a value back from the device.
        device: The device of the state.
        dtype: The dtype of the state, which is never less than float32.

    Shapes:
        - input: one time step, [N] or [N, F], with NaN for a missing reading
        - output: `edge_index` [2, E], sorted, in both directions, and `edge_weight` [E]

    Example:
        >>> layer = OPADMM(num_nodes=4, avg_degree=1)
        >>> layer.update(torch.tensor([[0.0, 0.1, 5.0, 5.1], [7.0, 7.1, 2.0, 2.1]]).repeat(10, 1))
        >>> edge_index, edge_weight = layer(torch.tensor([1.0, 1.1, 3.0, 3.1]))
        >>> edge_index
        tensor([[0, 1, 2, 3],
                [1, 0, 3, 2]])
    """

    w: Tensor
    z: Tensor
    v: Tensor
    lam: Tensor
    alpha: Tensor
    beta: Tensor
    _steps: Tensor
    _mean: Tensor
    _var: Tensor

    _fuse = True  # tests turn this off to run the portable back end on the CPU
    _fused: Fused | None = None  # both are made on demand, and never saved
    _pairs: AllPairs | None = None

    def __init__(
        self,
        num_nodes: int,
        *,
        avg_degree: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        forgetting: float = 2e-3,
        debias: bool = True,
        standardize: bool = False,
        rho: float | None = None,
        tau1: float | None = None,
        tau2: float | None = None,
        iterations: int | None = None,
        sparse: bool = True,
        track_in_eval: bool = False,
        check_input: bool = True,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._cfg = _settings.resolve(
            num_nodes,
            avg_degree=avg_degree,
            alpha=alpha,
            beta=beta,
            forgetting=forgetting,
            debias=debias,
            standardize=standardize,
            rho=rho,
            tau1=tau1,
            tau2=tau2,
            iterations=iterations,
        )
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

    def _state(self) -> _state.State[Any]:
        return _state.State._make(map(self._buffers.__getitem__, _state.BUFFERS))

    def _backend(self) -> Fused | Portable:
        if not (self._fuse and self.w.is_cpu) or torch.compiler.is_compiling():
            return self._portable()
        if self._fused is None or not self._fused.views(self._buffers.values()):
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
            if reasons := _checkpoint.objections(saved, dict(self.named_buffers()), self._cfg):
                raise RuntimeError(f"cannot load {prefix[:-1] or 'OPADMM'}: {'; '.join(reasons)}")
            self._size_statistics(saved["_mean"].shape[-1])
        super()._load_from_state_dict(state_dict, prefix, *args)


def _cast_weights(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast so that no edge rounds to zero or to infinity."""
    info = torch.finfo(dtype)
    return torch.where(weights > 0, weights.to(dtype).clamp(info.tiny, info.max), 0)
