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
    M = np.zeros((2, size, size, LANES))
    v = np.zeros((6, size, LANES))
    return Batch(M[0], M[1], v[0], v[1], v[2], v[3], v[4], v[5], np.empty(size, np.int64))


@loop
def minimise(p: Batch, size: int, signed: bool, rounds: int) -> None:
    """Solve for the first `size` sources, into `p.b`."""
    zero, one = splat(0.0), splat(1.0)
    for k in range(size):
        _set(p.b, k, zero)
        _set(p.sign, k, one)
    for _ in range(rounds):
        changed = 0
        for k in range(size):
            b = _get(p.b, k)
            slope = _get(p.c, k)
            sign = _get(p.sign, k)
            for m in range(size):
                slope = slope - _get(p.A, max(k, m) * len(p.A) + min(k, m)) * _get(p.b, m)
            if signed:
                sign = where(b == zero, where(slope < zero, splat(-1.0), one), sign)
            enters = where(sign * slope > _get(p.penalty, k), one, zero)
            active = where(b == zero, enters, where(sign * b > zero, one, zero))
            changed |= bits(active == where(b == zero, one, zero))
            _set(p.sign, k, sign)
            _set(p.active, k, active)
        if not changed:
            break
        _solve(p, size)
    for k in range(size):
        weight = _get(p.sign, k) * _get(p.b, k)
        _set(p.b, k, where(weight > zero, where(weight < np.inf, _get(p.b, k), zero), zero))


@loop
def keep_largest(p: Batch, chosen: ndarray, lane: int, count: int) -> None:
    """Cut a lane's problem down to its `count` largest weights, and put its matrix in `L`.

    Equal ones keep their order.
    """
    order = p.order
    for k in range(len(chosen)):
        rank = 0
        size = abs(p.b[k, lane])
        for m in range(len(chosen)):
            rank += (abs(p.b[m, lane]) > size) | ((abs(p.b[m, lane]) == size) & (m < k))
        order[rank] = k
    for k in range(count):
        p.x[k, 0] = p.c[order[k], lane]
        p.x[k, 1] = p.penalty[order[k], lane]
        p.x[k, 2] = chosen[order[k]]
        for m in range(k + 1):
            p.L[k, m, lane] = p.A[max(order[k], order[m]), min(order[k], order[m]), lane]
    for k in range(count):
        p.c[k, lane] = p.x[k, 0]
        p.penalty[k, lane] = p.x[k, 1]
        chosen[k] = p.x[k, 2]


@inline
def swapped(p: Batch) -> Batch:
    """With `L` as the matrix, after `keep_largest`."""
    return Batch(p.L, p.A, p.c, p.penalty, p.b, p.sign, p.active, p.x, p.order)


@loop
def _solve(p: Batch, size: int) -> None:
    """Ab = c - sign penalty on the active sources, and b = 0 on the others."""
    zero = splat(0.0)
    stride = len(p.A)
    for k in range(size):
        used = _get(p.active, k) > zero
        x = _get(p.c, k) - _get(p.sign, k) * _get(p.penalty, k)
        diagonal = _get(p.A, k * stride + k)
        for m in range(k):
            entry = _get(p.A, k * stride + m)
            for before in range(m):
                entry = entry - _get(p.L, k * stride + before) * _get(p.L, m * stride + before)
            entry = where(used, entry * _get(p.L, m * stride + m), zero)
            _set(p.L, k * stride + m, entry)
            diagonal = diagonal - entry * entry
            x = x - entry * _get(p.x, m)
        inverse = where(used, splat(1.0) / root(diagonal), zero)
        _set(p.L, k * stride + k, inverse)
        _set(p.x, k, x * inverse)
    for k in range(size - 1, -1, -1):
        x = _get(p.x, k)
        for m in range(k + 1, size):
            x = x - _get(p.L, m * stride + k) * _get(p.b, m)
        _set(p.b, k, x * _get(p.L, k * stride + k))


@inline
def _get(array: ndarray, k: int) -> Any:
    return load(array, k * LANES, LANES)


@inline
def _set(array: ndarray, k: int, vector: Any) -> None:
    store(array, k * LANES, LANES, vector)
