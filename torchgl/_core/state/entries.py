"""Entries of a `state_dict` that tell `torch.distributed.checkpoint` how to treat them.

It takes a plain tensor as equal on all ranks, and loads it only into one of the same shape. To all
other code these are plain tensors, and they are pickled as such.
"""

import re
import traceback
from typing import Any

import torch
from torch import Tensor

from torchgl._core.dispatch.pooling import world


class StateEntry(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    key: str  # in the state_dict, which may itself lie under further keys

    @classmethod
    def of(cls, tensor: Tensor, key: str) -> Tensor:
        if not isinstance(tensor, StateEntry) and type(tensor) is not Tensor:
            return tensor  # of a device that is written in Python, and needs its own class
        entry = tensor.as_subclass(cls)
        entry.key = key
        return entry

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)  # type: ignore[no-untyped-call]

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.of(self.clone(), self.key)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.detach())


class AnyShape(StateEntry):
    """Is saved as an object, which on loading takes the place of the entry that it finds."""

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(MetadataIndex(name), WriteItemType.BYTE_IO)]


class OfOneRank(StateEntry):
    """Refuses to be saved under a name that other ranks use too."""

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint.planner_helpers import _create_write_items

        rank, _ = world()
        names_rank = str(rank) in re.findall(r"\d+", name.removesuffix(self.key))
        if not names_rank and _is_collective():
            raise ValueError(
                f"expected a key with the rank's number above {name!r}: each rank has its own "
                "graph, and torch.distributed.checkpoint would save a mixture of them. Save and "
                'load {f"rank{rank}": model.state_dict()}, or share one graph with pool_ranks=True'
            )
        return _create_write_items(name, self.detach())


def _is_collective() -> bool:
    """Whether the save in progress has other ranks in it, which `no_dist=True` rules out."""
    for frame, _ in traceback.walk_stack(None):  # torch offers no way to ask
        if frame.f_globals.get("__name__") == "torch.distributed.checkpoint.utils":
            size = getattr(frame.f_locals.get("self"), "get_world_size", None)
            if size is not None:
                return bool(size() > 1)
    return True
