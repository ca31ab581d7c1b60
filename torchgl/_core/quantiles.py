"""Quantiles of tensors with gaps.

torch's own have no deterministic form on CUDA, and its sort may put NaN at either end there.
"""

import torch
from torch import Tensor


def ascending(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The values along an axis in order, with ∞ for NaN at the end, and how many are not NaN."""
    is_nan = x.isnan()
    return x.masked_fill(is_nan, torch.inf).sort(axis).values, (~is_nan).sum(axis, keepdim=True)


def lower_median(x: Tensor) -> Tensor:
    """As `x.nanmedian()` of a vector, which on CUDA reads the number of NaN from the device."""
    if x.is_cpu:
        return x.nanmedian()
    return lower_medians(x, 0, if_empty=torch.nan)[0]


def lower_medians(x: Tensor, axis: int, if_empty: float) -> Tensor:
    """The lower of the two middle readings along an axis, which stays with a size of 1."""
    ordered, count = ascending(x, axis)
    middle = (count - 1).clamp(min=0) // 2
    return ordered.gather(axis, middle).where(count > 0, if_empty)


def median(x: Tensor, axis: int) -> Tensor:
    """As NumPy's `nanmedian` with `keepdims`."""
    ordered, count = ascending(x, axis)
    lower = ordered.gather(axis, (count - 1).clamp(min=0) // 2)
    upper = ordered.gather(axis, count // 2)
    return (lower / 2 + upper / 2).where(count > 0, torch.nan)
