"""Sensors that spike, stick or join late. docs/faults.md gives the rules and their reasons."""

import math

import torch
from torch import Tensor

from torchgl._backends.constants import CLIP, CLIP_FORGETTING, MIN_REPEATS, PROBATION, SHARE, WARM
from torchgl._model.options import SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.state import Faults, State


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
    nearest = pairs.least(torch.where(z > 0, z, math.inf))
    first, second = pairs.ends(torch.where(new, nearest, -1))
    return torch.where((first.maximum(second) < 0) | (z == first) | (z == second), seen, math.inf)


def count_repeats(s: Faults[Tensor], pairs: Pairs, w: Tensor, total: Tensor) -> None:
    """Count how often in a row a node has given its last reading, or that of a neighbour."""
    echoes = pairs.degrees(((w > 0) & torch.eq(*pairs.ends(total))).long()) > 0
    s.repeats.copy_((s.repeats + ~total.isnan()) * (total.isnan() | echoes | (total == s.last)))
    s.last.copy_(torch.where(total.isnan(), s.last, total))


def stuck(s: State[Tensor], options: SmoothOptions) -> Tensor:
    """The nodes that have repeated themselves or a neighbour for a good part of the memory."""
    repeats, used = s.faults.repeats, s.faults.used.to(s.solver.w.dtype)
    memory = used / (used * options.forgetting).clamp(min=1)
    return s.solver.live & (repeats >= MIN_REPEATS) & (SHARE * repeats >= memory)


def count_edges(s: State[Tensor], options: SmoothOptions, pairs: Pairs, edges: Tensor) -> None:
    """Count these `edges` as if stuck nodes had as many as the rest."""
    live, failed = s.solver.live, stuck(s, options)
    counted = live & ~(failed & (2 * failed.sum(0) < live.sum(0)))
    ends = (pairs.degrees(edges.long()) * counted).sum(0)
    s.tuning.counted_edges.copy_(ends * live.sum(0) // (2 * counted.sum(0)).clamp(min=1))
