"""From samples to the moments, as in `tensor.moments`, but one step after another."""

import numpy as np
from numpy import ndarray

from torchgl._core.conditioning import CARRY, FILLED, PHASES, SLOW
from torchgl._kernels import conditioning
from torchgl._kernels.conditioning import Stage, add
from torchgl._kernels.jit import inline, kernel, loop
from torchgl._predictive.constants import FORGOTTEN, LACKED, MAX_GAP, OLDER
from torchgl._predictive.cpu.config import Config, SourceTable
from torchgl._predictive.state import Centres, Moments, Readings, State

U, Y = range(2)  # the readings and the targets, on an axis of two


@kernel
def deviations(s: State[ndarray], cfg: Config, xs: ndarray, out: ndarray) -> None:
    """Take in `xs`, [T, B, N, F], and write the faded deviations of u and y, [B, 2, T, F, N]."""
    steps, streams, n, features = xs.shape
    x = np.empty((features, n), xs.dtype)
    has = np.empty((features, n), xs.dtype)
    stage = Stage(cfg.forgetting, cfg.robust, cfg.detrend, cfg.period, cfg.least_distance)
    for b in range(streams):
        rows = s.readings.conditioning[b]
        for t in range(steps):
            _unpack(xs[t, b], cfg.largest_reading, x, has)
            conditioning.apply(rows, stage, s.readings.steps[b], x, has)
            _remember(s.readings, cfg, b, x, has)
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
            u = new[b, U, 0, f]
            y = new[b, Y, 0, f]
            keep = real(1 - cfg.forgetting if f == 0 else 1)  # the sums fade once a step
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
def _unpack(sample: ndarray, limit: float, x: ndarray, has: ndarray) -> None:
    for f in range(len(x)):
        for i in range(x.shape[1]):
            x[f, i] = sample[i, f]
            has[f, i] = abs(sample[i, f]) <= x.dtype.type(limit)


@loop
def _remember(r: Readings[ndarray], cfg: Config, b: int, x: ndarray, has: ndarray) -> None:
    """Move `recent` on by each feature's latest reading, or by infinity if that is old."""
    recent = r.recent[b]
    rows = r.conditioning[b]
    last = r.recent.shape[1] - 1
    r.steps[b] += 1
    for i in range(x.shape[1]):
        read = False
        for f in range(len(x)):
            read |= has[f, i] > 0
        age_before = r.age[b, i]
        r.age[b, i] = 0 if read else min(age_before + 1, MAX_GAP + 1)
        filled = False
        for f in range(len(x)):
            age = 0 if has[f, i] else min(age_before + int(rows[i, OLDER, f]) + 1, MAX_GAP + 1)
            rows[i, OLDER, f] = age - r.age[b, i]
            for h in range(last):
                recent[h, i, f] = recent[h + 1, i, f]
            if has[f, i]:
                recent[last, i, f] = x[f, i]
            elif age > MAX_GAP:
                recent[last, i, f] = np.inf
            filled |= not read and recent[last, i, f] < np.inf
        if rows.shape[1] >= PHASES:
            count = (1 - cfg.forgetting) * rows[i, FILLED, 0] + filled
            for f in range(len(x)):
                rows[i, FILLED, f] = count if count > cfg.least_distance else 0


@inline
def _is_there(recent: ndarray, steps: int, i: int, f: int) -> bool:
    there = True
    for h in range(steps):
        there &= recent[h, i, f] < np.inf
    return there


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
    """Add the oldest of `recent`, u, and the mean of the others, y, to their centres.

    For each node of stream b, and on each side, u or y, that is a weighted running mean:

        weight ← (1 - γ) weight + 1,    delta = value - mean,    mean ← mean + delta / weight

    Step t of `out` gets delta √(1 - 1 / weight), whose products enter the moments. A feature's
    weight is its node's less what it `lacks` from steps in which it was absent, and one with no
    weight left is `fresh`, and starts at its value. `carry` keeps what rounding drops from a mean.
    """
    _, n, features = recent.shape
    real = recent.dtype.type
    keep = real(1 - cfg.forgetting)
    floor = real(cfg.least_distance)
    one = real(1)
    slow = cfg.forgetting < SLOW and rows.shape[1] >= PHASES
    for i in range(n):
        for side in range(2):
            looks_ahead = side == Y and cfg.horizon > 0
            first = 1 if looks_ahead else 0
            count = cfg.horizon if looks_ahead else 1
            node_there = False
            for f in range(features):
                node_there |= _is_there(recent, first + count, i, f)
            weight_before = c.weight[b, side, i]
            node_weight = keep * weight_before + real(node_there)
            c.weight[b, side, i] = node_weight if node_weight > floor else 0
            for f in range(features):
                there = node_there
                fresh = weight_before == 0
                weight = node_weight
                if features > 1:
                    there = _is_there(recent, first + count, i, f)
                    lacks = rows[i, LACKED + side, f]
                    fresh = weight_before - lacks <= real(FORGOTTEN) * weight_before
                    if fresh:
                        lacks = weight_before
                    lacks = keep * lacks + real(node_there and not there)
                    rows[i, LACKED + side, f] = lacks if lacks > floor else 0
                    weight = max(node_weight - lacks, one)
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
                u, y = out[U, t, f, i], out[Y, t, f, i]
                squares = keep * c.squares[b, i, f] + u * u + y * y
                c.squares[b, i, f] = squares if squares > floor else 0
                lacks = rows[i, LACKED + U, f] + rows[i, LACKED + Y, f]
                total = max(c.weight[b, U, i] + c.weight[b, Y, i] - lacks, one)
                scale = scale / np.sqrt(squares / total) if squares > floor else real(0)
            out[U, t, f, i] *= scale
            out[Y, t, f, i] *= scale
