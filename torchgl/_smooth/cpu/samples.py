"""From raw samples to the readings that enter z."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._core.conditioning import CARRY, SLOW
from torchgl._kernels import conditioning
from torchgl._kernels.conditioning import Stage, add
from torchgl._kernels.jit import kernel, loop
from torchgl._smooth.constants import MIN_READS
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.state import Distances, Scaling, State


class Samples(NamedTuple):
    """T samples, ready for the pairs."""

    x: ndarray  # [T, F, N] finite, so that a row of the triangle reads contiguous memory
    read: ndarray  # [T, N] 1 or 0
    total: ndarray  # [T, N] the raw readings summed over the features, or NaN
    counts: ndarray  # [T, 3] the nodes read, and the state's `steps` and `shared_count` after it


@kernel
def take(s: State[ndarray], cfg: Config, xs: ndarray) -> Samples:
    """Move all of the state that is not by pair or the solver's on by `xs`, [T, N, F]."""
    steps, n, features = xs.shape
    limit = largest_reading(cfg.largest_distance, features)
    x = np.empty((steps, features, n), xs.dtype)
    counts = np.empty((steps, 3), np.int64)
    read = np.empty((steps, n), xs.dtype)
    total = np.empty((steps, n), xs.dtype)
    stage = Stage(cfg.forgetting, cfg.robust, cfg.detrend, cfg.period, cfg.least_distance)
    for t in range(steps):
        _unpack(xs[t], limit, x[t], read[t], total[t])
        conditioning.apply(s.faults.conditioning, stage, int(s.distances.steps[()]), x[t], read[t])
        if cfg.standardize:
            _standardize(s.scaling, s.faults.conditioning, cfg, x[t], read[t])
        _count(s.distances, s.faults.used, s.solver.live, cfg, read[t], counts[t])
    return Samples(x, read, total, counts)


@loop
def largest_reading(largest_distance: float, features: int) -> float:
    """As in `ranges`."""
    return float(np.sqrt(largest_distance / 4 / features))


@loop
def _count(
    d: Distances[ndarray], used: ndarray, live: ndarray, cfg: Config, read: ndarray, counts: ndarray
) -> None:
    num_read = 0
    for i in range(len(read)):
        num_read += read[i] > 0
    for i in range(len(read) if cfg.tunes else 0):
        used[i] += read[i] > 0
    for i in range(len(read) if num_read > 1 and not cfg.tunes else 0):
        live[i] |= read[i] > 0
    d.steps[()] += 1
    d.shared_count[()] += num_read == len(read) and not cfg.renews
    counts[0] = num_read
    counts[1] = d.steps[()]
    counts[2] = d.shared_count[()]


@loop
def _unpack(sample: ndarray, limit: float, x: ndarray, read: ndarray, total: ndarray) -> None:
    """Split an [N, F] sample into finite values, the nodes read, and their sums or NaN."""
    real = x.dtype.type
    for f in range(len(x)):
        for i in range(len(read)):
            usable = abs(sample[i, f]) <= real(limit)
            x[f, i] = sample[i, f] if usable else real(0)
            read[i] = usable & ((f == 0) | (read[i] > 0))
            total[i] = (total[i] if f else real(0)) + (sample[i, f] if usable else real(np.nan))


@loop
def _standardize(
    s: Scaling[ndarray], rows: ndarray, cfg: Config, x: ndarray, read: ndarray
) -> None:
    """Add `x` to the running statistics and put it in their units. A node with none is missing."""
    real = x.dtype.type
    floor = cfg.least_distance
    for i in range(len(read)):
        if read[i]:
            s.readings[i] += 1
            gamma = max(real(1) / real(s.readings[i]), real(cfg.forgetting))
            keep = real(1) - gamma
            varies = False
            for f in range(len(x)):
                delta = x[f, i] - s.mean[i, f]
                if gamma < real(SLOW) and rows.shape[1] > CARRY:
                    delta -= rows[i, CARRY, f]
                    s.mean[i, f], rows[i, CARRY, f] = add(
                        s.mean[i, f], rows[i, CARRY, f], gamma * delta
                    )
                    change = gamma * (keep * delta * delta - s.var[i, f])
                    var, rows[i, CARRY + 1, f] = add(s.var[i, f], rows[i, CARRY + 1, f], change)
                else:
                    var = keep * (s.var[i, f] + gamma * delta * delta)
                    s.mean[i, f] += gamma * delta
                s.var[i, f] = var if var >= floor else 0
                x[f, i] = keep * delta / np.sqrt(var) if var >= floor else 0
                varies |= var >= floor
            read[i] = varies and s.readings[i] >= MIN_READS
