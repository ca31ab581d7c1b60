"""A whole series in, and out: channels that can be modelled, and rules for those that cannot."""

import torch
from torch import Tensor
from tqdm import tqdm

from torchgl._core import quantiles
from torchgl._core.periods import MAX_STEPS, find_period
from torchgl._filling.archive import hiding, tables
from torchgl._filling.archive.ensemble import Ensemble

MIN_READINGS = 12  # of a channel that is modelled
PROGRESS_DELAY = 5  # seconds before a bar is shown


def impute(
    x: Tensor, is_far: Tensor, features: int, period: int | None, with_std: bool
) -> tuple[Tensor, Tensor | None]:
    """Estimates for the gaps of a table, [N F, T], and if wanted their standard deviations.

    The readings that `is_far` marks are not learned from. With no `period`, it looks for one.
    """
    plain = x.masked_fill(is_far, torch.nan)
    low, high = tables.extremes(plain)
    count = (~plain.isnan()).sum(1, keepdim=True)
    modelled = ((count >= MIN_READINGS) & (low < high)).flatten()

    filled = tables.interpolated(plain)
    std = _of_few_readings(plain, count).expand_as(x).clone() if with_std else None
    # The model works in float32. A channel keeps its zero, unless that would cost it digits.
    span = high - low
    is_offset = (low > span) | (high < -span)
    origin = ((low + high) / 2).where(is_offset, 0)[modelled]
    scale = span[modelled]
    table = plain[modelled].sub_(origin).div_(scale).float()
    del plain
    if table.isnan().any():
        estimates, deviations = _by_model(table, features, period, with_std)
        filled[modelled] = estimates.to(x.dtype).mul_(scale).add_(origin)
        del estimates
        if std is not None and deviations is not None:
            std[modelled] = deviations.to(x.dtype).mul_(scale)

    if is_far.any():
        _bridge_far_stretches(x, is_far, filled, std)
    if (count == 0).any():
        _lend_to_unread(count == 0, features, filled, std)
    return filled, std


def _by_model(
    table: Tensor, features: int, period: int | None, with_std: bool
) -> tuple[Tensor, Tensor | None]:
    if period is None:
        period = find_period(table[:, -MAX_STEPS:].T.cpu().numpy()) or 0
    hidden = hiding.like_the_gaps(~table.isnan(), features)
    with tqdm(desc="Filling", unit="fit", delay=PROGRESS_DELAY, leave=False) as bar:
        ensemble = Ensemble(table, hidden, period, with_std, bar)
        return ensemble.filled(), ensemble.std() if with_std else None


def _of_few_readings(x: Tensor, count: Tensor) -> Tensor:
    """The standard deviation of interpolation, in channels that are constant or hardly read."""
    low, high = tables.extremes(x)
    size = high.abs().where((high != 0) & (count > 0), 1)
    is_constant = (low == high) & (count >= MIN_READINGS)
    expected_range = (high - low) * (0.5 + 2 / count)
    return expected_range.where(low < high, size).masked_fill(is_constant, 0)


def _bridge_far_stretches(x: Tensor, is_far: Tensor, filled: Tensor, std: Tensor | None) -> None:
    """Between two far readings that differ, the channel is truly elsewhere, so interpolate."""
    for rows in tables.chunks(x, x.shape[1]):
        before, after = tables.nearest_readings(~x[rows].isnan())
        before = before.clamp(min=0)
        after = after.clamp(max=x.shape[1] - 1)
        both_far = is_far[rows].gather(1, before) & is_far[rows].gather(1, after)
        distance = (x[rows].gather(1, after) - x[rows].gather(1, before)).abs()
        line = tables.interpolated(x[rows])
        # Two different codes, such as -999 and 9999, are further apart than they are far.
        is_bridged = both_far & (distance > 0) & (distance < (line - filled[rows]).abs() / 2)
        filled[rows] = line.where(is_bridged, filled[rows])
        if std is not None:
            typical = distance.where(is_bridged, torch.nan).nanmean(1, keepdim=True)
            std[rows] = typical.maximum(distance).where(is_bridged, std[rows])


def _lend_to_unread(is_unread: Tensor, features: int, filled: Tensor, std: Tensor | None) -> None:
    """A channel with no reading gets the median of its feature at the other nodes, or 0."""
    for feature in range(features):
        unread = is_unread[feature::features, 0]
        own = filled[feature::features]
        if unread.all() or not unread.any():
            continue
        others = own[~unread]
        own[unread] = median = quantiles.median(others, 0)
        if std is not None:
            apart = (others - median).square().mean(0).sqrt()
            over_time = tables.mean_and_deviation(median)[1]
            std[feature::features][unread] = apart.maximum(over_time[0] / len(others))
