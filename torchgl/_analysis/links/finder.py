"""The search of `find_links`, one target at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchgl._analysis.links import cleaning, dependence, selection
from torchgl._analysis.links.lagged import Lagged
from torchgl._core.checks.diagnosis import in_words
from torchgl._core.checks.warning import warn

ROWS_A_COLUMN = 5  # readings that a target needs for each column of its regression
MIN_ROWS = 30  # of a test on the rows that have real readings
MAX_SOURCES = 24  # columns of other nodes in one regression
OWN_THRESHOLD = 4.0  # the t² for a target's own column to stay


class Link(NamedTuple):
    source: int
    target: int
    lag: int
    effect: float
    z: float
    is_doubtful: bool  # whether it may stand in for a stronger source that has too many gaps


def least_steps(max_lag: int) -> int:
    """The length of the shortest series that can be searched."""
    return 2 * ROWS_A_COLUMN * (max_lag + 2)


class Finder:
    """Explains each node by its own past, then by the others' past, and then by their present.

    `errors`, [N, rows], is what is still unexplained, and 0 where a node was not read.
    """

    def __init__(
        self, lagged: Lagged, threshold: float, progress: Callable[[float], object]
    ) -> None:
        self.lagged = lagged
        self.threshold = threshold
        self.progress = progress
        self.errors = np.zeros_like(lagged.targets)
        self.weights = np.ones(lagged.targets.shape[1])
        self.explained = lagged.usable.copy()  # the rows in which a node's sources were read too
        self.active = lagged.usable.sum(1) >= ROWS_A_COLUMN * lagged.width  # nodes that take part

    def start(self, series: ndarray, names: Sequence[object]) -> None:
        """Weigh the steps, and leave out the nodes that cannot be tested, saying which and why."""
        read = (~np.isnan(series)).any(2).sum(0)
        constant = ~(np.fmin.reduce(series) < np.fmax.reduce(series)).any(1) & (read > 0)
        few = ~self.active & ~constant & (read < least_steps(self.lagged.width - 2))
        self._explain_by_own_past()
        total = self.lagged.usable.sum(1) * self.lagged.spread**2
        self.active &= np.square(self.errors).sum(1) > 1e-12 * total
        exact = ~self.active & ~constant & ~few
        copies = self._copies()
        self.active &= ~copies
        for chosen, reason in [
            (constant, "never changing"),
            (few, "with too few readings"),
            (exact, "following a fixed curve or cycle with no noise"),
            (copies, "repeating an earlier node"),
        ]:
            if chosen.any():
                nodes = in_words(torch.from_numpy(chosen), names)
                warn(f"the search for links left out {nodes}, {reason}")
        if self.active.sum() < 2:
            raise ValueError(f"expected 2 different nodes that vary, got {self.active.sum()}")
        self.in_a_sum = dependence.in_a_sum(series, self.active)
        if self.in_a_sum.any():
            warn(
                f"the search left out links of lag 0 between "
                f"{in_words(torch.from_numpy(self.in_a_sum), names)}, each of which is a weighted "
                "sum of others, so that unrelated ones look linked. Drop any totals, or take the "
                "signals before their mean over the nodes was subtracted"
            )
        self.weights = cleaning.weights(self.errors[self.active], self.lagged.usable[self.active])
        self._explain_by_own_past()
        if series.shape[2] > 1:  # features that move together would flatter every column
            self.threshold *= max(self._redundancy(), 1)

    def _redundancy(self) -> float:
        """The redundancy of a typical test, of a node's errors on the previous node's past."""
        nodes = np.flatnonzero(self.active)
        shape = (-1, *self.lagged.level.shape[1:])
        pasts = self.lagged.columns((nodes[:-1] * self.lagged.width).tolist()).reshape(shape)
        return median(map(selection.redundancy, pasts, self.errors[nodes[1:]].reshape(shape)))

    def lagged_links(self) -> list[Link]:
        lagged = self.lagged
        links = []
        width = lagged.width
        max_lag = width - 2
        gram, cross = lagged.moments(self.errors, self.weights, self.progress)
        barred = np.flatnonzero(np.repeat(~self.active, width)).tolist()
        for target in self._each_node(1):
            rows = lagged.usable[target]
            own_past = lagged.columns_of(target)
            search = selection.Search(gram, cross[target] / rows.sum(), width, barred)
            for column in own_past:
                search.residual_covariance[column] = 0  # whatever gaps the errors have
                search.enter(column)
            others = [k for k in self._run(search, target) if k not in own_past]
            # A column that cannot be a link must not take the place of one that can.
            thresholds = [self.threshold * (1 if k % width < max_lag else 2) for k in others]
            offered = own_past + others
            fitted = self._fit(target, offered, np.array([OWN_THRESHOLD] * width + thresholds))
            kept = [offered[place] for place in fitted.kept]
            if not kept:
                continue
            read = lagged.were_read(kept)
            self.explained[target] = _with_readings(rows, read, fitted, self.threshold)[0]
            for k, column in enumerate(kept):
                source, delay = divmod(column, width)
                if source != target and delay < max_lag:
                    coefficient, z, is_doubtful = self._test(fitted, k, rows, read)
                    effect = coefficient * lagged.spread[source] / lagged.spread[target]
                    links.append(Link(source, target, delay + 1, effect, z, is_doubtful))
        return links

    def links_within_a_step(self) -> list[Link]:
        """Pairs that help to explain each other's errors, with their partial correlation."""
        scaled = self.errors * np.sqrt(self.weights)
        gram = scaled @ scaled.T / len(self.weights)
        found = {}
        barred = np.flatnonzero(~self.active).tolist()
        for target in self._each_node(1):
            cross = gram[target] / self.lagged.usable[target].mean()
            in_its_sum = np.flatnonzero(self.in_a_sum & self.in_a_sum[target]).tolist()
            search = selection.Search(gram, cross, 1, [target, *barred, *in_its_sum])
            others = self._run(search, target)
            if not others:
                continue
            rows = self.explained[target]
            x = self.errors[others][:, rows]
            y = self.errors[target, rows]
            fitted = selection.fit(x, y, self.weights[rows], np.full(len(others), self.threshold))
            kept = [others[place] for place in fitted.kept]
            for k, source in enumerate(kept):
                found[source, target] = self._test(fitted, k, rows, self.lagged.usable[kept])
        links = []
        for (source, target), (there, z, is_doubtful) in found.items():
            back, other_z, _ = found.get((target, source), (0, 0, False))
            if source < target and there * back > 0:
                effect = math.copysign(min(math.sqrt(there * back), 1), there)
                links.append(Link(source, target, 0, effect, min(z, other_z), is_doubtful))
        return links

    def _test(
        self, fitted: selection.Fit, k: int, rows: ndarray, read: ndarray
    ) -> tuple[float, float, bool]:
        """The coefficient of column k, its evidence, and whether that is in doubt.

        Where a strong source has a gap, whatever is related to it stands in for it. So a column is
        tested on the rows that have real readings of it and of all stronger columns.
        """
        complete, is_doubtful = _with_readings(rows, read, fitted, fitted.t[k] ** 2)
        coefficient = fitted.coefficients[k]
        if (complete != rows).any():
            roots = np.sqrt(self.weights[complete])
            x = fitted.x[:, complete[rows]]
            y = (fitted.errors + fitted.coefficients @ fitted.x)[complete[rows]]
            fitted = selection.fit(x / roots, y / roots, self.weights[complete], np.zeros(len(x)))
            if k not in fitted.kept:
                return coefficient, 0, is_doubtful
            k = fitted.kept.index(k)
            if fitted.coefficients[k] * coefficient <= 0:  # the sign has not held
                return coefficient, 0, is_doubtful
        features = self.lagged.level.shape[1]
        z = selection.evidence(fitted, k, complete.reshape(features, -1))
        return fitted.coefficients[k], z, is_doubtful

    def _explain_by_own_past(self) -> None:
        for target in self._each_node(0.5):
            self._fit(target, self.lagged.columns_of(target), np.zeros(self.lagged.width))

    def _fit(self, target: int, columns: list[int], thresholds: ndarray) -> selection.Fit:
        """Regress a node's readings on these columns, and keep its errors."""
        usable = self.lagged.usable[target]
        rows = slice(None) if usable.all() else usable
        x = self.lagged.columns(columns)[:, rows]
        y = self.lagged.targets[target, rows]
        fitted = selection.fit(x, y, self.weights[rows], thresholds)
        self.errors[target, rows] = fitted.errors / np.sqrt(self.weights[rows])
        return fitted

    def _run(self, search: selection.Search, target: int) -> list[int]:
        rows = int(self.lagged.usable[target].sum())
        variance = float(self.errors[target] ** 2 @ self.weights) / rows
        return search.run(variance, rows, self.threshold, min(MAX_SOURCES, rows // ROWS_A_COLUMN))

    def _copies(self) -> ndarray:
        """The nodes that are an earlier one, in whatever units."""
        sizes = np.linalg.norm(self.errors, axis=1, keepdims=True)
        units = self.errors * self.active[:, None] / sizes.clip(1e-300)
        return np.asarray((np.tril(np.abs(units @ units.T), -1) > 1 - 1e-9).any(1))

    def _each_node(self, share: float) -> Iterator[int]:
        """The nodes that take part, as this `share` of the progress."""
        nodes = np.flatnonzero(self.active).tolist()
        for node in nodes:
            yield node
            self.progress(0.999 * share / len(nodes))


def _with_readings(
    rows: ndarray, read: ndarray, fitted: selection.Fit, least: float
) -> tuple[ndarray, bool]:
    """Those of `rows` in which each column with a t² of `least` or more was `read`.

    A column that would leave too few rows is passed over, and the second result says if any was.
    """
    enough = max(MIN_ROWS, ROWS_A_COLUMN * len(fitted.kept))
    passed_over = False
    strong_count = int((fitted.t**2 >= least).sum())
    for k in np.argsort(-np.abs(fitted.t))[:strong_count]:
        fewer = rows & read[k]
        if fewer.sum() >= min(enough, rows.sum()):
            rows = fewer
        else:
            passed_over = True
    return rows, passed_over
