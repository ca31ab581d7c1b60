"""Self-tuned steps on a triangle that is too large for the cache, and so is worth threads.

The threads are Python's, running kernels that release the GIL. They divide rows, whose results do
not depend on each other, so their number changes no result.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray

from torchgl._core.state.layout import mapped
from torchgl._kernels.jit import Entry
from torchgl._kernels.threads import pool
from torchgl._smooth.constants import SETTLING_ROUNDS
from torchgl._smooth.cpu import samples, step, tuning, working_set
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.graph import Output
from torchgl._smooth.cpu.step import Findings
from torchgl._smooth.options import TUNED_ITERATIONS
from torchgl._smooth.state import Distances, State

PAIRS_A_THREAD = 2**20  # fewer do not repay waking it
LARGE = 2 * PAIRS_A_THREAD
MAX_BATCH = 48  # samples between two runs of the solver
MAX_CHANGE = 0.1  # the share of z that they may make up
MAX_BATCH_WORK = 2 * 10**9  # pairs times readings a node, as a batch cannot be interrupted
LAST_SINGLE_STEPS = 32  # samples at the end of a block, each of which the solver follows

_begin = Entry(step.begin)
_update_z = Entry(step.update_z)
_finish = Entry(step.finish)
_is_unsettled = Entry(tuning.is_unsettled)
_clear = Entry(samples.clear)


def batch_size(d: Distances[ndarray], cfg: Config, xs: ndarray) -> int:
    """How many of `xs` to take at once. The solver forgets its past, so it may skip most."""
    early = len(xs) - LAST_SINGLE_STEPS if cfg.iterations >= TUNED_ITERATIONS else 0
    gamma = max(cfg.forgetting, 1 / (d.steps + 1))
    work = len(d.z) * xs[0].size // cfg.num_nodes
    return max(int(min(MAX_BATCH, MAX_CHANGE / gamma, early, MAX_BATCH_WORK / work)), 1)


def compiled(
    s: State[ndarray], cfg: Config, ends: ndarray, xs: ndarray, cost: ndarray, out: Output
) -> Callable[..., int]:
    """`advance`, once a trial on three nodes has compiled its stages for arguments like these."""
    small = mapped(lambda part: part[:3].copy() if part.ndim else part.copy(), s)
    small.solver.w[:] = 0
    sample = np.zeros((1, *small.scaling.mean.shape), xs.dtype)
    small_cfg = cfg._replace(num_nodes=3)
    advance(small, small_cfg, ends, sample, cost, out, threads=2)
    new, _ = _begin(small, small_cfg, ends, sample, cost)
    _clear(new)
    return advance


def advance(
    s: State[ndarray],
    cfg: Config,
    ends: ndarray,
    xs: ndarray,
    cost: ndarray,
    out: Output,
    threads: int | None = None,
) -> int:
    """As `step.tuned`, but with one run of the solver for all of `xs`."""
    if threads is None:
        threads = max(min(torch.get_num_threads(), len(s.solver.w) // PAIRS_A_THREAD), 1)
    # Later rows are shorter, so these cuts give each thread about as many pairs.
    rows = [round((cfg.num_nodes - 1) * (1 - (1 - k / threads) ** 0.5)) for k in range(threads + 1)]
    new, threshold = _begin(s, cfg, ends, xs, cost)
    for _ in range(1 + SETTLING_ROUNDS * cfg.settling):
        shared = s.distances, s.solver.w, cfg, ends, new, threshold
        update_z = partial(_update_z, *shared)
        _update_z.compiled(*shared, 0, 0)  # compile in this thread, which gets the interrupts
        others = [pool().submit(update_z, *part) for part in pairwise(rows[1:])]
        findings = update_z(*rows[:2])
        for other in others:
            findings = _merge(findings, other.result())
        length = _finish(s, cfg, ends, new, threshold, findings, cost, out)
        if len(xs) > 1 or not _is_unsettled(s, cfg):
            break
        _clear(new)
        threshold = threshold[:0]
    return int(length)


@Entry
def _merge(findings: Findings, later: Findings) -> Findings:
    """The finds of two passes, of which the second was of later rows."""
    shortlisted = working_set.with_room(findings.shortlisted, findings.size, later.size)
    working_set.extend(shortlisted, findings.size, later.shortlisted, later.size)
    nearest = np.minimum(findings.nearest, later.nearest)
    farthest = max(findings.farthest, later.farthest)
    return Findings(nearest, farthest, shortlisted, findings.size + later.size)
