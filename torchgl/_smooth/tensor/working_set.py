"""The few pairs that a step iterates on, out of all the pairs of a large network.

Nearly all weights are 0, and a pair stays at 0 unless μᵢ + μⱼ > 2zᵢⱼ. So a step needs only the
edges, and the pairs that come nearest to that. To find those, it scans the rows of a share of the
nodes, in turn. All of a small network's rows are scanned at every step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core.options import DEFAULT_DEGREE
from torchgl._core.pairs import MAX_TABULATED, Pairs, heaviest
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import State
from torchgl._smooth.tensor import distances

ALL_PAIRS = MAX_TABULATED  # up to this many, choosing a set would cost more than it saves
SCANNED = 2**19  # entries that a step scans at least


class WorkingSet(NamedTuple):
    """Pairs in order. One that stands twice has an infinite z and no weight the second time."""

    at: Tensor  # the positions among all pairs
    pairs: Pairs
    w: Tensor
    z: Tensor


def applies(options: SmoothOptions, pairs: Pairs, room: int | None) -> bool:
    """Whether to use a set with `room` for this many edges. Fixed steps keep to all pairs."""
    if room is None or not options.tunes_steps:
        return False
    return pairs.listed is None and pairs.size > max(ALL_PAIRS, 3 * room)


def grows(options: SmoothOptions) -> bool:
    """Whether an eager call reads from the device anyway, so that the set may follow the edges."""
    return options.check_input or options.sparse is True


def fixed_room(options: SmoothOptions) -> int | None:
    """The room of a set that does not grow. Fixed α and β give no bound, and so get no set."""
    return None if options.avg_degree is None else options.room


def iterations(options: SmoothOptions) -> int:
    """Where rows wait for their turn, that wait limits the accuracy, and a third can be spared."""
    count = options.num_iterations
    return count - count // 3 if _scanned(options) < options.num_nodes else count


def choose(
    s: State[Tensor], options: SmoothOptions, pairs: Pairs, cost: Tensor | None, room: int
) -> WorkingSet:
    """The heaviest edges, and each scanned node's nearest pair and likeliest new edges."""
    n = options.num_nodes
    w = s.solver.w
    z = s.distances.z
    count = _scanned(options)
    rows = torch.arange(count, device=w.device).add_(s.distances.steps, alpha=count) % n
    at = pairs.rows(rows)

    def along_rows(values: Tensor) -> Tensor:
        return values.index_select(0, at.flatten()).view_as(at)

    seen = along_rows(z).scatter_(1, rows[:, None], math.inf)
    if cost is not None:
        seen = distances.with_cost(seen, along_rows(cost))
    nearest = torch.threshold(seen, 0, math.inf).argmin(1, keepdim=True)
    slack = seen.add_(s.solver.lam, alpha=0.5).masked_fill_(along_rows(w).bool(), math.inf)
    newcomers = min(math.ceil(max(options.avg_degree or 0, DEFAULT_DEGREE, room / n)), n)
    likely = slack.topk(newcomers, largest=False, sorted=False).indices
    found = at.gather(1, torch.cat([nearest, likely], 1)).flatten()

    at = torch.cat([heaviest(w, room), found]).sort().values
    first = at.diff(prepend=at[-1:]) != 0
    chosen_z = distances.flush(z.index_select(0, at))
    z.index_copy_(0, at, chosen_z)
    chosen = Pairs(n, pairs.ends_at(at), w.device)
    return WorkingSet(at, chosen, w.index_select(0, at) * first, chosen_z.where(first, math.inf))


def _scanned(options: SmoothOptions) -> int:
    n = options.num_nodes
    return min(max(math.ceil(n / options.scan_period), SCANNED // n), n)
