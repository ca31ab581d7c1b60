"""Where and when a graph changed.

A node's score compares its edges a with those one memory earlier, b, as Σ|a - b| / Σ(a + b). It is
0 if they are the same, and 1 if it has all new neighbours. A moment is a place among the graphs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._files.times import spelled_alike
from torchgl._plot.edges import EdgeHistory
from torchgl._plot.outages import Outages

MAX_COMPARISONS = 200
MIN_COMPARISONS = 8
MIN_SCORE = 0.4
MIN_RISE = 4  # times the score of a calm stretch, both the node's own and the network's
MAX_THRESHOLD = 0.75  # Few real changes score more, so a graph that needs more is too restless.
CALM_QUANTILE = 0.1  # of the scores over time, which stands for a calm stretch
NETWORK_QUANTILE = 0.8  # of the scores over the nodes, which stands for the network
ONSET_SHARE = 0.15  # of its rise, at which a change is dated
OUTAGE_ECHO = 2.5  # memories, for which an outage shows in a comparison
MAX_OUTAGE = 0.2  # memories of outage within that time, for a node to be scored
MAX_NAMED = 10
TOO_RESTLESS = (
    "The graph is too restless to tell whether any node has new neighbours, as its edges keep "
    "moving even in calm stretches."
)


class Change(NamedTuple):
    """If the scores do not show its start, the change is only known to lie before `moment`."""

    node: int
    moment: int
    start_is_known: bool

    def date_in_words(self, times: pd.Index) -> str:
        relation = "from about" if self.start_is_known else "before"
        unit = "step " if times.dtype.kind in "iu" else ""
        return f"{relation} {unit}{spelled_alike(times)[self.moment]}"


class Findings(NamedTuple):
    top_scores: ndarray  # the greatest score at each moment, or NaN
    changes: list[Change]  # by falling score
    is_restless: bool = False

    def in_words(self, names: Sequence[object], times: pd.Index) -> str:
        """A sentence, or an empty string if there is nothing to say."""
        if self.is_restless:
            return TOO_RESTLESS
        count = len(self.changes)
        if not count:
            return ""
        entries = [
            f"{str(names[change.node])!r} {change.date_in_words(times)}"
            for change in self.changes[:MAX_NAMED]
        ]
        if count > MAX_NAMED:
            entries.append(f"and {count - MAX_NAMED:,} more")
        nodes = "1 node" if count == 1 else f"{count:,} nodes"
        return f"The edges of {nodes} changed: {', '.join(entries)}."


def find(edges: EdgeHistory, memory: float, outages: Outages | None = None) -> Findings:
    """`memory` is counted in graphs. A short run compares across a third of its length."""
    count = len(edges.steps)
    lag = max(round(min(memory, count / 3)), 1)
    first = lag + lag // 2 + 1  # The earliest graphs are mostly chance.
    stride = max(count // MAX_COMPARISONS, 1)
    moments = np.arange(count - 1, first - 1, -stride)[::-1]
    if len(moments) < MIN_COMPARISONS or not len(edges.pairs):
        return Findings(np.full(count, np.nan), [])

    # The calm levels take in the outages too, or a network with many would seem calmer than it is.
    no_outages = np.zeros((len(moments), edges.num_nodes), bool)
    raw_scores = _score_table(edges, moments, lag, no_outages)
    scores = raw_scores
    if outages is not None:
        is_out = outages.lengths(moments, round(OUTAGE_ECHO * lag)) > MAX_OUTAGE * lag
        if is_out.any():
            scores = _score_table(edges, moments, lag, is_out)
    top_scores = np.interp(np.arange(count), moments, scores.max(axis=1), left=np.nan)

    network_calm = raw_scores.quantile(NETWORK_QUANTILE, axis=1).quantile(CALM_QUANTILE)
    if MIN_RISE * network_calm > MAX_THRESHOLD:
        return Findings(top_scores, [], is_restless=True)
    calm = raw_scores.quantile(CALM_QUANTILE)
    thresholds = (MIN_RISE * calm.clip(lower=network_calm)).clip(lower=MIN_SCORE)
    peaks = scores.max()
    changed = peaks[peaks > thresholds].sort_values(ascending=False, kind="stable")
    changes = [
        _dated(node, scores[node].to_numpy(), moments, calm[node], thresholds[node])
        for node in changed.index
    ]
    return Findings(top_scores, changes)


def _score_table(edges: EdgeHistory, moments: ndarray, lag: int, is_out: ndarray) -> pd.DataFrame:
    """A row for each moment and a column for each node, as in `is_out`."""
    rows = [_scores(edges, moment, lag, is_out[k]) for k, moment in enumerate(moments)]
    return pd.DataFrame(np.stack(rows))


def _scores(edges: EdgeHistory, now: int, lag: int, is_out: ndarray) -> ndarray:
    """Each node's score, or NaN for a newcomer and for a node that had an outage.

    What happens to the edges of the latter does not count for its neighbours either. A node with
    light edges is held against a typical one.
    """

    def sum_at_nodes(weights: ndarray) -> ndarray:
        return np.bincount(edges.pairs.ravel(), np.abs(weights).repeat(2), edges.num_nodes)

    current = edges.at(now)
    earlier = edges.at(now - lag)
    total = sum_at_nodes(current) + sum_at_nodes(earlier)
    had_edges = sum_at_nodes(edges.at(now - lag - lag // 2)) > 0
    is_scored = had_edges & (total > 0) & ~is_out
    if not is_scored.any():
        return np.full(edges.num_nodes, np.nan)
    touches_outage = is_out[edges.pairs].any(1)
    difference = sum_at_nodes(np.where(touches_outage, 0, current - earlier))
    typical_total = np.median(total[is_scored])
    return np.where(is_scored, difference / total.clip(typical_total), np.nan)


def _dated(node: int, scores: ndarray, moments: ndarray, calm: float, threshold: float) -> Change:
    """The change starts where the score last left its calm level on the way to its peak."""
    peak = int(np.nanargmax(scores))
    onset_level = calm + ONSET_SHARE * (scores[peak] - calm)
    start = peak
    while start > 0 and scores[start - 1] > onset_level:
        start -= 1
    if start > 0 and not np.isnan(scores[start - 1]):
        return Change(node, int(moments[start]), start_is_known=True)
    first_over_threshold = start + np.argmax(scores[start:] > threshold)
    return Change(node, int(moments[first_over_threshold]), start_is_known=False)
