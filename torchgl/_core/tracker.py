"""A module that learns from a stream, one step at a time: a graph layer, or the filler.

It owns buffers, and keeps them whole through casts, copies, checkpoints and DDP.
"""

import copy
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_module_registration_hook

from torchgl._core.checks import attributes, inputs, misuse
from torchgl._core.checks.attributes import Option
from torchgl._core.checks.diagnosis import Diagnosis
from torchgl._core.checks.inputs import Array, Block
from torchgl._core.conditioning import BASIC_ROWS
from torchgl._core.dispatch import hosting
from torchgl._core.dispatch.devices import Device
from torchgl._core.dispatch.pooling import world
from torchgl._core.options import Options
from torchgl._core.precision import state_dtype
from torchgl._core.state import checkpoint
from torchgl._core.state.entries import AnyShape, OfOneRank, StateEntry
from torchgl._core.state.layout import Layout


class Tracker(torch.nn.Module):
    """The buffers of a `Layout`, which a subclass derives from the constructor's arguments.

    It takes samples by node, and leaves its state alone in eval mode unless `track_in_eval`.
    """

    _main = "w"  # the key of a floating buffer, whose dtype and device are the state's
    _steps: Tensor
    _layout: Layout
    _options: Options
    _arguments: dict[str, Any]  # plain values and tensors, from which `_configure` starts again
    _original: "weakref.ref[Tracker] | None" = None  # what this is a deep copy of
    _reset_is_due = False  # before the next step; `StreamCallback` sets it
    _derived: tuple[str, ...] = (  # the attributes that are not pickled
        "_layout",
        "_options",
        "_averages",
        "_original",
        "_node_axes",
        "_diagnosis",
        "_host",
        "_reset_is_due",
    )

    num_nodes = Option[int]("num_nodes")
    forgetting = Option[float]("forgetting")
    check_input = Option[bool]("check_input")

    def __init__(
        self,
        arguments: dict[str, Any],
        track_in_eval: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        dtype = dtype or torch.get_default_dtype()
        if not dtype.is_floating_point:
            raise TypeError(f"expected a floating dtype, got {dtype}")
        given = arguments | {"track_in_eval": track_in_eval}
        noted = attributes.take_noted(self, given)
        super().__init__()
        self._build(arguments, device, state_dtype(dtype))
        self.reset_state()
        self.track_in_eval = track_in_eval
        for name, value in noted.items():
            argument = given.get(name)
            in_effect = getattr(self._options, name, argument)
            attributes.warn_if_dropped(self, name, value, argument, in_effect)

    def reset_state(self) -> None:
        """Forget every sample."""
        self._layout.reset(self._buffers)
        self._diagnosis.restart()
        self._diagnosis.names = None

    def _resolve(self, arguments: dict[str, Any], dtype: torch.dtype) -> tuple[Options, Layout]:
        """Check the arguments, and say which buffers they call for. Change nothing."""
        raise NotImplementedError

    def _configure(self, arguments: dict[str, Any], dtype: torch.dtype) -> None:
        """Set `_arguments`, `_options`, `_layout` and whatever else follows."""
        self._options, self._layout = self._resolve(arguments, dtype)
        self._diagnosis = Diagnosis(self._options)
        self._node_axes = tuple(self._layout.sizes[a] for a in "BN" if a in self._layout.sizes)
        self._arguments = {  # a default stays open, as it may depend on the number of nodes
            name: None if value is None else getattr(self._options, name, value)
            for name, value in arguments.items()
        }

    def _build(self, arguments: dict[str, Any], device: Device, dtype: torch.dtype) -> None:
        self._host = hosting.Host()
        self._configure(arguments, dtype)
        self._averages: weakref.WeakSet[Tracker] = weakref.WeakSet()  # see `_follow_in_average`
        with torch.inference_mode(False):  # inference tensors could not be updated later
            for key, buffer in self._layout.allocate(device, dtype).items():
                self.register_buffer(key, buffer)

    @property
    def _like(self) -> Tensor:
        return self._buffers[self._main]  # type: ignore[return-value]

    # Checks before a step, and whether the CPU takes it

    def _block(self, x: Array, several: bool) -> Block:
        """Check the shape of one sample or of `several`, and the order of their nodes."""
        if isinstance(x, Tensor):
            return inputs.as_block(x, self._node_axes, several)
        block = inputs.as_block(inputs.values_of(x), self._node_axes, several)
        node_axis = len(self._node_axes) if several else len(self._node_axes) - 1
        names = inputs.names_of(x, node_axis)
        if names:
            self._diagnosis.watch_order(names)
            block.names = names
        return block

    def _before_steps(self, xs: Tensor) -> None:
        misuse.refuse_replay(xs)
        if self._reset_is_due:
            self._reset_is_due = False
            self.reset_state()

    def _is_hosted(self) -> bool:
        """Whether the CPU takes the steps, though the buffers are elsewhere."""
        if torch.compiler.is_compiling() or self._like.is_cpu or self._like.is_meta:
            return False
        if self._host.forced:
            return self._host.forced == "cpu"
        size = sum(buffer.nbytes for buffer in self._state_buffers().values())
        is_small = size <= hosting.MAX_BYTES and math.prod(self._node_axes) <= hosting.MAX_NODES
        return is_small and self._suits_host()

    def _suits_host(self) -> bool:
        """Whether the options allow the reads from the device that hosting takes."""
        return self._options.check_input

    @contextmanager
    def _on_host(self, learns: bool) -> Iterator[Self]:
        """This module on a CPU copy of its buffers. If it `learns`, they are copied back."""
        with self._host.copy_of(self._state_buffers(), self._like.device, learns) as buffers:
            twin = object.__new__(type(self))
            vars(twin).update(vars(self), _buffers=self._buffers | buffers)
            with torch.cuda.device_of(self._like):  # type: ignore[no-untyped-call]  # for NCCL
                yield twin

    # The statistics of each feature, whose number is unknown until the first sample

    def _width(self) -> int:
        return self._buffers[self._layout.by_feature[0]].shape[-1]  # type: ignore[union-attr]

    def _has_statistics(self) -> bool:
        counters = (getattr(self, key) for key in self._layout.counters)
        return not self._like.is_meta and any(counter.any() for counter in counters)

    def _expect_features(self, features: int) -> None:
        expected = self._width()
        if features == expected:
            return
        if self._has_statistics():
            raise ValueError(
                f"expected F = {expected} features a node, as in the samples seen so far, "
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
            if id(tensor) not in state_ids:
                return moved
            dtype = state_dtype(moved.dtype) if tensor.is_floating_point() else tensor.dtype
            return moved if moved.dtype == dtype else tensor.to(moved.device, dtype)

        state_ids = {id(tensor) for tensor in self._state_buffers().values()}
        with torch.inference_mode(False):
            super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        for buffer in self._layout.buffers:
            if buffer.constant:  # .double() must not keep the value as float32 rounded it
                getattr(self, buffer.key).fill_(buffer.initial)
        return self

    def _state_buffers(self) -> dict[str, Tensor]:
        """The buffers, without any that a user's subclass has added."""
        return {buffer.key: getattr(self, buffer.key) for buffer in self._layout.buffers}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        members = super().__getstate__() | {"_averages": None}  # type: ignore[no-untyped-call]
        with torch.inference_mode(False):
            vars(twin).update(copy.deepcopy(members, memo))
        twin._averages = weakref.WeakSet()
        twin._original = weakref.ref(self)
        twin._reset_is_due = False
        return twin

    def _rebuilt(self, arguments: dict[str, Any]) -> Self:
        """A copy of the module, with these arguments and a state that has seen nothing."""
        twin = type(self).__new__(type(self))
        members = self.__getstate__()
        del members["_checkpoint"]
        torch.nn.Module.__setstate__(twin, copy.deepcopy(members))  # type: ignore[no-untyped-call]
        twin._build(arguments, self._like.device, self._like.dtype)
        twin._size_statistics(self._width())
        twin.reset_state()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the arguments and a checkpoint, and names no class but this one."""
        members = super().__getstate__()  # type: ignore[no-untyped-call]
        state = self._state_buffers()
        pickled = {key: value for key, value in members.items() if key not in self._derived}
        pickled["_buffers"] = {key: t for key, t in self._buffers.items() if key not in state}
        pickled["_checkpoint"] = state | {checkpoint.HEADER: self.get_extra_state()}
        return pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        members = {key: value for key, value in state.items() if key != "_checkpoint"}
        super().__setstate__(members)  # type: ignore[no-untyped-call]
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
        _, num_ranks = world()
        if num_ranks > 1 and not (self._options.pool_ranks or keep_vars):
            key = prefix + "_steps"
            destination[key] = OfOneRank.of(destination[key], key)
        if keep_vars or torch.compiler.is_compiling():
            return
        rows_key = prefix + checkpoint.ROWS
        if rows_key in destination:
            destination[rows_key] = checkpoint.trimmed(destination[rows_key])
        if self._width() > 1:
            used = self._has_statistics()  # or else the width is a leftover, or a copy's guess
            for key in (prefix + name for name in self._layout.by_feature):
                entry = destination[key]
                destination[key] = AnyShape.of(entry, key) if used else entry[..., :1].clone()
        elif rows_key in destination and destination[rows_key].shape[-2] > BASIC_ROWS:
            destination[rows_key] = AnyShape.of(destination[rows_key], rows_key)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = {k.removeprefix(prefix): t for k, t in state_dict.items() if k.startswith(prefix)}
        if saved.keys() & {checkpoint.HEADER, *self._state_buffers()}:  # or `strict` decides
            saved = self._accepted(saved, prefix[:-1] or type(self).__name__, self._like.dtype)
            keys = self._layout.by_feature
            if saved[self._main].is_meta or any(saved[key].any() for key in self._layout.counters):
                self._size_statistics(saved[keys[0]].shape[-1])
            for key in keys:  # statistics of nothing fit any width
                shape = getattr(self, key).shape
                if saved[key].shape != shape:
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
        expected = checkpoint.Header.of(options, layout)
        found = checkpoint.header(saved, expected)
        if found and found.code == expected.code and found.detrend != expected.detrend:
            options, layout = self._resolve(self._arguments | {"detrend": found.detrend}, dtype)
        saved = checkpoint.fitted(saved, layout)
        reasons = checkpoint.objections(saved, expected, layout, dtype)
        if reasons:
            raise RuntimeError(f"cannot load {name}: {'; '.join(reasons)}")
        self._set_detrend(options.detrend)
        self._diagnosis.restart()
        self._diagnosis.unused = not saved["_steps"].is_meta and not saved["_steps"].any()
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
            if isinstance(layer, Tracker):
                parent.parameters_to_ignore.update(key for key, _ in layer.named_buffers(path))


def _follow_in_average(parent: torch.nn.Module, name: str, module: torch.nn.Module | None) -> None:
    """As `AveragedModel` takes its copy in, let that copy's buffers keep the original's shapes.

    It copies into them in place, while a first sample or a checkpoint may change those shapes.
    """
    if isinstance(parent, torch.optim.swa_utils.AveragedModel) and module is not None:
        for layer in module.modules():
            if isinstance(layer, Tracker) and layer._original:
                original = layer._original()
                if original:
                    original._averages.add(layer)


register_module_module_registration_hook(_keep_from_ddp)
register_module_module_registration_hook(_follow_in_average)
