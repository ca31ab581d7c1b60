"""The distances of a list of pairs, as `distances` has them for the triangle."""

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import loop
from torchgl._fused.samples import Samples
from torchgl._settings import Settings
from torchgl._state import MAX_COUNT, State


@loop
def observe(
    s: State[ndarray], cfg: Settings, ends: ndarray, new: Samples, t: int, floor: float
) -> None:
    """Update z by sample t."""
    real, x, read = s.z.dtype.type, new.x[t], new.read[t]
    steps, shared, gaps = new.counts[t, 1], new.counts[t, 2], new.counts[t, 0] < len(read)
    for p in range(len(s.z)):
        i, j = np.uint64(ends[0, p]), np.uint64(ends[1, p])
        if gaps and not read[i] * read[j]:
            continue
        sample, weight = real(0), real(cfg.forgetting)
        for f in range(len(x)):
            sample += (x[f, j] - x[f, i]) * (x[f, j] - x[f, i])
        if cfg.debias:
            s.partial[p] += (gaps or cfg.renews) and s.partial[p] < MAX_COUNT
            count = s.partial[p] + shared if s.partial[p] < MAX_COUNT else steps
            weight = max(real(1) / real(count), weight)
        old = s.z[p] if s.z[p] < np.inf else real(0)
        z = old + weight * (sample - old)
        s.z[p] = z if z >= real(floor) else real(0)


@loop
def as_seen(
    z: ndarray,
    ends: ndarray,
    cost: ndarray,
    only: ndarray,
    floor: float,
    ceiling: float,
    seen: ndarray,
) -> None:
    """As `distances.as_seen`."""
    real = z.dtype.type
    for p in range(len(z)):
        first, second = only[ends[0, p]], only[ends[1, p]]
        new = z[p] * cost[p] if len(cost) and 0 < cost[p] < np.inf else z[p]
        allowed = (max(first, second) < 0 or z[p] == first or z[p] == second) and z[p] < np.inf
        seen[p] = (min(new, real(ceiling)) if new >= real(floor) else 0) if allowed else np.inf


@loop
def measure(z: ndarray, ends: ndarray, nearest: ndarray) -> float:
    """Fill `nearest` with each node's least positive distance, and return the largest."""
    real = z.dtype.type
    farthest = real(0)
    for node in range(len(nearest)):
        nearest[node] = np.inf
    for p in range(len(z)):
        if 0 < z[p] < np.inf:
            i, j = np.uint64(ends[0, p]), np.uint64(ends[1, p])
            nearest[i], nearest[j], farthest = (
                min(nearest[i], z[p]),
                min(nearest[j], z[p]),
                max(farthest, z[p]),
            )
    return float(farthest)
