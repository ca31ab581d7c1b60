"""A small kernel that uses the parts of numba that the others lean on, to see that they work."""

import numba
import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import Entry, borrow, inline, kernel, loop
from torchgl._kernels.simd import least, load, splat, store, where


def run(deferred: bool) -> None:
    """Raise an error unless kernels compile and give the right result."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    if not deferred:  # keep this success apart from the other pipeline's in the cache
        _first.__qualname__ += "_plain"
    result = _entry((np.array([3.0, 1.0, 2.0]),))
    if result != 2:
        raise RuntimeError(f"a test kernel gave {result} in place of 2")


@inline
def _doubled(x: ndarray) -> None:
    store(x, 0, len(x), load(x, 0, len(x)) * 2)


@loop
def _least_positive(x: ndarray) -> float:
    _doubled(x)
    lanes = load(x, 0, len(x))
    return float(least(where(lanes > 0, lanes, splat(np.inf))))


@kernel
def _of_a_copy(x: ndarray) -> float:
    return _least_positive(x.copy())


def _first(arrays: tuple[ndarray]) -> float:
    return _of_a_copy(borrow(arrays)[0])


_entry = Entry(_first, announced=False)
