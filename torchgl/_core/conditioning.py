"""The causal stage in front of any layer: clip spikes, then take away the level, then the cycle.

Clipping comes first, or a spike would linger in the level. `_kernels/conditioning.py` has the same
for the CPU, where these few dozen small operations would take longer than the rest of a step.

The stage's state is the buffer `_limits`, [(B,) N, R, F], with R rows for each node and feature.
A layer that needs only the first five has only those. A layer that keeps statistics of its own has
four spare rows at the end, which stay 0 on tidy data. They all share one buffer because
`torch.distributed.checkpoint` refuses a checkpoint that lacks any of a module's keys.

Each feature of each node is taken on its own. `has`, [..., F], says which of them are there.
"""

import math

import torch
from torch import Tensor

from torchgl._core.options import Options
from torchgl._core.precision import largest_reading, least_distance
from torchgl._core.state.layout import Buffer

BUFFER = Buffer("_limits", "BNRF", infinite=True)

# The rows
CLIP_COUNT = 0  # the first reading, and the changes since
CLIP_LAST = 1  # the last reading
CLIP_CENTRE = 2
CLIP_SPREAD = 3
CLIPPED = 4  # what clipping last let pass
RESIDUAL = 5  # what detrending last let pass
CARRY = 6  # two rows, of the digits that slow running means of the layer's own have no room for
FILLED = 8  # the faded number of steps in which the layer has filled a gap, if it does that
LEVEL = 9  # three rows, as `_running_mean` has them
PHASES = 12  # three more such rows for each phase of the cycle
BASIC_ROWS = 5
SPARE_ROWS = 4

CLIP = 4.0  # spreads
CLIP_FORGETTING = 2e-3  # at least, or a change of scale would be clipped for ever
WARM_UP_COUNT = 4  # a first reading and three changes
SLOW = 1e-3  # a mean in which a sample has a smaller share needs a carry, or float32 would stall


def num_rows(options: Options, has_means: bool) -> int:
    """R, for a layer that `has_means` of its own or not."""
    rows = BASIC_ROWS
    if options.detrend or (has_means and options.forgetting < SLOW):
        rows = PHASES
    if options.period:
        rows = PHASES + 3 * options.period
    return rows + SPARE_ROWS if has_means else rows


def count_spare(rows: int) -> int:
    """How many of R rows are spare ones."""
    without = rows - SPARE_ROWS
    has_spare = without == BASIC_ROWS or (without >= PHASES and (without - PHASES) % 3 == 0)
    return SPARE_ROWS if has_spare else 0


def is_active(options: Options) -> bool:
    """Whether the stage does anything."""
    return bool(options.robust or options.detrend or options.period)


def is_there(x: Tensor) -> Tensor:
    """The features that were read, and are in range."""
    return x.abs() <= largest_reading(x.dtype, x.shape[-1])


def is_read(has: Tensor) -> Tensor:
    """The nodes that have any feature."""
    return has[..., 0] if has.shape[-1] == 1 else has.any(-1)


def apply(
    rows: Tensor, options: Options, step: Tensor, x: Tensor, has: Tensor
) -> tuple[Tensor, Tensor]:
    """Take in the sample `x`, [..., F], which `step` others came before.

    Return what is left of it, and the features for which that is known.
    """
    if options.robust:
        x, has = _clip(rows[..., :BASIC_ROWS, :], options.forgetting, x, has)
    if options.detrend:
        keep = 1 - 2 / (options.detrend + 1)
        x, has, level = _running_mean(rows[..., LEVEL:PHASES, :], x, has, keep, math.inf)
        rows[..., LEVEL:PHASES, :] = level
    if options.period:
        first = PHASES + 3 * (step.flatten()[:1] % options.period)
        phase_rows = first + torch.arange(3, device=x.device)
        memory = 1 / options.forgetting if options.forgetting else math.inf
        x, has, mean = _running_mean(rows.index_select(-2, phase_rows), x, has, 1, memory)
        rows.index_copy_(-2, phase_rows, mean)
    if options.detrend or options.period:
        rows[..., RESIDUAL, :] = torch.where(has, x, math.inf)
    return x, has


def as_applied(rows: Tensor, options: Options, x: Tensor) -> tuple[Tensor, Tensor]:
    """What `apply` made of the latest sample, `x`, with its gradient. The state does not change."""
    has = is_there(x)
    x = torch.where(has, x, 0)
    if options.robust:
        passed = rows[..., CLIPPED, :]
        has = passed.isfinite()
        x = torch.where(x == passed, x, passed.nan_to_num(posinf=0))
    if options.detrend or options.period:
        passed = rows[..., RESIDUAL, :]
        has = passed.isfinite()
        x = passed.nan_to_num(posinf=0) + (x - x.detach())
    return x, has


def add(value: Tensor, carry: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """Kahan's sum: a new value, and what it has no digits for."""
    carry = carry + change
    total = value + carry
    return total, carry - (total - value)


def _running_mean(
    rows: Tensor, x: Tensor, has: Tensor, keep: float, max_weight: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`x` less the mean of the readings before it, the features that had one, and the new rows.

    The rows are the readings' weight, their mean, and its carry. At each step the weight fades by
    `keep`, as in pandas' `ewm`, but never to 0. It grows to `max_weight`.
    """
    weight, mean, carry = rows.unbind(-2)
    known = weight > 0
    floor = least_distance(x.dtype)
    residual = torch.where(has, (x - mean) - carry, 0)
    faded = torch.where(known, (keep * weight).clamp(min=floor), 0)
    weight = (faded + has).clamp(max=max_weight)
    mean, carry = add(mean, carry, residual / weight.clamp(min=1))
    new = torch.stack([weight, mean.hardshrink(floor), carry.hardshrink(floor)], -2)
    return residual, has & known, new


def _clip(clipping: Tensor, forgetting: float, x: Tensor, has: Tensor) -> tuple[Tensor, Tensor]:
    """Hold `x` within CLIP spreads of each node's centre, and return it with what is usable.

    The first spread is the least of three changes, of which one spike can make only two. Until
    each of its features has a spread, a node's change is a gap.
    """
    count, last, centre, spread, passed = clipping.unbind(-2)
    change = torch.where(has & (count > 0), (x - last).abs(), 0)
    warm = count >= WARM_UP_COUNT
    changed = change > 0
    kept = torch.where(warm, x.clamp(centre - CLIP * spread, centre + CLIP * spread), x)
    is_settled = warm | ((count > 0) & ~changed)
    usable = has & (is_settled | ~has).all(-1, keepdim=True)

    gamma = (count + 1).reciprocal().clamp(min=max(forgetting, CLIP_FORGETTING))
    delta = kept - centre
    is_least_change = changed & ~warm & ((count == 1) | (change <= spread))
    blended = torch.hypot((1 - gamma).sqrt() * spread, gamma.sqrt() * delta)
    # While a feature warms up, its least change sets both. Afterwards, each change moves them.
    spread = torch.where(is_least_change, change, spread)
    centre = torch.where(is_least_change, x, centre)
    spread = torch.where(changed & warm, blended, spread)
    centre = torch.where(changed & warm, centre + gamma * delta, centre)
    count = count + (changed | (has & (count == 0)))
    last = torch.where(has, x, last)
    passed = torch.where(usable, kept, math.inf)
    clipping.copy_(torch.stack([count, last, centre, spread, passed], -2))
    return kept, usable
