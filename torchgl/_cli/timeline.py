"""A file's times, and the steps that it skips."""

import zoneinfo
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

from torchgl._core import clock
from torchgl._files.times import spelled
from torchgl.data import Series

HOUR = 3600e6  # in the units of `clock.numbers`
MAX_CELLS = 2.5e8  # of a table with its skipped steps put in, which take 2 GB
MAX_CROWDED = 0.1  # the share of rows that may fall on the step of the row before


def kind(times: pd.Index | None) -> str:
    """One of "none", "dates", "clock" and "numbers"."""
    if times is None:
        return "none"
    return {"M": "dates", "m": "clock"}.get(times.dtype.kind, "numbers")


def as_times(values: ndarray, like: pd.Index) -> pd.Index:
    """The reverse of `clock.numbers`, for times of the type and the zone of `like`."""
    if kind(like) == "numbers":
        are_whole = like.dtype.kind in "iu" and not (values % 1).any()
        return pd.Index(values.astype(np.int64) if are_whole else values)
    times = pd.Index(values.round().astype(np.int64).view(f"{like.dtype.kind}8[us]"))
    zone = getattr(like, "tz", None)
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def in_words(time: float, like: pd.Index | None) -> str:
    if like is None:
        return f"row {time + 1:,.0f}"
    return spelled(as_times(np.array([time]), like)[0])


def comes_twice(*times: float) -> bool:
    """Whether there is a time zone whose clocks show each of these local dates twice."""
    moments = [pd.Timestamp(int(time), unit="us").to_pydatetime() for time in times]
    for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()):
        if all(_is_ambiguous(moment.replace(tzinfo=zone)) for moment in moments):
            return True
    return False


def _is_ambiguous(moment: datetime) -> bool:
    return moment.replace(fold=1).timestamp() > moment.timestamp()


def evenly(series: Series, step: float | None = None, since: float | None = None) -> Series:
    """The series with a row for every step of this length, so that a cycle keeps its phase.

    A step that the file skips is missing, and rows that share one give their mean. `since` is the
    time of the step before the series, if there was one.
    """
    if series.times is None or not len(series.times):
        return series
    times = clock.numbers(series.times)
    step = step or clock.interval(times)
    if not step:
        return series
    start = times[0] - step
    if since is not None:
        start = min(since, start)
    latest = np.maximum.accumulate(np.concatenate([[start], times]))
    moves = np.rint(np.diff(latest) / step).astype(np.int64)  # in steps, from row to row
    if (moves == 1).all():
        return series
    _check_moves(series, moves, latest)

    row_steps = moves.cumsum() - 1
    all_steps = np.arange(row_steps[-1] + 1)
    means = pd.DataFrame(series.values.flatten(1).numpy()).groupby(row_steps).mean()
    values = torch.tensor(means.reindex(all_steps).to_numpy()).view(-1, *series.values.shape[1:])
    all_times = np.interp(all_steps, np.concatenate([[-1], row_steps]), latest)
    return replace(series, values=values, times=as_times(all_times, series.times))


def evenly_if_possible(series: Series) -> Series:
    try:
        return evenly(series)
    except ValueError:
        return series


def _check_moves(series: Series, moves: ndarray, times_before: ndarray) -> None:
    if (moves == 0).mean() > MAX_CROWDED:
        raise ValueError(
            "expected evenly spaced times for --period, got rows that are much closer than others; "
            "pass --resample with the length of a step, or --time False to count rows"
        )
    is_too_large = moves.sum() * series.values[0].numel() > MAX_CELLS
    has_wild_leap = moves.max() > 100 * len(moves) + 1e4
    if is_too_large or has_wild_leap:
        after = in_words(times_before[moves.argmax()], series.times)
        raise ValueError(
            f"the times leap by {moves.max():,} steps after {after}, too many to put in for "
            "--period; correct that time, or pass --time False to count rows"
        )
