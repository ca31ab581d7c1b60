"""Each channel's units in a stream: its mean, its variance, and the range of its readings.

A reading far outside that range is *implausible*, and is not learned from, since one fault code
would spoil the variance for thousands of steps. If most readings are that far, and they vary or
idle, the channel has truly changed. And if it hardly moves any more while its neighbours do, its
variance is what a burst has left behind, and its units start afresh.
"""

import torch
from torch import Tensor

from torchgl._core.precision import least_distance
from torchgl._filling.estimate import MAX_DEVIATIONS, is_idle, is_out_of_reach
from torchgl._filling.state import SIGNALS, State, U

MIN_READINGS = 8  # for a channel's variance to be trusted
MARGIN = 0.1  # of the range: how far an estimate may lie outside it
REACH = 3.0  # of the range: how far a plausible reading may lie outside it
REACH_READINGS = 256  # the reach grows by this many ranges, divided by the number of readings
REACH_PAST_ZERO = 0.5  # for a channel that has kept its sign
PATIENCE = 48  # readings that the units do not suit, before they start afresh


def refitted(state: State, is_still: Tensor, forgetting: float) -> dict[str, Tensor]:
    """The new units, from the latest readings. `is_still` marks channels that hardly moved."""
    read = state.readings.isfinite()
    outside = read & is_out_of_reach(state, state.readings)
    count = read.sum(0)
    has_left = 2 * outside.sum(0) > count
    lowest, highest = _range(state.readings, outside)
    has_changed = has_left & ((lowest < highest) | is_idle(lowest, state.centre))
    is_stuck = has_left & ~has_changed

    # A constant, such as the output of an inverter at night, says nothing of the units.
    least_read, greatest_read = _range(state.readings, read)
    is_still = is_still & (least_read < greatest_read)

    misfits = (state.misfits + count).where(is_stuck | is_still | (count == 0), 0)
    has_lasted = misfits >= PATIENCE
    afresh = has_lasted & is_still & ~has_left
    new = _updated(state, read & (has_changed | ~outside), afresh, forgetting)
    new |= _limits(new["low"], new["high"], new["seen"])
    # One far value that lasts may be a new set point. It is not learned from, but it is repeated.
    is_set_point = has_lasted & is_stuck
    new["tightness"] = torch.where(is_set_point, -new["tightness"], new["tightness"])
    new["misfits"] = misfits.masked_fill(afresh, 0).clamp(max=PATIENCE)
    return new | _in_new_units(state, new["mean"], new["gain"])


def guessed_range(state: State) -> dict[str, Tensor]:
    """For a state of format 4, which has none: 3 standard deviations, and the latest readings."""
    reach = 3 * state.variance.sqrt()
    lowest, highest = _range(state.readings, state.readings.isfinite())
    lowest = lowest.minimum(state.mean)
    highest = highest.maximum(state.mean)
    low = (state.mean - reach).minimum(lowest)
    high = (state.mean + reach).maximum(highest)
    low = torch.where(lowest >= 0, low.clamp(min=0), low)
    high = torch.where(highest <= 0, high.clamp(max=0), high)
    return {"low": low, "high": high} | _limits(low, high, state.seen)


def widened(low: Tensor, high: Tensor, share: Tensor | float) -> tuple[Tensor, Tensor]:
    """A range with this share of it added at each end, but never across 0."""
    margin = share * (high - low)
    least = torch.where(low >= 0, (low - margin).clamp(min=0), low - margin)
    most = torch.where(high <= 0, (high + margin).clamp(max=0), high + margin)
    return least, most


def _limits(low: Tensor, high: Tensor, seen: Tensor) -> dict[str, Tensor]:
    """The limits of the estimates and of the plausible readings. A constant has only the first."""
    least, most = widened(low, high, MARGIN)
    span = high - low
    floor, ceiling = widened(low, high, REACH + REACH_READINGS / seen.clamp(min=1))
    floor = torch.where(floor == 0, -REACH_PAST_ZERO * span, floor)
    ceiling = torch.where(ceiling == 0, REACH_PAST_ZERO * span, ceiling)
    known = (span > least_distance(span.dtype)) & (seen >= MIN_READINGS)
    tightness = (2 / (ceiling - floor)).where(known, 0)
    return {"least": least, "most": most, "centre": (floor + ceiling) / 2, "tightness": tightness}


def _updated(state: State, learned: Tensor, afresh: Tensor, forgetting: float) -> dict[str, Tensor]:
    readings = state.readings.where(learned, torch.inf)
    seen = state.seen.masked_fill(afresh, 0)
    new_count = learned.sum(0)
    x = _without_spikes(readings, new_count, state.variance.sqrt().masked_fill(afresh, 0))
    first = x.amin(0).nan_to_num(posinf=0)  # exact for a constant, whose variance then stays 0
    origin = torch.where(seen > 0, state.mean, first)
    deviations = (x - origin).where(learned, 0)

    kept = seen * (1 - forgetting) ** new_count.to(x.dtype)
    count = kept + new_count
    divisor = count.clamp(min=1)
    shift = deviations.sum(0) / divisor
    squares = kept * (state.variance + shift.square())
    squares += (deviations - shift).where(learned, 0).square().sum(0)
    variance = (squares / divisor).hardshrink(least_distance(x.dtype))
    known = (variance > 0) & (count >= MIN_READINGS)

    low, high = _range(x, learned & (x == readings))
    return {
        "seen": count,
        "mean": origin + shift,
        "variance": variance,
        "gain": variance.rsqrt().where(known, 0),
        "low": low.minimum(torch.where(seen > 0, state.low, low)).nan_to_num(posinf=0),
        "high": high.maximum(torch.where(seen > 0, state.high, high)).nan_to_num(neginf=0),
    }


def _in_new_units(state: State, mean: Tensor, gain: Tensor) -> dict[str, Tensor]:
    """What is remembered in the old units. Their change must not pass for a channel's move."""
    has_units = state.gain > 0
    stretch = (gain / state.gain).where(has_units, 0)
    shift = ((state.mean - mean) * gain).where(has_units, 0)

    def converted(memory: Tensor) -> Tensor:
        """Of views or levels along the first axis."""
        memory = memory.clone()
        u = memory[U::SIGNALS]
        u.mul_(stretch).add_(shift * (u != 0)).clamp_(-MAX_DEVIATIONS, MAX_DEVIATIONS)
        return memory

    return {
        "misses": (state.misses * stretch).clamp(max=2 * MAX_DEVIATIONS),
        "moves": (state.moves * stretch).clamp(max=2 * MAX_DEVIATIONS),
        "history": converted(state.history),
        "anchor": converted(state.anchor.transpose(0, 1)).transpose(0, 1),
        "levels": converted(state.levels.transpose(0, 1)).transpose(0, 1),
    }


def _range(x: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of the chosen rows, or else ∞ and -∞."""
    return x.where(chosen, torch.inf).amin(0), x.where(chosen, -torch.inf).amax(0)


def _without_spikes(x: Tensor, counts: Tensor, deviation: Tensor) -> Tensor:
    """Clip the readings around their own quartiles, which follow a lasting change at once."""
    ordered = x.sort(0).values
    last = (counts - 1).clamp(min=0)
    low, high = ordered.gather(0, torch.stack([last // 4, 3 * last // 4]))
    reach = MAX_DEVIATIONS * (high - low).maximum(deviation)
    return torch.where(x.isfinite() & (reach > 0), x.clamp(low - reach, high + reach), x)
