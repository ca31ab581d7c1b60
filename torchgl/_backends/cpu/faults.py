"""Sensors that spike, stick or join late, as in `tensor.faults`. A sample `x` is [F, N]."""

import numpy as np
from numpy import ndarray

from torchgl._backends.constants import CLIP, CLIP_FORGETTING, MIN_REPEATS, PROBATION, SHARE, WARM
from torchgl._backends.cpu.config import Config
from torchgl._backends.cpu.toolkit.jit import kernel, loop
from torchgl._backends.cpu.working_set import WorkingSet
from torchgl._model.state import Faults, State


@loop
def clip(clipping: ndarray, forgetting: float, x: ndarray, read: ndarray) -> None:
    """Hold `x` within CLIP spreads of each node's centre. Unread a change with no spread yet."""
    real = x.dtype.type
    for i in range(len(read)):
        for f in range(len(x) if read[i] else 0):
            count, centre, spread = clipping[i, 0, f], clipping[i, 2, f], clipping[i, 3, f]
            change = abs(x[f, i] - clipping[i, 1, f])
            clipping[i, 0, f], clipping[i, 1, f] = count + real(change > 0 or count == 0), x[f, i]
            if count >= WARM:
                reach = real(CLIP) * spread
                x[f, i] = min(max(x[f, i], centre - reach), centre + reach)
                if change > 0:
                    gamma = max(1 / (count + 1.0), forgetting, CLIP_FORGETTING)
                    delta = float(x[f, i] - centre)
                    clipping[i, 2, f] = centre + gamma * delta
                    clipping[i, 3, f] = np.sqrt(
                        (1 - gamma) * spread * spread + gamma * delta * delta
                    )
            elif change > 0 or count == 0:
                read[i] = 0
                if count == 1 or (count > 1 and change <= spread):
                    clipping[i, 2, f], clipping[i, 3, f] = x[f, i], change
        for f in range(len(x)):
            clipping[i, 4, f] = x[f, i] if read[i] else np.inf


@loop
def find_newcomers(used: ndarray, nearest: ndarray, only: ndarray) -> bool:
    """Fill `only` with each newcomer's nearest distance, or -1. Say whether one has been read."""
    most, found = 0, False
    for i in range(len(only)):
        most = max(most, used[i])
    for i in range(len(only)):
        new = (used[i] < PROBATION) & (SHARE * used[i] < most)
        only[i] = nearest[i] if new else -1
        found |= new & (used[i] > 0)
    return found


@kernel
def count(
    s: State[ndarray], cfg: Config, pairs: WorkingSet, size: int, totals: ndarray, tie: float
) -> None:
    """Count what `avg_degree` needs, after the samples with these `totals`."""
    if cfg.holds_degree:
        for t in range(len(totals)):
            count_repeats(s.faults, pairs, size, totals[t])
        s.tuning.counted_edges[()] = count_edges(s.faults, s.solver.live, cfg, pairs, size, tie)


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
            s.repeats[i], s.last[i] = (s.repeats[i] + 1) * same[i], total[i]


@loop
def count_edges(
    s: Faults[ndarray], is_live: ndarray, cfg: Config, pairs: WorkingSet, size: int, tie: float
) -> int:
    """Count the edges as if stuck nodes had as many as the rest, and none between duplicates."""

    def stuck(i: int) -> bool:
        if not (s.repeats[i] >= MIN_REPEATS and is_live[i]):
            return False
        return bool(SHARE * s.repeats[i] >= s.used[i] / max(s.used[i] * cfg.forgetting, 1))

    live = left_out = ends = 0
    for i in range(cfg.num_nodes):
        live += is_live[i]
        left_out += stuck(i)
    left_out = left_out if 2 * left_out < live else 0
    for e in range(size):
        ends += 2 * ((pairs.w[e] > 0) & (pairs.z[e] > tie))
    for e in range(size if left_out else 0):
        if pairs.w[e] > 0 and pairs.z[e] > tie:
            ends -= int(stuck(pairs.row[e])) + int(stuck(pairs.col[e]))
    return ends * live // max(2 * (live - left_out), 1)
