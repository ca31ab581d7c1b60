"""From a raw sample to the readings that enter z."""

import torch
from torch import Tensor

from torchgl._backends.constants import MIN_READS
from torchgl._backends.tensor import faults
from torchgl._backends.tensor.distances import flush, weight
from torchgl._model.options import SmoothOptions
from torchgl._model.ranges import largest_reading
from torchgl._model.state import Scaling, State


def take(s: State[Tensor], options: SmoothOptions, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the readings, the nodes that have one, and each node's raw sum or NaN."""
    read = is_read(x)
    total = torch.where(read, x.sum(-1), torch.nan)
    if options.robust:
        x, read = faults.clip(s.faults.clipping, options.forgetting, x, read)
    if options.standardize:
        x, read = standardize(s.scaling, options.forgetting, x, read)
    return x, read, total


def is_read(x: Tensor) -> Tensor:
    """The nodes whose features are all there, and all in range."""
    return (x.abs() <= largest_reading(x.dtype, x.shape[-1])).all(-1)


def standardize(
    s: Scaling[Tensor], forgetting: float, x: Tensor, read: Tensor
) -> tuple[Tensor, Tensor]:
    """Add `x` to the running statistics, and return it in their units, with the usable nodes.

    A node that has not varied has no scale. It counts as missing: as a zero it would be nearer to
    every node than they are to each other.
    """
    s.readings.add_(read)
    gamma = torch.where(read, weight(s.readings, forgetting, x.dtype), 0)[..., None]
    delta = torch.where(read[..., None], x - s.mean, 0)
    s.mean.add_(gamma * delta)
    s.var.copy_(flush((1 - gamma) * (s.var + gamma * delta * delta)))
    return torch.where(s.var > 0, (1 - gamma) * delta / s.var.sqrt(), 0), read & has_scale(s)


def has_scale(s: Scaling[Tensor]) -> Tensor:
    """The nodes whose readings can be standardised."""
    return (s.var > 0).any(-1) & (s.readings >= MIN_READS)


def as_taken(s: State[Tensor], options: SmoothOptions, x: Tensor) -> tuple[Tensor, Tensor]:
    """The latest sample, `x`, as it went into z, with its gradient; and the nodes used."""
    x = x.to(s.solver.w.dtype)
    read = is_read(x)
    x = torch.where(read[..., None], x, 0)
    if options.robust:
        passed = s.faults.clipping[..., -1, :]
        read = passed.isfinite().all(-1)
        x = torch.where(x == passed, x, passed.nan_to_num(posinf=0))
    if options.standardize:  # the sample also moved its own mean and variance
        readings, mean, var = s.scaling
        read, scale = read & has_scale(s.scaling), torch.where(var > 0, var.rsqrt(), 0)
        gamma = weight(readings, options.forgetting, x.dtype)[..., None]
        value = torch.where(read[..., None], (x.detach() - mean) * scale, 0)
        slope = torch.where(read[..., None], (1 - gamma - gamma * value**2) * scale, 0)
        x = value + slope * (x - x.detach())
    return x, read
