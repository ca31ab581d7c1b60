"""From samples to running distances, along the rows of the triangle: no index arrays.

Here a sample `x` is [F, N], so that a row reads contiguous memory, and `read` holds 1 or 0.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import inline, loop
from torchgl._fused.simd import LANES, first_lanes, least, load, splat, store, where
from torchgl._settings import MIN_READS, Settings
from torchgl._state import MAX_COUNT, State


@loop
def unpack(sample: ndarray, limit: float, x: ndarray, read: ndarray, total: ndarray) -> None:
    """Split an [N, F] sample into finite values, the nodes read, and their sums or NaN."""
    real = x.dtype.type
    for f in range(len(x)):
        for i in range(len(read)):
            usable = abs(sample[i, f]) <= real(limit)
            x[f, i] = sample[i, f] if usable else real(0)
            read[i] = usable & ((f == 0) | (read[i] > 0))
            total[i] = (total[i] if f else real(0)) + (sample[i, f] if usable else real(np.nan))


@loop
def standardize(s: State[ndarray], cfg: Settings, x: ndarray, read: ndarray, floor: float) -> None:
    """Add `x` to the running statistics and put it in their units. Unread the nodes with none."""
    real = x.dtype.type
    for i in range(len(read)):
        if read[i]:
            s.reads[i] += 1
            gamma = max(real(1) / real(s.reads[i]), real(cfg.forgetting))
            keep, varies = real(1) - gamma, False
            for f in range(len(x)):
                delta = x[f, i] - s.mean[i, f]
                var = keep * (s.var[i, f] + gamma * delta * delta)
                s.mean[i, f] += gamma * delta
                s.var[i, f] = var if var >= floor else 0
                x[f, i] = keep * delta / np.sqrt(var) if var >= floor else 0
                varies |= var >= floor
            read[i] = varies and s.reads[i] >= MIN_READS


@loop
def observe(
    s: State[ndarray], cfg: Settings, x: ndarray, read: ndarray, floor: float, nearest: ndarray
) -> float:
    """Update z. Fill `nearest` with each node's least positive distance, and return the largest.

    With nothing to tune, skip both, and mark the nodes that were read as live.
    """
    real, n = x.dtype.type, len(read)
    num_read = 0
    for i in range(n):
        num_read += read[i] > 0
        nearest[i] = np.inf
    if not cfg.tunes and num_read > 1:
        for i in range(n):
            s.live[i] |= read[i] > 0

    s.steps[()] += 1
    s.complete[()] += num_read == n
    forgetting = real(cfg.forgetting)
    gamma = max(real(1) / real(s.complete[()]), forgetting) if cfg.debias else forgetting
    counts_differ = gamma > forgetting and s.complete[()] < s.steps[()]
    if num_read < n or counts_differ or s.complete[()] == 1:
        return _sweep(s, cfg, x, read, gamma, real(floor), nearest, len(x), True, num_read < n)
    if len(x) > 1:
        return _sweep(s, cfg, x, read, gamma, real(floor), nearest, len(x), False, False)
    return _sweep(s, cfg, x, read, gamma, real(floor), nearest, 1, False, False)


@inline
def _sweep(
    s: State[ndarray],
    cfg: Settings,
    x: ndarray,
    read: ndarray,
    gamma: float,
    floor: float,
    nearest: ndarray,
    features: int,
    uneven: bool,
    gaps: bool,
) -> float:
    """One pass over z. Unless `uneven`, every pair is read, was read before, and weighs `gamma`."""
    real, n = x.dtype.type, len(read)
    zero, one, inf = splat(real(0)), splat(real(1)), splat(real(np.inf))
    steps, shared, forgetting = real(s.steps[()]), real(s.complete[()]), real(cfg.forgetting)

    def blend(own: float, i: int, p: int, j: int, size: int) -> Any:
        difference = load(x, j, size) - own
        sample = difference * difference
        for f in range(1, features):
            difference = load(x, f * n + j, size) - x[f, i]
            sample = sample + difference * difference
        both, weight = one, splat(gamma)
        if uneven:
            both = load(read, j, size) * read[i]
            if cfg.debias:
                count = zero + load(s.partial, p, size)
                if gaps:
                    count = where(count < MAX_COUNT, count + both, count)
                    store(s.partial, p, size, count)
                if gamma > forgetting:
                    weight = one / where(count < MAX_COUNT, count + shared, steps)
                    weight = where(weight > forgetting, weight, forgetting)
        z = load(s.z, p, size)
        old = where(z < inf, z, zero) if uneven else z
        new = old + weight * (sample - old)
        z = where(both > zero, where(new < floor, zero, new), z)
        store(s.z, p, size, z)
        return z

    farthest, p = zero, 0
    for i in range(n - 1):
        own, row_least, j = x[0, i], inf, i + 1
        while j + LANES <= n:
            z = blend(own, i, p, j, LANES)
            if cfg.tunes:
                row_least, farthest = _measure(z, uneven, nearest, j, LANES, row_least, farthest)
            p, j = p + LANES, j + LANES
        z = blend(own, i, p, j, n - j)
        if cfg.tunes:
            z = where(first_lanes(n - j), z, zero)
            row_least, farthest = _measure(z, uneven, nearest, j, n - j, row_least, farthest)
            nearest[i] = min(nearest[i], least(row_least))
        p += n - j
    return float(-least(zero - farthest))


@loop
def as_seen(
    z: ndarray,
    cost: ndarray,
    only: ndarray,
    floor: float,
    ceiling: float,
    seen: ndarray,
    nearest: ndarray,
) -> float:
    """Fill `seen` with z, times the cost if there is one.

    A node with an `only` of 0 or more has no pair but at that z, or at the other end's.
    `nearest` and the result are as in `observe`, but of `seen`.
    """
    real, n = z.dtype.type, len(nearest)
    zero, one, inf = splat(real(0)), splat(real(1)), splat(real(np.inf))
    for i in range(n):
        nearest[i] = np.inf
    farthest, p = zero, 0
    for i in range(n - 1):
        row_least = inf
        for j in range(i + 1, n, LANES):
            size = min(LANES, n - j)
            old, factor = load(z, p, size), load(cost, p, size) if len(cost) else one
            new = old * where(factor > zero, where(factor < inf, factor, one), one)
            new = where(new < real(floor), zero, where(new < real(ceiling), new, real(ceiling)))
            theirs = load(only, j, size)
            free = where(theirs < zero, splat(real(only[i] < 0)), zero)
            new = where((free > zero) | (old == theirs) | (old == only[i]), new, inf)
            new = where(old < inf, new, inf)
            store(seen, p, size, new)
            row_least, farthest = _measure(new, True, nearest, j, size, row_least, farthest)
            p += size
        nearest[i] = min(nearest[i], least(row_least))
    return float(-least(zero - farthest))


@inline
def _measure(
    z: Any, unread: bool, nearest: ndarray, j: int, size: int, row_least: Any, farthest: Any
) -> Any:
    """Take the distances to the nodes from j on into the extremes. `unread` ones are infinite."""
    zero, inf = splat(nearest.dtype.type(0)), splat(nearest.dtype.type(np.inf))
    positive, finite = where(z > zero, z, inf), where(z < inf, z, zero) if unread else z
    column = load(nearest, j, size)
    store(nearest, j, size, where(positive < column, positive, column))
    return (
        where(positive < row_least, positive, row_least),
        where(finite > farthest, finite, farthest),
    )
