"""Self-tuned steps on a triangle that is too large for the cache, and so is worth threads.

The threads are Python's, running kernels that release the GIL. They divide rows, whose results do
not depend on each other, so their number changes no result.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from itertools import pairwise

import torch
from numpy import ndarray

from torchgl._fused import step
from torchgl._fused.samples import Bounds
from torchgl._settings import TUNED_ITERATIONS, Settings
from torchgl._state import State

PAIRS_A_THREAD = 2**20  # fewer do not repay waking it
LEAP, MAX_CHANGE = 48, 0.1  # the most samples between two runs of the solver, and their share of z
LANDING = 32  # samples at the end of a block, each of which the solver follows


def advance(
    s: State[ndarray],
    cfg: Settings,
    ends: ndarray,
    xs: ndarray,
    cost: ndarray,
    bounds: Bounds,
    emit: bool,
) -> step.Arrays:
    """As `step.advance_tuned`. The solver forgets its past, so it may skip most of a block."""
    threads = max(min(torch.get_num_threads(), len(s.z) // PAIRS_A_THREAD), 1)
    rows = [round((cfg.num_nodes - 1) * (1 - (1 - k / threads) ** 0.5)) for k in range(threads + 1)]
    early, stop = len(xs) - LANDING if cfg.iterations >= TUNED_ITERATIONS else 0, 0
    while (start := stop) < len(xs):
        gamma = max(cfg.forgetting, 1 / (s.steps + 1))
        stop = start + max(int(min(LEAP, MAX_CHANGE / gamma, early - start)), 1)
        new, limit = step.begin(s, cfg, ends, xs[start:stop], cost, bounds)
        sweep = partial(step.sweep, s, cfg, ends, new, limit, bounds)
        others = [_pool(os.getpid()).submit(sweep, *part) for part in pairwise(rows[1:])]
        swept = reduce(step.merge, (other.result() for other in others), sweep(*rows[:2]))
        last = emit and stop == len(xs)
        result = step.finish(s, cfg, ends, new, limit, swept, cost, bounds, last)
    return result


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork inherits no threads."""
    return ThreadPoolExecutor(thread_name_prefix="torchgl")
