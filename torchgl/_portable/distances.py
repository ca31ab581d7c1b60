"""From samples to running distances."""

import torch
from torch import Tensor

from torchgl._portable.pairs import Pairs
from torchgl._settings import MIN_READS, Settings
from torchgl._state import MAX_COUNT, State, least_distance


def standardize(s: State[Tensor], cfg: Settings, x: Tensor, read: Tensor) -> tuple[Tensor, Tensor]:
    """Add `x` to the running statistics, and return it in their units, with the usable nodes.

    A node that has not varied has no scale. It counts as missing: as a zero it would be nearer to
    every node than they are to each other.
    """
    s.reads.add_(read)
    gamma = torch.where(read, _weight(s.reads, cfg, x.dtype), 0)[:, None]
    delta = torch.where(read[:, None], x - s.mean, 0)
    s.mean.add_(gamma * delta)
    s.var.copy_(_flush((1 - gamma) * (s.var + gamma * delta * delta)))
    varies = s.var > 0
    x = torch.where(varies, (1 - gamma) * delta / s.var.sqrt(), 0)
    return x, read & varies.any(-1) & (s.reads >= MIN_READS)


def observe(s: State[Tensor], cfg: Settings, pairs: Pairs, x: Tensor, read: Tensor) -> None:
    """z ← (1 - γ) z + γ ‖xᵢ - xⱼ‖², for the pairs with both ends read."""
    both, complete = torch.logical_and(*pairs.ends(read)), read.all()
    s.steps.add_(1)
    s.complete.add_(complete)
    gamma: Tensor | float = cfg.forgetting
    if cfg.debias:
        s.partial.add_(both & ~complete & (s.partial < MAX_COUNT))
        samples = torch.where(s.partial < MAX_COUNT, s.complete + s.partial.long(), s.steps)
        gamma = _weight(samples, cfg, x.dtype)
    z = s.z.nan_to_num(posinf=0)
    sample = sum(torch.sub(*pairs.ends(feature)).square() for feature in x.T)
    s.z.copy_(torch.where(both, _flush(z + gamma * (sample - z)), s.z))


def _weight(samples: Tensor, cfg: Settings, dtype: torch.dtype) -> Tensor:
    return samples.to(dtype).reciprocal().clamp(min=cfg.forgetting)


def _flush(x: Tensor) -> Tensor:
    return torch.where(x < least_distance(x.dtype), 0, x)
