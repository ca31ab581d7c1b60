"""Channels that are hardly ever read twice in a row, and so cannot be regressed on their own past.

Each follows its neighbours between its readings, if that predicts a left-out reading better than a
straight line does. The same errors give its standard deviation.
"""

import torch
from torch import Tensor

from torchgl._filling.archive import neighbours, tables
from torchgl._filling.uncertainty import STD_PER_MEAN_ERROR

MIN_IN_A_ROW = 10  # readings that come right after another, for a channel to be modelled
MIN_SHARE_IN_A_ROW = 0.03  # of its readings, likewise
MIN_GUIDED = 12  # readings, for a channel to follow its neighbours


def is_rare(read: Tensor) -> Tensor:
    in_a_row = (read[:, 1:] & read[:, :-1]).sum(1)
    return in_a_row < (MIN_SHARE_IN_A_ROW * read.sum(1)).clamp(min=MIN_IN_A_ROW)


def estimates(table: Tensor, rare: Tensor) -> tuple[Tensor, Tensor]:
    """The `rare` rows of a table filled, and their standard deviations."""
    mean, deviation = tables.mean_and_deviation(table)
    z = (table - mean).div_(deviation)
    complete = neighbours.find(z).earlier(rare.long(), neighbours.GUIDES)
    guide = neighbours.guide(z, complete)[rare]
    z = z[rare]
    parts = [_estimates(z[rows], guide[rows]) for rows in tables.chunks(z, 8 * z.shape[1])]
    filled, std = (torch.cat(part) * deviation[rare] for part in zip(*parts, strict=True))
    return filled + mean[rare], std


def _estimates(z: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
    read = ~z.isnan()
    plain_misses = z - tables.left_out(z)
    part = neighbours.followed_part(z, guide)
    guided_misses = z - part - tables.left_out(z - part)
    plain_error = plain_misses.abs().nanmean(1, keepdim=True)
    guided_error = guided_misses.abs().nanmean(1, keepdim=True)
    follows = (guided_error < plain_error) & (read.sum(1, keepdim=True) >= MIN_GUIDED)
    part = part * follows
    error = torch.where(follows, guided_error, plain_error)

    # Errors grow with the distance to a reading: in a random walk as its root, and in noise not.
    reach = tables.bridge_variance(read).to(z.dtype)
    usual_reach = reach.where(read, torch.nan).nanmean(1, keepdim=True)
    std = STD_PER_MEAN_ERROR * error * (reach / usual_reach) ** 0.25
    return tables.interpolated(z - part) + part, std
