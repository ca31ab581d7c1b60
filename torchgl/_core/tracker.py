"""A module that learns from a stream, one step at a time: a graph layer, or the filler."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from torchgl._core import attributes, hosting, inputs, misuse
from torchgl._core.attributes import Option
from torchgl._core.diagnosis import Diagnosis
from torchgl._core.inputs import Array, Block
from torchgl._core.pooling import world
from torchgl._core.state_entries import OfOneRank
from torchgl._core.stateful import Device, Stateful


class Tracker(Stateful):
    """Takes samples by node, and leaves its state alone in eval mode unless `track_in_eval`."""

    _derived = (*Stateful._derived, "_node_axes", "_diagnosis", "_host", "_reset_is_due")
    _reset_is_due = False  # before the next step; `StreamCallback` sets it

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
        given = arguments | {"track_in_eval": track_in_eval}
        noted = attributes.take_noted(self, given)
        super().__init__(arguments, device, dtype)
        self.track_in_eval = track_in_eval
        for name, value in noted.items():
            argument = given.get(name)
            in_effect = getattr(self._options, name, argument)
            attributes.warn_if_dropped(self, name, value, argument, in_effect)

    def reset_state(self) -> None:
        """Forget every sample."""
        super().reset_state()
        self._diagnosis.restart()
        self._diagnosis.names = None

    def _block(self, x: Array, several: bool) -> Block:
        """Check the shape of one sample or of `several`, and the order of their nodes."""
        if isinstance(x, Tensor):
            return inputs.as_block(x, self._node_axes, several)
        block = inputs.as_block(inputs.values_of(x), self._node_axes, several)
        if names := inputs.names_of(x, axis=len(self._node_axes) - 1 + several):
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

    def _build(self, arguments: dict[str, Any], device: Device, dtype: torch.dtype) -> None:
        self._host = hosting.Host()
        super()._build(arguments, device, dtype)

    def _configure(self, arguments: dict[str, Any], dtype: torch.dtype) -> None:
        self._options, self._layout = self._resolve(arguments, dtype)
        self._diagnosis = Diagnosis(self._options)
        self._node_axes = tuple(self._layout.sizes[a] for a in "BN" if a in self._layout.sizes)
        self._arguments = {  # a default stays open, as it may depend on the number of nodes
            name: None if value is None else getattr(self._options, name, value)
            for name, value in arguments.items()
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = super().__deepcopy__(memo)
        twin._reset_is_due = False
        return twin

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if world()[1] > 1 and not (self._options.pool_ranks or keep_vars):
            key = prefix + "_steps"
            destination[key] = OfOneRank.of(destination[key], key)

    def _accepted(
        self, saved: dict[str, Tensor], name: str, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        saved = super()._accepted(saved, name, dtype)
        self._diagnosis.restart()
        self._diagnosis.unused = not saved["_steps"].is_meta and not saved["_steps"].any()
        return saved
