"""An edge that rests on few samples is made light, since by luck it could be the heaviest."""

from torch import Tensor

ENOUGH = 64  # samples, or half as many as the best-read node has, if that is less


def share(samples: Tensor, most: Tensor) -> Tensor:
    """The share of its weight that an edge keeps. It is 1 for complete data of any length."""
    needed = (most / 2).clamp(max=ENOUGH)
    return (samples / needed).nan_to_num(1).clamp(max=1).square()
