"""Estimating what is missing, and remembering what was read. `state` has the symbols.

With 0 for the step of a channel's last real reading, and a bar for a level,

    û = u₀ + c · [s - s₀, g - g₀,  s̄ - s̄₀, ḡ - ḡ₀,  u₀ - ū₀, s₀ - s̄₀, g₀ - ḡ₀,  ū₀, s̄₀, ḡ₀].

With c = 0 that is the last reading. The first sweep of the formula sees gaps filled with last
readings, and each later one sees the estimates of the sweep before. No estimate feeds back into its
own sweep, so none can run away in a long outage, and a sweep takes many steps at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgl._core import quantiles
from torchgl._core.checks.inputs import in_range
from torchgl._core.graphs import Graph, join
from torchgl._filling.state import (
    GAP_BOUNDS,
    HISTORY,
    REFIT_PERIOD,
    REGRESSORS,
    SIGNALS,
    S,
    State,
    U,
)

MAX_DEVIATIONS = 8.0  # of a standardised value, which bounds what a spike does to its neighbours
LEVEL_SPAN = 12
LINGERING = 0.98  # the share of a change of graph that s has yet to follow, a step later


class Neighbours:
    """Each step's graph between channels, in which the absolute weights into each sum to 1."""

    def __init__(self, graphs: Sequence[Graph], like: Tensor) -> None:
        """`like` has the shape of the samples, [T, N, F], and the dtype to work in."""
        steps, n, features = self.shape = like.shape
        edge_index, weight = join(graphs, n) if steps > 1 else graphs[0]
        source, target = edge_index.unbind()
        weight = weight.to(like.dtype).masked_fill(source == target, 0)  # a loop tells the answer
        total = weight.new_zeros(steps * n).scatter_add_(0, target, weight.abs())
        weight = weight.div_(total.index_select(0, target)).nan_to_num_(0, 0, 0)
        if features > 1:
            feature = torch.arange(features, device=weight.device)
            source = (source[:, None] * features + feature).flatten()
            target = (target[:, None] * features + feature).flatten()
            weight = weight[:, None].expand(-1, features).flatten()
        self.source = source
        self.target = target
        self.weight = weight

    def signals(self, u: Tensor, before: Tensor) -> Tensor:
        """u, s and g, [3, T, C], given those of the step before.

        On a fixed graph W, s is W u. A learned graph follows a node to wherever it has just gone,
        so W u would seem to predict it, until a real gap. Hence s follows its neighbours' moves at
        once, but a change of graph only slowly: s = κ s' + W (u - κ u'), with ' for a step earlier.
        """
        earlier = torch.cat([before[U, None], u[:-1]])
        s = [before[S]]
        for move in self.sum(u.sub(earlier, alpha=LINGERING)):
            s.append(move.add(s[-1], alpha=LINGERING))
        by_node = u.view(self.shape)
        g = (by_node.sum(1, keepdim=True) - by_node).div_(self.shape[1] - 1)
        return torch.stack([u, torch.stack(s[1:]), g.view_as(u)])

    def sum(self, values: Tensor, signed: bool = True) -> Tensor:
        """W times the values of each step, [T, C], or else |W|."""
        weight = self.weight if signed else self.weight.abs()
        messages = values.view(-1).index_select(0, self.source).mul_(weight)
        sums = values.new_zeros(values.numel()).scatter_add_(0, self.target, messages)
        return sums.view_as(values)


def regressors(now: Tensor, anchor: Tensor) -> Tensor:
    """The bracket of the formula, from two views along the first axis. It leaves u now aside."""
    change = now - anchor
    signals, levels = anchor.split_with_sizes([SIGNALS, SIGNALS])
    return torch.cat([change[S:SIGNALS], change[SIGNALS + S :], signals - levels, levels])


class Estimate(NamedTuple):
    """The filled steps, and what `remember` needs. The last three have an entry for each sweep."""

    filled: Tensor  # [T, C], in the readings' units
    readings: Tensor  # infinite in a gap
    last: Tensor
    age: Tensor
    anchors: list[Tensor]  # [6, T, C]
    signals: list[Tensor]  # of the last step
    levels: list[Tensor]  # after it


def estimate(state: State, xs: Tensor, graphs: Sequence[Graph]) -> Estimate:
    """Fill the samples `xs`, [T, N, F], with no refit between them. The state does not change."""
    neighbours = Neighbours(graphs, xs)
    x = xs.flatten(1)
    is_there = in_range(x, x.dtype, xs.shape[-1])
    readings = x.where(is_there, torch.inf)
    read = is_there & ~_is_implausible(state, x)
    step = torch.arange(1, len(x) + 1, device=x.device)[:, None]
    latest = (read * step).cummax(0).values  # 0 if the last reading came before these steps
    is_one_step = len(x) == 1

    def at_last_reading(before: Tensor, values: Tensor) -> Tensor:
        if is_one_step:  # the same, but quicker
            return values.where(read, before.unsqueeze(-2))
        return torch.cat([before.unsqueeze(-2), values], -2).gather(-2, latest.expand_as(values))

    read_here = latest > 0
    ever_read = read_here | (state.age >= 0)
    age = torch.where(read_here, step - latest, step + state.age)
    gap_class = torch.stack([age > bound for bound in GAP_BOUNDS]).sum(0)
    c = state.coefficients.gather(1, gap_class.expand(REGRESSORS, -1, -1))
    c.mul_(state.trust.gather(0, gap_class))

    real = (x - state.mean).mul_(state.gain).clamp_(-MAX_DEVIATIONS, MAX_DEVIATIONS)
    u = u0 = at_last_reading(state.anchor[0, U], real)
    settled = read | (state.gain == 0)  # with no units yet, there is only the last reading
    anchors, final_signals, final_levels = [], [], []
    sweeps = zip(state.anchor, state.signals, state.levels, strict=True)
    for old_anchor, old_signals, old_levels in sweeps:
        signals = neighbours.signals(u, old_signals)
        levels = _levels(old_levels, signals)
        now = torch.cat([signals, torch.stack(levels[:-1], 1)])
        anchor = at_last_reading(old_anchor, now)
        guess = regressors(now, anchor).mul_(c).sum(0).add_(u0)
        u = torch.where(settled, u0, guess.clamp_(-MAX_DEVIATIONS, MAX_DEVIATIONS))
        anchors.append(anchor)
        final_signals.append(signals[:, -1])
        final_levels.append(levels[-1])

    last = at_last_reading(state.last, x)
    correction = u - u0
    is_doubtful = correction.abs() < state.doubt.gather(0, gap_class)
    correction.masked_fill_(is_doubtful | is_out_of_reach(state, last), 0)
    filled = last.addcmul(correction, state.variance.sqrt())
    filled.clamp_(state.least.minimum(last), state.most.maximum(last))
    all_known_read = x.is_cpu and ever_read.all()  # another device is not asked
    if not all_known_read:
        filled = _with_unread(filled, ever_read, neighbours)
    age = age.where(ever_read, -1)
    return Estimate(filled, readings, last, age, anchors, final_signals, final_levels)


def remember(state: State, new: Estimate) -> None:
    """Take the steps in."""
    steps = state.steps + torch.arange(len(new.last), device=new.last.device)
    state.readings.index_copy_(0, steps % REFIT_PERIOD, new.readings)
    state.history.index_copy_(1, steps % HISTORY, new.anchors[-1])
    state.anchor.copy_(torch.stack([anchor[:, -1] for anchor in new.anchors]))
    state.signals.copy_(torch.stack(new.signals))
    state.levels.copy_(torch.stack(new.levels))
    state.last.copy_(new.last[-1])
    state.age.copy_(new.age[-1])
    state.steps.add_(len(steps))


def is_out_of_reach(state: State, x: Tensor) -> Tensor:
    """Which of these readings, [T, C], are too far from the range to be learned from."""
    return (x - state.centre).mul_(state.tightness).abs_() > 1


def is_idle(x: Tensor, centre: Tensor) -> Tensor:
    """Whether a far reading lies towards 0, as for a machine that is off. Codes lie beyond."""
    return (x.sign() * centre >= 0) & (x.abs() < centre.abs())


def _is_implausible(state: State, x: Tensor) -> Tensor:
    """Far outside the channel's range, unless the reading before was too, and it is no code.

    A real signal that has gone far goes on moving, or idles, while a fault code repeats itself.
    """
    is_far = (x - state.centre).abs_().mul_(state.tightness) > 1
    if x.is_cpu and not is_far.any():  # elsewhere, asking would cost more than it saves
        return is_far
    latest = state.readings.index_select(0, (state.steps[None] - 1) % REFIT_PERIOD)
    before = torch.cat([latest, x[:-1]])
    was_far = ((before - state.centre).abs_().mul_(state.tightness) > 1) & before.isfinite()
    is_signal = was_far & ((before != x) | is_idle(x, state.centre))
    return is_far & ~is_signal


def _levels(start: Tensor, signals: Tensor) -> list[Tensor]:
    """The exponential means of the signals before each step, and after the last."""
    levels = [start]
    for now in signals.unbind(1):
        levels.append(levels[-1].lerp(now, 2 / (LEVEL_SPAN + 1)))
    return levels


def _with_unread(filled: Tensor, ever_read: Tensor, neighbours: Neighbours) -> Tensor:
    """A channel that was never read has no units. It borrows those of the channels that were."""
    weight = neighbours.sum(ever_read.to(filled.dtype), signed=False)
    nearby = neighbours.sum(filled.where(ever_read, 0), signed=False) / weight
    by_node = filled.where(ever_read, torch.nan).view(neighbours.shape)
    typical = quantiles.median(by_node, 1).nan_to_num_().expand_as(by_node).flatten(1)
    return filled.where(ever_read, nearby.where(weight > 0, typical))
