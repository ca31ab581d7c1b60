"""Sensors that stick or join late, as in `tensor.faults`."""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import kernel, loop
from torchgl._smooth.constants import MIN_REPEATS, NEWCOMER_FRACTION, PROBATION, STUCK_FRACTION
from torchgl._smooth.cpu.config import Config
from torchgl._smooth.cpu.working_set import WorkingSet
from torchgl._smooth.state import Faults, State


@loop
def find_newcomers(used: ndarray, nearest: ndarray, allowed_z: ndarray) -> bool:
    """Fill `allowed_z` with each newcomer's nearest distance, or -1. Say if any was read."""
    most = 0
    found = False
    for i in range(len(allowed_z)):
        most = max(most, used[i])
    for i in range(len(allowed_z)):
        new = (used[i] < PROBATION) & (NEWCOMER_FRACTION * used[i] < most)
        allowed_z[i] = nearest[i] if new else -1
        found |= new & (used[i] > 0)
    return found


@kernel
def count(
    s: State[ndarray],
    cfg: Config,
    pairs: WorkingSet,
    size: int,
    totals: ndarray,
    duplicate_z: float,
) -> None:
    """Count what `avg_degree` needs, after the samples with these `totals`."""
    if cfg.holds_degree:
        for t in range(len(totals)):
            count_repeats(s.faults, pairs, size, totals[t])
        s.tuning.counted_edges[()] = count_edges(
            s.faults, s.solver.live, cfg, pairs, size, duplicate_z
        )


@kernel
def count_repeats(s: Faults[ndarray], pairs: WorkingSet, size: int, total: ndarray) -> None:
    """Count how often in a row a node has given its last reading, or that of a neighbour."""
    same = np.empty(len(total), np.bool_)
    for i in range(len(total)):
        same[i] = total[i] == s.last[i]
    for e in range(size):
        if total[pairs.row[e]] == total[pairs.col[e]] and pairs.w[e] > 0:
            same[pairs.row[e]] = same[pairs.col[e]] = True
    for i in range(len(total)):
        if not np.isnan(total[i]):
            s.repeats[i] = (s.repeats[i] + 1) * same[i]
            s.last[i] = total[i]


@loop
def count_edges(
    s: Faults[ndarray],
    is_live: ndarray,
    cfg: Config,
    pairs: WorkingSet,
    size: int,
    duplicate_z: float,
) -> int:
    """Count the edges as if stuck nodes had as many as the rest, and none between duplicates."""

    def stuck(i: int) -> bool:
        if s.repeats[i] < MIN_REPEATS or not is_live[i]:
            return False
        memory = s.used[i] / max(s.used[i] * cfg.forgetting, 1)
        return bool(STUCK_FRACTION * s.repeats[i] >= memory)

    live = left_out = ends = 0
    for i in range(cfg.num_nodes):
        live += is_live[i]
        left_out += stuck(i)
    if 2 * left_out >= live:
        left_out = 0
    for e in range(size):
        ends += 2 * ((pairs.w[e] > 0) & (pairs.z[e] > duplicate_z))
    if left_out:
        for e in range(size):
            if pairs.w[e] > 0 and pairs.z[e] > duplicate_z:
                ends -= int(stuck(pairs.row[e])) + int(stuck(pairs.col[e]))
    return ends * live // max(2 * (live - left_out), 1)
