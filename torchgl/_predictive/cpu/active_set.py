"""The active-set method of `tensor.regression.minimise`, on LANES problems at once.

One small problem is a long chain of dependent operations, which leaves a processor idle. Side by
side, each in its own lane of the vectors, they fill it. A source that is not in use has a row of 0
in the factor, so that all lanes take the same steps.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, kernel, loop
from torchgl._kernels.simd import LANES, bits, load, root, splat, store, where


class Batch(NamedTuple):
    """½ bᵀAb - cᵀb + penaltyᵀ|b| for each lane, the last axis. Matrices use their lower half."""

    A: ndarray
    L: ndarray  # its Cholesky factor on the sources in use, with 1 / Lₖₖ on the diagonal
    c: ndarray
    penalty: ndarray
    b: ndarray
    sign: ndarray
    active: ndarray
    x: ndarray
    order: ndarray  # for one lane


@kernel
def allocate(size: int) -> Batch:
    M = np.zeros((2, size, size, LANES))  # the matrices
    v = np.zeros((6, size, LANES))  # the vectors
    return Batch(M[0], M[1], v[0], v[1], v[2], v[3], v[4], v[5], np.empty(size, np.int64))


@loop
def minimise(batch: Batch, size: int, signed: bool, rounds: int) -> None:
    """Solve for the first `size` sources, into `batch.b`."""
    zero, one = splat(0.0), splat(1.0)
    for k in range(size):
        _set(batch.b, k, zero)
        _set(batch.sign, k, one)
    for _ in range(rounds):
        changed = 0
        for k in range(size):
            b = _get(batch.b, k)
            slope = _get(batch.c, k)
            sign = _get(batch.sign, k)
            for m in range(size):
                entry = _get(batch.A, max(k, m) * len(batch.A) + min(k, m))
                slope = slope - entry * _get(batch.b, m)
            if signed:
                slope_sign = where(slope < zero, splat(-1.0), one)
                sign = where(b == zero, slope_sign, sign)
            enters = where(sign * slope > _get(batch.penalty, k), one, zero)
            stays = where(sign * b > zero, one, zero)
            active = where(b == zero, enters, stays)
            was_unused = where(b == zero, one, zero)
            changed |= bits(active == was_unused)
            _set(batch.sign, k, sign)
            _set(batch.active, k, active)
        if not changed:
            break
        _solve(batch, size)
    for k in range(size):
        weight = _get(batch.sign, k) * _get(batch.b, k)
        finite = where(weight < np.inf, _get(batch.b, k), zero)
        _set(batch.b, k, where(weight > zero, finite, zero))


@loop
def keep_largest(batch: Batch, chosen: ndarray, lane: int, count: int) -> None:
    """Cut a lane's problem down to its `count` largest weights, and put its matrix in `L`.

    Equal ones keep their order.
    """
    order = batch.order
    for k in range(len(chosen)):
        rank = 0
        size = abs(batch.b[k, lane])
        for m in range(len(chosen)):
            other = abs(batch.b[m, lane])
            rank += (other > size) | ((other == size) & (m < k))
        order[rank] = k
    for k in range(count):  # three lanes of `x` hold the vectors while they are reordered
        batch.x[k, 0] = batch.c[order[k], lane]
        batch.x[k, 1] = batch.penalty[order[k], lane]
        batch.x[k, 2] = chosen[order[k]]
        for m in range(k + 1):
            batch.L[k, m, lane] = batch.A[max(order[k], order[m]), min(order[k], order[m]), lane]
    for k in range(count):
        batch.c[k, lane] = batch.x[k, 0]
        batch.penalty[k, lane] = batch.x[k, 1]
        chosen[k] = batch.x[k, 2]


@inline
def swapped(batch: Batch) -> Batch:
    """With `L` as the matrix, after `keep_largest`."""
    A, L, c, penalty, b, sign, active, x, order = batch
    return Batch(L, A, c, penalty, b, sign, active, x, order)


@loop
def _solve(batch: Batch, size: int) -> None:
    """Ab = c - sign penalty on the active sources, and b = 0 on the others."""
    zero = splat(0.0)
    stride = len(batch.A)
    for k in range(size):
        used = _get(batch.active, k) > zero
        x = _get(batch.c, k) - _get(batch.sign, k) * _get(batch.penalty, k)
        diagonal = _get(batch.A, k * stride + k)
        for m in range(k):
            entry = _get(batch.A, k * stride + m)
            for before in range(m):
                in_row_k = _get(batch.L, k * stride + before)
                entry = entry - in_row_k * _get(batch.L, m * stride + before)
            entry = where(used, entry * _get(batch.L, m * stride + m), zero)
            _set(batch.L, k * stride + m, entry)
            diagonal = diagonal - entry * entry
            x = x - entry * _get(batch.x, m)
        inverse = where(used, splat(1.0) / root(diagonal), zero)
        _set(batch.L, k * stride + k, inverse)
        _set(batch.x, k, x * inverse)
    for k in range(size - 1, -1, -1):
        x = _get(batch.x, k)
        for m in range(k + 1, size):
            x = x - _get(batch.L, m * stride + k) * _get(batch.b, m)
        _set(batch.b, k, x * _get(batch.L, k * stride + k))


@inline
def _get(array: ndarray, k: int) -> Any:
    return load(array, k * LANES, LANES)


@inline
def _set(array: ndarray, k: int, vector: Any) -> None:
    store(array, k * LANES, LANES, vector)
