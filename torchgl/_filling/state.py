"""What `GapFiller` remembers between steps.

Each feature of each node is a *channel*, and is filled on its own, so a `State` has one axis of
C = N F channels, last. A channel's *view* of a step has six rows: its standardised reading u, its
neighbours' mean s and all other nodes' mean g, and then the level of each before that step.

A matrix of moments is symmetric, so its last row is not needed. That row of the buffer `_moments`
holds the members from `misses` on, which format 5 added. The buffers thus have the keys and shapes
of format 4, which `torch.distributed.checkpoint` and exported programs insist on.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core.state.layout import STEPS, Buffer, Buffers, Layout

U, S, G = range(3)  # the rows of the signals, in a view and in the levels
SIGNALS = 3
REGRESSORS = 10
SWEEPS = 3  # of the formula, for gaps whose neighbours are missing too

GAP_BOUNDS = (1, 4, 16)  # gaps of up to so many steps, and then longer ones, have a regression each
LAGS = (1, 2, 8, 24)  # the length of the pretended gaps that each is fitted on
REFIT_PERIOD = 16  # steps
HISTORY = REFIT_PERIOD + max(LAGS)


class State(NamedTuple):
    steps: Tensor  # samples taken

    # Changed by each step
    last: Tensor  # the last plausible reading
    age: Tensor  # steps since then, or -1 if there was none
    signals: Tensor  # for each sweep, those of the latest step
    levels: Tensor  # and their exponential means
    anchor: Tensor  # for each sweep, the view at the last plausible reading
    readings: Tensor  # of the latest steps, in a ring; infinite in a gap
    history: Tensor  # the last sweep's anchor after each of the latest steps, in a ring

    # Changed by each refit
    seen: Tensor  # the faded number of readings behind the mean and the variance
    mean: Tensor
    variance: Tensor
    gain: Tensor  # 1 / standard deviation, or 0 until that is known
    samples: Tensor  # the faded number of samples of each regression
    sizes: Tensor  # the faded sum of their squared lengths
    moments: Tensor  # and of each regressor's products with the regressors and then the target
    coefficients: Tensor
    predicted: Tensor  # the faded sum of the squared corrections that each regression predicted
    confirmed: Tensor  # and of their products with the true ones
    trust: Tensor  # the share of each regression's correction that is applied
    misses: Tensor  # each regression's mean absolute error, in standard deviations
    moves: Tensor  # and that of the last reading
    doubt: Tensor  # the size of each regression's corrections, if they have just proved false
    low: Tensor  # the range of the plausible readings
    high: Tensor
    least: Tensor  # the range of the estimates
    most: Tensor
    centre: Tensor  # a reading x is plausible if |x - centre| tightness ≤ 1
    tightness: Tensor  # negative if any reading is, though only those are learned from
    misfits: Tensor  # the number of readings in a row that the units have not suited
    upgraded: Tensor  # -1 once these members are in use. In format 4 it is a sum of squares.


BUFFERS = (
    STEPS,
    Buffer("_last", "NF"),
    Buffer("_age", "NF", torch.int64, initial=-1, least=-1),
    Buffer("_signals", "DSNF"),
    Buffer("_levels", "DSNF"),
    Buffer("_anchor", "DVNF"),
    Buffer("_readings", "TNF", initial=math.inf, infinite=True),
    Buffer("_history", "VHNF"),
    Buffer("_seen", "NF", least=0),
    Buffer("_mean", "NF"),
    Buffer("_variance", "NF", least=0),
    Buffer("_gain", "NF", least=0),
    Buffer("_samples", "LNF", least=0),
    Buffer("_sizes", "LNF", least=0),
    Buffer("_moments", "LMMNF"),
    Buffer("_coefficients", "KLNF"),
    Buffer("_predicted", "LNF", least=0),
    Buffer("_confirmed", "LNF"),
    Buffer("_trust", "LNF", initial=1, least=0),
)
MOMENTS = State._fields.index("moments")
ADDED_BY_LAG = 3  # of the members in the last row of the moments. The others have no axis of lags.


def describe(num_nodes: int) -> Layout:
    sizes = {
        "N": num_nodes,
        "D": SWEEPS,
        "S": SIGNALS,
        "V": 2 * SIGNALS,
        "T": REFIT_PERIOD,
        "H": HISTORY,
        "L": len(LAGS),
        "K": REGRESSORS,
        "M": REGRESSORS + 1,
    }
    by_feature = tuple(buffer.key for buffer in BUFFERS if "F" in buffer.axes)
    return Layout({"num_nodes": num_nodes}, BUFFERS, sizes, by_feature, main="_last")


def view(buffers: Buffers) -> State:
    """The state that lies in these buffers, by channel."""
    members = [buffers[STEPS.key], *(buffers[buffer.key].flatten(-2) for buffer in BUFFERS[1:])]
    last_row = members[MOMENTS][:, -1]
    members[MOMENTS] = members[MOMENTS][:, :-1]
    by_lag = last_row[:, :ADDED_BY_LAG].unbind(1)
    by_channel = last_row[0, ADDED_BY_LAG:].unbind()
    return State(*members, *by_lag, *by_channel)
