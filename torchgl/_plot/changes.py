"""Where and when a graph changed.

A node's score compares its edges a with those one memory earlier, b, as Σ|a - b| / Σ(a + b). It is
0 if they are the same, and 1 if it has all new neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._files.times import spelled_alike
from torchgl._plot.edges import EdgeHistory

MAX_COMPARISONS = 200
MIN_COMPARISONS = 8
MIN_SCORE = 0.4
MIN_RISE = 4  # times the score of a calm stretch, both the node's own and the network's
CALM = 0.1  # the quantile of the scores over time that stands for such a stretch
RESTLESS = 0.8  # the quantile over the nodes that stands for the network
ONSET = 0.15  # the share of its rise at which a change is dated
NAMED = 5


class Changes(NamedTuple):
    """Moments are places among the graphs."""

    curve: ndarray  # the greatest score at each moment, or NaN
    nodes: list[int]  # that changed, by falling score
    onsets: list[int]  # the moment at which each began to

    def in_words(self, names: Sequence[object], times: pd.Index) -> str:
        shown = ", ".join(repr(str(names[node])) for node in self.nodes[:NAMED])
        if len(self.nodes) > NAMED:
            shown += f" and {len(self.nodes) - NAMED:,} more"
        onsets = self.onsets[:NAMED]
        labels = spelled_alike(times)
        step = "step " if times.dtype.kind in "iu" else ""
        when = f"from about {step}{labels[min(onsets)]}"
        if max(onsets) - min(onsets) > len(times) / 10:
            when = (
                f"at different times between {step}{labels[min(onsets)]} and {labels[max(onsets)]}"
            )
        return f"The edges of {shown} changed, {when}."


def find(edges: EdgeHistory, memory: float) -> Changes:
    """`memory` is counted in graphs. A short run compares across a third of its length."""
    count = len(edges.steps)
    lag = max(round(min(memory, count / 3)), 1)
    first = lag + lag // 2 + 1  # the earliest graphs are mostly chance
    moments = np.arange(count - 1, first - 1, -max(count // MAX_COMPARISONS, 1))[::-1]
    if len(moments) < MIN_COMPARISONS or not len(edges.pairs):
        return Changes(np.full(count, np.nan), [], [])
    scores = np.stack([_scores(edges, moment, lag) for moment in moments])
    curve = np.interp(np.arange(count), moments, scores.max(1), left=np.nan)

    peaks = scores.max(0)
    calm = np.quantile(scores, CALM, axis=0)
    restless = np.quantile(scores, RESTLESS, axis=1)
    network_calm = np.quantile(restless, CALM)
    changed = np.flatnonzero(peaks > np.maximum(MIN_RISE * calm.clip(network_calm), MIN_SCORE))
    nodes = changed[np.argsort(-peaks[changed], kind="stable")].tolist()
    return Changes(curve, nodes, [int(moments[_onset(scores[:, node])]) for node in nodes])


def _scores(edges: EdgeHistory, now: int, lag: int) -> ndarray:
    """A node with light edges is held against a typical one, and a newcomer scores 0."""

    def at_nodes(weights: ndarray) -> ndarray:
        return np.bincount(edges.pairs.ravel(), np.abs(weights).repeat(2), edges.num_nodes)

    a, b = edges.at(now), edges.at(now - lag)
    total = at_nodes(a) + at_nodes(b)
    is_settled = (total > 0) & (at_nodes(edges.at(now - lag - lag // 2)) > 0)
    if not is_settled.any():
        return np.zeros(edges.num_nodes)
    return np.where(is_settled, at_nodes(a - b) / total.clip(np.median(total[is_settled])), 0)


def _onset(scores: ndarray) -> int:
    """The first moment of the rise to the peak."""
    rise = scores[: scores.argmax() + 1]
    calm = np.quantile(scores, CALM)
    return int(np.flatnonzero(rise <= calm + ONSET * (rise[-1] - calm)).max(initial=-1)) + 1
