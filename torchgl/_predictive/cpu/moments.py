"""From samples to the moments, as in `tensor.moments`, but one step after another."""

import numpy as np
from numpy import ndarray

from torchgl._core.conditioning import CARRY, FILLED, SLOW
from torchgl._kernels import conditioning
from torchgl._kernels.conditioning import Stage, add
from torchgl._kernels.jit import kernel, loop
from torchgl._predictive.constants import MAX_GAP
from torchgl._predictive.cpu.config import Config, SourceTable
from torchgl._predictive.state import Centres, Moments, Readings, State


@kernel
def deviations(s: State[ndarray], cfg: Config, xs: ndarray, out: ndarray) -> None:
    """Take in `xs`, [T, B, N, F], and write the faded deviations of u and y, [B, 2, T, F, N]."""
    steps, streams, n, features = xs.shape
    x = np.empty((features, n), xs.dtype)
    read = np.empty(n, xs.dtype)
    stage = Stage(cfg.forgetting, cfg.robust, cfg.detrend, cfg.period, cfg.least_distance)
    for b in range(streams):
        rows = s.readings.conditioning[b]
        for t in range(steps):
            _unpack(xs[t, b], cfg.largest_reading, x, read)
            conditioning.apply(rows, stage, s.readings.steps[b], x, read)
            _remember(s.readings, cfg, b, x, read)
            fade = (1 - cfg.forgetting) ** ((steps - 1 - t) / 2)
            _centre(s.centres, s.readings.recent[b], rows, cfg, b, t, fade, out[b])


@loop
def accumulate(
    m: Moments[ndarray], table: SourceTable, cfg: Config, new: ndarray, work: ndarray
) -> None:
    """Fade the sums, and add the products of one step's deviations. `work` holds a row.

    A matrix of `m.gram` is a stream's, or with a list a node's. The other sums have a row a node.
    """
    streams, _, _, features, n = new.shape
    real = new.dtype.type
    for b in range(streams):
        for f in range(features):
            u = new[b, 0, 0, f]
            y = new[b, 1, 0, f]
            keep = real(1 if f else 1 - cfg.forgetting)
            for i in range(n):
                m.spread[b, i] = keep * m.spread[b, i] + y[i] * y[i]
                if len(table.sizes):
                    for j in range(len(work)):
                        work[j] = u[table.nodes[i, j]]
                    for j in range(len(work)):
                        _blend(m.gram[b * n + i, j], keep, work[j], work)
                    _blend(m.cross[b, i], keep, y[i], work)
                else:
                    _blend(m.gram[b, i], keep, u[i], u)
                    _blend(m.cross[b, i], keep, y[i], u)


@loop
def flush(m: Moments[ndarray], table: SourceTable, floor: float, b: int, node: int) -> None:
    """Clear a node's sums of what would become denormal."""
    n = m.spread.shape[1]
    least = m.spread.dtype.type(floor)
    _shrink(m.cross[b, node], least)
    _shrink(m.spread[b, node : node + 1], least)
    if len(table.sizes):
        for j in range(m.gram.shape[1]):
            _shrink(m.gram[b * n + node, j], least)
    else:
        _shrink(m.gram[b, node], least)


@loop
def _blend(sums: ndarray, keep: float, factor: float, u: ndarray) -> None:
    for j in range(len(sums)):
        sums[j] = keep * sums[j] + factor * u[j]


@loop
def _shrink(sums: ndarray, floor: float) -> None:
    for j in range(len(sums)):
        sums[j] *= sums.dtype.type(abs(sums[j]) > floor)


@loop
def _unpack(sample: ndarray, limit: float, x: ndarray, read: ndarray) -> None:
    for i in range(len(read)):
        read[i] = 1
        for f in range(len(x)):
            x[f, i] = sample[i, f]
            read[i] *= abs(sample[i, f]) <= x.dtype.type(limit)


@loop
def _remember(r: Readings[ndarray], cfg: Config, b: int, x: ndarray, read: ndarray) -> None:
    """Move `recent` on by each node's latest reading, or by infinity if that is old."""
    recent = r.recent[b]
    last = r.recent.shape[1] - 1
    r.steps[b] += 1
    for i in range(len(read)):
        r.age[b, i] = 0 if read[i] else min(r.age[b, i] + 1, MAX_GAP + 1)
        for f in range(len(x)):
            for h in range(last):
                recent[h, i, f] = recent[h + 1, i, f]
            if read[i] or r.age[b, i] > MAX_GAP:
                recent[last, i, f] = x[f, i] if read[i] else np.inf
            if r.conditioning.shape[2] > FILLED:
                filled = not read[i] and recent[last, i, f] < np.inf
                count = (1 - cfg.forgetting) * r.conditioning[b, i, FILLED, f] + filled
                r.conditioning[b, i, FILLED, f] = count if count > cfg.least_distance else 0


@loop
def _centre(
    c: Centres[ndarray],
    recent: ndarray,
    rows: ndarray,
    cfg: Config,
    b: int,
    t: int,
    fade: float,
    out: ndarray,
) -> None:
    """Add the oldest of `recent`, u, and the mean of the others, y, to their centres."""
    _, n, features = recent.shape
    real = recent.dtype.type
    keep = real(1 - cfg.forgetting)
    floor = real(cfg.least_distance)
    one = real(1)
    slow = cfg.forgetting < SLOW and rows.shape[1] > CARRY
    for i in range(n):
        for side in range(2):
            first, count = (1, cfg.horizon) if side and cfg.horizon else (0, 1)
            there = True
            for h in range(first + count):
                there &= recent[h, i, 0] < np.inf
            fresh = c.weight[b, side, i] == 0
            weight = keep * c.weight[b, side, i] + real(there)
            c.weight[b, side, i] = weight if weight > floor else 0
            for f in range(features):
                delta = real(0)
                if there:
                    value = real(0)
                    for h in range(first, first + count):
                        value += recent[h, i, f]
                    value /= real(count)
                    mean = value if fresh else c.mean[b, side, i, f]
                    carry = rows[i, CARRY + side, f] if slow else real(0)
                    delta = (value - mean) - carry
                    c.mean[b, side, i, f], carry = add(mean, carry, delta / weight)
                    if slow:
                        rows[i, CARRY + side, f] = carry
                    delta *= np.sqrt(one - one / weight)
                out[side, t, f, i] = delta
        for f in range(features):
            scale = real(fade)
            if features > 1:  # with one, the scale is divided out of the sums when they are used
                u, y = out[0, t, f, i], out[1, t, f, i]
                squares = keep * c.squares[b, i, f] + u * u + y * y
                c.squares[b, i, f] = squares if squares > floor else 0
                total = max(c.weight[b, 0, i] + c.weight[b, 1, i], one)
                scale = scale / np.sqrt(squares / total) if squares > floor else real(0)
            out[0, t, f, i] *= scale
            out[1, t, f, i] *= scale
