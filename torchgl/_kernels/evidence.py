"""How much lighter an edge is if it rests on few samples, as in `_core.evidence`."""

from torchgl._core.evidence import ENOUGH
from torchgl._kernels.jit import inline


@inline
def share(samples: float, most: float) -> float:
    """The share of its weight that an edge keeps."""
    needed = min(most / 2, ENOUGH)
    return 1.0 if samples >= needed else (samples / needed) ** 2
