"""The running squared distances, z."""

import torch
from torch import Tensor

from torchgl._model.options import SmoothOptions
from torchgl._model.pairs import Pairs
from torchgl._model.ranges import MAX_COUNT, largest_distance, least_distance
from torchgl._model.state import Distances


def observe(
    d: Distances[Tensor], options: SmoothOptions, pairs: Pairs, x: Tensor, read: Tensor
) -> None:
    """z ← (1 - γ) z + γ ‖xᵢ - xⱼ‖², for the pairs with both ends read."""
    both, complete = torch.logical_and(*pairs.ends(read)), read.all(0) & (not options.renews)
    d.steps.add_(1)
    d.shared_count.add_(complete)
    if options.debias:
        d.pair_count.add_(both & ~complete & (d.pair_count < MAX_COUNT))
    gamma = pair_weight(d, options)
    z = d.z.nan_to_num(posinf=0)
    sample = sum(torch.sub(*pairs.ends(feature)).square() for feature in x.unbind(-1))
    d.z.copy_(torch.where(both, flush(z + gamma * (sample - z)), d.z))


def with_cost(z: Tensor, cost: Tensor) -> Tensor:
    """The distances that the solver sees."""
    seen = z * usable(cost)
    return torch.where(z.isfinite(), flush(seen.clamp(max=largest_distance(z.dtype))), z)


def usable(cost: Tensor) -> Tensor:
    """A cost that is not positive and finite counts as 1."""
    return torch.where((cost > 0) & cost.isfinite(), cost, 1)


def pair_weight(d: Distances[Tensor], options: SmoothOptions) -> Tensor | float:
    """γ of each pair's latest sample."""
    if not options.debias:
        return options.forgetting
    count = torch.where(d.pair_count < MAX_COUNT, d.shared_count + d.pair_count.long(), d.steps)
    return weight(count, options.forgetting, d.z.dtype)


def weight(samples: Tensor, forgetting: float, dtype: torch.dtype) -> Tensor:
    """max(γ, 1/k), the share of the latest of k samples."""
    return samples.to(dtype).reciprocal().clamp(min=forgetting)


def flush(x: Tensor) -> Tensor:
    """0 in place of what would soon be a denormal."""
    return torch.where(x < least_distance(x.dtype), 0, x)
