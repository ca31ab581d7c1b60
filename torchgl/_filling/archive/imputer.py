"""Filling a whole table: by the model where it can be fitted, and by simple rules elsewhere."""

import torch
from torch import Tensor
from tqdm import tqdm

from torchgl._core import quantiles
from torchgl._core.periods import MAX_STEPS, find_period
from torchgl._filling.archive import hiding, rare, tables
from torchgl._filling.archive.ensemble import Ensemble, range_of_estimates
from torchgl._filling.faults import Far
from torchgl._filling.uncertainty import STD_PER_MEAN_ERROR

MIN_READINGS = 6  # of a channel, for its errors to be measured
PROGRESS_DELAY = 5  # seconds before a bar is shown


def impute(
    x: Tensor, far: Far, features: int, period: int | None, with_std: bool
) -> tuple[Tensor, Tensor | None]:
    """Estimates for the gaps of a table, [N F, T], and if wanted their standard deviations.

    The readings that are `far` are not learned from. With no `period`, it looks for one.
    """
    plain = x.masked_fill(far.faults | far.shifted, torch.nan)
    low, high = tables.extremes(plain)
    count = (~plain.isnan()).sum(1, keepdim=True)
    varies = ((count >= MIN_READINGS) & (low < high)).flatten()

    filled = tables.interpolated(plain)
    std = _of_few_readings(plain, count).expand_as(x).clone() if with_std else None
    # The model works in float32. A channel keeps its zero, unless that would cost it digits.
    span = high - low
    is_offset = (low > span) | (high < -span)
    origin = ((low + high) / 2).where(is_offset, 0)[varies]
    scale = span[varies]
    table = plain[varies].sub_(origin).div_(scale).float()
    del plain
    if table.isnan().any():
        deviations = _fill_in(table, features, period, with_std)
        filled[varies] = table.to(x.dtype).mul_(scale).add_(origin)
        if std is not None and deviations is not None:
            std[varies] = deviations.to(x.dtype).mul_(scale)

    if far.shifted.any():
        _bridge_shifts(x.masked_fill(far.faults, torch.nan), far.shifted, filled, std)
    if (count == 0).any():
        _lend_to_unread(count == 0, features, filled, std)
    return filled, std


def _fill_in(table: Tensor, features: int, period: int | None, with_std: bool) -> Tensor | None:
    """Fill a table in place, and give the standard deviations if they are wanted."""
    is_rare = rare.is_rare(~table.isnan())
    if not is_rare.any():
        filled, std = _by_model(table, features, period, with_std)
        table.copy_(filled)
        return std
    std = torch.zeros_like(table)
    others = table[~is_rare]
    if others.isnan().any():
        table[~is_rare], of_others = _by_model(others, features, period, with_std)
        if of_others is not None:
            std[~is_rare] = of_others
    limits = range_of_estimates(table[is_rare])
    filled, std[is_rare] = rare.estimates(table, is_rare)
    table[is_rare] = filled.clamp(*limits)
    return std if with_std else None


def _by_model(
    table: Tensor, features: int, period: int | None, with_std: bool
) -> tuple[Tensor, Tensor | None]:
    if period is None:
        period = find_period(table[:, -MAX_STEPS:].T.cpu().numpy()) or 0
    hidden = hiding.like_the_gaps(~table.isnan(), features)
    with tqdm(desc="Filling", unit="fit", delay=PROGRESS_DELAY, leave=False) as bar:
        ensemble = Ensemble(table, hidden, period, with_std, bar)
        filled = ensemble.filled()
        std = ensemble.std() if with_std else None
    return filled, std


def _of_few_readings(x: Tensor, count: Tensor) -> Tensor:
    """The standard deviation of interpolation, in channels that are constant or hardly read."""
    low, high = tables.extremes(x)
    size = high.abs().where((high != 0) & (count > 0), 1)
    is_constant = (low == high) & (count >= MIN_READINGS)
    expected_range = (high - low) * (0.5 + 2 / count)
    return expected_range.where(low < high, size).masked_fill(is_constant, 0)


def _bridge_shifts(x: Tensor, shifted: Tensor, filled: Tensor, std: Tensor | None) -> None:
    """While a channel is at another level than the one that was modelled, interpolate it."""
    for row in shifted.any(1).nonzero()[:, 0].tolist():
        channel = x[row, None]
        read = ~channel.isnan()
        shift_marks = shifted[row, None].to(x.dtype).where(read, torch.nan)
        is_within = tables.interpolated(shift_marks) == 1
        filled[row] = tables.interpolated(channel).where(is_within, filled[row])[0]
        if std is not None:
            reach = tables.bridge_variance(read).sqrt()
            there = channel.where(shifted[row], torch.nan)
            unit = ((there - tables.left_out(there)).abs() / reach).nanmean()
            std[row] = (STD_PER_MEAN_ERROR * unit * reach).where(is_within, std[row])[0]


def _lend_to_unread(is_unread: Tensor, features: int, filled: Tensor, std: Tensor | None) -> None:
    """A channel with no reading gets the median of its feature at the other nodes, or 0."""
    for feature in range(features):
        unread = is_unread[feature::features, 0]
        of_feature = filled[feature::features]
        if unread.all() or not unread.any():
            continue
        others = of_feature[~unread]
        median = quantiles.median(others, 0)
        of_feature[unread] = median
        if std is not None:
            apart = (others - median).square().mean(0).sqrt()
            over_time = tables.mean_and_deviation(median)[1]
            std[feature::features][unread] = apart.maximum(over_time[0] / len(others))
