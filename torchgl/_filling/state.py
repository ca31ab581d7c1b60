"""What `GapFiller` remembers between steps.

Each feature of each node is a *channel*, and is filled on its own, so a `State` has one axis of
C = N F channels, last. A channel's *view* of a step has six rows: its standardised reading u, its
neighbours' mean s and all other nodes' mean g, and then the level of each before that step.
"""

import math
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchgl._core.layout import STEPS, Array, Buffer, Buffers, Layout

U, S, G = range(3)  # the rows of the signals, in a view and in the levels
SIGNALS = 3
REGRESSORS = 10
SWEEPS = 3  # of the formula, for gaps whose neighbours are missing too

GAP_BOUNDS = (1, 4, 16)  # gaps of up to so many steps, and then longer ones, have a regression each
LAGS = (1, 2, 8, 24)  # the length of the pretended gaps that each is fitted on
REFIT_PERIOD = 16  # steps
HISTORY = REFIT_PERIOD + max(LAGS)


class State(NamedTuple, Generic[Array]):
    steps: Array  # samples taken

    # Changed by each step
    last: Array  # the last real reading
    age: Array  # steps since then, or -1 if there was none
    signals: Array  # for each sweep, those of the latest step
    levels: Array  # and their exponential means
    anchor: Array  # for each sweep, the view at the last real reading
    readings: Array  # of the latest steps, in a ring; infinite in a gap
    history: Array  # the last sweep's anchor after each of the latest steps, in a ring

    # Changed by each refit
    seen: Array  # the faded number of readings behind the mean and the variance
    mean: Array
    variance: Array
    gain: Array  # 1 / standard deviation, or 0 until that is known
    samples: Array  # the faded number of samples of each regression
    sizes: Array  # the faded sum of their squared lengths
    moments: Array  # and of their outer products, with the target after the regressors
    coefficients: Array
    predicted: Array  # the faded sum of the squared corrections that each regression predicted
    confirmed: Array  # and of their products with the true ones
    trust: Array  # the share of each regression's correction that is applied


BUFFERS = State(
    steps=STEPS,
    last=Buffer("_last", "NF"),
    age=Buffer("_age", "NF", torch.int64, initial=-1, least=-1),
    signals=Buffer("_signals", "DSNF"),
    levels=Buffer("_levels", "DSNF"),
    anchor=Buffer("_anchor", "DVNF"),
    readings=Buffer("_readings", "TNF", initial=math.inf, infinite=True),
    history=Buffer("_history", "VHNF"),
    seen=Buffer("_seen", "NF", least=0),
    mean=Buffer("_mean", "NF"),
    variance=Buffer("_variance", "NF", least=0),
    gain=Buffer("_gain", "NF", least=0),
    samples=Buffer("_samples", "LNF", least=0),
    sizes=Buffer("_sizes", "LNF", least=0),
    moments=Buffer("_moments", "LMMNF"),
    coefficients=Buffer("_coefficients", "KLNF"),
    predicted=Buffer("_predicted", "LNF", least=0),
    confirmed=Buffer("_confirmed", "LNF"),
    trust=Buffer("_trust", "LNF", initial=1, least=0),
)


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
    return Layout({"num_nodes": num_nodes}, tuple(BUFFERS), sizes, by_feature, main="_last")


def view(buffers: Buffers) -> State[Tensor]:
    """The state that lies in these buffers, by channel."""
    return State(buffers[STEPS.key], *(buffers[b.key].flatten(-2) for b in BUFFERS[1:]))
