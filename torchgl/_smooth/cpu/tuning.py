"""α, β, the starting point and the step sizes, as in `tensor.tuning`."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, loop
from torchgl._smooth.constants import (
    ERROR_NOISE,
    FIRST_STEPS,
    GAIN_RECOVERY,
    MAX_CORRECTION,
    MAX_DRIFT,
    MAX_GAIN_CHANGE,
    MAX_RHO_SCALE,
    MIN_GAIN_CHANGE,
    MIN_GAIN_SHARE,
    MIN_THETA,
    RHO_SCALE,
    RHO_SHARE,
    SETTLED,
)
from torchgl._smooth.cpu import admm
from torchgl._smooth.cpu.admm import DEGREE, EDGES, PULL, STIFFNESS, TERMS
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.state import Solver, State, Tuning


@loop
def retune(
    s: Solver[ndarray],
    t: Tuning[ndarray],
    cfg: Config,
    nearest: ndarray,
    farthest: float,
    scratch: ndarray,
) -> float:
    """Renew α and β for the new z, and move each node's μ. `scratch` is [3, N].

    With `avg_degree`, return the median nearest distance.
    """
    real = s.w.dtype.type
    n = cfg.num_nodes
    theta = old_theta = np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    typical = 0.0
    if cfg.holds_degree and farthest > 0:
        chosen, typical = _choose_theta(s, t, cfg, nearest, farthest, old_theta, scratch)
        theta = real(chosen)

    mu = scratch[0]
    share = scratch[1]
    alpha = s.alpha[()]
    for i in range(n):
        root = np.sqrt(t.edge_bound[i])
        drift = alpha / s.v[i] / _guess_mu(t.nearest[i], old_theta / root)
        drift = min(max(drift, real(1 / MAX_DRIFT)), real(MAX_DRIFT))
        mu[i] = _guess_mu(nearest[i], theta / root) * (drift if s.live[i] else real(1))
    if cfg.holds_degree and farthest > 0:
        for i in range(n):
            share[i] = theta / mu[i]
        num_live = 0
        total = 0.0
        for i in range(n):
            if nearest[i] < np.inf:
                num_live += 1
                total += share[i]
        alpha = real(theta * (num_live / total))
        s.alpha[()] = alpha
        s.beta[()] = min(theta * (theta / alpha), np.finfo(s.w.dtype).max / 4)

    for i in range(n):
        live = nearest[i] < np.inf
        started = live & (s.live[i] | (not cfg.fixed_steps))
        s.v[i] = alpha / mu[i] if started else real(0)
        s.lam[i] = -mu[i] if started else real(0)
        t.nearest[i] = nearest[i] if live else real(0)
        s.live[i] = live
    return typical


@loop
def is_unsettled(s: State[ndarray], cfg: Config) -> bool:
    """Whether this is one of the first steps, and has left the degree far off."""
    most = 0
    live = 0
    for i in range(cfg.num_nodes):
        most = max(most, s.faults.used[i])
        live += s.solver.live[i]
        if most > FIRST_STEPS * cfg.settling:
            return False
    if not most:
        return False
    wanted = min(cfg.avg_degree, live - 1) * live / 2
    reached = s.tuning.counted_edges[()]
    too_many = reached > SETTLED * wanted + 1
    too_few = SETTLED * reached + 1 < wanted
    return bool(too_many or too_few)


@inline
def step_sizes(
    s: Solver[ndarray],
    k: ndarray,
    theta: float,
    rho: ndarray,
    tau2: ndarray,
    y: ndarray,
    terms: ndarray,
) -> None:
    """Fill ρ, τ₂ and y for each node, and the `terms` of `admm.update_set`."""
    real = k.dtype.type
    least = real(RHO_SCALE) * theta
    most = real(MAX_RHO_SCALE) * theta
    share = real(RHO_SHARE) * s.alpha[()]
    ceiling = np.finfo(k.dtype).max * np.finfo(k.dtype).eps
    for i in range(len(rho)):
        v = s.v[i]
        v = v if s.live[i] else real(1)
        rho[i] = min(min(max(share / v, least), most) / (np.sqrt(k[i]) * v), ceiling)
        tau2[i] = real(1) / rho[i]
    for i in range(len(rho)):
        y[i] = admm.pull(s, i, rho[i])
    for i in range(len(rho)):
        terms[TERMS * i + PULL] = y[i]
        terms[TERMS * i + STIFFNESS] = rho[i] * k[i]
        terms[TERMS * i + DEGREE] = 0
        terms[TERMS * i + EDGES] = 0


@loop
def _choose_theta(
    s: Solver[ndarray],
    t: Tuning[ndarray],
    cfg: Config,
    nearest: ndarray,
    farthest: float,
    old_theta: float,
    scratch: ndarray,
) -> tuple[float, float]:
    n, degree = cfg.num_nodes, cfg.avg_degree
    distances = scratch[0]
    growth = scratch[1]
    spare = scratch[2]
    num_live = num_known = were_live = 0
    for i in range(n):
        were_live += s.live[i]
        if nearest[i] < np.inf:
            distances[num_live] = nearest[i]
            growth[num_known] = nearest[i] / t.nearest[i]
            num_live += 1
            num_known += s.live[i]
    typical = _median(distances, num_live, spare)
    if num_known:
        theta = old_theta * _median(growth, num_known, spare) * _correction(t, cfg, were_live)
    else:
        ranks = max(1 + 2 * len(s.w) / n, 2)  # N, with all pairs
        power = min(math.log(farthest / typical) / math.log(ranks), 2.0)
        theta = typical * degree**power * math.sqrt(degree * power / (1 + power))
    return min(max(theta, MIN_THETA * typical), math.sqrt(n - 1) * farthest), typical


@loop
def _correction(t: Tuning[ndarray], cfg: Config, were_live: int) -> float:
    shortfall = cfg.avg_degree * were_live / (2 * t.counted_edges[()])
    last = t.degree_error[()]
    error = math.log(min(max(shortfall, 1 / MAX_CORRECTION), MAX_CORRECTION))
    repeated = error * last / (last**2 + ERROR_NOISE**2)
    change = min(max(GAIN_RECOVERY + repeated / 2, MIN_GAIN_CHANGE), MAX_GAIN_CHANGE)
    share = min(max(t.gain_share[()] * change, MIN_GAIN_SHARE), 1.0)
    t.degree_error[()] = error
    t.gain_share[()] = share
    return math.exp(cfg.degree_gain * share * error)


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
        pivot = values[size // 2]
        below = 0
        above = 0
        for i in range(size):
            value = values[i]
            values[np.uint64(below)] = spare[np.uint64(above)] = value
            below += value < pivot
            above += value > pivot
        if rank < below:
            size = below
        elif rank >= size - above:
            values, spare = spare, values
            rank -= size - above
            size = above
        else:
            return float(pivot)
