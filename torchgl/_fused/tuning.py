"""α, β and the starting point of a step, as in `_portable.tuning.retune`."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import loop
from torchgl._settings import MAX_CORRECTION, MAX_DRIFT, MIN_THETA, MIN_TRUST, MISS_NOISE, Settings
from torchgl._state import State


@loop
def retune(
    s: State[ndarray], cfg: Settings, nearest: ndarray, farthest: float, scratch: ndarray
) -> float:
    """Renew α and β for the new z, and move each node's μ. `scratch` is [3, N].

    With `avg_degree`, return the median nearest distance.
    """
    real, n = s.z.dtype.type, cfg.num_nodes
    theta = old_theta = np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    typical = 0.0
    if cfg.avg_degree and farthest > 0:
        chosen, typical = _choose_theta(s, cfg, nearest, farthest, old_theta, scratch)
        theta = real(chosen)

    mu, share, alpha = scratch[0], scratch[1], s.alpha[()]
    for i in range(n):
        root = np.sqrt(s.k[i])
        drift = alpha / s.v[i] / _guess_mu(s.nearest[i], old_theta / root)
        drift = min(max(drift, real(1 / MAX_DRIFT)), real(MAX_DRIFT))
        mu[i] = _guess_mu(nearest[i], theta / root) * (drift if s.live[i] else real(1))
    if cfg.avg_degree and farthest > 0:
        for i in range(n):
            share[i] = theta / mu[i]
        num_live, total = 0, 0.0
        for i in range(n):
            if nearest[i] < np.inf:
                num_live += 1
                total += share[i]
        alpha = real(theta * (num_live / total))
        s.alpha[()], s.beta[()] = alpha, min(theta * (theta / alpha), np.finfo(s.z.dtype).max / 4)

    for i in range(n):
        live = nearest[i] < np.inf
        started = live & (s.live[i] | (cfg.rho == 0))
        s.v[i] = alpha / mu[i] if started else real(0)
        s.lam[i] = -mu[i] if started else real(0)
        s.nearest[i] = nearest[i] if live else real(0)
        s.live[i] = live
    return typical


@loop
def _choose_theta(
    s: State[ndarray],
    cfg: Settings,
    nearest: ndarray,
    farthest: float,
    old_theta: float,
    scratch: ndarray,
) -> tuple[float, float]:
    n, degree = cfg.num_nodes, cfg.avg_degree
    distances, growth, spare = scratch[0], scratch[1], scratch[2]
    num_live = num_known = were_live = 0
    for i in range(n):
        were_live += s.live[i]
        if nearest[i] < np.inf:
            distances[num_live], growth[num_known] = nearest[i], nearest[i] / s.nearest[i]
            num_live += 1
            num_known += s.live[i]
    typical = _median(distances, num_live, spare)
    if num_known:
        theta = old_theta * _median(growth, num_known, spare) * _correction(s, cfg, were_live)
    else:
        power = min(math.log(farthest / typical) / math.log(max(1 + 2 * len(s.z) / n, 2)), 2.0)
        theta = typical * degree**power * math.sqrt(degree * power / (1 + power))
    return min(max(theta, MIN_THETA * typical), math.sqrt(n - 1) * farthest), typical


@loop
def _correction(s: State[ndarray], cfg: Settings, were_live: int) -> float:
    shortfall, last = cfg.avg_degree * were_live / (2 * s.edges[()]), s.miss[()]
    miss = math.log(min(max(shortfall, 1 / MAX_CORRECTION), MAX_CORRECTION))
    repeated = miss * last / (last**2 + MISS_NOISE**2)
    trust = min(max(s.trust[()] * min(max(1.05 + repeated / 2, 0.5), 1.2), MIN_TRUST), 1.0)
    s.miss[()], s.trust[()] = miss, trust
    return math.exp(cfg.degree_gain * trust * miss)


@loop
def _guess_mu(nearest: Any, theta: Any) -> float:
    half = nearest * np.float32(0.5)
    larger = max(half, theta)  # math.hypot would not vectorise
    ratio = min(half, theta) / larger
    return float(half + larger * np.sqrt(np.float32(1) + ratio * ratio))


@loop
def _median(values: ndarray, size: int, spare: ndarray) -> float:
    """The lower median, by a quickselect with no branches: ten times faster than `np.partition`."""
    rank = (size - 1) // 2
    while True:
        pivot, below, above = values[size // 2], 0, 0
        for i in range(size):
            value = values[i]
            values[np.uint64(below)] = spare[np.uint64(above)] = value
            below += value < pivot
            above += value > pivot
        if rank < below:
            size = below
        elif rank >= size - above:
            values, spare, rank, size = spare, values, rank - (size - above), above
        else:
            return float(pivot)
