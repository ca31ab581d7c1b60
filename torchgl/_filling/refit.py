"""Learning from the latest REFIT_PERIOD steps: each channel's units, and its regressions.

A regression is fitted on the readings that did come, as if a gap had begun some steps before each.
Memories fade with a channel's own readings, so that an outage costs it nothing that it has learned.
"""

import torch
from torch import Tensor

from torchgl._core.products import product
from torchgl._filling import units
from torchgl._filling.estimate import is_out_of_reach, regressors
from torchgl._filling.state import HISTORY, LAGS, REFIT_PERIOD, State, U

PRIOR_SAMPLES = 60  # the weight of all channels' mean moments in each channel's regression
FULL_WEIGHT_SIZE = 0.3  # of the mean: a larger sample counts less, in proportion
RIDGE = 4e-3  # of each regressor's own moment, which also keeps the solve well within float32
MIN_RIDGE = 1e-6  # for a regressor that is always 0
MAX_NEIGHBOUR_GAIN = 1.5  # the coefficient of s, which the sweeps apply again and again
TRUST_FORGETTING = 1 / 64  # quicker than the fit's, so that a fit that has gone stale is noticed
CLEAR_LOSS = 3.0  # times the last reading's error, at which a regression's corrections are false
DOUBT = 2.0  # times the largest of those, up to which later ones are not applied
STILL = 1 / 20  # of its neighbours' moves, for a channel whose variance is far too large


def refitted(state: State, forgetting: float) -> dict[str, Tensor]:
    """The new values of the members of the state that a refit changes."""
    rows, usable = _samples(state)
    inputs, target = rows[:-1], rows[-1]
    new_samples = usable.sum(-2)
    prediction = (inputs * state.coefficients[:, :, None]).sum(0)
    record = _track_record(state, prediction * state.trust[:, None], target, new_samples)
    return {
        **record,
        **units.refitted(state._replace(**record), _is_still(inputs, target), forgetting),
        **_regressions(state, rows, prediction, new_samples, forgetting),
        "upgraded": torch.full_like(state.upgraded, -1),
    }


def upgrade(state: State) -> None:
    """Give a state of format 4 the members that it lacks, in place. Any other stays as it is."""
    is_old = state.upgraded >= 0
    moves = (state.upgraded / state.samples[0].clamp(min=1)).sqrt().expand_as(state.moves)
    new = units.guessed_range(state) | {
        "misses": moves,
        "moves": moves,
        "doubt": torch.zeros_like(state.doubt),
        "misfits": torch.zeros_like(state.misfits),
        "upgraded": torch.full_like(state.upgraded, -1),
    }
    for name, value in new.items():
        old = getattr(state, name)
        old.copy_(torch.where(is_old, value, old))


def _is_still(inputs: Tensor, target: Tensor) -> Tensor:
    """Whether a channel moved far less than its neighbours and the network did."""
    moves = target.abs().sum((0, 1))
    moves_of_others = inputs[:2].abs().sum((1, 2)).amax(0)
    return moves < STILL * moves_of_others


def _regressions(
    state: State, rows: Tensor, prediction: Tensor, new_samples: Tensor, forgetting: float
) -> dict[str, Tensor]:
    keep = (1 - forgetting) ** new_samples.to(rows.dtype)
    inputs, target = rows[:-1], rows[-1]
    # Weighing by the target itself would favour the samples in which little changed.
    size = inputs.square().sum(0) + (target - prediction).square()
    samples = keep * state.samples + new_samples
    sizes = keep * state.sizes + size.sum(-2)
    mean_size = (sizes / samples.clamp(min=1))[:, None]
    weight = (FULL_WEIGHT_SIZE * mean_size / size).nan_to_num(0).clamp(max=1)

    rows = (rows * weight.sqrt()).permute(1, 3, 0, 2).contiguous()  # [lags, C, M, steps]
    moments = product(rows[:, :, :-1], rows.mT)
    moments.addcmul_(state.moments.movedim(-1, 1), keep[..., None, None])
    prior = moments.sum(1, keepdim=True) / samples.sum(1).clamp(min=1)[:, None, None, None]
    return _trust(state, prediction, target, weight, new_samples) | {
        "samples": samples,
        "sizes": sizes,
        "moments": moments.movedim(1, -1),
        "coefficients": _least_squares(moments.add(prior, alpha=PRIOR_SAMPLES)).movedim(-1, 0),
    }


def _trust(
    state: State, prediction: Tensor, target: Tensor, weight: Tensor, new_samples: Tensor
) -> dict[str, Tensor]:
    """The slope, within 0 and 1, of the targets on what was predicted before they were fitted.

    It is near 0 for a fit to chance, as on a random walk. A channel has few samples for it, so the
    mean of all channels counts as much as its own.
    """
    keep = (1 - TRUST_FORGETTING) ** new_samples.to(weight.dtype)
    weighted = weight * prediction
    predicted = keep * state.predicted + (weighted * prediction).sum(-2)
    confirmed = keep * state.confirmed + (weighted * target).sum(-2)
    pooled_predicted = predicted + predicted.mean(-1, keepdim=True)
    pooled_confirmed = confirmed + confirmed.mean(-1, keepdim=True)
    trust = (pooled_confirmed / pooled_predicted).nan_to_num(1).clamp(0, 1)
    return {"predicted": predicted, "confirmed": confirmed, "trust": trust}


def _track_record(
    state: State, correction: Tensor, target: Tensor, new_samples: Tensor
) -> dict[str, Tensor]:
    """How each regression has fared beside the last reading.

    After a wave, corrections that were once negligible can dwarf all of a channel's moves, while
    the wave still rules the fit and the trust. So corrections of the size that has just failed are
    held back. Larger ones pass, as when the sun rises on an inverter.
    """
    misses = (target - correction).abs().sum(-2)
    moves = target.abs().sum(-2)
    in_doubt = (state.doubt > 0) | (state.doubt[0] > 0)  # the shortest lag is the first to know
    fails = misses > torch.where(in_doubt, moves, CLEAR_LOSS * moves)
    doubt = DOUBT * correction.abs().amax(-2).where(fails, 0)

    count = new_samples.clamp(min=1)
    share = 1 - (1 - TRUST_FORGETTING) ** new_samples.to(target.dtype)
    share = share.maximum(new_samples / (state.samples + count))  # a plain mean, at the start
    return {
        "misses": state.misses.lerp(misses / count, share),
        "moves": state.moves.lerp(moves / count, share),
        "doubt": doubt.where(new_samples > 0, state.doubt),
    }


def _samples(state: State) -> tuple[Tensor, Tensor]:
    """Regressors and target, [M, lags, steps, C], which are 0 unless the second result is true."""
    order = (state.steps + torch.arange(HISTORY, device=state.steps.device)) % HISTORY
    views = state.history.index_select(1, order)
    # Where there was a reading, the anchor is that step's view.
    now = views[:, None, -REFIT_PERIOD:]
    anchor = torch.stack([views[:, -REFIT_PERIOD - lag : -lag] for lag in LAGS], 1)
    has_units = (now[U] != 0) & (anchor[U] != 0)  # until then, u is 0
    usable = state.readings.isfinite() & ~is_out_of_reach(state, state.readings) & has_units
    rows = torch.cat([regressors(now, anchor), (now[U] - anchor[U])[None]])
    return rows.mul_(usable), usable


def _least_squares(moments: Tensor) -> Tensor:
    gram, cross = moments[..., :-1], moments[..., -1]
    gram.diagonal(0, -2, -1).mul_(1 + RIDGE).add_(MIN_RIDGE)
    c: Tensor = torch.linalg.solve_ex(gram, cross).result.nan_to_num(0, 0, 0)
    c[..., 0].clamp_(-MAX_NEIGHBOUR_GAIN, MAX_NEIGHBOUR_GAIN)
    return c
