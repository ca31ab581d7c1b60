"""Which step each row of a table is, by its index."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core import clock
from torchgl._core.checks.warning import warn

MAX_REPEATED = 0.1  # the share of rows that may repeat a time, as when clocks go back
OFF_STEP = 0.25  # of a step: how far a row may be from its time
MAX_OFF_STEP = 0.01  # the share of rows that may be further
MAX_GROWTH = 10  # times the rows, to which skipped steps may bring a large table
SMALL_TABLE = 10**6  # cells, to which they may bring any table
TIME_WORDS = re.compile("time|date|year|month|week|day|hour|minute|second|step|epoch|^ts?$", re.I)


class Stretch(NamedTuple):
    """Rows that form one series, from the oldest on."""

    rows: ndarray
    steps: ndarray  # of each, from 0

    @classmethod
    def in_order(cls, rows: ndarray) -> "Stretch":
        return cls(rows, np.arange(len(rows)))

    def is_plain(self, count: int) -> bool:
        """Whether it has this many rows, and each is the step of its number."""
        return np.array_equal(self.rows, np.arange(count)) and np.array_equal(self.rows, self.steps)


def stretches(index: pd.Index, channels: int, are_times: bool = False) -> list[Stretch]:
    """One series, or one for each site if the index stacks several."""
    rows = np.arange(len(index))
    if not isinstance(index, pd.MultiIndex):
        return [_stretch(index, rows, channels, are_times)]

    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    dated = [k for k, level in enumerate(levels) if _as_dates(level) is not None]
    numbered = [k for k, level in enumerate(levels) if level.dtype.kind in "iuf"]
    named = [k for k, level in enumerate(levels) if _names_a_time(level)]
    time_levels = sorted({*(dated or numbered), *named})
    site_levels = [k for k in range(index.nlevels) if k not in time_levels]
    if len(dated) == 1 and levels[dated[0]].is_unique:
        return [_stretch(levels[dated[0]], rows, channels, are_times=True)]
    if not time_levels or not site_levels:
        warn(
            "the rows are taken in their order as one series of even steps, since no one level of "
            "the index gives their time. If they are not, make the time the index"
        )
        return [Stretch.in_order(rows)]

    sites = pd.Series(rows).groupby([levels[k] for k in site_levels], dropna=False, observed=True)
    names = ", ".join(repr(index.names[k] or k) for k in site_levels)
    if sites.ngroups > 1:
        warn(
            f"the index stacks {sites.ngroups:,} series by its level {names}, so each is filled on "
            f"its own. To let them inform each other, put them side by side with unstack([{names}])"
        )
    groups = [group.to_numpy() for _, group in sites]
    if len(time_levels) > 1:
        return [Stretch.in_order(group) for group in groups]
    times = levels[time_levels[0]]
    return [_stretch(times[group], group, channels, are_times=False) for group in groups]


def _stretch(index: pd.Index, rows: ndarray, channels: int, are_times: bool) -> Stretch:
    times = _as_times(index, are_times)
    if times is None or len(rows) < 2:
        _warn_of_labels(index)
        return Stretch.in_order(rows)
    if times.hasnans:
        raise ValueError(
            f"expected a time for each row, got none in row {rows[times.isna()][0]}; drop such rows"
        )
    if times.is_monotonic_increasing and times.duplicated().mean() > MAX_REPEATED:
        warn(
            f"many rows share a time, such as {times[times.duplicated()][0]}, so the rows are "
            "taken in their order as even steps. If they are of several sites, give each its own "
            "columns"
        )
        return Stretch.in_order(rows)
    numbers = clock.numbers(times)
    order = np.argsort(numbers, kind="stable")
    if numbers[0] > numbers[-1]:  # newest first, which holds for rows of the same time too
        order = len(rows) - 1 - np.argsort(numbers[::-1], kind="stable")
    moves = _moves(np.diff(numbers[order]), clock.interval(numbers[order]), times[order])
    most = max(MAX_GROWTH * len(rows), SMALL_TABLE // channels)
    moves = _shortened(moves, most, times[order])
    return Stretch(rows[order], np.append(0, moves.cumsum()))


def _moves(differences: ndarray, step: float | None, times: pd.Index) -> ndarray:
    """The steps from each row to the next."""
    is_repeat = differences == 0
    if is_repeat.any():
        repeated = f"{is_repeat.sum():,} rows repeat a time, such as {times[is_repeat.argmax()]}"
        if step is None or is_repeat.mean() > MAX_REPEATED:
            raise ValueError(
                f"expected one row for each time, but {repeated}. Give each site columns of its "
                "own, or take the rows' mean with resample; an array is taken in the rows' order"
            )
        warn(f"{repeated}. Each is taken as a step of its own")
    assert step is not None
    exact = differences / step
    moves = np.rint(exact).clip(min=1)
    is_off = (np.abs(exact - moves) > OFF_STEP + exact / 100) & ~is_repeat
    if is_off.mean() > MAX_OFF_STEP:
        warn(
            f"the times are uneven: {is_off.mean():.0%} of the rows do not come a whole number of "
            f"steps after the one before, such as {times[is_off.argmax() + 1]}. Each is taken at "
            "the nearest free step; resample the table to put it on even times"
        )
    return np.asarray(moves)


def _shortened(moves: ndarray, most: int, times: pd.Index) -> ndarray:
    """Cut the longest leaps, if there would be more than `most` steps."""
    longest = moves.max()
    while np.minimum(moves, longest).sum() > most:
        longest //= 2
    if longest < moves.max():
        warn(
            f"the times leap by {moves.max():,.0f} steps after {times[moves.argmax()]}, too many "
            f"to put in, so a leap counts as at most {longest:,.0f}. Check that time, or fill the "
            "parts on their own"
        )
    return np.asarray(np.minimum(moves, longest), np.int64)


def _as_times(index: pd.Index, are_times: bool) -> pd.Index | None:
    """Numbers need a name that says so. Sorting a table leaves its row labels in any order."""
    dates = _as_dates(index)
    if dates is not None:
        return dates
    if index.dtype.kind not in "iuf":
        return None
    is_unnamed_float = index.dtype.kind == "f" and index.name is None
    if not (are_times or is_unnamed_float or _names_a_time(index)):
        return None
    if index.dtype.kind != "f" and len(index):  # as in 20240131
        text = index.astype(str)
        form = {8: "%Y%m%d", 6: "%Y%m"}.get(len(text[0]))
        if form and re.match("19|20", text[0]):
            dates = pd.to_datetime(text, format=form, errors="coerce")
            return index if dates.hasnans else dates
    return index


def _names_a_time(index: pd.Index) -> bool:
    return bool(TIME_WORDS.search(str(index.name))) or index.inferred_type == "time"


def _as_dates(index: pd.Index) -> pd.Index | None:
    if index.dtype.kind in "Mm":
        return index if hasattr(index, "asi8") else pd.Index(index.to_numpy())
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "biuf" or not len(index):
        return None
    if hasattr(index, "calendar"):  # xarray's, for years of 360 or 365 days
        return pd.to_timedelta(index.asi8, unit="us")
    text = index.astype(str)
    if not re.match(r"\d{4}[-/]\d", text[0]):
        return None
    try:
        has_offset = pd.Timestamp(text[0]).tz is not None
        return pd.to_datetime(text, format="ISO8601", utc=has_offset)
    except ValueError:
        return None


def _warn_of_labels(index: pd.Index) -> None:
    if len(index) < 2:
        return
    if index.dtype.kind in "iu" and not (index.is_monotonic_increasing and index.is_unique):
        warn(
            "the index is out of order or repeats itself, and holds no times, so the rows are "
            "taken in their order as one series. If that is right, reset_index(drop=True) says "
            "so; if not, make the time the index"
        )
    elif re.match(r"\d+[-/.: ]\w+[-/.: ]\d", str(index[0])):
        warn(
            f"the index holds text such as {index[0]!r}, so the rows are taken in their order as "
            "even steps. Convert it with pandas.to_datetime, for the times to be followed"
        )
