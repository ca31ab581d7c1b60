"""Self-tuned steps on a working set of pairs, with the result of iterating on all of them.

A pair at w = 0 stays there unless the pulls y of its ends pass 2z. So the set is picked with bounds
a little above y, and added to before any iteration in which a y has outgrown its bound: from the
shortlist, or from all of z if y has outgrown its limit too.

What the pairs read and write of a node shares a cache line: `terms` holds each node's y, its share
of 1 / τ₁, its Sw and its number of edges.
"""

import numpy as np
from numpy import ndarray

from torchgl._fused import nodes, shortlist, working_set
from torchgl._fused.jit import inline, kernel, loop
from torchgl._fused.shortlist import LEEWAY, SLACK, margins
from torchgl._fused.simd import add_couples
from torchgl._fused.working_set import WorkingSet
from torchgl._settings import K_DECAY, MAX_RHO_SCALE, RHO_SCALE, RHO_SHARE, Settings
from torchgl._state import State

MARGIN = 0.05  # of a bound over its y, in units of θ / √k
RESCAN = 32  # a new pass is cheaper than widening the set for over 1 / RESCAN of the nodes
BATCH = 1024  # pairs at a time, to stay in the first-level cache
STRIDE = 7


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
    bound, raised = np.full(n, -np.inf, z.dtype), np.empty(n, np.bool_)
    terms, batch = np.empty(4 * n, z.dtype), np.empty(2 * BATCH, z.dtype)
    margin, leeway = margins(s, MARGIN, 0.0), margins(s, LEEWAY, SLACK)
    listed = working_set.is_listed(ends, z)  # widening would take a pass then, so it has no limits
    reach, theta = leeway, np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    size = len(w[:0])  # a literal 0 would make numba compile each callee twice
    pairs, links = working_set.allocate(z, size), np.empty(0, np.uint32)

    for _ in range(cfg.iterations):
        _step_sizes(s, theta, rho, tau2, y, terms)
        outgrown, beyond = _raise(bound, y, margin, raised), 0
        for i in range(len(limit)):
            beyond += y[i] > limit[i]
        if not len(limit) or beyond > max(n // RESCAN, 1):
            working_set.write_back(w, pairs, size)
            limit, links, beyond = (
                np.full(n, np.inf, z.dtype) if listed else y + reach,
                links[:0],
                0,
            )
            reach = reach * real(3)  # or another pass may soon be due
            short, count = working_set.select(w, z, ends, limit)
        if not len(links):
            pairs, size, links = shortlist.divide(short, count, bound)
        elif outgrown and len(links) > n:
            pairs = working_set.with_room(pairs, size, count)
            size = shortlist.promote(short, links, bound, raised, pairs, size)
        if beyond:
            wider = np.where(y > limit, y + leeway, limit)
            pairs, size = working_set.widen(w, z, limit, wider, pairs, size)
        _update_pairs(pairs, size, terms, s.beta[()] + s.beta[()], batch)
        for i in range(n):
            s.degrees[i] = terms[4 * i + 2]
            k[i] = max(terms[4 * i + 3] + real(1), real(K_DECAY) * k[i])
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


@inline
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
        terms[4 * i], terms[4 * i + 1] = y[i], rho[i] * s.k[i]
        terms[4 * i + 2] = terms[4 * i + 3] = 0


@loop
def _update_pairs(
    pairs: WorkingSet, size: int, terms: ndarray, two_beta: float, batch: ndarray
) -> None:
    """Gather, update and scatter in separate loops, so that the arithmetic vectorises."""
    real, sums = terms.dtype.type, terms[2:]
    for start in range(0, size, BATCH):
        count = min(BATCH, size - start)
        row, col, w, z = pairs.row[start:], pairs.col[start:], pairs.w[start:], pairs.z[start:]
        for e in range(count):
            add_couples(batch, e, terms, 2 * row[e], terms, 2 * col[e])
        for e in range(count):
            pull, stiffness = batch[2 * e] - (z[e] + z[e]), batch[2 * e + 1]
            new = (stiffness * w[e] + pull) / (stiffness + two_beta)
            w[e] = batch[2 * e] = new if new > 0 else real(0)
            batch[2 * e + 1] = real(1) if new > 0 else real(0)
        for first in range(STRIDE):  # neighbours in the set share a row, and would wait in line
            for e in range(np.uint64(first), np.uint64(count), np.uint64(STRIDE)):
                add_couples(sums, 2 * row[e], sums, 2 * row[e], batch, e)
                add_couples(sums, 2 * col[e], sums, 2 * col[e], batch, e)
