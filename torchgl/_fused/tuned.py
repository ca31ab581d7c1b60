"""Self-tuned steps on a working set of pairs, with the result of iterating on all of them.

A pair at w = 0 stays there unless the pulls y of its ends pass 2z. So the set is picked with bounds
a little above y, and widened before any iteration in which a y has outgrown its bound. It is picked
from a shortlist, made in the same way with higher limits, so that other pairs are rarely visited.

Values that the pairs read or write together are interleaved: `terms` holds each node's y and its
share of 1 / τ₁, and `sums` its Sw and its number of edges.
"""

import numpy as np
from numpy import ndarray

from torchgl._fused import nodes, working_set
from torchgl._fused.jit import kernel, loop
from torchgl._fused.simd import add_couples
from torchgl._fused.working_set import WorkingSet
from torchgl._settings import K_DECAY, MAX_RHO_SCALE, RHO_SCALE, RHO_SHARE, Settings
from torchgl._state import State

MARGIN = 0.05  # of a bound over its y, in units of θ / √k
LEEWAY, SLACK = 0.1, 0.5  # of a limit over its y: in those units, and in the mean slack βv / k
SURGE, MAX_SURGE = 3.0, 0.1  # the growth of a y in a step that a limit allows for, in units of γy
RESCAN = 32  # a new pass is cheaper than widening the shortlist for over 1 / RESCAN of the nodes
BATCH = 1024  # pairs at a time, to stay in the first-level cache
STRIDE = 7


@kernel
def foresee(s: State[ndarray], cfg: Settings) -> ndarray:
    """Limits that will likely hold after this step; or none, if z may change too much."""
    surge = SURGE * max(cfg.forgetting, 1 / s.steps[()])
    if surge > MAX_SURGE:
        return s.v[:0]
    limit: ndarray = _margins(s, LEEWAY, SLACK) - s.lam * s.z.dtype.type(1 + surge)
    return limit


@kernel
def _margins(s: State[ndarray], size: float, slack: float) -> ndarray:
    real, margins = s.z.dtype.type, np.empty_like(s.k)
    share = real(size * np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()]))
    weight = real(slack * s.beta[()])
    for i in range(len(margins)):
        margins[i] = share / np.sqrt(s.k[i]) + weight * s.v[i] / s.k[i]
    return margins


@kernel
def solve(
    s: State[ndarray],
    cfg: Settings,
    ends: ndarray,
    z: ndarray,
    limit: ndarray,
    short: WorkingSet,
    count: int,
) -> tuple[WorkingSet, int]:
    """Run the iterations of one step on `z`. Return a set with all the edges, and its size.

    `short` has the `count` members under `limit`, unless that is empty.
    """
    real, n, w, k = z.dtype.type, cfg.num_nodes, s.w, s.k
    rho, tau2, y = np.empty(n, z.dtype), np.empty(n, z.dtype), np.empty(n, z.dtype)
    terms, sums = np.empty(2 * n, z.dtype), np.empty(2 * n, z.dtype)
    bound, raised = np.full(n, -np.inf, z.dtype), np.empty(n, np.bool_)
    batch = np.empty(2 * BATCH, z.dtype)
    margin, leeway = _margins(s, MARGIN, 0.0), _margins(s, LEEWAY, SLACK)
    listed = working_set.is_listed(ends, z)  # widening takes a pass then, so it should be rare
    reach = leeway if listed else margin + margin
    theta = np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    size = len(w[:0])  # a literal 0 would make numba compile each callee twice
    pairs = working_set.allocate(z, size)

    for _ in range(cfg.iterations):
        _step_sizes(s, theta, rho, tau2, y, terms)
        outgrown, beyond = _raise(bound, y, margin, raised), 0
        for i in range(len(limit)):
            beyond += y[i] > limit[i]
        if not len(limit) or beyond > max(n // RESCAN, 1):
            working_set.write_back(w, pairs, size)
            limit, size = y + reach, 0
            reach = reach * real(3)  # or another pass may soon be due
            short, count = working_set.select(w, z, ends, limit)
            if not listed:  # the limits are close enough to serve as bounds
                pairs, size, bound, outgrown, beyond = short, count, limit.copy(), 0, 0
                short, count = working_set.allocate(z, n), 0
        elif beyond:
            wider = np.where(y > limit, y + leeway, limit)
            raised |= y > limit
            short, count = working_set.widen(w, z, ends, limit, wider, short, count)
        if not size:
            pairs = working_set.allocate(z, count + n)
            count, size = working_set.divide(short, count, bound, pairs)
        elif outgrown or beyond:
            pairs = working_set.with_room(pairs, size, count)
            size = working_set.promote(short, count, bound, raised, pairs, size)
        _update_pairs(pairs, size, terms, s.beta[()] + s.beta[()], sums, batch)
        for i in range(n):
            s.degrees[i] = sums[2 * i]
            k[i] = max(sums[2 * i + 1] + real(1), real(K_DECAY) * k[i])
        nodes.update(s, rho, tau2)

    working_set.write_back(w, pairs, size)
    return pairs, size


@loop
def _raise(bound: ndarray, y: ndarray, margin: ndarray, raised: ndarray) -> int:
    """Lift the bounds that y has outgrown, mark them, and return their number."""
    count = 0
    for i in range(len(y)):
        old, over = bound[i], y[i] > bound[i]
        bound[i], raised[i] = y[i] + margin[i] if over else old, over
        count += over
    return count


@loop
def _step_sizes(
    s: State[ndarray], theta: float, rho: ndarray, tau2: ndarray, y: ndarray, terms: ndarray
) -> None:
    real = s.z.dtype.type
    least, most = real(RHO_SCALE) * theta, real(MAX_RHO_SCALE) * theta
    share = real(RHO_SHARE) * s.alpha[()]
    ceiling = np.finfo(s.z.dtype).max * np.finfo(s.z.dtype).eps
    for i in range(len(rho)):
        v = s.v[i]
        v = v if s.live[i] else real(1)
        rho[i] = min(min(max(share / v, least), most) / (np.sqrt(s.k[i]) * v), ceiling)
        tau2[i] = real(1) / rho[i]
    for i in range(len(rho)):
        y[i] = nodes.pull(s, i, rho[i])
    for i in range(len(rho)):
        terms[2 * i], terms[2 * i + 1] = y[i], rho[i] * s.k[i]


@loop
def _update_pairs(
    pairs: WorkingSet, size: int, terms: ndarray, two_beta: float, sums: ndarray, batch: ndarray
) -> None:
    """Gather, update and scatter in separate loops, so that the arithmetic vectorises."""
    real = sums.dtype.type
    for i in range(len(sums)):
        sums[i] = 0
    for start in range(0, size, BATCH):
        count = min(BATCH, size - start)
        row, col, w, z = pairs.row[start:], pairs.col[start:], pairs.w[start:], pairs.z[start:]
        for e in range(count):
            add_couples(batch, e, terms, row[e], terms, col[e])
        for e in range(count):
            pull, stiffness = batch[2 * e] - (z[e] + z[e]), batch[2 * e + 1]
            new = (stiffness * w[e] + pull) / (stiffness + two_beta)
            w[e] = batch[2 * e] = new if new > 0 else real(0)
            batch[2 * e + 1] = real(1) if new > 0 else real(0)
        for first in range(STRIDE):  # neighbours in the set share a row, and would wait in line
            for e in range(np.uint64(first), np.uint64(count), np.uint64(STRIDE)):
                add_couples(sums, row[e], sums, row[e], batch, e)
                add_couples(sums, col[e], sums, col[e], batch, e)
