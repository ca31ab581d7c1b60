"""α, β and the starting point of a step: `_portable.tuning.retune`, in float64 scalars."""

import math

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import kernel
from torchgl._settings import Settings
from torchgl._state import State


@kernel()
def retune(s: State[ndarray], cfg: Settings, nearest: ndarray, farthest: float) -> None:
    """Renew α and β for the new z, and move each node's μ as far as its nearest distance moved."""
    n = cfg.num_nodes
    theta = old_theta = math.sqrt(s.alpha[()]) * math.sqrt(s.beta[()])
    if cfg.avg_degree and farthest > 0:
        theta = _choose_theta(s, cfg, nearest, farthest, old_theta)

    mu, num_live, total = np.empty(n), 0, 0.0
    for i in range(n):
        if nearest[i] < np.inf:
            mu[i] = _guess_mu(nearest[i], theta)
            if s.live[i]:
                mu[i] *= np.float64(s.alpha[()]) / s.v[i] / _guess_mu(s.nearest[i], old_theta)
            num_live += 1
            total += theta / mu[i]
    if cfg.avg_degree and num_live:
        alpha = theta * (num_live / total)
        s.alpha[()], s.beta[()] = alpha, theta * (theta / alpha)

    for i in range(n):
        live = nearest[i] < np.inf
        started = live and (s.live[i] or not cfg.rho)
        s.v[i] = s.alpha[()] / mu[i] if started else 0
        s.lam[i] = -mu[i] if started else 0
        s.nearest[i] = nearest[i] if live else 0
        s.live[i] = live


@kernel()
def _choose_theta(
    s: State[ndarray], cfg: Settings, nearest: ndarray, farthest: float, old_theta: float
) -> float:
    n, degree = cfg.num_nodes, cfg.avg_degree
    distances, growth = np.empty(n), np.empty(n)
    num_live = num_known = were_live = 0
    for i in range(n):
        were_live += s.live[i]
        if nearest[i] < np.inf:
            distances[num_live] = nearest[i]
            num_live += 1
            if s.live[i]:
                growth[num_known] = np.float64(nearest[i]) / s.nearest[i]
                num_known += 1
    typical = _median(distances, num_live)
    if num_known:
        shortfall = degree * were_live / (2 * s.edges[()])
        correction = min(max(shortfall, 1 / cfg.max_correction), cfg.max_correction)
        theta = old_theta * _median(growth, num_known) * correction**cfg.degree_gain
    else:
        power = min(math.log(farthest / typical) / math.log(n), 2.0)
        theta = typical * degree**power * math.sqrt(degree * power / (1 + power))
    return min(max(theta, cfg.min_theta * typical), math.sqrt(n - 1) * farthest)


@kernel()
def _guess_mu(nearest: float, theta: float) -> float:
    larger = max(nearest, 2 * theta)  # math.hypot is several times slower
    return (nearest + larger * math.sqrt(1 + (min(nearest, 2 * theta) / larger) ** 2)) / 2


@kernel()
def _median(values: ndarray, size: int) -> float:
    middle = (size - 1) // 2
    return float(np.partition(values[:size], middle)[middle])
