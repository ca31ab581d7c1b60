"""Running distances along the rows of the triangle: no index arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._core.precision import MAX_COUNT
from torchgl._kernels.jit import inline, kernel, loop
from torchgl._kernels.simd import (
    LANES,
    bits,
    count_bits,
    first_lanes,
    least,
    lesser,
    load,
    prefetch,
    splat,
    store,
    where,
)
from torchgl._smooth.constants import LEANING
from torchgl._smooth.cpu import overlap, triangle
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.samples import ADJUSTED, SHARED, STEPS, WHOLE, Samples
from torchgl._smooth.cpu.triangle import Marks, position
from torchgl._smooth.state import Distances

AHEAD = 1024  # pairs that z is fetched early, as the processor's guess leaves the loop waiting
GROUP = 4  # samples of a block that share one load and store of z


class Watch(NamedTuple):
    """What a pass over z is to note as it goes. With an empty `nearest`, nothing."""

    nearest: ndarray  # [N] lowered to each node's least positive distance
    threshold: ndarray  # [N] or empty. A pair is marked if its two exceed 2z, before or after.
    members: Marks
    w: ndarray  # whose entries at the marked pairs are fetched early


class _Case(NamedTuple):
    """What the inner loop has to allow for. With plain literals, numba would compile each anew."""

    features: int | np.int64
    group: np.int64  # samples that are taken together
    uneven: np.bool_  # whether pairs may be unread, or weigh the sample differently
    gaps: np.bool_
    adjusted: np.bool_  # whether nodes may lack features, or be young


@kernel
def aligned_full(like: ndarray, n: int, value: float) -> ndarray:
    """An array of this value that ends with a cache line, so that no vector spans two."""
    room = np.full(n + LANES, value, like.dtype)
    start = -(np.int64(room.ctypes.data) // room.itemsize + n) % LANES
    return room[start : start + n]


@loop
def observe(
    d: Distances[ndarray],
    cfg: Config,
    new: Samples,
    rows: tuple[int, int],
    watch: Watch,
) -> tuple[float, int]:
    """Update these rows of z, watching the last sample. Give the largest z and the marks made."""
    samples, features, n = new.x.shape
    forgetting = d.z.dtype.type(cfg.forgetting)
    floor = d.z.dtype.type(cfg.least_distance)
    unwatched = Watch(watch.nearest[:0], watch.threshold, watch.members, watch.w)
    no = np.bool_(False)
    yes = np.bool_(True)
    # LLVM makes a loop of its own for each of these cases.
    one_feature = _Case(np.int64(1), np.int64(1), no, no, no)
    several_samples = _Case(np.int64(1), np.int64(GROUP), no, no, no)
    several_features = _Case(features, np.int64(1), no, no, no)
    t: Any = np.int64(0)
    while t < samples:
        has_gaps = new.counts[t, WHOLE] < n
        steps = new.counts[t, STEPS]
        complete = new.counts[t, SHARED]
        watch_now = watch if t == samples - 1 else unwatched
        weights_differ = weight_of(d.z, cfg, complete) > forgetting and complete < steps
        if new.counts[t, ADJUSTED]:
            adjusted = _Case(features, np.int64(1), yes, has_gaps, yes)
            findings = _update_rows(d, cfg, new, t, floor, rows, watch_now, adjusted)
        elif has_gaps or complete <= 1 or weights_differ:
            general = _Case(features, np.int64(1), yes, has_gaps, no)
            findings = _update_rows(d, cfg, new, t, floor, rows, watch_now, general)
        elif features > 1:
            findings = _update_rows(d, cfg, new, t, floor, rows, watch_now, several_features)
        elif t + GROUP < samples and _are_plain(new, t, GROUP):
            findings = _update_rows(d, cfg, new, t, floor, rows, unwatched, several_samples)
            t += GROUP - 1
        else:
            findings = _update_rows(d, cfg, new, t, floor, rows, watch_now, one_feature)
        t += 1
    return findings


@loop
def _are_plain(new: Samples, first: int, count: int) -> bool:
    """Whether these samples are complete, and need no adjusting."""
    for t in range(first, first + count):
        if new.counts[t, ADJUSTED] or new.counts[t, WHOLE] < new.read.shape[1]:
            return False
    return True


@inline
def weight_of(z: ndarray, cfg: Config, count: int) -> Any:
    """γ of the latest of `count` samples, in the precision of `z`."""
    real = z.dtype.type
    return max(real(1) / real(count), real(cfg.forgetting)) if cfg.debias else real(cfg.forgetting)


@inline
def _update_rows(
    d: Distances[ndarray],
    cfg: Config,
    new: Samples,
    t: int,
    floor: float,
    rows: tuple[int, int],
    watch: Watch,
    case: _Case,
) -> tuple[float, int]:
    """Blend the samples from t on into these rows of z, and screen the rows in the same pass.

    Return the greatest distance, and how many pairs were put on the shortlist.
    """
    features, group, uneven, gaps, adjusted = case
    real = d.z.dtype.type
    n = cfg.num_nodes
    x = new.x[t]
    read = new.read[t]
    zero = splat(real(0))
    one = splat(real(1))
    inf = splat(real(np.inf))
    steps = real(new.counts[t, STEPS])
    shared = real(new.counts[t, SHARED])
    forgetting = real(cfg.forgetting)
    nearest, threshold, members, w = watch
    complete = new.counts[t, SHARED]
    gamma = weight_of(d.z, cfg, complete)

    has = new.has[t]
    typical = new.typical[t]
    ratio = new.ratio[t]
    total = real(0)
    if adjusted:
        for f in range(features):
            total += typical[f]

    def blend(x_i: float, i: int, p: Any, j: int, size: int) -> Any:
        """Update the pairs from i to j and on. Give their new z, and the lower of new and old."""
        prefetch(d.z, p + AHEAD)
        if adjusted:
            sample, both = _adjusted(x, has, typical, total, ratio, i, j, size)
        else:
            difference = load(x, j, size) - x_i
            sample = difference * difference
            for f in range(1, features):
                difference = load(x, f * n + j, size) - x[f, i]
                sample = sample + difference * difference
            both = load(read, j, size) * read[i] if uneven else one
        weight = splat(gamma)
        if uneven and cfg.debias:
            count = zero + load(d.pair_count, p, size)
            if gaps:
                count = where(count < MAX_COUNT, count + both, count)
                store(d.pair_count, p, size, count)
            if gamma > forgetting:
                weight = one / where(count < MAX_COUNT, count + shared, steps)
                weight = where(weight > forgetting, weight, forgetting)
        before = load(d.z, p, size)
        old = where(before < inf, before, zero) if uneven else before
        z = old + weight * (sample - old)
        z = where(both > zero, where(z < floor, zero, z), before)
        for later in range(1, group):
            difference = load(x, later * n + j, size) - new.x[t + later, 0, i]
            z = z + (difference * difference - z) * weight_of(d.z, cfg, complete + later)
            z = where(z < floor, zero, z)
        store(d.z, p, size, z)
        return z, where(z < before, z, before)

    def near(threshold_i: float, j: int, size: int, z: Any) -> Any:
        return bits(load(threshold, j, size) + threshold_i > z + z)

    farthest = zero
    end = np.int64(position(n, rows[0], rows[0] + 1))
    kept = 0
    for i in range(rows[0], rows[1]):  # the short vector comes first, so that columns line up
        x_i = x[0, i]
        head = (n - 2 - i) % LANES + 1
        end = end + n - 1 - i
        z, lower = blend(x_i, i, end - n + i + 1, i + 1, head)
        if not len(nearest):  # Nothing is to be measured or screened.
            for j in range(i + 1 + head, n, LANES):
                blend(x_i, i, end - n + j, j, LANES)
            continue
        threshold_i = threshold[i] if len(threshold) else real(0)
        k = 0
        z = where(first_lanes(head), z, zero)
        row_least, farthest = _measure(z, uneven, nearest, i + 1, head, inf, farthest)
        if len(threshold):
            head_bits = near(threshold_i, i + 1, head, lower)
            triangle.note(members, k, head_bits << (LANES - head))
        for j in range(i + 1 + head, n, LANES):
            z, lower = blend(x_i, i, end - n + j, j, LANES)
            row_least, farthest = _measure(z, uneven, nearest, j, LANES, row_least, farthest)
            if len(threshold):
                k += 1
                triangle.note(members, k, near(threshold_i, j, LANES, lower))
        if len(threshold):
            kept = triangle.push_row(members, kept, n, i, i + 1 + head - LANES, w)
        nearest[i] = min(nearest[i], least(row_least))
    found = 0
    for word in members.words[:kept]:
        found += count_bits(word)
    return float(-least(zero - farthest)), found


@inline
def _adjusted(
    x: ndarray,
    has: ndarray,
    typical: ndarray,
    total: float,
    ratio: ndarray,
    i: int,
    j: int,
    size: int,
) -> Any:
    """The squared distances from node i to those from j on, and 1 or 0 for whether each counts."""
    real = x.dtype.type
    n = len(ratio)
    zero = splat(real(0))
    one = splat(real(1))
    shared = zero
    present = zero  # S, summed in the order of `total`, so that it is that if nothing is absent
    for f in range(len(x)):
        if has[f, i]:
            theirs = load(has, f * n + j, size)
            difference = (load(x, f * n + j, size) - x[f, i]) * theirs
            shared = shared + difference * difference
            present = present + theirs * typical[f]
    lacking = splat(total) - present
    sample = overlap.extended(shared, lacking, splat(total), real(LEANING), real(1 - LEANING))
    divisor = load(ratio, j, size)
    divisor = where(divisor > ratio[i], divisor, ratio[i])
    return where(divisor > zero, sample / divisor, sample), where(present > zero, one, zero)


@loop
def as_seen(
    z: ndarray,
    cost: ndarray,
    allowed_z: ndarray,
    floor: float,
    ceiling: float,
    seen: ndarray,
    nearest: ndarray,
) -> float:
    """Fill `seen` with z, times the cost if there is one.

    A node with an `allowed_z` of 0 or more has no pair but at that z, or at the other end's.
    Fill `nearest` with the least positive distances that are seen, and return the largest.
    """
    real = z.dtype.type
    n = len(nearest)
    zero = splat(real(0))
    one = splat(real(1))
    inf = splat(real(np.inf))
    for i in range(n):
        nearest[i] = np.inf
    farthest = zero
    p = 0
    for i in range(n - 1):
        row_least = inf
        for j in range(i + 1, n, LANES):
            size = min(LANES, n - j)
            old = load(z, p, size)
            factor = load(cost, p, size) if len(cost) else one
            finite_factor = where(factor < inf, factor, one)
            new = old * where(factor > zero, finite_factor, one)
            capped = where(new < real(ceiling), new, real(ceiling))
            new = where(new < real(floor), zero, capped)
            theirs = load(allowed_z, j, size)
            both_free = where(theirs < zero, splat(real(allowed_z[i] < 0)), zero)
            is_allowed = (both_free > zero) | (old == theirs) | (old == allowed_z[i])
            new = where(is_allowed, new, inf)
            new = where(old < inf, new, inf)
            store(seen, p, size, new)
            row_least, farthest = _measure(new, True, nearest, j, size, row_least, farthest)
            p += size
        nearest[i] = min(nearest[i], least(row_least))
    return float(-least(zero - farthest))


@inline
def _measure(
    z: Any, unread: Any, nearest: ndarray, j: int, size: int, row_least: Any, farthest: Any
) -> Any:
    """Take the distances to the nodes from j on into the extremes. `unread` ones are infinite."""
    zero = splat(nearest.dtype.type(0))
    inf = splat(nearest.dtype.type(np.inf))
    positive = where(z > zero, z, inf)
    finite = where(z < inf, z, zero) if unread else z
    column = load(nearest, j, size)
    store(nearest, j, size, lesser(positive, column))
    return (
        where(positive < row_least, positive, row_least),
        where(finite > farthest, finite, farthest),
    )
