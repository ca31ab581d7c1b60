"""Distances between nodes that lack some features, as in `tensor.overlap`. A sample is [F, N]."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, loop
from torchgl._smooth.constants import LEANING


@loop
def spread(x: ndarray, has: ndarray, floor: float, typical: ndarray) -> None:
    """Fill in each feature's `typical` distance, and put its mean where it is absent."""
    real = x.dtype.type
    features, n = x.shape
    for f in range(features):
        total = 0.0
        count = 0.0
        for i in range(n):
            total += x[f, i] * has[f, i]
            count += has[f, i]
        mean = real(total / max(count, 1))
        squares = 0.0
        for i in range(n):
            x[f, i] = x[f, i] if has[f, i] else mean
            squares += (x[f, i] - mean) ** 2
        typical[f] = max(2 * squares / max(count - 1, 1), floor)


@inline
def extended(shared: Any, lacking: Any, total: Any, leaning: Any, rest: Any) -> Any:
    """For numbers or vectors. `leaning` is LEANING in their precision, and `rest` 1 - LEANING."""
    return shared + lacking * ((shared + lacking * leaning) / (total - lacking * rest))


@inline
def between(x: ndarray, has: ndarray, typical: ndarray, i: Any, j: Any) -> Any:
    """The squared distance of one pair, or NaN if it shares no feature."""
    real = x.dtype.type
    shared = real(0)
    lacking = real(0)
    total = real(0)
    count = real(0)
    for f in range(len(x)):
        both = has[f, i] * has[f, j]
        difference = (x[f, j] - x[f, i]) * both
        shared += difference * difference
        lacking += (real(1) - both) * typical[f]
        total += typical[f]
        count += both
    if not count:
        return real(np.nan)
    return extended(shared, lacking, total, real(LEANING), real(1 - LEANING))
