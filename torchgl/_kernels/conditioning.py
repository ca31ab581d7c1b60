"""Clipping and detrending, as in `_core.conditioning`.

A sample `x` is [F, N], and changes in place. `has`, of that shape too, is 1 for a reading, and is
set to 0 where nothing is known of what is left.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._core.conditioning import (
    CLIP,
    CLIP_CENTRE,
    CLIP_COUNT,
    CLIP_FORGETTING,
    CLIP_LAST,
    CLIP_SPREAD,
    CLIPPED,
    LEVEL,
    PHASES,
    RESIDUAL,
    WARM_UP_COUNT,
)
from torchgl._kernels.jit import inline, loop


class Stage(NamedTuple):
    """The options of the stage. 0 is off."""

    forgetting: float
    robust: bool
    detrend: int
    period: int
    floor: float  # `precision.least_distance`


@loop
def apply(rows: ndarray, stage: Stage, step: int, x: ndarray, has: ndarray) -> None:
    """Take in a sample that `step` others came before."""
    if stage.robust:
        _clip(rows, stage.forgetting, x, has)
    if stage.detrend:
        _running_mean(rows, LEVEL, x, has, 1 - 2 / (stage.detrend + 1), np.inf, stage)
    if stage.period:
        first = PHASES + 3 * (step % stage.period)
        _running_mean(rows, first, x, has, 1.0, 1 / stage.forgetting, stage)
    if stage.detrend or stage.period:
        for f in range(len(x)):
            for i in range(x.shape[1]):
                rows[i, RESIDUAL, f] = x[f, i] if has[f, i] else np.inf


@inline
def add(value: Any, carry: Any, change: Any) -> tuple[Any, Any]:
    """Kahan's sum: a new value, and what it has no digits for."""
    carry = carry + change
    total = value + carry
    return total, carry - (total - value)


@loop
def _running_mean(
    rows: ndarray,
    first: int,
    x: ndarray,
    has: ndarray,
    keep: float,
    max_weight: float,
    stage: Stage,
) -> None:
    real = x.dtype.type
    floor = real(stage.floor)
    for i in range(x.shape[1]):
        for f in range(len(x)):
            known = rows[i, first, f] > 0
            weight = max(real(keep) * rows[i, first, f], floor) if known else real(0)
            weight = min(weight + has[f, i], real(max_weight))
            rows[i, first, f] = weight
            if has[f, i]:
                mean, carry = rows[i, first + 1, f], rows[i, first + 2, f]
                x[f, i] = (x[f, i] - mean) - carry
                mean, carry = add(mean, carry, x[f, i] / weight)
                rows[i, first + 1, f] = mean if abs(mean) > floor else 0
                rows[i, first + 2, f] = carry if abs(carry) > floor else 0
            has[f, i] *= known


@loop
def _clip(clipping: ndarray, forgetting: float, x: ndarray, has: ndarray) -> None:
    """Hold `x` within CLIP spreads of each node's centre. Until it has one, a change is a gap."""
    real = x.dtype.type
    for i in range(x.shape[1]):
        is_settled = True
        for f in range(len(x)):
            if not has[f, i]:
                continue
            count = clipping[i, CLIP_COUNT, f]
            centre = clipping[i, CLIP_CENTRE, f]
            spread = clipping[i, CLIP_SPREAD, f]
            change = abs(x[f, i] - clipping[i, CLIP_LAST, f])
            is_new_value = change > 0 or count == 0
            clipping[i, CLIP_COUNT, f] = count + real(is_new_value)
            clipping[i, CLIP_LAST, f] = x[f, i]
            if count >= WARM_UP_COUNT:
                reach = real(CLIP) * spread
                x[f, i] = min(max(x[f, i], centre - reach), centre + reach)
                if change > 0:
                    gamma = max(1 / (count + 1.0), forgetting, CLIP_FORGETTING)
                    delta = float(x[f, i] - centre)
                    clipping[i, CLIP_CENTRE, f] = centre + gamma * delta
                    clipping[i, CLIP_SPREAD, f] = np.sqrt(
                        (1 - gamma) * spread * spread + gamma * delta * delta
                    )
            elif is_new_value:
                is_settled = False
                if count == 1 or (count > 1 and change <= spread):
                    clipping[i, CLIP_CENTRE, f] = x[f, i]
                    clipping[i, CLIP_SPREAD, f] = change
        for f in range(len(x)):
            has[f, i] *= is_settled
            clipping[i, CLIPPED, f] = x[f, i] if has[f, i] else np.inf
