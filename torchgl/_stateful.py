"""A module that owns the state, and keeps it whole through casts, copies, checkpoints and DDP."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_module_registration_hook

from torchgl import _checkpoint, _renewal, _settings, _state
from torchgl._fused import Fused
from torchgl._portable import Pairs


class Stateful(torch.nn.Module):
    """The buffers of `_state.State`."""

    w: Tensor
    z: Tensor
    v: Tensor
    lam: Tensor
    alpha: Tensor
    beta: Tensor
    _steps: Tensor
    _mean: Tensor
    _reads: Tensor
    _limits: Tensor
    _ends: Tensor  # only with candidates
    _sketch: Tensor  # only with "auto"

    _fused: Fused | None = None  # both are made on demand, and never saved
    _pairs: Pairs | None = None
    _addresses: tuple[int, ...] = ()  # of the buffers that those two look at
    _given: Tensor | None = None  # the list of pairs to start from, on the CPU
    _traced = False  # whether torch.compile has seen the buffers' shapes

    def __init__(
        self,
        cfg: _settings.Settings,
        device: torch.device | str | int | None,
        dtype: torch.dtype | None,
        max_pairs: float,
        given: Tensor | None,
    ) -> None:
        super().__init__()
        self._cfg, self._given = cfg, given
        dtype = dtype or torch.get_default_dtype()
        if not dtype.is_floating_point:
            raise TypeError(f"expected a floating dtype, got {dtype}")
        dtype = _state.state_dtype(dtype)
        if given is None:
            _settings.check_size(cfg.num_nodes, cfg.num_streams, max_pairs, 2 * dtype.itemsize + 2)
        state = _state.allocate(cfg, device, dtype)
        for name, buffer in zip(_state.BUFFERS, state, strict=True):
            self.register_buffer(name, buffer)
        if given is not None:
            self.register_buffer("_ends", torch.empty_like(given, device=self.w.device))
        if cfg.renews:
            self.register_buffer("_sketch", _renewal.empty_sketch(self.v))
        self.reset_state()

    @property
    def num_nodes(self) -> int:
        """The number of nodes, N."""
        return self._cfg.num_nodes

    @property
    def candidates(self) -> Tensor | None:
        """A copy of the pairs behind `w` and `z`, [2, P], or None if they are all the pairs."""
        return None if self._given is None else self._ends.clone()

    def reset_state(self) -> None:
        """Forget every sample."""
        if not self._traced:
            self._size_statistics(1)
        _state.reset(self._state(), self._cfg)
        if self._given is not None:
            self._ends.copy_(self._given)
        if self._cfg.renews:
            self._sketch.zero_()

    def _list(self) -> Tensor | None:
        return self._buffers.get("_ends")

    def _refresh(self) -> None:
        """Drop the back ends if a buffer was replaced. Comparing is cheaper than remaking."""
        addresses = tuple(map(Tensor.data_ptr, self._buffers.values()))  # type: ignore[arg-type]
        if addresses != self._addresses:
            _state.check(self._buffers, self._cfg)
            given = None if self.w.is_meta else self._given
            if given is not None and (
                why := _checkpoint.list_objection(self._ends, given, self._cfg)
            ):
                raise ValueError(why)
            self._fused, self._pairs, self._addresses = None, None, addresses

    def _state(self) -> _state.State[Tensor]:
        return _state.view(self._buffers[name] for name in _state.BUFFERS)

    def _has_statistics(self) -> bool:
        return not self.w.is_meta and bool(self._reads.any() | self._limits.any())

    def _size_statistics(self, num_features: int) -> None:
        """Give the running statistics one column a feature; F is unknown until the first sample."""
        if self._mean.shape[-1] != num_features:
            with torch.inference_mode(False):  # inference tensors could not be updated later
                for name in _state.BY_FEATURE:
                    old = getattr(self, name)
                    setattr(self, name, old.new_zeros(*old.shape[:-1], num_features))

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
        self._fused, self._pairs, self._addresses = None, None, ()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fused": None, "_pairs": None, "_addresses": ()}  # type: ignore[no-untyped-call]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if "_used" not in self._buffers:
            self._buffers.update(_checkpoint.added_in_2(self._buffers))

    def get_extra_state(self) -> Tensor:
        return _checkpoint.header(self._cfg)

    def set_extra_state(self, state: Tensor) -> None:
        """Keep nothing: `_load_from_state_dict` has found the header equal to the layer's own."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = {k.removeprefix(prefix): t for k, t in state_dict.items() if k.startswith(prefix)}
        if saved:  # with no key of ours at all, torch's `strict` decides
            saved = _checkpoint.upgraded(saved)
            if reasons := _checkpoint.objections(saved, self._cfg, self._given):
                name = prefix[:-1] or type(self).__name__
                raise RuntimeError(f"cannot load {name}: {'; '.join(reasons)}")
            self._size_statistics(saved["_mean"].shape[-1])
            state_dict.update({prefix + key: t for key, t in saved.items()})  # torch's own copy
        super()._load_from_state_dict(state_dict, prefix, *args)


def _keep_from_ddp(parent: torch.nn.Module, name: str, module: torch.nn.Module | None) -> None:
    """As DDP takes a model in, list the buffers that it must not overwrite with rank 0's.

    DDP reads such a list from the outermost module alone, which a layer cannot reach.
    """
    if isinstance(parent, torch.nn.parallel.DistributedDataParallel) and module is not None:
        for path, layer in module.named_modules(remove_duplicate=False):
            if isinstance(layer, Stateful):
                parent.parameters_to_ignore.update(key for key, _ in layer.named_buffers(path))


register_module_module_registration_hook(_keep_from_ddp)
