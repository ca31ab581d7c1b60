"""Running distances along the rows of the triangle: no index arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._fused import marks
from torchgl._fused.jit import inline, loop
from torchgl._fused.marks import Marks, position
from torchgl._fused.samples import Samples
from torchgl._fused.simd import (
    LANES,
    bits,
    count_bits,
    first_lanes,
    least,
    load,
    prefetch,
    splat,
    store,
    where,
)
from torchgl._settings import Settings
from torchgl._state import MAX_COUNT, State

AHEAD = 1024  # pairs that z is fetched early; the processor's own guess leaves the loop waiting


class Watch(NamedTuple):
    """What a sweep is to note as it goes. With an empty `nearest`, nothing."""

    nearest: ndarray  # [N] lowered to each node's least positive distance
    limit: ndarray  # [N] or empty: pairs whose two limits pass 2z, before or after, are marked
    members: Marks


@loop
def observe(
    s: State[ndarray],
    cfg: Settings,
    new: Samples,
    t: int,
    floor: float,
    rows: tuple[int, int],
    watch: Watch,
) -> tuple[float, int]:
    """Update these rows of z by sample t. Return the largest distance, and the number marked."""
    real, features = s.z.dtype.type, new.x.shape[1]
    gaps, steps, complete = new.counts[t, 0] < cfg.num_nodes, new.counts[t, 1], new.counts[t, 2]
    forgetting = real(cfg.forgetting)
    gamma = max(real(1) / real(complete), forgetting) if cfg.debias else forgetting
    if gaps or (gamma > forgetting and complete < steps) or complete == 1:
        return _sweep(s, cfg, new, t, gamma, real(floor), rows, watch, features, True, gaps)
    if features > 1:
        return _sweep(s, cfg, new, t, gamma, real(floor), rows, watch, features, False, False)
    return _sweep(s, cfg, new, t, gamma, real(floor), rows, watch, 1, False, False)


@inline
def _sweep(
    s: State[ndarray],
    cfg: Settings,
    new: Samples,
    t: int,
    gamma: float,
    floor: float,
    rows: tuple[int, int],
    watch: Watch,
    features: int,
    uneven: bool,
    gaps: bool,
) -> tuple[float, int]:
    """Unless `uneven`, every pair is read, was read before, and weighs `gamma`."""
    real, n, x, read = s.z.dtype.type, cfg.num_nodes, new.x[t], new.read[t]
    zero, one, inf = splat(real(0)), splat(real(1)), splat(real(np.inf))
    steps, shared, forgetting = real(new.counts[t, 1]), real(new.counts[t, 2]), real(cfg.forgetting)
    nearest, limit, members = watch

    def blend(own: float, i: int, p: Any, j: int, size: int) -> Any:
        prefetch(s.z, p + AHEAD)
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
        before = load(s.z, p, size)
        old = where(before < inf, before, zero) if uneven else before
        z = old + weight * (sample - old)
        z = where(both > zero, where(z < floor, zero, z), before)
        store(s.z, p, size, z)
        return z, where(z < before, z, before)

    def near(own: float, j: int, size: int, z: Any) -> Any:
        return bits(load(limit, j, size) + own > z + z)

    farthest, p, kept = zero, np.int64(position(n, rows[0], rows[0] + 1)), 0
    for i in range(rows[0], rows[1]):
        own, row_least, j = x[0, i], inf, i + 1
        if not len(nearest):
            while j + LANES <= n:
                blend(own, i, p, j, LANES)
                p, j = p + LANES, j + LANES
            blend(own, i, p, j, n - j)
        else:
            own_limit = limit[i] if len(limit) else real(0)
            while j + LANES <= n:
                z, lower = blend(own, i, p, j, LANES)
                row_least, farthest = _measure(z, uneven, nearest, j, LANES, row_least, farthest)
                if len(limit):
                    kept = marks.push(members, kept, i, j, near(own_limit, j, LANES, lower))
                p, j = p + LANES, j + LANES
            z, lower = blend(own, i, p, j, n - j)
            z = where(first_lanes(n - j), z, zero)
            row_least, farthest = _measure(z, uneven, nearest, j, n - j, row_least, farthest)
            if len(limit):
                word = near(own_limit, j, n - j, lower) & (1 << n - j) - 1
                kept = marks.push(members, kept, i, j, word)
            nearest[i] = min(nearest[i], least(row_least))
        p += n - j
    found = 0
    for word in members.words[:kept]:
        found += count_bits(word)
    return float(-least(zero - farthest)), found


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
    Fill `nearest` with the least positive distances that are seen, and return the largest.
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
