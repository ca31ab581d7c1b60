"""Readings of a whole series that lie far from all the others, such as fault codes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core import quantiles
from torchgl._filling import estimate
from torchgl._filling.archive import tables
from torchgl._filling.units import REACH, REACH_PAST_ZERO, REACH_READINGS

MIN_DISTINCT = 8  # values of one sign, for a channel to be taken as having that sign
SIGN_READINGS = 64  # the reach past 0 grows by this many spans, divided by the number of readings
MAX_IDLE = 0.02  # of the readings. A commoner value towards 0 is a state, such as being off.
MIN_MOVES = 4  # among far readings in a row, for them to be a real signal
SMALL_MOVE = 0.25  # of the distance to the bulk


class Far(NamedTuple):
    """Masks of the readings that a wide empty range parts from the bulk of their channel."""

    faults: Tensor
    shifted: Tensor  # those that stay far and go on moving, as when a peg is dropped


def find(x: Tensor) -> Far:
    """The far readings of a table, [C, T].

    The bulk is measured among the distinct values, so a code is found however often it comes.
    """
    is_far = torch.zeros_like(x, dtype=torch.bool)
    if x.shape[1] > 1:
        is_far = tables.by_rows(_implausible, x)
    shifted = tables.by_rows(_shifted, x, is_far) if is_far.any() else is_far
    return Far(is_far & ~shifted, shifted)


def _shifted(x: Tensor, is_far: Tensor) -> Tensor:
    bulk = x.masked_fill(is_far, torch.nan).nanmean(1, keepdim=True)
    stays = torch.zeros_like(is_far)
    moves = torch.zeros_like(is_far)
    for other in tables.other_readings(~x.isnan()):
        is_there = (other >= 0) & (other < x.shape[1])
        other = other.clamp(0, x.shape[1] - 1)
        move = (x - x.gather(1, other)).abs()
        both_far = is_far & is_there & is_far.gather(1, other)
        is_near = both_far & (move < SMALL_MOVE * (x - bulk).abs())
        stays |= is_near
        moves |= is_near & (move > 0)
    is_signal = moves.sum(1, keepdim=True) >= MIN_MOVES
    is_steady = 2 * stays.sum(1, keepdim=True) > is_far.sum(1, keepdim=True)
    return stays & is_signal & is_steady


def _implausible(x: Tensor) -> Tensor:
    ordered, count = quantiles.ascending(x, 1)
    is_read = ordered.isfinite()
    is_new = torch.cat([is_read[:, :1], is_read[:, 1:] & (ordered.diff() > 0)], 1)
    rank = is_new.cumsum(1) - 1
    distinct = rank[:, -1:] + 1

    def at_rank(wanted: Tensor) -> Tensor:
        return ordered.gather(1, torch.searchsorted(rank, wanted).clamp(max=x.shape[1] - 1))

    middle = at_rank(distinct // 2)
    lower_quartile = at_rank(distinct // 4)
    upper_quartile = at_rank(distinct - 1 - distinct // 4)
    below = ordered[:, :-1]
    above = ordered[:, 1:].where(is_read[:, 1:], below)
    is_top = (below >= middle) & _is_leap(below, above, lower_quartile, distinct, count)
    is_bottom = (above <= middle) & _is_leap(-above, -below, -upper_quartile, distinct, count)
    ceiling = below.where(is_top, torch.inf).amin(1, keepdim=True)
    floor = above.where(is_bottom, -torch.inf).amax(1, keepdim=True)

    is_far = (x > ceiling) | (x < floor)
    is_idle = is_far & estimate.is_idle(x, middle)
    often_idles = is_idle.sum(1, keepdim=True) > MAX_IDLE * count
    lowest, highest = tables.extremes(x.where(is_idle, torch.nan))
    is_off = is_idle & often_idles & (lowest == highest)
    return is_far & ~is_off


def _is_leap(
    inner: Tensor, outer: Tensor, quartile: Tensor, distinct: Tensor, count: Tensor
) -> Tensor:
    """Whether the step up from one value to the next is wide, beside the values down to there."""
    span = inner - quartile
    is_far = outer - inner > (REACH + REACH_READINGS / distinct.clamp(min=1)) * span
    # A few readings around 0 often leave a gap there by chance.
    reach_past_zero = REACH_PAST_ZERO + SIGN_READINGS / count.clamp(min=1)
    changes_sign = (inner <= 0) & (outer > reach_past_zero * span) & (distinct >= MIN_DISTINCT)
    return (span > 0) & (is_far | changes_sign)
