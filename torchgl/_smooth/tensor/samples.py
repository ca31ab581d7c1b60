"""From a raw sample to the readings that enter z."""

import torch
from torch import Tensor

from torchgl._core import conditioning
from torchgl._core.conditioning import CARRY, PHASES, SLOW
from torchgl._smooth.constants import MIN_READS, MISSED
from torchgl._smooth.options import SmoothOptions
from torchgl._smooth.state import Scaling, State
from torchgl._smooth.tensor import joining
from torchgl._smooth.tensor.distances import flush, weight


def take(s: State[Tensor], options: SmoothOptions, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the readings, the features that have one, and each node's raw sum or NaN."""
    rows = s.faults.conditioning
    has = conditioning.is_there(x)
    total = x[..., 0] if x.shape[-1] == 1 else x.where(has, 0).sum(-1)
    total = total.where(conditioning.is_read(has), torch.nan)
    x, has = conditioning.apply(rows, options, s.distances.steps, x, has)
    if options.standardize:
        x, has = standardize(s.scaling, rows, options.forgetting, x, has)
    return x, has, total


def standardize(
    s: Scaling[Tensor], rows: Tensor, forgetting: float, x: Tensor, has: Tensor
) -> tuple[Tensor, Tensor]:
    """Add `x` to the running statistics, and return it in their units, with what is usable."""
    read = conditioning.is_read(has)
    s.readings.add_(read)
    rows[..., MISSED, :] += read[..., None] & ~has
    count = _counts(s, rows)
    gamma = torch.where(has, weight(count, forgetting, x.dtype), 0)
    delta = torch.where(has, x - s.mean, 0)
    mean = s.mean + gamma * delta
    var = (1 - gamma) * (s.var + gamma * delta * delta)
    if rows.shape[-2] >= PHASES and forgetting < SLOW:  # the same, with the digits that those lose
        carries = rows[..., CARRY : CARRY + 2, :]
        slow = has & (gamma < SLOW)
        delta = torch.where(slow, delta - carries[..., 0, :], delta)
        var_delta = (1 - gamma) * delta * delta - s.var
        changes = torch.stack([delta, var_delta], -2) * gamma[..., None, :]
        sums, left = conditioning.add(torch.stack([s.mean, s.var], -2), carries, changes)
        mean = sums[..., 0, :].where(slow, mean)
        var = sums[..., 1, :].where(slow, var)
        carries.copy_(left.where(slow[..., None, :], carries))
    s.mean.copy_(mean)
    s.var.copy_(flush(var))

    u = torch.where(s.var > 0, (1 - gamma) * delta / s.var.sqrt(), 0)
    usable = _usable(s, count, has)
    joining.follow_network(rows, forgetting, count, gamma, u, usable & (s.var > 0))
    return joining.in_network_units(rows, u), usable


def as_taken(s: State[Tensor], options: SmoothOptions, x: Tensor) -> tuple[Tensor, Tensor]:
    """The latest sample, `x`, as it went into z, with its gradient; and the features used."""
    rows = s.faults.conditioning
    x, has = conditioning.as_applied(rows, options, x.to(s.solver.w.dtype))
    if options.standardize:  # the sample also moved its own mean and variance
        _, mean, var = s.scaling
        count = _counts(s.scaling, rows)
        has = _usable(s.scaling, count, has)
        scale = torch.where(var > 0, var.rsqrt(), 0)
        gamma = weight(count, options.forgetting, x.dtype)
        value = torch.where(has, (x.detach() - mean) * scale, 0)
        slope = torch.where(has, (1 - gamma - gamma * value**2) * scale, 0)
        x = joining.in_network_units(rows, value + slope * (x - x.detach()))
    return x, has


def _counts(s: Scaling[Tensor], rows: Tensor) -> Tensor:
    """The number of each feature's readings."""
    return s.readings[..., None] - rows[..., MISSED, :].long()


def _usable(s: Scaling[Tensor], count: Tensor, has: Tensor) -> Tensor:
    """A node that has not varied has no scale. It counts as missing: as a zero it would be nearer
    to every node than they are to each other."""
    ready = has & (count >= MIN_READS)
    return ready & (ready & (s.var > 0)).any(-1, keepdim=True)
