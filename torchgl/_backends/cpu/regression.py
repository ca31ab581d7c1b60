"""Each node's sources, as in `tensor.regression`, whose hundreds of small operations would take
most of a step. The few columns of a shortlist are solved in float64."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._backends.constants import (
    BARRED,
    LEAST_RIDGE,
    MOST,
    PIVOTS,
    PRESENT_RIDGE,
    RIDGE,
    SPARE,
)
from torchgl._backends.cpu.toolkit.jit import Entry, kernel, loop


class Row(NamedTuple):
    """One node's problem. G is `gram` with `scale` on both sides."""

    gram: ndarray
    scale: ndarray
    c: ndarray
    toll: ndarray
    own: int
    ridge: float
    ahead: bool  # whether the horizon is above 0, so that the node's own b is free
    signed: bool


@Entry
def solve(
    moments: tuple[ndarray, ndarray, ndarray],
    sizes: ndarray,
    rows: ndarray,
    tolls: ndarray,
    flags: tuple[bool, bool],
    floor: float,
    columns: ndarray,
    w: ndarray,
) -> None:
    """Solve these rows into `columns` and `w`. Streams and nodes share the first axis throughout.

    `sizes` are the columns in use in each row of a list, or empty. `tolls` has a row over λ for
    each of `rows`, or none. Variances up to `floor` count as 0.
    """
    (grams, cross, spread), (ahead, signed) = moments, flags
    real, width, degree, block = w.dtype.type, cross.shape[1], w.shape[1], -1
    size = width - 1 if width - 1 <= degree + 2 * SPARE else degree + SPARE
    work, chosen = np.empty((size + 6, width), w.dtype), np.empty(size, np.int64)
    scale, c, toll, b = work[0], work[1], work[2], np.empty(size)
    for r in range(len(rows)):
        row, listed = rows[r], len(sizes) > 0
        own, used = 0 if listed else row % width, sizes[row % len(sizes)] if listed else width
        if block != (row if listed else row // width):
            block = row if listed else row // width
            for j in range(width):
                scale[j] = 1 / np.sqrt(grams[block, j, j]) if grams[block, j, j] > floor else 0
        unit = scale[own]
        for j in range(width):
            c[j] = min(max(cross[row, j] * scale[j] * unit, real(-MOST)), real(MOST))
        left = spread[row] * unit * unit - c[own] * c[own]
        ridge = min(max(RIDGE * left, LEAST_RIDGE), MOST) if ahead else PRESENT_RIDGE
        for j in range(width):
            price = 10 * np.finfo(w.dtype).eps + (ridge * tolls[r, j] if len(tolls) else 0)
            toll[j] = min(price, BARRED) if scale[j] > 0 and j < used else BARRED
        problem = Row(grams[block], scale, c, toll, own, ridge, ahead, signed)

        for k in range(size):
            chosen[k] = (own + 1 + k) % width
        if size < width - 1:
            shortlist(problem, chosen, work[3:])
        minimise(problem, chosen, b, PIVOTS + 1)
        if size > degree:
            _sort(chosen, b)
            minimise(problem, chosen[:degree], b, PIVOTS - 1)
        for k in range(degree):
            columns[row, k], w[row, k] = chosen[k], b[k]


@loop
def shortlist(p: Row, chosen: ndarray, work: ndarray) -> None:
    """Forward selection. `work` has room for `left`, `room`, the gains and the factors."""
    real, width = p.c.dtype.type, len(p.c)
    left, room, gain, factors, ridge = work[0], work[1], work[2], work[3:], real(p.ridge)
    for j in range(width):
        left[j], room[j] = p.c[j], real(1) + ridge
    best, shrink, step = p.own, real(p.ahead), p.c[p.own]
    for k in range(len(chosen)):
        factor, column, unit = factors[k], p.gram[best], p.scale[best]
        for j in range(width):
            factor[j] = column[j] * p.scale[j] * unit
        for before in range(k):
            earlier, share = factors[before], factors[before, best]
            for j in range(width):
                factor[j] -= share * earlier[j]
        for j in range(width):
            factor[j] *= shrink
            left[j] -= factor[j] * step
            room[j] = max(room[j] - factor[j] * factor[j], ridge)
        for j in range(width):
            gain[j] = ((abs(left[j]) if p.signed else left[j]) - p.toll[j]) / np.sqrt(room[j])
        gain[p.own] = most = real(-np.inf)
        for before in range(k):
            gain[chosen[before]] = -np.inf
        for j in range(width):
            if gain[j] > most:
                best, most = j, gain[j]
        chosen[k], shrink, step = best, real(1) / np.sqrt(room[best]), max(most, real(0))
        step = -step if p.signed and left[best] < 0 else step


@kernel
def minimise(p: Row, chosen: ndarray, b: ndarray, rounds: int) -> None:
    """The active-set method on the `chosen` columns, into the start of `b`."""
    size = len(chosen)
    work, active = np.empty((2 * size + 5, size)), np.empty(size, np.int64)
    c, sign, slope, own, x = work[0], work[1], work[2], work[3], work[4]
    A, L = work[5 : 5 + size], work[5 + size :]
    for k in range(size):
        j = chosen[k]
        own[k] = p.gram[p.own, j] * p.scale[j] * p.scale[p.own] * p.ahead
        c[k] = slope[k] = p.c[j] - own[k] * p.c[p.own]
        b[k], sign[k] = 0, 1
        for m in range(k + 1):
            entry = p.gram[j, chosen[m]] * p.scale[j] * p.scale[chosen[m]]
            A[k, m] = A[m, k] = entry - own[k] * own[m] + p.ridge * (k == m)
    for _ in range(rounds):
        count, changed = 0, False
        for k in range(size):
            sign[k] = -1 if p.signed and (sign[k] if b[k] else slope[k]) < 0 else 1
            stays = sign[k] * b[k] > 0 if b[k] else sign[k] * slope[k] > p.toll[chosen[k]]
            changed |= stays != (b[k] != 0)
            active[count], x[count] = k, c[k] - sign[k] * p.toll[chosen[k]]
            count += stays
        if not changed:
            break
        _solve_on(A, active[:count], L, x)
        for k in range(size):
            b[k], slope[k] = 0, c[k]
        for m in range(count):
            b[active[m]] = x[m]
            for k in range(size):
                slope[k] -= A[active[m], k] * x[m]
    for k in range(size):
        b[k] = b[k] if 0 < sign[k] * b[k] < np.inf else 0


@loop
def _solve_on(A: ndarray, active: ndarray, L: ndarray, x: ndarray) -> None:
    """Solve the `active` part of A for the right-hand side `x`, in place, by Cholesky."""
    for k in range(len(active)):
        for m in range(k + 1):
            entry = A[active[k], active[m]]
            for before in range(m):
                entry -= L[k, before] * L[m, before]
            L[k, m] = entry / L[m, m] if m < k else np.sqrt(entry)
        for m in range(k):
            x[k] -= L[k, m] * x[m]
        x[k] /= L[k, k]
    for k in range(len(active) - 1, -1, -1):
        for m in range(k + 1, len(active)):
            x[k] -= L[m, k] * x[m]
        x[k] /= L[k, k]


@loop
def _sort(chosen: ndarray, b: ndarray) -> None:
    """Put the largest weights first, and keep the order of equal ones."""
    for k in range(1, len(chosen)):
        while k and abs(b[k - 1]) < abs(b[k]):
            b[k - 1], b[k], chosen[k - 1], chosen[k] = b[k], b[k - 1], chosen[k], chosen[k - 1]
            k -= 1
