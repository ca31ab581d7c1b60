"""A module that owns buffers, and keeps them whole through casts, copies, checkpoints and DDP."""

import copy
import weakref
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_module_registration_hook

from torchgl._core import checkpoint
from torchgl._core.conditioning import BASIC_ROWS
from torchgl._core.layout import Layout
from torchgl._core.options import Options
from torchgl._core.ranges import state_dtype
from torchgl._core.state_entries import AnyShape, StateEntry

Device = torch.device | str | int | None


class Stateful(torch.nn.Module):
    """The buffers of a `Layout`, which a subclass derives from the constructor's arguments."""

    _main = "w"  # the key of a floating buffer, whose dtype and device are the state's
    _steps: Tensor
    _layout: Layout
    _options: Options
    _arguments: dict[str, Any]  # plain values and tensors, from which `_configure` starts again
    _derived: tuple[str, ...] = ("_layout", "_options", "_averages", "_original")  # not pickled
    _original: "weakref.ref[Stateful] | None" = None  # what this is a deep copy of

    def __init__(
        self, arguments: dict[str, Any], device: Device, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        dtype = dtype or torch.get_default_dtype()
        if not dtype.is_floating_point:
            raise TypeError(f"expected a floating dtype, got {dtype}")
        self._build(arguments, device, state_dtype(dtype))
        self.reset_state()

    def _resolve(self, arguments: dict[str, Any], dtype: torch.dtype) -> tuple[Options, Layout]:
        """Check the arguments, and say which buffers they call for. Change nothing."""
        raise NotImplementedError

    def _configure(self, arguments: dict[str, Any], dtype: torch.dtype) -> None:
        """Set `_arguments`, `_options`, `_layout` and whatever else follows."""
        raise NotImplementedError

    def _build(self, arguments: dict[str, Any], device: Device, dtype: torch.dtype) -> None:
        self._configure(arguments, dtype)
        self._averages: weakref.WeakSet[Stateful] = weakref.WeakSet()  # see `_follow_in_average`
        with torch.inference_mode(False):  # inference tensors could not be updated later
            for key, buffer in self._layout.allocate(device, dtype).items():
                self.register_buffer(key, buffer)

    @property
    def _like(self) -> Tensor:
        return self._buffers[self._main]  # type: ignore[return-value]

    def reset_state(self) -> None:
        """Forget every sample."""
        self._layout.reset(self._buffers)

    # The statistics of each feature, whose number is unknown until the first sample

    def _width(self) -> int:
        return self._buffers[self._layout.by_feature[0]].shape[-1]  # type: ignore[union-attr]

    def _has_statistics(self) -> bool:
        counters = (getattr(self, key) for key in self._layout.counters)
        return not self._like.is_meta and any(counter.any() for counter in counters)

    def _expect_features(self, features: int) -> None:
        if features == (own := self._width()):
            return
        if self._has_statistics():
            raise ValueError(
                f"expected F = {own} features a node, as in the samples seen so far, "
                f"got {features}; reset_state() starts afresh"
            )
        self._size_statistics(features)

    def _size_statistics(self, features: int) -> None:
        with torch.inference_mode(False):
            for buffer in self._layout.buffers:
                old = getattr(self, buffer.key)
                if "F" in buffer.axes and old.shape[-1] != features:
                    shape = (*old.shape[:-1], features)
                    setattr(self, buffer.key, old.new_full(shape, buffer.initial))
        for average in self._averages:
            if not average._has_statistics():
                average._size_statistics(features)

    # Casts and copies

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` and its kin, but keep counters exact and floats at 32 bits or more."""

        def convert(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            if id(tensor) not in own:
                return moved
            dtype = state_dtype(moved.dtype) if tensor.is_floating_point() else tensor.dtype
            return moved if moved.dtype == dtype else tensor.to(moved.device, dtype)

        own = {id(tensor) for tensor in self._state_buffers().values()}
        with torch.inference_mode(False):
            super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        for buffer in self._layout.buffers:
            if buffer.constant:  # .double() must not keep the value as float32 rounded it
                getattr(self, buffer.key).fill_(buffer.initial)
        return self

    def _state_buffers(self) -> dict[str, Tensor]:
        """Without any that a user's subclass has added."""
        return {buffer.key: getattr(self, buffer.key) for buffer in self._layout.buffers}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        attributes = super().__getstate__() | {"_averages": None}  # type: ignore[no-untyped-call]
        with torch.inference_mode(False):
            vars(twin).update(copy.deepcopy(attributes, memo))
        twin._averages = weakref.WeakSet()
        twin._original = weakref.ref(self)
        return twin

    def _rebuilt(self, arguments: dict[str, Any]) -> Self:
        """A copy of the module, with these arguments and a state that has seen nothing."""
        twin = type(self).__new__(type(self))
        attributes = self.__getstate__()
        del attributes["_checkpoint"]
        torch.nn.Module.__setstate__(twin, copy.deepcopy(attributes))  # type: ignore[no-untyped-call]
        twin._build(arguments, self._like.device, self._like.dtype)
        twin._size_statistics(self._width())
        twin.reset_state()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the arguments and a checkpoint, and names no class but this one."""
        attributes = super().__getstate__()  # type: ignore[no-untyped-call]
        own = self._state_buffers()
        return {key: value for key, value in attributes.items() if key not in self._derived} | {
            "_buffers": {key: t for key, t in self._buffers.items() if key not in own},
            "_checkpoint": own | {checkpoint.HEADER: self.get_extra_state()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = {key: value for key, value in state.items() if key != "_checkpoint"}
        super().__setstate__(attributes)  # type: ignore[no-untyped-call]
        dtype = state_dtype(state["_checkpoint"][self._main].dtype)
        self._build(self._arguments, "meta", dtype)
        saved = self._accepted(state["_checkpoint"], type(self).__name__, dtype)
        self._buffers.update({key: saved[key] for key in self._state_buffers()})
        self._replace_inference_tensors()

    def _replace_inference_tensors(self) -> None:
        """A tensor that was loaded in inference mode could not be updated outside it."""
        with torch.inference_mode(False):
            for key, buffer in self._state_buffers().items():
                if buffer.is_inference():
                    self._buffers[key] = buffer.clone()

    # Checkpoints

    def get_extra_state(self) -> Tensor:
        return checkpoint.Header.of(self._options, self._layout).packed()

    def set_extra_state(self, state: Tensor) -> None:
        """Keep nothing: `_accepted` has dealt with the header."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Entries whose shape depends on the samples have that of a new layer, or say so."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if keep_vars or torch.compiler.is_compiling():
            return
        key = prefix + checkpoint.ROWS
        if key in destination:
            destination[key] = checkpoint.trimmed(destination[key])
        if self._width() > 1:
            used = self._has_statistics()  # or else the width is a leftover, or a copy's guess
            for key in (prefix + name for name in self._layout.by_feature):
                entry = destination[key]
                destination[key] = AnyShape.of(entry, key) if used else entry[..., :1].clone()
        elif key in destination and destination[key].shape[-2] > BASIC_ROWS:
            destination[key] = AnyShape.of(destination[key], key)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = {k.removeprefix(prefix): t for k, t in state_dict.items() if k.startswith(prefix)}
        if saved.keys() & {checkpoint.HEADER, *self._state_buffers()}:  # or `strict` decides
            saved = self._accepted(saved, prefix[:-1] or type(self).__name__, self._like.dtype)
            keys = self._layout.by_feature
            if saved[self._main].is_meta or any(saved[key].any() for key in self._layout.counters):
                self._size_statistics(saved[keys[0]].shape[-1])
            for key in keys:  # statistics of nothing fit any width
                if saved[key].shape != (shape := getattr(self, key).shape):
                    saved[key] = saved[key][..., :1].expand(shape).contiguous()
            state_dict.update({prefix + key: t for key, t in saved.items()})  # torch's own copy
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._replace_inference_tensors()  # which `assign=True` takes as they are

    def _accepted(
        self, saved: dict[str, Tensor], name: str, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        """The checkpoint in today's form, or an error. The layer takes its `detrend` from it."""
        saved = {key: t.detach() if isinstance(t, StateEntry) else t for key, t in saved.items()}
        options, layout = self._options, self._layout
        found = checkpoint.header(saved, own := checkpoint.Header.of(options, layout))
        if found and found.code == own.code and found.detrend != own.detrend:
            options, layout = self._resolve(self._arguments | {"detrend": found.detrend}, dtype)
        saved = checkpoint.fitted(saved, layout)
        if reasons := checkpoint.objections(saved, own, layout, dtype):
            raise RuntimeError(f"cannot load {name}: {'; '.join(reasons)}")
        self._set_detrend(options.detrend)
        return saved

    def _set_detrend(self, span: int) -> None:
        if span == self._options.detrend:
            return
        self._configure(self._arguments | {"detrend": span}, self._like.dtype)
        rows = getattr(self, checkpoint.ROWS)
        with torch.inference_mode(False):
            shape = (*rows.shape[:-2], self._layout.sizes["R"], rows.shape[-1])
            setattr(self, checkpoint.ROWS, rows.new_zeros(shape))
        for average in self._averages:
            if average._like.is_meta or not average._steps.any():
                average._set_detrend(span)


def _keep_from_ddp(parent: torch.nn.Module, name: str, module: torch.nn.Module | None) -> None:
    """As DDP takes a model in, list the buffers that it must not overwrite with rank 0's.

    DDP reads such a list from the outermost module alone, which a layer cannot reach.
    """
    if isinstance(parent, torch.nn.parallel.DistributedDataParallel) and module is not None:
        for path, layer in module.named_modules(remove_duplicate=False):
            if isinstance(layer, Stateful):
                parent.parameters_to_ignore.update(key for key, _ in layer.named_buffers(path))


def _follow_in_average(parent: torch.nn.Module, name: str, module: torch.nn.Module | None) -> None:
    """As `AveragedModel` takes its copy in, let that copy's buffers keep the original's shapes.

    It copies into them in place, while a first sample or a checkpoint may change those shapes.
    """
    if isinstance(parent, torch.optim.swa_utils.AveragedModel) and module is not None:
        for layer in module.modules():
            if isinstance(layer, Stateful) and layer._original and (original := layer._original()):
                original._averages.add(layer)


register_module_module_registration_hook(_keep_from_ddp)
register_module_module_registration_hook(_follow_in_average)
