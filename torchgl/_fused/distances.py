"""From samples to running distances, along the rows of the triangle: no index arrays.

Samples are [F, N] here, so that a row's loop runs over contiguous memory and vectorises.
"""

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import kernel
from torchgl._settings import Settings
from torchgl._state import MAX_COUNT, State


@kernel()
def prepare(
    s: State[ndarray], cfg: Settings, sample: ndarray, limit: float, floor: float
) -> tuple[ndarray, ndarray]:
    """Turn an [N, F] sample into finite values, standardised if asked, and the nodes read."""
    real = s.z.dtype.type
    n, features = sample.shape
    x, read = np.zeros((features, n), real), np.ones(n, np.bool_)
    for f in range(features):
        for i in range(n):
            usable = abs(sample[i, f]) <= real(limit)
            x[f, i] = sample[i, f] if usable else real(0)
            read[i] &= usable
    if cfg.standardize:
        for i in range(n):
            if not read[i]:
                continue
            s.reads[i] += 1
            gamma = max(real(1) / real(s.reads[i]), real(cfg.forgetting))
            keep, varies = real(1) - gamma, False
            for f in range(features):
                delta = x[f, i] - s.mean[i, f]
                var = keep * (s.var[i, f] + gamma * delta * delta)
                s.mean[i, f] += gamma * delta
                s.var[i, f] = var if var >= floor else 0
                x[f, i] = keep * delta / np.sqrt(var) if var >= floor else 0
                varies |= var >= floor
            read[i] = varies and s.reads[i] >= cfg.min_reads
    return x, read


@kernel("nnan", "nsz")  # `prepare` leaves no NaN, and minima do not vectorise without these
def observe(
    s: State[ndarray], cfg: Settings, x: ndarray, read: ndarray, floor: float, measure: bool
) -> tuple[ndarray, float]:
    """Update z. With `measure`, return each node's least positive distance and the largest one."""
    real = s.z.dtype.type
    features, n = x.shape
    zero, inf, tiny, forgetting = real(0), real(np.inf), real(floor), real(cfg.forgetting)
    num_read = np.count_nonzero(read)
    complete = num_read == n
    s.steps[()] += 1
    s.complete[()] += complete
    steps, shared = real(s.steps[()]), real(s.complete[()])
    gamma = max(real(1) / shared, forgetting) if cfg.debias else forgetting
    uniform = complete and (gamma == forgetting or s.complete[()] == s.steps[()])
    increment = cfg.debias and not complete
    least_samples = zero if cfg.debias else inf

    nearest, farthest, partial = np.full(n, inf), zero, np.zeros(n, real)
    end = 0
    for i in range(n - 1):
        size = n - 1 - i
        start, end = end, end + size
        z = s.z[start:end]
        if read[i]:
            for f in range(1, features):
                own, others = x[f, i], x[f, i + 1 :]
                for j in range(size):
                    partial[j] = (partial[j] if f > 1 else zero) + (own - others[j]) ** 2
            own, others = x[0, i], x[0, i + 1 :]
            if uniform:
                for j in range(size):
                    z[j] = _blend(z[j], partial[j] + (own - others[j]) ** 2, gamma, zero, inf, tiny)
            else:
                count, both = s.count[start:end], read[i + 1 :]
                for j in range(size):
                    seen = np.int16(count[j] + (increment & both[j] & (count[j] < MAX_COUNT)))
                    count[j] = seen
                    samples = shared + real(seen) if seen < MAX_COUNT else steps
                    weight = max(real(1) / max(samples, least_samples, real(1)), forgetting)
                    old = z[j]
                    new = _blend(old, partial[j] + (own - others[j]) ** 2, weight, zero, inf, tiny)
                    z[j] = new if both[j] else old
            s.live[i] |= not measure and num_read > 1
        if measure:
            least, column = nearest[i], nearest[i + 1 :]
            for j in range(size):
                positive = z[j] if z[j] > zero else inf
                finite = z[j] if z[j] < inf else zero
                column[j] = positive if positive < column[j] else column[j]
                least = positive if positive < least else least
                farthest = finite if finite > farthest else farthest
            nearest[i] = least
    s.live[n - 1] |= read[n - 1] and not measure and num_read > 1
    return nearest, farthest


@kernel("nnan", "nsz")
def _blend(z: float, sample: float, gamma: float, zero: float, inf: float, tiny: float) -> float:
    z = z if z < inf else zero
    z += gamma * (sample - z)
    return z if z >= tiny else zero
