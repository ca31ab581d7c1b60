"""A file's times, and the steps that it skips."""

import zoneinfo
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

from torchgl._core.clock import interval, numbers
from torchgl._files.times import spelled
from torchgl.data import Series

HOUR = 3600e6  # in the units of `numbers`
MAX_CELLS = 2.5e8  # of a table with its skipped steps put in, which take 2 GB
CROWDED = 0.1  # the share of rows that may fall on the step of the row before


def kind(times: pd.Index | None) -> str:
    letter = "" if times is None else times.dtype.kind
    return {"": "none", "M": "dates", "m": "clock"}.get(letter, "numbers")


def as_times(values: ndarray, like: pd.Index) -> pd.Index:
    """The reverse of `numbers`."""
    if like.dtype.kind not in "Mm":
        whole = like.dtype.kind in "iu" and not (values % 1).any()
        return pd.Index(values.astype(np.int64) if whole else values)
    times = pd.Index(values.round().astype(np.int64).view(f"{like.dtype.kind}8[us]"))
    zone = getattr(like, "tz", None)
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def shown(value: float, like: pd.Index | None) -> str:
    if like is None:
        return f"row {value + 1:,.0f}"
    return spelled(as_times(np.array([value]), like)[0])


def comes_twice(*times: float) -> bool:
    """Whether there is a time zone whose clocks show each of these local dates twice."""
    moments = [pd.Timestamp(int(time), unit="us").to_pydatetime() for time in times]
    for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()):
        local = [moment.replace(tzinfo=zone) for moment in moments]
        if all(own.replace(fold=1).timestamp() > own.timestamp() for own in local):
            return True
    return False


def evenly(series: Series, step: float | None = None, since: float | None = None) -> Series:
    """With a row for every step of this length, so that a cycle keeps its phase.

    A step that the file skips is missing, and rows that share one give their mean. `since` is the
    time of the step before the series, if there was one.
    """
    if series.times is None or not len(series.times):
        return series
    times = numbers(series.times)
    if not (step := step or interval(times)):
        return series
    start = times[0] - step if since is None else min(since, times[0] - step)
    latest = np.maximum.accumulate(np.concatenate([[start], times]))
    moves = np.rint(np.diff(latest) / step).astype(np.int64)
    if (moves == 1).all():
        return series
    if (moves == 0).mean() > CROWDED:
        raise ValueError(
            "expected evenly spaced times for --period, got rows that are much closer than others; "
            "pass --resample with the length of a step, or --time False to count rows"
        )
    places = moves.cumsum() - 1
    if (places[-1] + 1) * series.values[0].numel() > MAX_CELLS or moves.max() > 100 * len(
        times
    ) + 1e4:
        after = shown(latest[moves.argmax()], series.times)
        raise ValueError(
            f"the times leap by {moves.max():,} steps after {after}, too many to put in for "
            "--period; correct that time, or pass --time False to count rows"
        )
    means = pd.DataFrame(series.values.flatten(1).numpy()).groupby(places).mean()
    steps = np.arange(places[-1] + 1)
    values = torch.tensor(means.reindex(steps).to_numpy()).view(-1, *series.values.shape[1:])
    all_times = np.interp(steps, np.concatenate([[-1], places]), latest)
    return replace(series, values=values, times=as_times(all_times, series.times))
