"""From raw samples to the readings that enter z."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._core.conditioning import CARRY, PHASES, SLOW
from torchgl._kernels import conditioning
from torchgl._kernels.conditioning import Stage, add
from torchgl._kernels.jit import kernel, loop
from torchgl._smooth.constants import MIN_LEAD, MIN_READS, MISSED, NETWORK_VARIANCE
from torchgl._smooth.cpu import joining, overlap
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.state import Distances, Scaling, State

# The columns of `Samples.counts`
WHOLE = 0  # the nodes that have all their features
STEPS = 1  # the state's `steps` after the sample
SHARED = 2  # and its `shared_count`
ADJUSTED = 3  # 1 if some node lacks a feature or is young, so that the last three members are set


class Samples(NamedTuple):
    """T samples, ready for the pairs."""

    x: ndarray  # [T, F, N] finite, so that a row of the triangle reads contiguous memory
    read: ndarray  # [T, N] 1 or 0
    total: ndarray  # [T, N] the raw readings summed over the features, or NaN
    counts: ndarray  # [T, 4]
    has: ndarray  # [T, F, N] 1 or 0
    typical: ndarray  # [T, F] as in `overlap`
    ratio: ndarray  # [T, N] as in `joining`


@kernel
def take(s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray) -> Samples:
    """Take `xs`, [T, N, F], into the nodes' statistics and counts, and ready it for the pairs."""
    steps, n, features = xs.shape
    limit = largest_reading(cfg.largest_distance, features)
    x = np.empty((steps, features, n), xs.dtype)
    has = np.empty((steps, features, n), xs.dtype)
    counts = np.empty((steps, 4), np.int64)
    read = np.empty((steps, n), xs.dtype)
    total = np.empty((steps, n), xs.dtype)
    typical = np.empty((steps, features), xs.dtype)
    ratio = np.empty((steps, n), xs.dtype)
    stage = Stage(cfg.forgetting, cfg.robust, cfg.detrend, cfg.period, cfg.least_distance)
    rows = s.faults.conditioning
    for t in range(steps):
        _unpack(xs[t], limit, x[t], has[t], total[t])
        conditioning.apply(rows, stage, int(s.distances.steps[()]), x[t], has[t])
        any_young = False
        if cfg.standardize:
            any_young = _standardize(s.scaling, rows, cfg, x[t], has[t], read[t])
        if any_young:
            joining.follow_network(s.scaling, rows, cfg, x[t], has[t])
        whole, num_read = _find_read(has[t], read[t])
        counts[t, WHOLE] = whole
        counts[t, ADJUSTED] = any_young or whole < num_read
        if counts[t, ADJUSTED]:
            overlap.spread(x[t], has[t], cfg.least_distance, typical[t])
            joining.follow_distances(s, cfg, ends, x[t], has[t], typical[t], read[t], ratio[t])
        _count(s.distances, s.faults.used, s.solver.live, cfg, has[t], read[t], counts[t])
    return Samples(x, read, total, counts, has, typical, ratio)


@loop
def clear(new: Samples) -> None:
    """Make the last sample one with no reading, so that a step on it only moves the solver."""
    for i in range(new.read.shape[1]):
        new.read[-1, i] = 0
        new.total[-1, i] = np.nan
    new.counts[-1, WHOLE] = 0
    new.counts[-1, ADJUSTED] = 0


@loop
def largest_reading(largest_distance: float, features: int) -> float:
    """The largest reading whose distances cannot overflow, as in `_core.precision`."""
    return float(np.sqrt(largest_distance / 4 / features))


@loop
def _find_read(has: ndarray, read: ndarray) -> tuple[int, int]:
    """Mark the nodes that have any feature. Return the number that have all, and that have any."""
    features, n = has.shape
    for i in range(n):
        read[i] = has[0, i]
    for f in range(1, features):
        for i in range(n):
            read[i] += has[f, i]
    whole = 0
    num_read = 0
    for i in range(n):
        whole += read[i] == features
        num_read += read[i] > 0
        read[i] = read[i] > 0
    return whole, num_read


@loop
def _count(
    d: Distances[ndarray],
    used: ndarray,
    live: ndarray,
    cfg: Config,
    has: ndarray,
    read: ndarray,
    counts: ndarray,
) -> None:
    if cfg.tunes:
        for i in range(len(read)):
            used[i] += read[i] > 0
    else:
        for f in range(len(has)):
            count = 0
            for i in range(len(read)):
                count += has[f, i] > 0
            for i in range(len(read)):
                live[i] |= has[f, i] > 0 and count > 1
    d.steps[()] += 1
    if counts[WHOLE] == len(read) and not cfg.renews:
        d.shared_count[()] += 1
    counts[STEPS] = d.steps[()]
    counts[SHARED] = d.shared_count[()]


@loop
def _unpack(sample: ndarray, limit: float, x: ndarray, has: ndarray, total: ndarray) -> None:
    """Split an [N, F] sample into finite values, those that are there, and their sums or NaN."""
    real = x.dtype.type
    for i in range(len(total)):
        total[i] = np.nan
    for f in range(len(x)):
        for i in range(len(total)):
            usable = abs(sample[i, f]) <= real(limit)
            x[f, i] = sample[i, f] if usable else real(0)
            has[f, i] = usable
            so_far = real(0) if np.isnan(total[i]) else total[i]
            total[i] = so_far + x[f, i] if usable else total[i]


@loop
def _standardize(
    s: Scaling[ndarray], rows: ndarray, cfg: Config, x: ndarray, has: ndarray, read: ndarray
) -> bool:
    """Add `x` to the running statistics and put it in their units. Say if a feature may be young.

    What is not usable gets a `has` of 0, or of `joining.UNUSABLE` if some feature may be young.
    """
    real = x.dtype.type
    floor = cfg.least_distance
    _find_read(has, read)
    any_young = False
    any_first = False
    most = 0
    for i in range(len(read)):
        s.readings[i] += read[i] > 0
        most = max(most, s.readings[i])
        varies = False
        for f in range(len(x)):
            any_young |= rows[i, NETWORK_VARIANCE, f] > 0
            if not has[f, i]:
                rows[i, MISSED, f] += read[i]
                continue
            count = s.readings[i] - np.int64(rows[i, MISSED, f])
            any_first |= count == 1
            gamma = max(real(1) / real(count), real(cfg.forgetting))
            keep = real(1) - gamma
            delta = x[f, i] - s.mean[i, f]
            if gamma < real(SLOW) and rows.shape[1] >= PHASES:
                delta -= rows[i, CARRY, f]
                change = gamma * delta
                s.mean[i, f], rows[i, CARRY, f] = add(s.mean[i, f], rows[i, CARRY, f], change)
                change = gamma * (keep * delta * delta - s.var[i, f])
                var, rows[i, CARRY + 1, f] = add(s.var[i, f], rows[i, CARRY + 1, f], change)
            else:
                var = keep * (s.var[i, f] + gamma * delta * delta)
                s.mean[i, f] += gamma * delta
            s.var[i, f] = var if var >= floor else 0
            x[f, i] = keep * delta / np.sqrt(var) if var >= floor else 0
            has[f, i] = 1 if count >= MIN_READS else joining.UNUSABLE
            varies |= var >= floor and count >= MIN_READS
        if not varies:
            for f in range(len(x)):
                has[f, i] = joining.UNUSABLE if has[f, i] else 0
    any_late = any_first and most > MIN_LEAD
    if any_young or any_late:
        return True
    joining.drop_unusable(has)
    return False
