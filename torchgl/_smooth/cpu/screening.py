"""Self-tuned steps on a working set of pairs, with the result of iterating on all of them.

A pair at w = 0 stays there unless the pulls y of its ends pass 2z. So the set is picked with bounds
a little above y, and added to before any iteration in which a y has outgrown its bound: from the
shortlist, or from all of z if y has outgrown its limit too.
"""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import kernel, loop
from torchgl._smooth.constants import K_DECAY
from torchgl._smooth.cpu import admm, shortlist, tuning, working_set
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.shortlist import LEEWAY, SLACK, margins
from torchgl._smooth.cpu.working_set import WorkingSet
from torchgl._smooth.state import Solver

MARGIN = 0.05  # of a bound over its y, in units of θ / √k
RESCAN = 32  # a new pass is cheaper than widening the set for over 1 / RESCAN of the nodes


@kernel
def iterate(
    s: Solver[ndarray],
    k: ndarray,
    cfg: Config,
    ends: ndarray,
    z: ndarray,
    limit: ndarray,
    short: WorkingSet,
    count: int,
) -> tuple[WorkingSet, int]:
    """Run the iterations of one step on `z`. Return a set with all the edges, and its size.

    `short` has the `count` members under `limit`, unless that is empty.
    """
    real, n, w = z.dtype.type, cfg.num_nodes, s.w
    rho, tau2, y = np.empty(n, z.dtype), np.empty(n, z.dtype), np.empty(n, z.dtype)
    bound, raised = np.full(n, -np.inf, z.dtype), np.empty(n, np.bool_)
    terms, batch = np.empty(4 * n, z.dtype), np.empty(2 * admm.BATCH, z.dtype)
    margin, leeway = margins(s, k, MARGIN, 0.0), margins(s, k, LEEWAY, SLACK)
    listed = working_set.is_listed(ends, z)  # widening would take a pass then, so it has no limits
    reach, theta = np.empty(n, z.dtype), np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    size = len(w[:0])  # a literal 0 would make numba compile each callee twice
    pairs, links = working_set.allocate(z, size), np.empty(0, np.uint32)
    for i in range(n):
        reach[i] = leeway[i]

    for _ in range(cfg.iterations):
        tuning.step_sizes(s, k, theta, rho, tau2, y, terms)
        outgrown, beyond = _raise(bound, y, margin, raised), 0
        for i in range(len(limit)):
            beyond += y[i] > limit[i]
        if not len(limit) or beyond > max(n // RESCAN, 1):
            working_set.write_back(w, pairs, size)
            limit, links, beyond = np.empty(n, z.dtype), links[:0], 0
            for i in range(n):  # and then more, or another pass may soon be due
                limit[i], reach[i] = np.inf if listed else y[i] + reach[i], reach[i] * real(3)
            short, count = working_set.select(w, z, ends, limit)
        if not len(links):
            pairs, size, links = shortlist.divide(short, count, bound)
        elif outgrown and len(links) > n:
            pairs = working_set.with_room(pairs, size, count)
            size = shortlist.promote(short, links, bound, raised, pairs, size)
        if beyond:
            pairs, size = working_set.widen(w, z, limit, y, leeway, pairs, size)
        admm.update_set(pairs, size, terms, s.beta[()] + s.beta[()], batch)
        for i in range(n):
            s.degrees[i] = terms[4 * i + 2]
            k[i] = max(terms[4 * i + 3] + real(1), real(K_DECAY) * k[i])
        admm.update_nodes(s, rho, tau2)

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
