"""Sensors that spike, stick or join late, as in `_portable.faults`. A sample `x` is [F, N]."""

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import kernel, loop
from torchgl._fused.working_set import WorkingSet, count_edges
from torchgl._settings import CLIP, CLIP_FORGETTING, MIN_REPEATS, PROBATION, SHARE, WARM, Settings
from torchgl._state import State


@loop
def clip(s: State[ndarray], cfg: Settings, x: ndarray, read: ndarray) -> None:
    """Hold `x` within CLIP spreads of each node's centre. Unread a change with no spread yet."""
    real, limits = x.dtype.type, s.limits
    for i in range(len(read)):
        for f in range(len(x) if read[i] else 0):
            count, centre, spread = limits[i, 0, f], limits[i, 2, f], limits[i, 3, f]
            change = abs(x[f, i] - limits[i, 1, f])
            limits[i, 0, f], limits[i, 1, f] = count + real(change > 0 or count == 0), x[f, i]
            if count >= WARM:
                reach = real(CLIP) * spread
                x[f, i] = min(max(x[f, i], centre - reach), centre + reach)
                if change > 0:
                    gamma = max(1 / (count + 1.0), cfg.forgetting, CLIP_FORGETTING)
                    delta = float(x[f, i] - centre)
                    limits[i, 2, f] = centre + gamma * delta
                    limits[i, 3, f] = np.sqrt((1 - gamma) * spread * spread + gamma * delta * delta)
            elif change > 0 or count == 0:
                read[i] = 0
                if count == 1 or (count > 1 and change <= spread):
                    limits[i, 2, f], limits[i, 3, f] = x[f, i], change
        for f in range(len(x)):
            limits[i, 4, f] = x[f, i] if read[i] else np.inf


@loop
def find_newcomers(s: State[ndarray], nearest: ndarray, only: ndarray) -> bool:
    """Fill `only` with each newcomer's nearest distance, or -1. Say whether one has been read."""
    most, found = 0, False
    for i in range(len(only)):
        most = max(most, s.used[i])
    for i in range(len(only)):
        new = (s.used[i] < PROBATION) & (SHARE * s.used[i] < most)
        only[i] = nearest[i] if new else -1
        found |= new & (s.used[i] > 0)
    return found


@kernel
def count(
    s: State[ndarray], cfg: Settings, pairs: WorkingSet, size: int, totals: ndarray, tie: float
) -> None:
    """Count the edges, and what `avg_degree` needs, after the samples with these `totals`."""
    s.active[()] = count_edges(pairs, size)
    if cfg.avg_degree:
        for t in range(len(totals)):
            _count_repeats(s, pairs, size, totals[t])
        _count_fairly(s, cfg, pairs, size, tie)


@kernel
def _count_repeats(s: State[ndarray], pairs: WorkingSet, size: int, total: ndarray) -> None:
    """Count how often in a row a node has given its last reading, or that of a neighbour."""
    same = total == s.last
    for e in range(size):
        if total[pairs.row[e]] == total[pairs.col[e]] and pairs.w[e] > 0:
            same[pairs.row[e]] = same[pairs.col[e]] = True
    for i in range(len(total)):
        if not np.isnan(total[i]):
            s.repeats[i], s.last[i] = (s.repeats[i] + 1) * same[i], total[i]


@loop
def _count_fairly(
    s: State[ndarray], cfg: Settings, pairs: WorkingSet, size: int, tie: float
) -> None:
    """Count the edges as if stuck nodes had as many as the rest, and none between duplicates."""

    def stuck(i: int) -> bool:
        if not (s.repeats[i] >= MIN_REPEATS and s.live[i]):
            return False
        return bool(SHARE * s.repeats[i] >= s.used[i] / max(s.used[i] * cfg.forgetting, 1))

    live = left_out = ends = 0
    for i in range(cfg.num_nodes):
        live += s.live[i]
        left_out += stuck(i)
    left_out = left_out if 2 * left_out < live else 0
    for e in range(size):
        ends += 2 * ((pairs.w[e] > 0) & (pairs.z[e] > tie))
    for e in range(size if left_out else 0):
        if pairs.w[e] > 0 and pairs.z[e] > tie:
            ends -= int(stuck(pairs.row[e])) + int(stuck(pairs.col[e]))
    s.edges[()] = ends * live // max(2 * (live - left_out), 1)
