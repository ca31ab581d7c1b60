"""Which links are real, and how late they are. docs/links.md gives the method."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from tqdm import tqdm

from torchgl._analysis.links import cleaning
from torchgl._analysis.links.finder import Finder, Link, least_steps
from torchgl._analysis.links.lagged import Lagged
from torchgl._core.checks import inputs
from torchgl._core.checks.arguments import integer, number
from torchgl._core.checks.diagnosis import in_words
from torchgl._core.checks.warning import warn
from torchgl._core.options import checked_period

if TYPE_CHECKING:
    from torchgl.data import Series

MAX_COLUMNS = 16_000  # nodes times (max_lag + 2), whose covariances take 2 GB
MAX_LAG = 200
LENIENCY = 4  # the search admits this many times the chance of Bonferroni's test for one target
PATIENCE = 3  # seconds before progress is shown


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
    max_lag = integer("max_lag", max_lag, least=1, most=MAX_LAG)
    period = checked_period(period)
    level = number("level", level)
    if not 0 < level < 1:
        raise ValueError(f"expected level above 0 and below 1, such as 0.05, got {level:g}")
    series = _as_series(inputs.values_of(xs), max_lag, period)
    steps, n, _ = series.shape
    names = inputs.node_names(xs, n)
    chance = min(LENIENCY * level / (n * max_lag), 0.05)
    threshold = NormalDist().inv_cdf(max(chance, 1e-300) / 2) ** 2  # the χ² that has this chance
    bar = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc="Finding links", total=4, delay=PATIENCE, leave=False, bar_format=bar) as stages:
        lagged = Lagged(cleaning.cleaned(series, period), max_lag)
        finder = Finder(lagged, threshold, stages.update)
        finder.start(series, names)
        links = finder.lagged_links() + finder.links_within_a_step()

    links.sort(key=lambda link: -link.z)
    table = pd.DataFrame(links, columns=Link._fields).astype(Link.__annotations__)
    kept_share = 1 - (period or 0) / steps  # of the degrees of freedom, after the cycle's means
    p = np.array([math.erfc(z * math.sqrt(kept_share / 2)) for z in table.pop("z")])
    table["p_value"] = _benjamini_hochberg(p, n * (n - 1) * (max_lag + 0.5))
    table = table[table.p_value <= level]
    is_doubtful = table.pop("is_doubtful")
    _warn_of_doubts(table.target[is_doubtful].to_numpy(), names)
    for end in ("source", "target"):
        table[end] = pd.Index(names, tupleize_cols=False)[table[end]]
    return table


def _warn_of_doubts(targets: ndarray, names: Sequence[object]) -> None:
    if len(targets):
        nodes = in_words(torch.from_numpy(np.isin(np.arange(len(names)), targets)), names)
        warn(
            f"the links into {nodes} may be indirect: too few steps have a reading of their "
            "stronger sources, for which other nodes can stand in. Resample to longer steps"
        )


def _benjamini_hochberg(p: ndarray, tests: float) -> ndarray:
    """Corrected p-values from the least ones, in order. Those of the other tests count as 1."""
    corrected = p * tests / np.arange(1, len(p) + 1)
    return np.asarray(np.minimum.accumulate(corrected[::-1])[::-1].clip(max=1))


def _as_series(xs: inputs.Array, max_lag: int, period: int | None) -> ndarray:
    """The series as [T, N, F] in float64. Its size is checked before anything is copied."""
    shape = tuple(getattr(xs, "shape", None) or inputs.as_real(xs).shape)
    inputs.check_series_shape(shape)
    steps, n = shape[:2]
    if n * (max_lag + 2) > MAX_COLUMNS:
        raise ValueError(
            f"expected at most {MAX_COLUMNS // (max_lag + 2):,} nodes for max_lag={max_lag}, got "
            f"{n:,}; take fewer nodes or lags. The first axis has to be time"
        )
    least = least_steps(max_lag)
    if steps < least:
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
