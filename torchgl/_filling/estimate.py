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

from torchgl._core.graphs import Graph, join
from torchgl._core.inputs import in_range
from torchgl._filling.state import GAP_BOUNDS, HISTORY, REFIT_PERIOD, SIGNALS, S, State, U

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
        for move in self._mean(u.sub(earlier, alpha=LINGERING)):
            s.append(move.add(s[-1], alpha=LINGERING))
        by_node = u.view(self.shape)
        g = (by_node.sum(1, keepdim=True) - by_node).div_(self.shape[1] - 1)
        return torch.stack([u, torch.stack(s[1:]), g.view_as(u)])

    def _mean(self, values: Tensor) -> Tensor:
        messages = values.view(-1).index_select(0, self.source).mul_(self.weight)
        means = values.new_zeros(values.numel()).scatter_add_(0, self.target, messages)
        return means.view_as(values)


def regressors(now: Tensor, anchor: Tensor) -> Tensor:
    """The bracket of the formula, from two views along the first axis. It leaves u now aside."""
    change = now - anchor
    signals, levels = anchor.split_with_sizes([SIGNALS, SIGNALS])
    return torch.cat([change[S:SIGNALS], change[SIGNALS + S :], signals - levels, levels])


class Estimate(NamedTuple):
    """The filled steps, and what `remember` needs. The last three have an entry for each sweep."""

    filled: Tensor  # [T, C], in the readings' units
    read: Tensor
    last: Tensor
    age: Tensor
    anchors: list[Tensor]  # [6, T, C]
    signals: list[Tensor]  # of the last step
    levels: list[Tensor]  # after it


def estimate(state: State[Tensor], xs: Tensor, graphs: Sequence[Graph]) -> Estimate:
    """Fill the samples `xs`, [T, N, F], with no refit between them. The state does not change."""
    neighbours = Neighbours(graphs, xs)
    x = xs.flatten(1)
    read = in_range(x, x.dtype, xs.shape[-1])
    step = torch.arange(1, len(x) + 1, device=x.device)[:, None]
    latest = (read * step).cummax(0).values  # 0 if the last reading came before these steps

    def at_last_reading(before: Tensor, values: Tensor) -> Tensor:
        return torch.cat([before.unsqueeze(-2), values], -2).gather(-2, latest.expand_as(values))

    ever_read = (latest > 0) | (state.age >= 0)
    age = torch.where(latest > 0, step - latest, step + state.age)
    gap_class = torch.stack([age > bound for bound in GAP_BOUNDS]).sum(0)
    trusted = state.coefficients * state.trust
    c = trusted.gather(1, gap_class.expand(len(trusted), -1, -1))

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
    filled = last.addcmul(u - u0, state.variance.sqrt())
    filled = _with_unread(filled.view_as(xs), ever_read.view_as(xs)).view_as(x)
    age = age.where(ever_read, -1)
    return Estimate(filled, read, last, age, anchors, final_signals, final_levels)


def remember(state: State[Tensor], new: Estimate) -> None:
    """Take the steps in."""
    steps = state.steps + torch.arange(len(new.read), device=new.read.device)
    state.readings.index_copy_(0, steps % REFIT_PERIOD, new.last.where(new.read, torch.inf))
    state.history.index_copy_(1, steps % HISTORY, new.anchors[-1])
    state.anchor.copy_(torch.stack([anchor[:, -1] for anchor in new.anchors]))
    state.signals.copy_(torch.stack(new.signals))
    state.levels.copy_(torch.stack(new.levels))
    state.last.copy_(new.last[-1])
    state.age.copy_(new.age[-1])
    state.steps.add_(len(steps))


def _levels(start: Tensor, signals: Tensor) -> list[Tensor]:
    """The exponential means of the signals before each step, and after the last."""
    levels = [start]
    for now in signals.unbind(1):
        levels.append(levels[-1].lerp(now, 2 / (LEVEL_SPAN + 1)))
    return levels


def _with_unread(filled: Tensor, ever_read: Tensor) -> Tensor:
    """A channel that was never read has no units. It gets the mean of those that were, or 0."""
    mean = filled.where(ever_read, torch.nan).nanmean(1, keepdim=True).nan_to_num_()
    return torch.where(ever_read, filled, mean)
