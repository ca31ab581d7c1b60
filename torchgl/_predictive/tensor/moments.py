"""From a block of samples to the moments of `PredictiveGraph`, with no loop over its steps.

A sample counts (1 - γ)^age. Sums are centred as in Welford's method, so they equal the weighted
covariances of the whole past. Samples are [B, T, N, F] here.

Gaps are filled, as leaving out each incomplete pair could make G indefinite. With one feature, the
scales are divided out when the moments are used, which is exact. Several features are each scaled
by their running spread as they come. Each has its own gaps, and an absent one stays at its mean.
"""

import math

import torch
from torch import Tensor

from torchgl._core import conditioning
from torchgl._core.conditioning import CARRY, FILLED, PHASES, SLOW
from torchgl._core.precision import least_distance
from torchgl._core.products import add_product, product
from torchgl._predictive.constants import FORGOTTEN, LACKED, MAX_GAP, OLDER
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.sources import Sources
from torchgl._predictive.state import Centres, Moments, Readings, State


def observe(s: State[Tensor], options: PredictiveOptions, sources: Sources, xs: Tensor) -> None:
    """Take each step's pair (u, y) in, as soon as the readings of its target y have come."""
    steps = xs.shape[1]
    h = options.horizon
    keep = 1 - options.forgetting
    series = torch.cat([s.readings.recent[:, 1:], _filled(s.readings, options, xs)], 1)
    s.readings.recent.copy_(torch.cat([s.readings.recent[:, :1], series], 1)[:, -h - 1 :])
    s.readings.steps.add_(steps)
    u = series[:, :steps]
    y = series[:, 1:].unfold(1, h, 1).mean(-1) if h else u
    both = torch.stack([u, torch.where(u.isfinite(), y, math.inf)], 1)

    ages = torch.arange(steps, device=xs.device, dtype=xs.dtype)
    fading = (keep ** (ages[:, None] - ages).clamp(min=0)).tril()  # of sample s at step t
    carries = s.readings.conditioning[:, :, CARRY : CARRY + 2].transpose(1, 2)
    slow = options.forgetting < SLOW and s.readings.conditioning.shape[2] >= PHASES
    lacked = s.readings.conditioning[:, :, LACKED : LACKED + 2].transpose(1, 2)
    faded = keep * fading[:, 0]
    deviations = _centred(s.centres, carries if slow else None, lacked, both, fading, faded)
    u, y = (deviations * fading[-1, :, None, None].sqrt()).unbind(1)
    u, y = (t.transpose(1, 2).flatten(2) for t in (u, y))
    accumulate(s.moments, sources, u, y, keep**steps)


def _filled(r: Readings[Tensor], options: PredictiveOptions, xs: Tensor) -> Tensor:
    """Each node's latest reading, as a forecaster would be given it, or infinity if it is old."""
    has = conditioning.is_there(xs)
    if conditioning.is_active(options):
        passed = [
            conditioning.apply(r.conditioning, options, r.steps + t, xs[:, t], has[:, t])
            for t in range(xs.shape[1])
        ]
        xs, has = (torch.stack(part, 1) for part in zip(*passed, strict=True))
    now = torch.arange(1, xs.shape[1] + 1, device=xs.device)[:, None]
    latest = (now[..., None] * has).cummax(1).values
    older = r.conditioning[:, :, OLDER]
    age_before = r.age[..., None] + older.long()
    age = now[..., None] - latest + torch.where(latest > 0, 0, age_before[:, None])
    last_age = age[:, -1].clamp(max=MAX_GAP + 1)
    r.age.copy_(last_age.amin(-1))
    older.copy_(last_age - r.age[..., None])
    held = torch.cat([r.recent[:, -1:], xs], 1).gather(1, latest)
    held = torch.where(age <= MAX_GAP, held, math.inf)
    if r.conditioning.shape[2] >= PHASES:
        keep = 1 - options.forgetting
        count = r.conditioning[:, :, FILLED]
        is_filled = ~has.any(-1) & held.isfinite().any(-1)
        new = is_filled * keep ** (xs.shape[1] - now).to(xs.dtype)
        total = keep ** xs.shape[1] * count + new.sum(1)[..., None]
        count.copy_(total.hardshrink(least_distance(xs.dtype)))
    return held


def real_readings(s: State[Tensor]) -> Tensor:
    """Each node's faded number of readings, [B, N], less those known to fill a gap."""
    weight = s.centres.weight[:, 0]
    rows = s.readings.conditioning
    return (weight - rows[:, :, FILLED, 0]).relu() if rows.shape[2] >= PHASES else weight


def _centred(
    c: Centres[Tensor],
    carries: Tensor | None,
    lacked: Tensor,
    values: Tensor,
    fading: Tensor,
    faded: Tensor,
) -> Tensor:
    """Deviations of u and y, [B, 2, T, N, F], whose products add up to the centred sums."""

    def running(start: Tensor | None, terms: Tensor) -> Tensor:
        sums = product(fading, terms.flatten(-2)).view_as(terms)
        return sums if start is None else sums + faded[:, None, None] * start.unsqueeze(-3)

    read = values.isfinite()
    node_read = read.any(-1, keepdim=True)
    node_weight = weight = running(c.weight[..., None], node_read.to(values.dtype))
    is_known = c.weight[..., None] > 0
    if values.shape[-1] > 1:
        is_known = c.weight[..., None] - lacked > FORGOTTEN * c.weight[..., None]
        lacked_before = torch.where(is_known, lacked, c.weight[..., None])
        lacks = running(lacked_before, (node_read & ~read).to(values.dtype))
        weight = (node_weight - lacks).maximum(read.to(values.dtype))
        lacked.copy_(lacks[:, :, -1].hardshrink(least_distance(values.dtype)))
    # Sums are taken about a near value: an offset would cost digits, and make a constant vary.
    first = values.gather(2, read.byte().argmax(2, keepdim=True).expand_as(values[:, :, :1]))
    origin = torch.where(is_known[:, :, None], c.mean[:, :, None], first.nan_to_num(0, 0))
    values = values - origin
    if carries is not None:
        values = values - carries[:, :, None]
    values = torch.where(read, values, 0)
    floor = least_distance(values.dtype)
    mean = running(None, values) / weight.clamp(min=floor)
    before = torch.cat([torch.zeros_like(origin), mean[:, :, :-1]], 2)
    deviations = torch.where(read, (values - before) * (1 - 1 / weight.clamp(min=1)).sqrt(), 0)
    if carries is None:
        c.mean.copy_(origin[:, :, 0] + mean[:, :, -1])
    else:
        total, left = conditioning.add(origin[:, :, 0], carries, mean[:, :, -1])
        c.mean.copy_(total)
        carries.copy_(left)
    c.weight.copy_(torch.where(node_weight > floor, node_weight, 0)[:, :, -1, :, 0])
    if values.shape[-1] == 1:  # its scale is divided out of the sums, exactly, when they are used
        return deviations
    squares = running(c.squares, deviations.square().sum(1))
    c.squares.copy_(torch.where(squares > floor, squares, 0)[:, -1])
    scale = torch.where(squares > floor, (squares / weight.sum(1).clamp(min=1)).rsqrt(), 0)
    return deviations * scale[:, None]


def accumulate(m: Moments[Tensor], sources: Sources, u: Tensor, y: Tensor, fade: float) -> None:
    """Fade the sums, and add the products of these deviations, [B, N, T F]."""
    m.spread.mul_(fade).add_(y.square().sum(-1))
    if sources.listed is None:
        gram, cross = m.gram, m.cross
    else:  # the same products, with each node as a stream of its own
        u = u[:, sources.nodes()].flatten(0, 1)
        y = y.flatten(0, 1)[:, None]
        gram = m.gram.flatten(0, 1)
        cross = m.cross.flatten(0, 1)[:, None]
    add_product(gram, u, u.mT, keep=fade)
    add_product(cross, y, u.mT, keep=fade)
