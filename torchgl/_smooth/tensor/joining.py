"""Sensors that start late, under `standardize`. Nodes are the first axis here.

Such a sensor's mean and variance cover a few days, and the others' a season. Standardised by its
own, it would look far from all. So while it is *young*, its readings get the mean and the spread
that the others' standardised readings have had in its lifetime.

Its distances cover those few days too, in which all nodes may have been closer together than
usual, or further apart. It would then be a hub, or alone. So its distances are divided by the ratio
of the others' distances in its lifetime to their z.
"""

import torch
from torch import Tensor

from torchgl._core.pairs import Pairs
from torchgl._core.precision import least_distance
from torchgl._smooth.constants import (
    CAUGHT_UP,
    MAX_RATIO,
    MIN_LEAD,
    NETWORK_MEAN,
    NETWORK_VARIANCE,
    RATIO,
    WATCHED_PAIRS,
    YOUTH,
)


def follow_network(
    rows: Tensor, forgetting: float, count: Tensor, gamma: Tensor, u: Tensor, varies: Tensor
) -> None:
    """Move the network's mean and variance on, for each feature that is young.

    Each feature has had `count` readings, of which `u` has the share `gamma`, or 0 in a gap.
    """
    mean = rows[..., NETWORK_MEAN, :]
    variance = rows[..., NETWORK_VARIANCE, :]
    most = count.amax(0)
    starts = (count == 1) & (gamma > 0) & (most > MIN_LEAD)
    is_behind = (count * forgetting < YOUTH) & (count < CAUGHT_UP * most)
    is_young = (starts | (variance > 0)) & is_behind
    is_guide = varies & ~is_young
    guides = is_guide.sum(0)

    def among_guides(values: Tensor) -> Tensor:
        return values.where(is_guide, 0).sum(0) / guides.clamp(min=1)

    # This sample has changed the guides' units, and the past has to follow.
    step = gamma / (1 - gamma)
    stretch = among_guides(((1 - step * u * u) / (1 - gamma)).clamp(min=0).sqrt())
    stretch = stretch.where(guides > 0, 1)
    new_mean = mean * stretch - among_guides(step * u)
    new_variance = variance * stretch * stretch

    centre = among_guides(u)
    spread = among_guides((u - centre).square()).where(guides > 0, 1)  # or else its own units
    delta = centre - new_mean
    new_mean = new_mean + gamma * delta
    new_variance = (1 - gamma) * (new_variance + gamma * (delta * delta + spread))

    new_variance = new_variance.clamp(min=least_distance(u.dtype))
    mean.copy_(new_mean.where(is_young, 0))
    variance.copy_(new_variance.where(is_young, 0))


def in_network_units(rows: Tensor, u: Tensor) -> Tensor:
    variance = rows[..., NETWORK_VARIANCE, :]
    return torch.where(variance > 0, rows[..., NETWORK_MEAN, :] + variance.sqrt() * u, u)


def is_young(rows: Tensor, used: Tensor) -> Tensor:
    """The nodes with a ratio: those whose features were young when their distances began."""
    has_young_feature = (rows[..., NETWORK_VARIANCE, :] > 0).any(-1)
    return has_young_feature & ((rows[..., RATIO, 0] > 0) | (used == 0))


def follow_distances(
    rows: Tensor, young: Tensor, share: Tensor, pairs: Pairs, sample: Tensor, z: Tensor
) -> None:
    """Move each young node's ratio on by this `share`. `sample` is each ‖xᵢ - xⱼ‖, or NaN."""
    stride = max(pairs.size // WATCHED_PAIRS, 1)
    ends = pairs.ends_at(torch.arange(0, pairs.size, stride, device=z.device))
    sample = sample[::stride]
    z = z[::stride]
    counts = ~young[ends].any(0) & (sample >= 0) & (z < torch.inf)
    usual = z.where(counts, 0).sum(0)
    now = sample.square().where(counts, 0).sum(0) / usual

    ratio = rows[..., RATIO, 0]
    new = ratio.where(ratio > 0, 1)
    new = torch.where((usual > 0) & (share > 0), new.lerp(now, share), new)
    ratio.copy_(new.clamp(1 / MAX_RATIO, MAX_RATIO).where(young, 0))


def divisors(ratios_at_ends: Tensor) -> Tensor:
    """What divides each pair's squared distance, from the ratios at its two ends, [2, ...]."""
    ratio = ratios_at_ends.amax(0)
    return ratio.where(ratio > 0, 1)
