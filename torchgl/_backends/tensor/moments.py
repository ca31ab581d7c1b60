"""From a block of samples to the moments of `PredictiveGraph`, with no loop over its steps.

A sample counts (1 - γ)^age. Sums are centred as in Welford's method, so they equal the weighted
covariances of the whole past. Samples are [B, T, N, F] here.
"""

import math

import torch
from torch import Tensor

from torchgl._backends.tensor import faults, samples
from torchgl._model.options import PredictiveOptions
from torchgl._model.predictive import Centres, Moments, Readings, State
from torchgl._model.ranges import least_distance
from torchgl._model.sources import Sources

MAX_GAP = 8  # steps that a node's last reading stands in for; later ones count as its mean


def observe(s: State[Tensor], options: PredictiveOptions, sources: Sources, xs: Tensor) -> None:
    """Take each step's pair (u, y) in, as soon as the readings of its target y have come."""
    steps, h, keep = xs.shape[1], options.horizon, 1 - options.forgetting
    series = torch.cat([s.readings.recent[:, 1:], _filled(s.readings, options, xs)], 1)
    s.readings.recent.copy_(torch.cat([s.readings.recent[:, :1], series], 1)[:, -h - 1 :])
    s.readings.steps.add_(steps)
    u = series[:, :steps]
    y = series[:, 1:].unfold(1, h, 1).mean(-1) if h else u
    both = torch.stack([u, torch.where(u.isfinite(), y, math.inf)], 1)

    ages = torch.arange(steps, device=xs.device, dtype=xs.dtype)
    fading = (keep ** (ages[:, None] - ages).clamp(min=0)).tril()  # of sample s at step t
    deviations = _centred(s.centres, both, fading, keep * fading[:, 0])
    u, y = (deviations * fading[-1, :, None, None].sqrt()).unbind(1)
    _accumulate(s.moments, sources, u, y, keep**steps)


def _filled(r: Readings[Tensor], options: PredictiveOptions, xs: Tensor) -> Tensor:
    """Each node's latest reading, as a forecaster would be given it, or infinity if it is old."""
    read = samples.is_read(xs)
    if options.robust:
        parts = zip(xs.unbind(1), read.unbind(1), strict=True)
        clipped = [faults.clip(r.clipping, options.forgetting, *part) for part in parts]
        xs, read = (torch.stack(part, 1) for part in zip(*clipped, strict=True))
    now = torch.arange(1, xs.shape[1] + 1, device=xs.device)[:, None]
    latest = (now * read).cummax(1).values
    age = now - latest + torch.where(latest > 0, 0, r.age[:, None])
    r.age.copy_(age[:, -1].clamp(max=MAX_GAP + 1))
    held = torch.cat([r.recent[:, -1:], xs], 1).gather(1, latest[..., None].expand_as(xs))
    return torch.where(age[..., None] <= MAX_GAP, held, math.inf)


def _centred(c: Centres[Tensor], values: Tensor, fading: Tensor, faded: Tensor) -> Tensor:
    """Deviations of u and y, [B, 2, T, N, F], whose products add up to the centred sums."""

    def running(start: Tensor | None, terms: Tensor) -> Tensor:
        sums = (fading @ terms.flatten(-2)).view_as(terms)
        return sums if start is None else sums + faded[:, None, None] * start.unsqueeze(-3)

    read = values[..., :1].isfinite()
    weight = running(c.weight[..., None], read.to(values.dtype))
    # Sums are taken about a near value: an offset would cost digits, and make a constant vary.
    first = values.gather(2, read.byte().argmax(2, keepdim=True).expand_as(values[:, :, :1]))
    origin = torch.where(
        c.weight[:, :, None, :, None] > 0, c.mean[:, :, None], first.nan_to_num(0, 0)
    )
    values = torch.where(read, values - origin, 0)
    floor = least_distance(values.dtype)
    mean = running(None, values) / weight.clamp(min=floor)
    before = torch.cat([torch.zeros_like(origin), mean[:, :, :-1]], 2)
    deviations = torch.where(read, (values - before) * (1 - 1 / weight.clamp(min=1)).sqrt(), 0)
    c.mean.copy_(origin[:, :, 0] + mean[:, :, -1])
    c.weight.copy_(torch.where(weight > floor, weight, 0)[:, :, -1, :, 0])
    if values.shape[-1] == 1:  # its scale is divided out of the sums, exactly, when they are used
        return deviations
    squares = running(c.squares, deviations.square().sum(1))
    c.squares.copy_(torch.where(squares > floor, squares, 0)[:, -1])
    scale = torch.where(squares > floor, (squares / weight.sum(1).clamp(min=1)).rsqrt(), 0)
    return deviations * scale[:, None]


def _accumulate(m: Moments[Tensor], sources: Sources, u: Tensor, y: Tensor, fade: float) -> None:
    u, y = (t.transpose(1, 2).flatten(2) for t in (u, y))  # [B, N, T F]
    m.spread.mul_(fade).add_(y.square().sum(-1))
    if sources.listed is None:
        gram, cross = m.gram, m.cross
    else:  # the same products, with each node as a stream of its own
        u, y = u[:, sources.nodes()].flatten(0, 1), y.flatten(0, 1)[:, None]
        gram, cross = m.gram.flatten(0, 1), m.cross.flatten(0, 1)[:, None]
    gram.baddbmm_(u, u.mT, beta=fade)
    cross.baddbmm_(y, u.mT, beta=fade)
