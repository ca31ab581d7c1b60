"""Sensors that start late, as in `tensor.joining`. A sample is [F, N]."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, loop
from torchgl._smooth.constants import (
    CAUGHT_UP,
    MAX_RATIO,
    MIN_LEAD,
    MISSED,
    NETWORK_MEAN,
    NETWORK_VARIANCE,
    RATIO,
    WATCHED_PAIRS,
    YOUTH,
)
from torchgl._smooth.cpu import overlap
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.state import Scaling, State

UNUSABLE = -1  # in `has`: a reading that the statistics have taken, but that cannot be scaled yet


@loop
def drop_unusable(has: ndarray) -> None:
    for f in range(len(has)):
        for i in range(has.shape[1]):
            has[f, i] = has[f, i] > 0


@loop
def follow_network(
    s: Scaling[ndarray], rows: ndarray, cfg: Config, u: ndarray, has: ndarray
) -> None:
    """Move the network's mean and variance on, and put young features in its units."""
    for f in range(len(u)):
        _mark_young(s, rows, cfg, has, f)
        stretch, shift, centre, spread = _among_guides(s, rows, cfg, u, has, f)
        for i in range(u.shape[1]):
            mean = float(rows[i, NETWORK_MEAN, f])
            variance = float(rows[i, NETWORK_VARIANCE, f])
            if not variance:
                continue
            gamma = max(1 / _num_readings(s, rows, i, f), cfg.forgetting) if has[f, i] else 0.0
            mean = mean * stretch - shift
            delta = centre - mean
            mean += gamma * delta
            variance = (1 - gamma) * (variance * stretch**2 + gamma * (delta**2 + spread))
            variance = max(variance, cfg.least_distance)
            rows[i, NETWORK_MEAN, f] = mean
            rows[i, NETWORK_VARIANCE, f] = variance
            u[f, i] = mean + np.sqrt(variance) * u[f, i]
    drop_unusable(has)


@loop
def follow_distances(
    s: State[ndarray],
    cfg: Config,
    ends: ndarray,
    x: ndarray,
    has: ndarray,
    typical: ndarray,
    read: ndarray,
    ratio: ndarray,
) -> None:
    """Move each young node's ratio on, and fill `ratio` with it, or with 0 for the other nodes."""
    rows = s.faults.conditioning
    used = s.faults.used
    for i in range(len(ratio)):
        ratio[i] = 0
    if not (cfg.standardize and cfg.debias and cfg.tunes):
        return
    any_young = False
    for i in range(len(ratio)):
        for f in range(len(x)):
            if rows[i, NETWORK_VARIANCE, f] > 0:
                if rows[i, RATIO, 0] > 0:
                    ratio[i] = rows[i, RATIO, 0]
                elif used[i] == 0:  # its distances begin with this sample
                    ratio[i] = 1
        any_young |= ratio[i] > 0
    now = _ratio_now(s.distances.z, ends, x, has, typical, ratio) if any_young else np.nan
    for i in range(len(ratio)):
        if ratio[i] and read[i] and now >= 0:
            share = max(1 / (used[i] + 1), cfg.forgetting)
            ratio[i] = min(max(ratio[i] + share * (now - ratio[i]), 1 / MAX_RATIO), MAX_RATIO)
        rows[i, RATIO, 0] = ratio[i]


@inline
def _num_readings(s: Scaling[ndarray], rows: ndarray, i: int, f: int) -> Any:
    return s.readings[i] - np.int64(rows[i, MISSED, f])


@loop
def _mark_young(s: Scaling[ndarray], rows: ndarray, cfg: Config, has: ndarray, f: int) -> None:
    most = 0
    for i in range(len(rows)):
        most = max(most, _num_readings(s, rows, i, f))
    for i in range(len(rows)):
        count = _num_readings(s, rows, i, f)
        if count == 1 and has[f, i] and most > MIN_LEAD:
            rows[i, NETWORK_VARIANCE, f] = cfg.least_distance
        if count * cfg.forgetting >= YOUTH or count >= CAUGHT_UP * most:
            rows[i, NETWORK_MEAN, f] = 0
            rows[i, NETWORK_VARIANCE, f] = 0


@loop
def _among_guides(
    s: Scaling[ndarray], rows: ndarray, cfg: Config, u: ndarray, has: ndarray, f: int
) -> tuple[float, float, float, float]:
    """How this sample has changed the older nodes' units, and its mean and variance among them."""
    guides = 0
    stretch = 0.0
    shift = 0.0
    total = 0.0
    squares = 0.0
    for i in range(len(rows)):
        is_young = rows[i, NETWORK_VARIANCE, f] != 0
        if has[f, i] > 0 and s.var[i, f] > 0 and not is_young:
            value = float(u[f, i])
            gamma = max(1 / _num_readings(s, rows, i, f), cfg.forgetting)
            step = gamma / (1 - gamma)
            guides += 1
            stretch += np.sqrt(max((1 - step * value * value) / (1 - gamma), 0))
            shift += step * value
            total += value
            squares += value * value
    if not guides:  # a young feature then keeps its own units
        return 1.0, 0.0, 0.0, 1.0
    centre = total / guides
    return stretch / guides, shift / guides, centre, max(squares / guides - centre**2, 0)


@loop
def _ratio_now(
    z: ndarray, ends: ndarray, x: ndarray, has: ndarray, typical: ndarray, young: ndarray
) -> float:
    """The ratio of this sample's distances to z, over some pairs with no young end, or NaN."""
    n = len(young)
    now = 0.0
    usual = 0.0
    row = 0
    row_end = n - 1  # in the triangle
    for p in range(0, len(z), max(len(z) // WATCHED_PAIRS, 1)):
        if ends.shape[1]:
            i, j = ends[0, p], ends[1, p]
        else:
            while p >= row_end:
                row += 1
                row_end += n - 1 - row
            i, j = row, n - (row_end - p)
        sample = overlap.between(x, has, typical, i, j)
        if sample >= 0 and z[p] < np.inf and not (young[i] or young[j]):
            now += sample
            usual += z[p]
    return now / usual if usual > 0 else np.nan
