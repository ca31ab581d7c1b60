"""The running squared distances, z."""

import math

import torch
from torch import Tensor

from torchgl._core.checks.inputs import usable_cost
from torchgl._core.precision import MAX_COUNT, largest_distance, least_distance
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import Distances


def observe(d: Distances[Tensor], options: SmoothOptions, norm: Tensor, whole: Tensor) -> None:
    """z ← (1 - γ) z + γ ‖xᵢ - xⱼ‖², for the pairs whose `norm`, ‖xᵢ - xⱼ‖, is not NaN.

    `whole` says whether the sample has every feature of every node.

    These are a step's only passes over all the pairs, so they work in place, and use NaN and
    infinity where masks would take more. The result is left for the caller to `flush`.
    """
    complete = whole & (not options.renews)
    d.steps.add_(1)
    d.shared_count.add_(complete)
    if not options.debias:
        blended = d.z.nan_to_num(posinf=0).lerp_(norm.square(), options.forgetting)
        d.z.copy_(blended.where(norm >= 0, d.z))
        return
    d.pair_count.clamp_(max=MAX_COUNT - (~complete).short())
    d.pair_count.add_(norm >= torch.where(complete, math.inf, 0))
    excess = torch.addcmul(d.z.nan_to_num_(posinf=0), norm, norm, value=-1)
    del norm
    # An unread pair gets a change that is as good as 0, but infinite if it has had no sample.
    excess.nan_to_num_(nan=-torch.finfo(d.z.dtype).tiny)
    d.z.addcdiv_(excess, memory(d, options), value=-1)


def with_cost(z: Tensor, cost: Tensor) -> Tensor:
    """The distances that the solver sees."""
    seen = z * usable_cost(cost)
    return torch.where(z < math.inf, flush(seen.clamp(max=largest_distance(z.dtype))), z)


def memory(d: Distances[Tensor], options: SmoothOptions) -> Tensor:
    """1/γ for each pair, with `debias`: its number of samples, up to 1 / `forgetting`."""
    count = d.pair_count + d.shared_count.to(d.z.dtype)
    if options.forgetting < 1 / MAX_COUNT:  # then it matters that a full counter is short
        count = count.where(d.pair_count < MAX_COUNT, d.steps)
    return count.clamp_(max=1 / options.forgetting) if options.forgetting else count


def weight(samples: Tensor, forgetting: float, dtype: torch.dtype) -> Tensor:
    """max(γ, 1/k), the share of the latest of k samples."""
    return samples.to(dtype).reciprocal().clamp(min=forgetting)


def flush(x: Tensor) -> Tensor:
    """0 in place of what would soon be a denormal."""
    return torch.threshold(x, least_distance(x.dtype), 0)
