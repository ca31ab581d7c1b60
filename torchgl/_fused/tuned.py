"""Self-tuned steps on a working set of pairs, with the result of iterating on all of them.

A pair at w = 0 stays there unless the pulls y of its ends pass 2z. So the set is picked with bounds
a little above y, and widened before any iteration in which a y has outgrown its bound.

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

MARGIN = 0.1  # of a bound over its y, in units of θ / √k
RESCAN = 8  # a new pass is cheaper than widening the set for more than 1 / RESCAN of the nodes
BATCH = 1024  # pairs at a time, to stay in the first-level cache
STRIDE = 7


@kernel
def solve(s: State[ndarray], cfg: Settings, z: ndarray) -> tuple[WorkingSet, int]:
    """Run the iterations of one sample on `z`. Return a set with all the edges, and its size."""
    real, n = s.z.dtype.type, cfg.num_nodes
    w, k = s.w, s.k
    rho, tau2, bound = np.empty(n, z.dtype), np.empty(n, z.dtype), np.empty(n, z.dtype)
    terms, sums = np.empty(2 * n, z.dtype), np.empty(2 * n, z.dtype)
    batch = np.empty(2 * BATCH, z.dtype)
    theta = np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    margin = real(MARGIN * theta if cfg.iterations > 1 else 0)
    size = len(w[:0])  # a literal 0 would make numba compile each callee twice
    pairs = working_set.allocate(z, size)

    for iteration in range(cfg.iterations):
        _step_sizes(s, theta, rho, tau2, terms)
        outgrown = 0
        for i in range(n):
            outgrown += terms[2 * i] > bound[i]
        if iteration == 0 or outgrown > max(n // RESCAN, 1):
            working_set.write_back(w, n, pairs, size)
            for i in range(n):
                bound[i] = terms[2 * i] + margin * real(1 + iteration) / np.sqrt(k[i])
            pairs, size = working_set.select(w, z, bound)
        elif outgrown:
            for i in range(n):
                y = terms[2 * i]
                if y > bound[i]:
                    wider = y + real(2) * (y - bound[i]) + margin / np.sqrt(k[i])
                    pairs, size = working_set.widen(w, z, bound, i, wider, pairs, size)
        _update_pairs(pairs, size, terms, s.beta[()] + s.beta[()], sums, batch)
        for i in range(n):
            s.degrees[i] = sums[2 * i]
            k[i] = max(sums[2 * i + 1] + real(1), real(K_DECAY) * k[i])
        nodes.update(s, rho, tau2)

    working_set.write_back(w, n, pairs, size)
    return pairs, size


@loop
def _step_sizes(
    s: State[ndarray], theta: float, rho: ndarray, tau2: ndarray, terms: ndarray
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
        terms[2 * i], terms[2 * i + 1] = nodes.pull(s, i, rho[i]), rho[i] * s.k[i]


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
