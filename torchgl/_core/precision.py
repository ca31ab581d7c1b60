"""The range and the precision of the numbers that the state can hold."""

import math
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

MAX_COUNT = torch.iinfo(torch.int16).max  # of a pair's own samples


def state_dtype(dtype: torch.dtype) -> torch.dtype:
    """float32 or better: a forgetting factor of 2e-3 rounds away in 16 bits."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def least_distance(dtype: torch.dtype) -> float:
    """Smaller distances and variances count as 0, so that none decays into the denormals."""
    info = torch.finfo(dtype)
    return info.tiny / info.eps


def largest_distance(dtype: torch.dtype) -> float:
    """That of two readings at opposite limits. A cost takes no distance beyond it."""
    return 4 * largest_reading(dtype, 1) ** 2


def largest_reading(dtype: torch.dtype, num_features: int) -> float:
    """The largest magnitude whose squared distances leave the solver room to add them up."""
    info = torch.finfo(dtype)
    return math.sqrt(info.max * info.eps / num_features)


def cast_within_range(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x.to(dtype)`, where what would overflow takes the largest finite value."""
    if x.dtype == dtype:
        return x
    largest = min(torch.finfo(x.dtype).max, torch.finfo(dtype).max)
    return x.clamp(-largest, largest).to(dtype)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Autocast would take the products down to 16 bits."""
    kind = like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()
