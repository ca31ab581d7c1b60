"""Sensors that stick or join late.

Stuck and copied nodes join each other, and would use up the edges that `avg_degree` allows. So they
are left out of the degree, unless half of all nodes are stuck. So is an edge between duplicates.
`learn_graph` does the same for nodes whose features are all equal, if there are more than 8.

While a late node is held to one edge, `w` does not track `solve` on its pairs.
"""

import math

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._smooth.constants import MIN_REPEATS, NEWCOMER_FRACTION, PROBATION, STUCK_FRACTION
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import State


def newcomers(used: Tensor) -> Tensor:
    """The nodes with few readings, and far fewer than others."""
    return (used < PROBATION) & (NEWCOMER_FRACTION * used < used.amax(0))


def hold_newcomers(used: Tensor, pairs: Pairs, z: Tensor, seen: Tensor) -> Tensor:
    """Leave a newcomer its nearest pair alone. By luck it is near to many."""
    nearest = pairs.least(torch.threshold(z, 0, math.inf))
    allowed_z = pairs.ends(nearest.where(newcomers(used), -1))  # -1 allows any
    has_no_newcomer = allowed_z.amax(0) < 0
    return seen.where(has_no_newcomer | (allowed_z == z).any(0), math.inf)


def stuck(s: State[Tensor], options: SmoothOptions) -> Tensor:
    """The nodes that have repeated themselves or a neighbour for a good part of the memory."""
    repeats = s.faults.repeats
    used = s.faults.used.to(s.solver.w.dtype)
    memory = 1 / max(options.forgetting, 1e-30)
    needed = (used / STUCK_FRACTION).clamp_(MIN_REPEATS, max(memory / STUCK_FRACTION, MIN_REPEATS))
    return s.solver.live & (repeats >= needed)


def count(
    s: State[Tensor],
    options: SmoothOptions,
    pairs: Pairs,
    edges: Tensor,
    distinct: Tensor,
    total: Tensor,
) -> None:
    """Count how often in a row each node's `total` has been its last or a neighbour's.

    Then count the edges between `distinct` nodes, as if stuck nodes had as many as the rest.
    """
    live = s.solver.live
    missing = total.isnan()
    ends_agree = torch.eq(*pairs.ends(total))
    kinds_of_edge = torch.stack([ends_agree, distinct]) & edges
    agreeing_neighbours, degrees = pairs.degrees(kinds_of_edge.int(), axis=1)
    run_goes_on = missing.logical_or(agreeing_neighbours) | (total == s.faults.last)
    s.faults.repeats.add_(~missing).mul_(run_goes_on)
    s.faults.last.copy_(s.faults.last.where(missing, total))

    is_stuck = stuck(s, options)
    num_live = live.sum(0)
    left_out = is_stuck & (2 * is_stuck.sum(0) < num_live)
    counted = live ^ left_out
    ends = (degrees * counted).sum(0)
    s.tuning.counted_edges.copy_(ends * num_live // (2 * counted.sum(0)).clamp_(min=1))
