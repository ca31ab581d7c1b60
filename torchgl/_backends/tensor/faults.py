"""Sensors that spike, stick or join late. docs/faults.md gives the rules and their reasons."""

import math

import torch
from torch import Tensor

from torchgl._backends.constants import CLIP, CLIP_FORGETTING, MIN_REPEATS, PROBATION, SHARE, WARM
from torchgl._model.options import SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.state import State


def clip(clipping: Tensor, forgetting: float, x: Tensor, read: Tensor) -> tuple[Tensor, Tensor]:
    """Hold `x` within CLIP spreads of each node's centre, and return it with the usable nodes.

    The first spread is the least of three changes, of which one spike can make only two.
    """
    count, last, centre, spread, passed = clipping.unbind(-2)
    change = torch.where(read[..., None] & (count > 0), (x - last).abs(), 0)
    warm, changed = count >= WARM, change > 0
    kept = torch.where(warm, x.clamp(centre - CLIP * spread, centre + CLIP * spread), x)
    read_now = read & (warm | ((count > 0) & ~changed)).all(-1)

    gamma = (count + 1).reciprocal().clamp(min=max(forgetting, CLIP_FORGETTING))
    delta, least = kept - centre, changed & ~warm & ((count == 1) | (change <= spread))
    blended = torch.hypot((1 - gamma).sqrt() * spread, gamma.sqrt() * delta)
    spread = torch.where(changed & warm, blended, torch.where(least, change, spread))
    centre = torch.where(changed & warm, centre + gamma * delta, torch.where(least, x, centre))
    count = count + (changed | (read[..., None] & (count == 0)))
    last = torch.where(read[..., None], x, last)
    passed = torch.where(read_now[..., None], kept, math.inf)
    clipping.copy_(torch.stack([count, last, centre, spread, passed], -2))
    return kept, read_now


def hold_newcomers(used: Tensor, pairs: Pairs, z: Tensor, seen: Tensor) -> Tensor:
    """Leave a node with far fewer readings than others its nearest pair alone. By luck it is near
    to many."""
    new = (used < PROBATION) & (SHARE * used < used.amax(0))
    nearest = pairs.least(torch.threshold(z, 0, math.inf))
    only = pairs.ends(nearest.where(new, -1))
    return seen.where((only.amax(0) < 0) | (only == z).any(0), math.inf)


def stuck(s: State[Tensor], options: SmoothOptions) -> Tensor:
    """The nodes that have repeated themselves or a neighbour for a good part of the memory."""
    repeats, used = s.faults.repeats, s.faults.used.to(s.solver.w.dtype)
    memory = used.clamp(max=1 / options.forgetting) if options.forgetting else used
    return s.solver.live & (repeats >= (memory / SHARE).clamp_(min=MIN_REPEATS))


def count(
    s: State[Tensor],
    options: SmoothOptions,
    pairs: Pairs,
    edges: Tensor,
    distinct: Tensor,
    total: Tensor,
) -> None:
    """Count how often in a row each node's `total` has been its last or a neighbour's. Then count
    the edges between `distinct` nodes, as if stuck nodes had as many as the rest."""
    f, live, missing = s.faults, s.solver.live, total.isnan()
    kinds = torch.stack([torch.eq(*pairs.ends(total)), distinct]) & edges
    echoes, degrees = pairs.degrees(kinds.int(), axis=1)
    f.repeats.add_(~missing).mul_(missing.logical_or(echoes) | (total == f.last))
    f.last.copy_(f.last.where(missing, total))

    failed, alive = stuck(s, options), live.sum(0)
    counted = live ^ (failed & (2 * failed.sum(0) < alive))
    ends = (degrees * counted).sum(0)
    s.tuning.counted_edges.copy_(ends * alive // (2 * counted.sum(0)).clamp_(min=1))
