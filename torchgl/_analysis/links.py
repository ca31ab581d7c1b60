"""Which links are real, and how late they are. docs/links.md gives the method."""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from tqdm import tqdm

from torchgl._analysis import cleaning, selection
from torchgl._analysis.lagged import Lagged
from torchgl._analysis.naming import names_of, values_of
from torchgl._core import inputs
from torchgl._core.arguments import integer, number
from torchgl._core.caller import warn
from torchgl._core.diagnosis import in_words
from torchgl._core.options import checked_period

if TYPE_CHECKING:
    from torchgl.data import Series

MAX_COLUMNS, MAX_LAG = 16_000, 200  # nodes times (max_lag + 2), whose covariances take 2 GB
ROWS_A_COLUMN = 5  # readings that a target needs for each column of its regression
MOST = 24  # columns of other nodes in one regression
LENIENCY = 4  # the search admits this many times the chance of Bonferroni's test for one target
OWN_THRESHOLD = 4.0  # the t² for a target's own column to stay
PATIENCE = 3  # seconds before progress is shown


class Link(NamedTuple):
    source: int
    target: int
    lag: int
    effect: float
    z: float


def find_links(
    xs: "inputs.Array | pd.DataFrame | Series",
    *,
    max_lag: int = 3,
    period: int | None = None,
    level: float = 0.05,
) -> pd.DataFrame:
    """List the links between nodes that beat chance, with their lags and signs, the surest first.

    A link says that the source helps to predict the target, beyond the target's own past and its
    other sources. The test is linear, and a hidden common cause looks the same.

    Args:
        xs: The series, [T, N] or [T, N, F], with NaN for a missing reading.
        max_lag: The longest delay to look for, in steps. N (`max_lag` + 2) may be up to 16,000.
        period: The length of a cycle that the nodes share, which is taken away first.
        level: The false discovery rate, over all pairs and lags.

    Returns:
        A row for each link. `source` and `target` are positions, or the names in a DataFrame or a
        `data.Series`. `lag` is the steps by which the source leads. A link of lag 0 lies within one
        step, has no direction, and is listed once. `effect` is the coefficient between standardised
        readings, and `p_value` is corrected for the number of tests.

    Example:
        >>> xs = torch.randn(500, 4, generator=torch.Generator().manual_seed(0))
        >>> xs[2:, 3] -= xs[:-2, 1]
        >>> find_links(xs).drop(columns="p_value").round(1)
           source  target  lag  effect
        0       1       3    2    -0.7
    """
    max_lag, period = integer("max_lag", max_lag, least=1, most=MAX_LAG), checked_period(period)
    if not 0 < (level := number("level", level)) < 1:
        raise ValueError(f"expected level above 0 and below 1, such as 0.05, got {level:g}")
    series = _checked(values_of(xs), max_lag, period)
    steps, n, _ = series.shape
    names = names_of(xs, n)
    chance = min(LENIENCY * level / (n * max_lag), 0.05)
    bar = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc="Finding links", total=4, delay=PATIENCE, leave=False, bar_format=bar) as stages:
        lagged = Lagged(cleaning.cleaned(series, period), max_lag)
        finder = _Finder(lagged, NormalDist().inv_cdf(max(chance, 1e-300) / 2) ** 2, stages.update)
        finder.start(series, names)
        links = finder.lagged_links() + finder.links_within_a_step()

    links.sort(key=lambda link: -link.z)
    table = pd.DataFrame(links, columns=Link._fields).astype(Link.__annotations__)
    kept_share = 1 - (period or 0) / steps  # of the degrees of freedom, after the cycle's means
    p = np.array([math.erfc(z * math.sqrt(kept_share / 2)) for z in table.pop("z")])
    table["p_value"] = _benjamini_hochberg(p, n * (n - 1) * (max_lag + 0.5))
    for end in ("source", "target"):
        table[end] = pd.Index(names, tupleize_cols=False)[table[end]]
    return table[table.p_value <= level]


def least_steps(max_lag: int) -> int:
    """The length of the shortest series that can be searched."""
    return 2 * ROWS_A_COLUMN * (max_lag + 2)


class _Finder:
    """Explains each node by its own past, then by the others' past, and then by their present.

    `errors`, [N, rows], is what is still unexplained, and 0 where a node was not read.
    """

    def __init__(
        self, lagged: Lagged, threshold: float, progress: Callable[[float], object]
    ) -> None:
        self.lagged, self.threshold, self.progress = lagged, threshold, progress
        self.errors, self.weights = np.zeros_like(lagged.targets), np.ones(lagged.targets.shape[1])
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
        self.weights = cleaning.weights(self.errors[self.active], self.lagged.usable[self.active])
        self._explain_by_own_past()

    def lagged_links(self) -> list[Link]:
        lagged, links, width = self.lagged, [], self.lagged.width
        gram, cross = lagged.moments(self.errors, self.weights, self.progress)
        barred = np.flatnonzero(np.repeat(~self.active, width)).tolist()
        for target in self._each_node(1):
            rows, own = lagged.usable[target], lagged.own(target)
            search = selection.Search(gram, cross[target] / rows.sum(), width, barred)
            for column in own:
                search.left[column] = 0  # the errors are free of it, whatever gaps they have
                search.enter(column)
            others = [k for k in self._run(search, target) if k not in own]
            # A column that cannot be a link must not take the place of one that can.
            thresholds = [self.threshold * (1 if k % width < width - 2 else 2) for k in others]
            f = self._fit(target, own + others, np.array([OWN_THRESHOLD] * width + thresholds))
            for k, place in enumerate(f.kept):
                source, delay = divmod((own + others)[place], width)
                if source != target and delay < width - 2:
                    effect = f.coefficients[k] * lagged.spread[source] / lagged.spread[target]
                    links.append(Link(source, target, delay + 1, effect, selection.evidence(f, k)))
        return links

    def links_within_a_step(self) -> list[Link]:
        """Pairs that help to explain each other's errors, with their partial correlation."""
        scaled = self.errors * np.sqrt(self.weights)
        gram, found = scaled @ scaled.T / len(self.weights), {}
        barred = np.flatnonzero(~self.active).tolist()
        for target in self._each_node(1):
            rows = self.lagged.usable[target]
            search = selection.Search(gram, gram[target] / rows.mean(), 1, [target, *barred])
            if others := self._run(search, target):
                x, y = self.errors[others][:, rows], self.errors[target, rows]
                f = selection.fit(x, y, self.weights[rows], np.full(len(others), self.threshold))
                for k, place in enumerate(f.kept):
                    found[others[place], target] = f.coefficients[k], selection.evidence(f, k)
        links = []
        for (source, target), (there, z) in found.items():
            back, other_z = found.get((target, source), (0, 0))
            if source < target and there * back > 0:
                effect = math.copysign(min(math.sqrt(there * back), 1), there)
                links.append(Link(source, target, 0, effect, min(z, other_z)))
        return links

    def _explain_by_own_past(self) -> None:
        for target in self._each_node(0.5):
            self._fit(target, self.lagged.own(target), np.zeros(self.lagged.width))

    def _fit(self, target: int, columns: list[int], thresholds: ndarray) -> selection.Fit:
        """Regress a node's readings on these columns, and keep its errors."""
        usable = self.lagged.usable[target]
        rows = slice(None) if usable.all() else usable
        x, y = self.lagged.columns(columns)[:, rows], self.lagged.targets[target, rows]
        f = selection.fit(x, y, self.weights[rows], thresholds)
        self.errors[target, rows] = f.errors / np.sqrt(self.weights[rows])
        return f

    def _run(self, search: selection.Search, target: int) -> list[int]:
        rows = int(self.lagged.usable[target].sum())
        variance = float(self.errors[target] ** 2 @ self.weights) / rows
        return search.run(variance, rows, self.threshold, min(MOST, rows // ROWS_A_COLUMN))

    def _copies(self) -> ndarray:
        """The nodes that are an earlier one, in whatever units."""
        sizes = np.linalg.norm(self.errors, axis=1, keepdims=True)
        units = self.errors * self.active[:, None] / sizes.clip(1e-300)
        return np.asarray((np.tril(np.abs(units @ units.T), -1) > 1 - 1e-9).any(1))

    def _each_node(self, share: float) -> Iterator[int]:
        """The nodes that take part, as this `share` of the progress."""
        for node in (nodes := np.flatnonzero(self.active).tolist()):
            yield node
            self.progress(0.999 * share / len(nodes))


def _benjamini_hochberg(p: ndarray, tests: float) -> ndarray:
    """Corrected p-values from the least ones, in order. Those of the other tests count as 1."""
    corrected = p * tests / np.arange(1, len(p) + 1)
    return np.asarray(np.minimum.accumulate(corrected[::-1])[::-1].clip(max=1))


def _checked(xs: inputs.Array, max_lag: int, period: int | None) -> ndarray:
    """The series as [T, N, F] in float64. Its size is checked before anything is copied."""
    shape = tuple(getattr(xs, "shape", None) or inputs.as_real(xs).shape)
    inputs.check_series_shape(shape)
    steps, n = shape[:2]
    if n * (max_lag + 2) > MAX_COLUMNS:
        raise ValueError(
            f"expected at most {MAX_COLUMNS // (max_lag + 2):,} nodes for max_lag={max_lag}, got "
            f"{n:,}; take fewer nodes or lags. The first axis has to be time"
        )
    if steps < (least := least_steps(max_lag)):
        raise ValueError(
            f"expected at least {least} steps for max_lag={max_lag}, got {steps}: the series is "
            "too short to tell a link from chance. Its first axis has to be time"
        )
    if period and steps < 3 * period:
        raise ValueError(
            f"expected at least 3 cycles, {3 * period} steps, for period={period}, got {steps}"
        )
    series = inputs.as_real(xs).detach().cpu().double().reshape(steps, n, -1)
    inputs.check_readings(series, series.dtype, torch.zeros((), device="cpu"))
    return series.numpy()
