"""From a raw sample to the readings that enter z."""

import torch
from torch import Tensor

from torchgl._core import conditioning
from torchgl._core.conditioning import CARRY, SLOW
from torchgl._smooth.constants import MIN_READS
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import Scaling, State
from torchgl._smooth.tensor.distances import flush, weight


def take(s: State[Tensor], options: SmoothOptions, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the readings, the nodes that have one, and each node's raw sum or NaN."""
    rows = s.faults.conditioning
    read = conditioning.is_read(x)
    total = torch.where(read, x.sum(-1), torch.nan)
    x, read = conditioning.apply(rows, options, s.distances.steps, x, read)
    if options.standardize:
        x, read = standardize(
            s.scaling, rows[..., CARRY : CARRY + 2, :], options.forgetting, x, read
        )
    return x, read, total


def standardize(
    s: Scaling[Tensor], carries: Tensor, forgetting: float, x: Tensor, read: Tensor
) -> tuple[Tensor, Tensor]:
    """Add `x` to the running statistics, and return it in their units, with the usable nodes.

    A node that has not varied has no scale. It counts as missing: as a zero it would be nearer to
    every node than they are to each other.
    """
    s.readings.add_(read)
    gamma = torch.where(read, weight(s.readings, forgetting, x.dtype), 0)[..., None]
    delta = torch.where(read[..., None], x - s.mean, 0)
    mean = s.mean + gamma * delta
    var = (1 - gamma) * (s.var + gamma * delta * delta)
    if carries.shape[-2] and forgetting < SLOW:  # the same, with the digits that those would lose
        slow = read[..., None] & (gamma < SLOW)
        delta = torch.where(slow, delta - carries[..., 0, :], delta)
        changes = gamma[..., None] * torch.stack([delta, (1 - gamma) * delta * delta - s.var], -2)
        sums, left = conditioning.add(torch.stack([s.mean, s.var], -2), carries, changes)
        mean = sums[..., 0, :].where(slow, mean)
        var = sums[..., 1, :].where(slow, var)
        carries.copy_(left.where(slow[..., None], carries))
    s.mean.copy_(mean)
    s.var.copy_(flush(var))
    return torch.where(s.var > 0, (1 - gamma) * delta / s.var.sqrt(), 0), read & has_scale(s)


def has_scale(s: Scaling[Tensor]) -> Tensor:
    """The nodes whose readings can be standardised."""
    return (s.var > 0).any(-1) & (s.readings >= MIN_READS)


def as_taken(s: State[Tensor], options: SmoothOptions, x: Tensor) -> tuple[Tensor, Tensor]:
    """The latest sample, `x`, as it went into z, with its gradient; and the nodes used."""
    x, read = conditioning.as_applied(s.faults.conditioning, options, x.to(s.solver.w.dtype))
    if options.standardize:  # the sample also moved its own mean and variance
        readings, mean, var = s.scaling
        read = read & has_scale(s.scaling)
        scale = torch.where(var > 0, var.rsqrt(), 0)
        gamma = weight(readings, options.forgetting, x.dtype)[..., None]
        value = torch.where(read[..., None], (x.detach() - mean) * scale, 0)
        slope = torch.where(read[..., None], (1 - gamma - gamma * value**2) * scale, 0)
        x = value + slope * (x - x.detach())
    return x, read
