"""What tensor code would ask of a GPU, counted with no GPU."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

FREE = {"empty", "new_empty", "empty_like", "empty_strided", "scalar_tensor", "lift_fresh"}
UNTRACKED_VIEWS = {"_unsafe_view", "unsafe_split_with_sizes"}
GATHERS = {"index_select", "gather", "index", "searchsorted"}
SCATTERS = {"index_add_", "index_copy_", "index_put_", "scatter_", "scatter_reduce_"}
WRITES = {"zero_", "fill_", "copy_"}  # which do not read what they write to
SHAPES = {"new_zeros", "new_full", "new_ones", "zeros_like", "ones_like", "full_like"}


class Count(TorchDispatchMode):
    """An operation reads its inputs and writes its outputs. A gather or a scatter touches only
    what it names, and a view is free. `peak` is the most memory that results held at one time."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.launches = self.bytes = self.peak = self.held = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if func.is_view or name in UNTRACKED_VIEWS:
            return result
        given, made = (_sizes(part) for part in ((args, kwargs), result))
        if not func._schema.is_mutable:
            for tensor in filter(torch.is_tensor, tree_leaves(result)):
                self._hold(tensor.untyped_storage())
        if name in GATHERS:
            given = [*given[1:], *made]
        elif name in SCATTERS:
            given, made = given[1:], [given[-1]] * 2
        elif name in WRITES | SHAPES:
            given = given[1:]
        self.launches += name not in FREE
        self.bytes += sum(given + made) * (name not in FREE)
        return result

    def _hold(self, storage: Any) -> None:
        self.held += storage.nbytes()
        self.peak = max(self.peak, self.held)
        weakref.finalize(storage, self._release, storage.nbytes())

    def _release(self, size: int) -> None:
        self.held -= size


def _sizes(tree: Any) -> list[int]:
    return [t.numel() * t.element_size() for t in tree_leaves(tree) if isinstance(t, Tensor)]
