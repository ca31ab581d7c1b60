"""A description of a layer's buffers, from which they are made, checked, saved and renumbered."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgl._core.candidates import is_tidy
from torchgl._core.precision import state_dtype

Buffers = Mapping[str, Any]  # tensors by their keys
Member = TypeVar("Member")  # a member of a state: a tensor, a NumPy view of one, or its `Buffer`


class Buffer(NamedTuple):
    """One tensor of the state."""

    key: str  # its name in the module and in checkpoints
    axes: str  # a letter or a digit for each: B streams, N nodes, P pairs, F features, or others
    dtype: torch.dtype | None = None  # None for the layer's floating type
    initial: float = 0
    least: float = -math.inf  # the bounds of a sound value
    most: float = math.inf
    infinite: bool = False  # whether infinity is sound
    constant: bool = False  # whether it always has its initial value


STEPS = Buffer("_steps", "B", torch.int64, least=0)  # samples taken; every module has it
ENDS = Buffer("_ends", "2P", torch.int64)  # only with candidates
SKETCH_KEY = "_sketch"  # of a buffer that only a layer that finds its own candidates has


@dataclass(frozen=True)
class Layout:
    """All the buffers of one layer."""

    identity: dict[str, float | bool | None]  # the options that give the buffers their meaning
    buffers: tuple[Buffer, ...]
    sizes: dict[str, int]  # of the axes, but for F, which the first sample sets
    by_feature: tuple[str, ...]  # the keys of the buffers whose last axis is F
    candidates: Tensor | None = None  # the pairs that `_ends` starts from, on the CPU
    renews: bool = False  # whether `_ends` changes
    counters: tuple[str, ...] = ("_steps",)  # the keys of buffers that are 0 until F is settled
    sized: bool = True  # whether the options make use of the buffers by feature
    main: str = "w"  # the key of a floating buffer, whose dtype is the state's

    def axes(self, buffer: Buffer) -> str:
        """The buffer's axes in this layer, which may have no streams."""
        return buffer.axes if "B" in self.sizes else buffer.axes.replace("B", "")

    def allocate(self, device: Any, dtype: torch.dtype, features: int = 1) -> dict[str, Tensor]:
        """Make the buffers, for `reset` to fill. int16 is kept as bytes, which DDP can send."""
        sizes = {**self.sizes, "F": features}
        made = {}
        for buffer in self.buffers:
            shape = [sizes[axis] if axis in sizes else int(axis) for axis in self.axes(buffer)]
            empty = torch.empty(shape, device=device, dtype=buffer.dtype or dtype)
            if buffer.dtype == torch.int16:
                empty = empty.view(torch.uint8)
            made[buffer.key] = _on_huge_pages(empty)
        return made

    def reset(self, buffers: Buffers) -> None:
        """Put the buffers, in place, as they are before the first sample."""
        for buffer in self.buffers:
            buffers[buffer.key].fill_(buffer.initial)
        if self.candidates is not None:
            buffers["_ends"].copy_(self.candidates)

    def expected(self, buffers: Buffers) -> dict[str, Tensor]:
        """Meta tensors like those that these buffers should be, given their precision and F."""
        shape = buffers[self.by_feature[0]].shape
        features = shape[-1] if shape else 1
        return self.allocate("meta", state_dtype(buffers[self.main].dtype), features)

    def check(self, buffers: Buffers) -> None:
        """Refuse a buffer that was replaced by one that does not fit. Kernels check no bounds."""
        for key, like in self.expected(buffers).items():
            got = buffers[key]
            shape = like.shape
            if got.is_floating_point() and got.dtype.itemsize < 4:
                raise ValueError(
                    f"expected the buffer {key} in float32 or float64, got {got.dtype}, which has "
                    "too few digits for a running mean. FSDP casts buffers behind a module's back: "
                    "give its MixedPrecision buffer_dtype=None, and load or reset the layer's state"
                )
            if got.shape != shape or got.dtype != like.dtype or not got.is_contiguous():
                raise ValueError(
                    f"expected the buffer {key} to be contiguous {like.dtype} of shape "
                    f"{list(shape)}, got {got.dtype} of shape {list(got.shape)} and strides "
                    f"{list(got.stride())}"
                )
        if reason := self.other_candidates(buffers):
            raise ValueError(reason)

    def other_candidates(self, buffers: Buffers) -> str | None:
        """Say why the pairs in these buffers cannot be the layer's."""
        if self.candidates is None:
            return None
        ends = buffers["_ends"]
        shape = self.candidates.shape
        if ends.shape != shape or ends.dtype != self.candidates.dtype:
            return f"expected int64 candidates of shape {list(shape)}, got {list(ends.shape)}"
        if ends.is_meta:
            return None
        if self.renews and not is_tidy(ends, self.sizes["N"]):
            return "expected candidates that are sorted and in range, got damaged ones"
        if not self.renews and not torch.equal(ends.cpu(), self.candidates):
            return "expected the layer's own candidates, got other pairs"
        return None


def mapped(function: Callable[[Any], Any], state: Any) -> Any:
    """A state of the same groups, with `function` of each member."""
    groups = [type(group)(*[function(member) for member in group]) for group in state]
    return type(state)(*groups)


def members(state: Any) -> tuple[Any, ...]:
    """The members of all the groups."""
    return tuple(member for group in state for member in group)


def typed(buffer: Buffer, buffers: Buffers) -> Tensor:
    """The tensor for a `Buffer`, in its own dtype."""
    tensor: Tensor = buffers[buffer.key]
    return tensor.view(torch.int16) if buffer.dtype == torch.int16 else tensor


def _on_huge_pages(empty: Tensor) -> Tensor:
    """NumPy asks Linux for huge pages, with which the columns of a triangle are quick to walk."""
    large = type(empty) is Tensor and empty.is_cpu and empty.numel() > 2**20
    return torch.from_numpy(np.empty_like(empty.numpy())) if large else empty
