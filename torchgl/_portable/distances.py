"""From samples to running distances."""

import torch
from torch import Tensor

from torchgl._portable.pairs import Pairs
from torchgl._settings import MIN_READS, Settings
from torchgl._state import MAX_COUNT, State, largest_distance, largest_reading, least_distance


def standardize(s: State[Tensor], cfg: Settings, x: Tensor, read: Tensor) -> tuple[Tensor, Tensor]:
    """Add `x` to the running statistics, and return it in their units, with the usable nodes.

    A node that has not varied has no scale. It counts as missing: as a zero it would be nearer to
    every node than they are to each other.
    """
    s.reads.add_(read)
    gamma = torch.where(read, weight(s.reads, cfg, x.dtype), 0)[..., None]
    delta = torch.where(read[..., None], x - s.mean, 0)
    s.mean.add_(gamma * delta)
    s.var.copy_(_flush((1 - gamma) * (s.var + gamma * delta * delta)))
    return torch.where(s.var > 0, (1 - gamma) * delta / s.var.sqrt(), 0), read & has_scale(s)


def has_scale(s: State[Tensor]) -> Tensor:
    """The nodes whose readings can be standardised."""
    return (s.var > 0).any(-1) & (s.reads >= MIN_READS)


def as_taken(s: State[Tensor], cfg: Settings, x: Tensor) -> tuple[Tensor, Tensor]:
    """The latest sample, `x`, as it went into z, with its gradient; and the nodes used."""
    x = x.to(s.z.dtype)
    read = (x.abs() <= largest_reading(x.dtype, x.shape[-1])).all(-1)
    x = torch.where(read[..., None], x, 0)
    if cfg.robust:
        passed = s.limits[..., -1, :]
        read = passed.isfinite().all(-1)
        x = torch.where(x == passed, x, passed.nan_to_num(posinf=0))
    if cfg.standardize:  # the sample also moved its own mean and variance
        read, scale = read & has_scale(s), torch.where(s.var > 0, s.var.rsqrt(), 0)
        gamma = weight(s.reads, cfg, x.dtype)[..., None]
        value = torch.where(read[..., None], (x.detach() - s.mean) * scale, 0)
        slope = torch.where(read[..., None], (1 - gamma - gamma * value**2) * scale, 0)
        x = value + slope * (x - x.detach())
    return x, read


def observe(s: State[Tensor], cfg: Settings, pairs: Pairs, x: Tensor, read: Tensor) -> None:
    """z ← (1 - γ) z + γ ‖xᵢ - xⱼ‖², for the pairs with both ends read."""
    both, complete = torch.logical_and(*pairs.ends(read)), read.all(0) & (not cfg.renews)
    s.steps.add_(1)
    s.complete.add_(complete)
    if cfg.debias:
        s.partial.add_(both & ~complete & (s.partial < MAX_COUNT))
    gamma = pair_weight(cfg, s.partial, s.complete, s.steps, x.dtype)
    z = s.z.nan_to_num(posinf=0)
    sample = sum(torch.sub(*pairs.ends(feature)).square() for feature in x.unbind(-1))
    s.z.copy_(torch.where(both, _flush(z + gamma * (sample - z)), s.z))


def with_cost(z: Tensor, cost: Tensor) -> Tensor:
    """The distances that the solver sees. A cost that is not positive and finite counts as 1."""
    seen = z * torch.where((cost > 0) & cost.isfinite(), cost, 1)
    return torch.where(z.isfinite(), _flush(seen.clamp(max=largest_distance(z.dtype))), z)


def pair_weight(
    cfg: Settings, partial: Tensor, complete: Tensor, steps: Tensor, dtype: torch.dtype
) -> Tensor | float:
    """γ of the latest sample, for pairs with these counts."""
    if not cfg.debias:
        return cfg.forgetting
    return weight(torch.where(partial < MAX_COUNT, complete + partial.long(), steps), cfg, dtype)


def weight(samples: Tensor, cfg: Settings, dtype: torch.dtype) -> Tensor:
    """max(γ, 1/k), the share of the latest of k samples."""
    return samples.to(dtype).reciprocal().clamp(min=cfg.forgetting)


def _flush(x: Tensor) -> Tensor:
    return torch.where(x < least_distance(x.dtype), 0, x)
