"""Each node's sources, as in `tensor.regression`, whose hundreds of small operations would take
most of a step. The few selected columns are solved in float64."""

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
    ACTIVE_SET_ROUNDS,
    BARRED,
    EXTRA_SOURCES,
    L1_PER_COST,
    MAX_MAGNITUDE,
    MIN_RIDGE,
    PRESENT_RIDGE,
    RIDGE,
)
from torchgl._predictive.cpu import active_set
from torchgl._predictive.cpu.active_set import Batch
from torchgl._predictive.cpu.config import Config, SourceTable
from torchgl._predictive.state import ChosenSources, Moments


class Row(NamedTuple):
    """One node's problem. G is `gram` with `scale` on both sides.

    The vectors run on to a whole number of LANES, with an infinite penalty.
    """

    gram: ndarray
    scale: ndarray
    c: ndarray
    penalty: ndarray
    target: int  # the column of the node itself
    ridge: float
    forecasts: bool  # whether the horizon is above 0, so that the node's own b is free
    signed: bool


@kernel
def solve(
    m: Moments[ndarray],
    edges: ChosenSources[ndarray],
    table: SourceTable,
    cfg: Config,
    rows: ndarray,
    cost: ndarray,
) -> None:
    """Solve these rows into `edges`. `cost` has a row for each stream, which may be empty."""
    width, degree = m.cross.shape[2], edges.w.shape[2]
    takes_all = width - 1 <= degree + 2 * EXTRA_SOURCES
    size = width - 1 if takes_all else degree + EXTRA_SOURCES
    padded_width = (width + LANES - 1) // LANES * LANES
    work = np.zeros((size + 6, padded_width), edges.w.dtype)  # three rows for a `Row`, then scratch
    chosen = np.empty((LANES, size), np.int64)
    batch = active_set.allocate(size)
    _solve(m, edges, table, cfg, rows, cost, work, chosen, batch)


@loop
def _solve(
    m: Moments[ndarray],
    edges: ChosenSources[ndarray],
    table: SourceTable,
    cfg: Config,
    rows: ndarray,
    cost: ndarray,
    work: ndarray,
    chosen: ndarray,
    batch: Batch,
) -> None:
    """Rows get their columns one by one, and are then solved LANES at a time."""
    _, n, width = m.cross.shape
    degree = edges.w.shape[2]
    size = chosen.shape[1]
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
                _select_forward(problem, chosen[lane], work[3:])
            else:
                for k in range(size):
                    chosen[lane, k] = (problem.target + 1 + k) % width
            _enter(problem, chosen[lane], batch, lane)
        active_set.minimise(batch, size, cfg.signed, ACTIVE_SET_ROUNDS + 1)
        if size > degree:
            for lane in range(count):
                active_set.keep_largest(batch, chosen[lane], lane, degree)
            batch = active_set.swapped(batch)
            active_set.minimise(batch, degree, cfg.signed, ACTIVE_SET_ROUNDS - 1)
        for lane in range(count):
            b, i = divmod(rows[first + lane], n)
            for k in range(degree):
                edges.columns[b, i, k] = chosen[lane, k]
                edges.w[b, i, k] = batch.b[k, lane]


@kernel
def systems(
    m: Moments[ndarray],
    columns: ndarray,
    table: SourceTable,
    cfg: Config,
    A: ndarray,
    ridge: ndarray,
) -> None:
    """Fill in each row's matrix on its `columns`, and its ridge."""
    _, n, width = m.cross.shape
    degree = columns.shape[2]
    listed = len(table.sizes) > 0
    scale = np.empty(width, A.dtype)
    with_target = np.empty(degree, A.dtype)
    for row in range(len(A)):
        b, i = divmod(row, n)
        block = row if listed else b
        target = 0 if listed else i
        if listed or i == 0:
            _scales(m.gram[block], cfg, scale)
        ridge[row, 0] = _ridge(m, cfg, b, i, target, scale[target])
        for k in range(degree):
            j = columns[b, i, k]
            with_target[k] = m.gram[block, target, j] * scale[j] * scale[target] * (cfg.horizon > 0)
            for before in range(k + 1):
                other = columns[b, i, before]
                entry = m.gram[block, j, other] * scale[j] * scale[other]
                A[row, k, before] = A[row, before, k] = entry - with_target[k] * with_target[before]
            A[row, k, k] += ridge[row, 0]


@loop
def _scales(gram: ndarray, cfg: Config, scale: ndarray) -> None:
    for j in range(len(gram)):
        scale[j] = 1 / np.sqrt(gram[j, j]) if gram[j, j] > cfg.least_distance else 0


@inline
def _ridge(m: Moments[ndarray], cfg: Config, b: int, i: int, target: int, unit: Any) -> float:
    if cfg.horizon == 0:
        return PRESENT_RIDGE
    real = m.cross.dtype.type
    c = min(max(m.cross[b, i, target] * unit * unit, real(-MAX_MAGNITUDE)), real(MAX_MAGNITUDE))
    unexplained = m.spread[b, i] * unit * unit - c * c
    return float(min(max(RIDGE * unexplained, MIN_RIDGE), MAX_MAGNITUDE))


@inline
def _row(
    m: Moments[ndarray], table: SourceTable, cfg: Config, row: int, cost: ndarray, work: ndarray
) -> Row:
    """The problem of a row whose scales are in `work`."""
    _, n, width = m.cross.shape
    real = work.dtype.type
    listed = len(table.sizes) > 0
    b, i = divmod(row, n)
    scale = work[0]
    c = work[1]
    penalty = work[2]
    target = 0 if listed else i
    used = table.sizes[i] if listed else width
    unit = scale[target]
    cross = m.cross[b, i]
    ridge = _ridge(m, cfg, b, i, target, unit)
    rounding = real(10 * np.finfo(work.dtype).eps)
    for j in range(0, width, LANES):
        scales = load(scale, j, LANES)
        value = load(cross, j, width - j) * scales * unit
        value = where(value < real(MAX_MAGNITUDE), value, real(MAX_MAGNITUDE))
        store(c, j, LANES, where(value > real(-MAX_MAGNITUDE), value, real(-MAX_MAGNITUDE)))
        store(penalty, j, LANES, where(scales > real(0), splat(rounding), real(BARRED)))
    if len(cost):
        for j in range(1 if listed else 0, used):  # a list has no cost for the node itself
            factor = cost[table.positions[i, j]] if listed else cost[j * n + i]
            if scale[j] > 0 and 0 < factor < np.inf:
                relative_penalty = real(L1_PER_COST) * (factor - real(1))
                penalty[j] = min(rounding + ridge * relative_penalty, BARRED)
    for j in range(used, len(penalty)):
        penalty[j] = BARRED if j < width else np.inf
    gram = m.gram[row if listed else b]
    return Row(gram, scale, c, penalty, target, ridge, cfg.horizon > 0, cfg.signed)


@loop
def _select_forward(row: Row, chosen: ndarray, work: ndarray) -> None:
    """Forward selection, in one pass over the columns for each source. `work` is scratch space."""
    real = row.c.dtype.type
    width = len(row.gram)
    length = len(row.c)
    residual_covariance = work[0]
    residual_variance = work[1]
    penalty = work[2]
    factors = work[3:]
    ridge = real(row.ridge)
    zero = splat(real(0))
    losses = factors[len(chosen) - 1]  # the last factor is never read, so its row is free
    for j in range(0, length, LANES):
        store(residual_covariance, j, LANES, load(row.c, j, LANES))
        store(residual_variance, j, LANES, splat(real(1) + ridge))
        store(penalty, j, LANES, load(row.penalty, j, LANES))
    best = row.target
    inverse_root = real(row.forecasts)
    step = row.c[row.target]
    for k in range(len(chosen)):
        column = row.gram[best]
        unit = row.scale[best]
        lowest = splat(real(np.inf))
        penalty[best] = np.inf
        for j in range(0, length, LANES):
            factor = load(column, j, width - j) * load(row.scale, j, LANES) * unit
            for before in range(k):
                earlier = load(factors, before * length + j, LANES)
                factor = factor - earlier * factors[before, best]
            factor = factor * inverse_root
            store(factors, k * length + j, LANES, factor)
            covariance = load(residual_covariance, j, LANES) - factor * step
            variance = load(residual_variance, j, LANES) - factor * factor
            variance = where(variance > ridge, variance, ridge)
            store(residual_covariance, j, LANES, covariance)
            store(residual_variance, j, LANES, variance)
            if row.signed:
                covariance = where(covariance < zero, zero - covariance, covariance)
            loss = (load(penalty, j, LANES) - covariance) / root(variance)
            store(losses, j, LANES, loss)
            lowest = where(loss < lowest, loss, lowest)
        best_loss = least(lowest)
        for j in range(0, length, LANES):
            found = bits(load(losses, j, LANES) == best_loss)
            if found != 0:
                best = min(j + lowest_bit(found), width - 1)
                break
        chosen[k] = best
        inverse_root = real(1) / np.sqrt(residual_variance[best])
        step = max(-best_loss, real(0))
        if row.signed and residual_covariance[best] < 0:
            step = -step


@loop
def _enter(row: Row, chosen: ndarray, batch: Batch, lane: int) -> None:
    """Put the row's problem on the `chosen` columns, with its own b solved for, in a lane."""
    A = batch.A
    with_target = batch.x  # scratch space, for each column's correlation with the node itself
    for k in range(len(chosen)):
        j = chosen[k]
        correlation = row.gram[row.target, j] * row.scale[j] * row.scale[row.target]
        with_target[k, 0] = correlation * row.forecasts
        batch.c[k, lane] = row.c[j] - with_target[k, 0] * row.c[row.target]
        batch.penalty[k, lane] = row.penalty[j]
        for m in range(k + 1):
            entry = row.gram[j, chosen[m]] * row.scale[j] * row.scale[chosen[m]]
            A[k, m, lane] = entry - with_target[k, 0] * with_target[m, 0]
        A[k, k, lane] += row.ridge
