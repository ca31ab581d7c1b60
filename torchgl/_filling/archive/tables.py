"""Operations along the rows of a table with gaps."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

CPU_CHUNK = 2**20  # numbers at a time, which bounds the memory of intermediate results
DEVICE_CHUNK = 2**24  # and elsewhere, so that there are few launches
MIN_TILE_STEPS = 128


def chunks(x: Tensor, numbers_a_row: int) -> list[slice]:
    """The rows of `x` in parts, for work that takes so many numbers a row."""
    size = max((CPU_CHUNK if x.is_cpu else DEVICE_CHUNK) // numbers_a_row, 1)
    return [slice(start, start + size) for start in range(0, len(x), size)]


def by_rows(function: Callable[..., Tensor], *tables: Tensor) -> Tensor:
    """A function that treats each row on its own, on a few rows at a time."""
    first, *later = chunks(tables[0], tables[0].shape[1])
    part = function(*(table[first] for table in tables))
    if not later:
        return part
    result = part.new_empty(len(tables[0]), part.shape[1])
    result[first] = part
    for rows in later:
        result[rows] = function(*(table[rows] for table in tables))
    return result


def tile_steps(x: Tensor) -> int:
    """How many steps of all rows to take at a time."""
    return max((CPU_CHUNK // 4 if x.is_cpu else DEVICE_CHUNK) // len(x), MIN_TILE_STEPS)


def counts(mask: Tensor) -> Tensor:
    """The count in each row, [C, 1]. A plain sum would copy the whole mask into 8 bytes a cell."""
    return by_rows(lambda rows: rows.sum(1, keepdim=True), mask)


def mean_and_deviation(x: Tensor) -> tuple[Tensor, Tensor]:
    """Both are by row, [C, 1]. They are 0 and 1 where unknown, and a deviation is never 0."""
    row_means = partial(torch.nanmean, dim=1, keepdim=True)
    mean = by_rows(row_means, x).nan_to_num_()
    deviation = by_rows(row_means, (x - mean).square_()).sqrt_()
    return mean, deviation.where(deviation > 0, 1)


def extremes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's least and greatest reading, [C, 1], or else ∞ and -∞."""
    low = x.nan_to_num(torch.inf).amin(1, keepdim=True)
    high = x.nan_to_num(-torch.inf).amax(1, keepdim=True)
    return low, high


def nearest_readings(read: Tensor) -> tuple[Tensor, Tensor]:
    """The step of the last reading so far, or -1, and that of the next one from now, or T."""
    steps = read.shape[1]
    step = torch.arange(steps, device=read.device)
    before = step.where(read, -1).cummax(1).values
    after = step.where(read, steps).flip(1).cummin(1).values.flip(1)
    return before, after


def other_readings(read: Tensor) -> tuple[Tensor, Tensor]:
    """As `nearest_readings`, but never the step itself."""
    before, after = nearest_readings(read)
    return pad(before, (1, -1), value=-1), pad(after, (-1, 1), value=read.shape[1])


def interpolated(x: Tensor) -> Tensor:
    """Linear between readings, level beyond the first and the last, and 0 in a row with none."""
    return by_rows(lambda rows: _between(rows, *nearest_readings(~rows.isnan())).nan_to_num_(), x)


def left_out(x: Tensor) -> Tensor:
    """Each reading as interpolation would give it, if it were missing."""
    return _between(x, *other_readings(~x.isnan()))


def bridge_variance(read: Tensor) -> Tensor:
    """The variance of a random walk at each step, given its other readings."""
    before, after = other_readings(read)
    step = torch.arange(read.shape[1], device=read.device)
    from_before = (before >= 0) / (step - before)
    from_after = (after < read.shape[1]) / (after - step)
    return 1 / (from_before + from_after)


def _between(x: Tensor, before: Tensor, after: Tensor) -> Tensor:
    steps = x.shape[1]
    before = before.where(before >= 0, after.clamp(max=steps - 1))
    after = after.where(after < steps, before)
    progress = (torch.arange(steps, device=x.device) - before) / (after - before).clamp(min=1)
    return x.gather(1, before).lerp(x.gather(1, after), progress.to(x.dtype))


def moving_sum(x: Tensor, width: int) -> Tensor:
    """Sum the `width` steps around each. It adds by doubling, as running sums lose small terms."""
    steps = x.shape[1]
    sums = pad(x, (width // 2, width - width // 2))  # of `span` steps, from each on
    total = torch.zeros_like(x)
    start = 0
    for bit in range(width.bit_length()):
        span = 1 << bit
        if width & span:
            total += sums[:, start : start + steps]
            start += span
        sums = sums[:, :-span] + sums[:, span:]
    return total


def uniform(shape: tuple[int, ...], seed: int, device: torch.device) -> Tensor:
    """Random numbers that are the same on any device, and leave torch's own generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)
