"""Where work is done. A GPU is slow at many small operations, so the CPU takes those."""

import os

import torch
from torch import Tensor

Device = torch.device | str | int | None

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}  # kinds of device
MIN_SEARCH_NODES = 2048  # for a search of all pairs that is worth the waits for a device


def forced_backend() -> str:
    """What TORCHGL_BACKEND asks for: "cpu", "tensor", or "" to leave the choice to us."""
    name = os.environ.get("TORCHGL_BACKEND", "")
    if name not in ("", "cpu", "tensor"):
        raise ValueError(f"expected TORCHGL_BACKEND to be tensor, cpu or unset, got {name!r}")
    return name


def kernels_allowed() -> bool:
    """Whether the numba kernels may be used."""
    return forced_backend() != "tensor"


def may_read(x: Tensor, check_input: bool) -> bool:
    """Whether a step in tensor code may ask for a value, and branch on it."""
    return check_input and not (x.is_meta or torch.compiler.is_compiling())


def solving_device(data: Tensor) -> torch.device:
    """Where to run the exact solver, whose loops read a value at every turn."""
    return CPU if kernels_allowed() or _lacks_float64(data) else data.device


def searching_device(data: Tensor, num_nodes: int) -> torch.device:
    """Where to search the pairs of this many nodes for the near ones."""
    if num_nodes >= MIN_SEARCH_NODES and not (forced_backend() or _lacks_float64(data)):
        return data.device
    return solving_device(data)


def _lacks_float64(data: Tensor) -> bool:
    return data.device.type in WITHOUT_FLOAT64
