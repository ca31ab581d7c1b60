"""`iterate_tuned` on a working set of pairs, with the result of iterating on all of them.

A pair at w = 0 stays there unless the pulls y of its ends pass 2z. So the set is picked with bounds
a little above y, and added to before any iteration in which a y has outgrown its bound: from the
shortlist, or from all of z if y has outgrown its screening threshold too.

Each node has two levels above its y. A pair is under one if 2z is below its sum over both ends:

    bound = y + margin       the working set, on which the iterations run
    threshold = y + reach    the shortlist, from which the set is added to

`reach` starts as `leeway`, and triples with each pass over all of z within a step.
"""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import kernel, loop, zero
from torchgl._smooth.constants import K_DECAY
from torchgl._smooth.cpu import admm, shortlist, tuning, working_set
from torchgl._smooth.cpu.admm import DEGREE, EDGES, TERMS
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
    threshold: ndarray,
    shortlisted: WorkingSet,
    count: int,
) -> tuple[WorkingSet, int]:
    """Run the iterations of one step on `z`. Return a set with all the edges, and its size.

    `shortlisted` has the `count` members under `threshold`, unless that is empty.
    """
    real = z.dtype.type
    n = cfg.num_nodes
    w = s.w
    rho = np.empty(n, z.dtype)
    tau2 = np.empty(n, z.dtype)
    y = np.empty(n, z.dtype)
    bound = np.full(n, -np.inf, z.dtype)
    raised = np.empty(n, np.bool_)
    terms = np.empty(TERMS * n, z.dtype)
    batch = np.empty(2 * admm.BATCH, z.dtype)
    margin = margins(s, k, MARGIN, 0.0)
    leeway = margins(s, k, LEEWAY, SLACK)
    listed = working_set.is_listed(ends, z)  # widening would take a pass, so it has no thresholds
    reach = np.empty(n, z.dtype)
    theta = np.sqrt(s.alpha[()]) * np.sqrt(s.beta[()])
    size = zero()
    pairs = working_set.allocate(z, size)
    links = np.empty(0, np.uint32)
    for i in range(n):
        reach[i] = leeway[i]

    for _ in range(cfg.iterations):
        tuning.step_sizes(s, k, theta, rho, tau2, y, terms)
        num_raised = _raise(bound, y, margin, raised)
        num_over = 0
        for i in range(len(threshold)):
            num_over += y[i] > threshold[i]
        needs_full_pass = len(threshold) == 0 or num_over > max(n // RESCAN, 1)
        if needs_full_pass:
            working_set.write_back(w, pairs, size)
            threshold = np.empty(n, z.dtype)
            links = links[:0]
            num_over = 0
            for i in range(n):
                threshold[i] = np.inf if listed else y[i] + reach[i]
                reach[i] = reach[i] * real(3)  # so that each further pass lasts longer
            shortlisted, count = working_set.select(w, z, ends, threshold)
        needs_new_set = len(links) == 0
        if needs_new_set:
            pairs, size, links = shortlist.divide(shortlisted, count, bound)
        elif num_raised and len(links) > n:
            pairs = working_set.with_room(pairs, size, count)
            size = shortlist.promote(shortlisted, links, bound, raised, pairs, size)
        if num_over:
            pairs, size = working_set.widen(w, z, threshold, y, leeway, pairs, size)
        admm.update_set(pairs, size, terms, s.beta[()] + s.beta[()], batch)
        for i in range(n):
            s.degrees[i] = terms[TERMS * i + DEGREE]
            k[i] = max(terms[TERMS * i + EDGES] + real(1), real(K_DECAY) * k[i])
        admm.update_nodes(s, rho, tau2)

    working_set.write_back(w, pairs, size)
    return pairs, size


@loop
def _raise(bound: ndarray, y: ndarray, margin: ndarray, raised: ndarray) -> int:
    """Lift the bounds that y has outgrown, mark them, and return their number."""
    count = 0
    for i in range(len(y)):
        old = bound[i]
        over = y[i] > bound[i]
        bound[i] = y[i] + margin[i] if over else old
        raised[i] = over
        count += over
    return count
