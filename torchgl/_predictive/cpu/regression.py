"""Each node's sources, as in `tensor.regression`, whose hundreds of small operations would take
most of a step. The few columns of a shortlist are solved in float64."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, kernel, loop
from torchgl._kernels.simd import (
    LANES,
    bits,
    least,
    load,
    lowest_bit,
    root,
    splat,
    store,
    where,
)
from torchgl._predictive.constants import (
    BARRED,
    LEAST_RIDGE,
    MOST,
    PIVOTS,
    PRESENT_RIDGE,
    RIDGE,
    SPARE,
    TOLL,
)
from torchgl._predictive.cpu import active_set
from torchgl._predictive.cpu.active_set import Batch
from torchgl._predictive.cpu.config import Config, Table
from torchgl._predictive.state import Edges, Moments


class Row(NamedTuple):
    """One node's problem. G is `gram` with `scale` on both sides.

    The vectors run on to a whole number of LANES, with an infinite toll.
    """

    gram: ndarray
    scale: ndarray
    c: ndarray
    toll: ndarray
    own: int
    ridge: float
    ahead: bool  # whether the horizon is above 0, so that the node's own b is free
    signed: bool


@kernel
def solve(
    m: Moments[ndarray],
    edges: Edges[ndarray],
    table: Table,
    cfg: Config,
    rows: ndarray,
    cost: ndarray,
) -> None:
    """Solve these rows into `edges`. `cost` has a row for each stream, which may be empty."""
    width, degree = m.cross.shape[2], edges.w.shape[2]
    size = width - 1 if width - 1 <= degree + 2 * SPARE else degree + SPARE
    work = np.zeros((size + 6, -(-width // LANES) * LANES), edges.w.dtype)
    chosen, batch = np.empty((LANES, size), np.int64), active_set.allocate(size)
    _solve(m, edges, table, cfg, rows, cost, work, chosen, batch)


@loop
def _solve(
    m: Moments[ndarray],
    edges: Edges[ndarray],
    table: Table,
    cfg: Config,
    rows: ndarray,
    cost: ndarray,
    work: ndarray,
    chosen: ndarray,
    batch: Batch,
) -> None:
    """Rows get their shortlists one by one, and are then solved LANES at a time."""
    (_, n, width), degree, size = m.cross.shape, edges.w.shape[2], chosen.shape[1]
    scaled = -1
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        for lane in range(count):
            row = rows[first + lane]
            block = row if len(table.sizes) else row // n
            if block != scaled:
                scaled = block
                _scales(m.gram[block], cfg, work[0])
            problem = _row(m, table, cfg, row, cost[row // n], work)
            if size < width - 1:
                _shortlist(problem, chosen[lane], work[3:])
            else:
                for k in range(size):
                    chosen[lane, k] = (problem.own + 1 + k) % width
            _enter(problem, chosen[lane], batch, lane)
        active_set.minimise(batch, size, cfg.signed, PIVOTS + 1)
        if size > degree:
            for lane in range(count):
                active_set.keep_largest(batch, chosen[lane], lane, degree)
            batch = active_set.swapped(batch)
            active_set.minimise(batch, degree, cfg.signed, PIVOTS - 1)
        for lane in range(count):
            b, i = divmod(rows[first + lane], n)
            for k in range(degree):
                edges.columns[b, i, k], edges.w[b, i, k] = chosen[lane, k], batch.b[k, lane]


@kernel
def systems(
    m: Moments[ndarray], columns: ndarray, table: Table, cfg: Config, A: ndarray, ridge: ndarray
) -> None:
    """Fill in each row's matrix on its `columns`, and its ridge."""
    (_, n, width), degree, listed = m.cross.shape, columns.shape[2], len(table.sizes) > 0
    scale, own = np.empty(width, A.dtype), np.empty(degree, A.dtype)
    for row in range(len(A)):
        b, i = divmod(row, n)
        block, at = (row, 0) if listed else (b, i)
        if listed or i == 0:
            _scales(m.gram[block], cfg, scale)
        ridge[row, 0] = _ridge(m, cfg, b, i, at, scale[at])
        for k in range(degree):
            j = columns[b, i, k]
            own[k] = m.gram[block, at, j] * scale[j] * scale[at] * (cfg.horizon > 0)
            for before in range(k + 1):
                other = columns[b, i, before]
                entry = m.gram[block, j, other] * scale[j] * scale[other] - own[k] * own[before]
                A[row, k, before] = A[row, before, k] = entry
            A[row, k, k] += ridge[row, 0]


@loop
def _scales(gram: ndarray, cfg: Config, scale: ndarray) -> None:
    for j in range(len(gram)):
        scale[j] = 1 / np.sqrt(gram[j, j]) if gram[j, j] > cfg.least_distance else 0


@inline
def _ridge(m: Moments[ndarray], cfg: Config, b: int, i: int, own: int, unit: Any) -> float:
    real = m.cross.dtype.type
    c = min(max(m.cross[b, i, own] * unit * unit, real(-MOST)), real(MOST))
    left = m.spread[b, i] * unit * unit - c * c
    return float(min(max(RIDGE * left, LEAST_RIDGE), MOST)) if cfg.horizon else PRESENT_RIDGE


@inline
def _row(
    m: Moments[ndarray], table: Table, cfg: Config, row: int, cost: ndarray, work: ndarray
) -> Row:
    """The problem of a row whose scales are in `work`."""
    (_, n, width), real, listed = m.cross.shape, work.dtype.type, len(table.sizes) > 0
    (b, i), scale, c, toll = divmod(row, n), work[0], work[1], work[2]
    own, used = (0, table.sizes[i]) if listed else (i, width)
    unit, cross = scale[own], m.cross[b, i]
    ridge, rounding = _ridge(m, cfg, b, i, own, unit), real(10 * np.finfo(work.dtype).eps)
    for j in range(0, width, LANES):
        scales = load(scale, j, LANES)
        value = load(cross, j, width - j) * scales * unit
        value = where(value < real(MOST), value, real(MOST))
        store(c, j, LANES, where(value > real(-MOST), value, real(-MOST)))
        store(toll, j, LANES, where(scales > real(0), splat(rounding), real(BARRED)))
    for j in range(np.int64(listed), used if len(cost) else 0):
        factor = cost[table.positions[i, j]] if listed else cost[j * n + i]
        if scale[j] > 0 and 0 < factor < np.inf:
            toll[j] = min(rounding + ridge * (real(TOLL) * (factor - real(1))), BARRED)
    for j in range(used, len(toll)):
        toll[j] = BARRED if j < width else np.inf
    return Row(
        m.gram[row if listed else b], scale, c, toll, own, ridge, cfg.horizon > 0, cfg.signed
    )


@loop
def _shortlist(p: Row, chosen: ndarray, work: ndarray) -> None:
    """Forward selection, in one pass a round. `work` holds `left`, `room`, losses and factors."""
    real, width, length = p.c.dtype.type, len(p.gram), len(p.c)
    left, room, toll, factors, ridge = work[0], work[1], work[2], work[3:], real(p.ridge)
    zero, losses = splat(real(0)), factors[len(chosen) - 1]  # the last factor is never read
    for j in range(0, length, LANES):
        store(left, j, LANES, load(p.c, j, LANES))
        store(room, j, LANES, splat(real(1) + ridge))
        store(toll, j, LANES, load(p.toll, j, LANES))
    best, shrink, step = p.own, real(p.ahead), p.c[p.own]
    for k in range(len(chosen)):
        column, unit, lowest = p.gram[best], p.scale[best], splat(real(np.inf))
        toll[best] = np.inf
        for j in range(0, length, LANES):
            factor = load(column, j, width - j) * load(p.scale, j, LANES) * unit
            for before in range(k):
                earlier = load(factors, before * length + j, LANES)
                factor = factor - earlier * factors[before, best]
            factor = factor * shrink
            store(factors, k * length + j, LANES, factor)
            rest, spare = (
                load(left, j, LANES) - factor * step,
                load(room, j, LANES) - factor * factor,
            )
            spare = where(spare > ridge, spare, ridge)
            store(left, j, LANES, rest)
            store(room, j, LANES, spare)
            if p.signed:
                rest = where(rest < zero, zero - rest, rest)
            loss = (load(toll, j, LANES) - rest) / root(spare)
            store(losses, j, LANES, loss)
            lowest = where(loss < lowest, loss, lowest)
        most = least(lowest)
        for j in range(0, length, LANES):
            found = bits(load(losses, j, LANES) == most)
            if found != 0:
                best = min(j + lowest_bit(found), width - 1)
                break
        chosen[k], shrink, step = best, real(1) / np.sqrt(room[best]), max(-most, real(0))
        step = -step if p.signed and left[best] < 0 else step


@loop
def _enter(p: Row, chosen: ndarray, batch: Batch, lane: int) -> None:
    """Put the row's problem on the `chosen` columns, with its own b solved for, in a lane."""
    own, A = batch.x, batch.A
    for k in range(len(chosen)):
        j = chosen[k]
        own[k, 0] = p.gram[p.own, j] * p.scale[j] * p.scale[p.own] * p.ahead
        batch.c[k, lane], batch.toll[k, lane] = p.c[j] - own[k, 0] * p.c[p.own], p.toll[j]
        for m in range(k + 1):
            entry = p.gram[j, chosen[m]] * p.scale[j] * p.scale[chosen[m]]
            A[k, m, lane] = entry - own[k, 0] * own[m, 0]
        A[k, k, lane] += p.ridge
