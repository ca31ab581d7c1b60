"""Learning from the latest REFIT_PERIOD steps: each channel's units, and its regressions.

A regression is fitted on the readings that did come, as if a gap had begun some steps before each.
Memories fade with a channel's own readings, so that an outage costs it nothing that it has learned.
"""

import torch
from torch import Tensor

from torchgl._core.products import product
from torchgl._core.ranges import least_distance
from torchgl._filling.estimate import MAX_DEVIATIONS, regressors
from torchgl._filling.state import HISTORY, LAGS, REFIT_PERIOD, State, U

MIN_READINGS = 8  # for a channel's variance to be trusted
PRIOR_SAMPLES = 60  # the weight of all channels' mean moments in each channel's regression
FULL_WEIGHT_SIZE = 0.3  # of the mean: a larger sample counts less, in proportion
RIDGE = 4e-3  # of each regressor's own moment, which also keeps the solve well within float32
MIN_RIDGE = 1e-6  # for a regressor that is always 0
MAX_NEIGHBOUR_GAIN = 1.5  # the coefficient of s, which the sweeps apply again and again
TRUST_FORGETTING = 1 / 64  # quicker than the fit's, so that a fit that has gone stale is noticed


def refitted(state: State[Tensor], forgetting: float) -> dict[str, Tensor]:
    """The new values of the members of the state that a refit changes."""
    return _units(state, forgetting) | _regressions(state, forgetting)


def _units(state: State[Tensor], forgetting: float) -> dict[str, Tensor]:
    read = state.readings.isfinite()
    new = read.sum(0)
    x = _without_spikes(state.readings, new, state.variance.sqrt())
    first = x.amin(0).nan_to_num(posinf=0)  # exact for a constant, whose variance then stays 0
    origin = torch.where(state.seen > 0, state.mean, first)
    deviations = (x - origin).where(read, 0)

    kept = state.seen * (1 - forgetting) ** new.to(x.dtype)
    count = kept + new
    divisor = count.clamp(min=1)
    shift = deviations.sum(0) / divisor
    squares = kept * (state.variance + shift.square())
    squares += (deviations - shift).where(read, 0).square().sum(0)
    variance = (squares / divisor).hardshrink(least_distance(x.dtype))
    known = (variance > 0) & (count >= MIN_READINGS)
    return {
        "seen": count,
        "mean": origin + shift,
        "variance": variance,
        "gain": variance.rsqrt().where(known, 0),
    }


def _without_spikes(x: Tensor, counts: Tensor, deviation: Tensor) -> Tensor:
    """Clip the readings around their own quartiles, which follow a lasting change at once."""
    ordered = x.sort(0).values
    last = (counts - 1).clamp(min=0)
    low, high = ordered.gather(0, torch.stack([last // 4, 3 * last // 4]))
    reach = MAX_DEVIATIONS * (high - low).maximum(deviation)
    return torch.where(x.isfinite() & (reach > 0), x.clamp(low - reach, high + reach), x)


def _regressions(state: State[Tensor], forgetting: float) -> dict[str, Tensor]:
    rows, usable = _samples(state)
    new = usable.sum(-2)
    keep = (1 - forgetting) ** new.to(rows.dtype)
    inputs, target = rows[:-1], rows[-1]
    prediction = (inputs * state.coefficients[:, :, None]).sum(0)
    # Weighing by the target itself would favour the samples in which little changed.
    size = inputs.square().sum(0) + (target - prediction).square()
    samples = keep * state.samples + new
    sizes = keep * state.sizes + size.sum(-2)
    mean_size = (sizes / samples.clamp(min=1))[:, None]
    weight = (FULL_WEIGHT_SIZE * mean_size / size).nan_to_num(0).clamp(max=1)

    rows = (rows * weight.sqrt()).permute(1, 3, 0, 2).contiguous()  # [lags, C, M, steps]
    moments = product(rows, rows.mT).addcmul_(state.moments.movedim(-1, 1), keep[..., None, None])
    prior = moments.sum(1, keepdim=True) / samples.sum(1).clamp(min=1)[:, None, None, None]
    return _trust(state, prediction, target, weight, new) | {
        "samples": samples,
        "sizes": sizes,
        "moments": moments.movedim(1, -1),
        "coefficients": _least_squares(moments.add(prior, alpha=PRIOR_SAMPLES)).movedim(-1, 0),
    }


def _trust(
    state: State[Tensor], prediction: Tensor, target: Tensor, weight: Tensor, new: Tensor
) -> dict[str, Tensor]:
    """The slope, within 0 and 1, of the targets on what was predicted before they were fitted.

    It is near 0 for a fit to chance, as on a random walk. A channel has few samples for it, so the
    mean of all channels counts as much as its own.
    """
    keep = (1 - TRUST_FORGETTING) ** new.to(weight.dtype)
    weighted = weight * prediction
    predicted = keep * state.predicted + (weighted * prediction).sum(-2)
    confirmed = keep * state.confirmed + (weighted * target).sum(-2)
    pooled_predicted = predicted + predicted.mean(-1, keepdim=True)
    pooled_confirmed = confirmed + confirmed.mean(-1, keepdim=True)
    trust = (pooled_confirmed / pooled_predicted).nan_to_num(1).clamp(0, 1)
    return {"predicted": predicted, "confirmed": confirmed, "trust": trust}


def _samples(state: State[Tensor]) -> tuple[Tensor, Tensor]:
    """Regressors and target, [M, lags, steps, C], which are 0 unless the second result is true."""
    order = (state.steps + torch.arange(HISTORY, device=state.steps.device)) % HISTORY
    views = state.history.index_select(1, order)
    # Where there was a reading, the anchor is that step's view.
    now = views[:, None, -REFIT_PERIOD:]
    anchor = torch.stack([views[:, -REFIT_PERIOD - lag : -lag] for lag in LAGS], 1)
    has_units = (now[U] != 0) & (anchor[U] != 0)  # until then, u is 0
    usable = state.readings.isfinite() & has_units
    rows = torch.cat([regressors(now, anchor), (now[U] - anchor[U])[None]])
    return rows.mul_(usable), usable


def _least_squares(moments: Tensor) -> Tensor:
    gram, cross = moments[..., :-1, :-1], moments[..., :-1, -1]
    gram.diagonal(0, -2, -1).mul_(1 + RIDGE).add_(MIN_RIDGE)
    c: Tensor = torch.linalg.solve_ex(gram, cross).result.nan_to_num(0, 0, 0)
    c[..., 0].clamp_(-MAX_NEIGHBOUR_GAIN, MAX_NEIGHBOUR_GAIN)
    return c
