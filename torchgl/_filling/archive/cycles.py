"""What each channel usually reads at each step of a cycle."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgl._core.products import product
from torchgl._filling.archive import tables

REACH = 32  # cycles before and after, that a cycle is compared with


def usual_cycle(z: Tensor, period: int) -> Tensor:
    """The mean of the nearby cycles, in which those count more that the whole network spent alike.

    So a Sunday is compared with other Sundays and holidays. A cycle's own readings are left out, or
    its mean would fit them better than it fits the gaps.
    """
    channels, steps = z.shape
    count = math.ceil(steps / period)
    padded = pad(z, (0, count * period - steps), value=torch.nan)
    cycles = padded.view(channels, count, period).transpose(0, 1).reshape(count, -1)
    del padded
    number = torch.arange(count, device=z.device)
    means = torch.empty_like(cycles)
    for start in range(0, count, REACH):
        part = slice(start, start + REACH)
        nearby = slice(max(start - REACH, 0), start + 2 * REACH)
        apart = (number[part, None] - number[nearby]).abs()
        means[part] = _weighted_means(cycles[part], cycles[nearby], (apart > 0) & (apart <= REACH))
    del cycles
    by_channel = means.view(count, channels, period).transpose(0, 1)
    return tables.interpolated(by_channel.reshape(channels, -1)[:, :steps])  # over unread phases


def _weighted_means(cycles: Tensor, others: Tensor, allowed: Tensor) -> Tensor:
    """Each other cycle counts by the inverse square of its mean squared distance."""
    cycles_read = (~cycles.isnan()).to(cycles.dtype)
    others_read = (~others.isnan()).to(cycles.dtype)
    cycles = cycles.nan_to_num()
    others = others.nan_to_num()
    squares = product(cycles.square(), others_read.T) + product(cycles_read, others.square().T)
    distances = (squares - 2 * product(cycles, others.T)) / product(cycles_read, others_read.T)
    # A cycle that shares no reading is as far as two unrelated ones.
    distances = distances.nan_to_num(2, 2, 2).clamp(min=1e-4)
    weights = distances.pow(-2) * allowed
    return product(weights, others) / product(weights, others_read)
