"""The distances of a list of pairs, as `distances` has them for the triangle."""

import numpy as np
from numpy import ndarray

from torchgl._core.precision import MAX_COUNT
from torchgl._kernels.jit import loop
from torchgl._smooth.cpu import overlap
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.distances import weight_of
from torchgl._smooth.cpu.samples import ADJUSTED, SHARED, STEPS, WHOLE, Samples
from torchgl._smooth.state import Distances


@loop
def observe(d: Distances[ndarray], cfg: Config, ends: ndarray, new: Samples, t: int) -> None:
    """Update z by sample t."""
    real = d.z.dtype.type
    x = new.x[t]
    read = new.read[t]
    steps = new.counts[t, STEPS]
    shared = new.counts[t, SHARED]
    gaps = new.counts[t, WHOLE] < len(read)
    is_adjusted = new.counts[t, ADJUSTED]
    counts_by_pair = cfg.debias and (gaps or cfg.renews)
    for p in range(len(d.z)):
        i, j = np.uint64(ends[0, p]), np.uint64(ends[1, p])
        if gaps and not read[i] * read[j]:
            continue
        sample = real(0)
        if is_adjusted:
            sample = overlap.between(x, new.has[t], new.typical[t], i, j)
            if np.isnan(sample):
                continue
            ratio = max(new.ratio[t, i], new.ratio[t, j])
            if ratio:
                sample = sample / ratio
        else:
            for f in range(len(x)):
                sample += (x[f, j] - x[f, i]) * (x[f, j] - x[f, i])
        if counts_by_pair and d.pair_count[p] < MAX_COUNT:
            d.pair_count[p] += 1
        count = d.pair_count[p] + shared if d.pair_count[p] < MAX_COUNT else steps
        old = d.z[p] if d.z[p] < np.inf else real(0)
        z = old + weight_of(d.z, cfg, count) * (sample - old)
        d.z[p] = z if z >= real(cfg.least_distance) else real(0)


@loop
def as_seen(
    z: ndarray,
    ends: ndarray,
    cost: ndarray,
    allowed_z: ndarray,
    floor: float,
    ceiling: float,
    seen: ndarray,
) -> None:
    """As `distances.as_seen`."""
    real = z.dtype.type
    for p in range(len(z)):
        first = allowed_z[ends[0, p]]
        second = allowed_z[ends[1, p]]
        new = z[p]
        if len(cost) and 0 < cost[p] < np.inf:
            new = new * cost[p]
        both_free = max(first, second) < 0
        is_allowed = both_free or z[p] == first or z[p] == second
        if is_allowed and z[p] < np.inf:
            seen[p] = min(new, real(ceiling)) if new >= real(floor) else 0
        else:
            seen[p] = np.inf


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
            nearest[i] = min(nearest[i], z[p])
            nearest[j] = min(nearest[j], z[p])
            farthest = max(farthest, z[p])
    return float(farthest)
