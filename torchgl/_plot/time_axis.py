"""The times of the graphs and of the readings, on the axis of a picture."""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from numpy.typing import ArrayLike

from torchgl._core import clock
from torchgl._core.checks import inputs

# These are NumPy's letters for the kinds of dtype.
NUMBER_KINDS = "iuf"
TIME_KINDS = NUMBER_KINDS + "Mm"


def as_index(times: ArrayLike | None, count: int) -> pd.Index:
    """A time for each of `count` graphs. With no times, the graphs are counted."""
    shape = (count,) if times is None else np.shape(times)
    if shape != (count,) or not count:
        raise ValueError(
            f"expected graphs and a time for each, got {count} and {np.prod(shape):.0f}"
        )
    return pd.RangeIndex(count) if times is None else pd.Index(np.asarray(times))


def for_matplotlib(times: pd.Index) -> ndarray:
    """Clock times become hours, as matplotlib has no axis for them."""
    values = np.asarray(times)
    return values / np.timedelta64(1, "h") if values.dtype.kind == "m" else values


def of_graphs(times: ArrayLike | None, count: int) -> pd.Index:
    """As `as_index`, for the page, which takes only dates and numbers."""
    graph_times = as_index(times, count)
    if graph_times.dtype.kind not in TIME_KINDS:
        raise ValueError(f"expected dates or numbers as times, got {graph_times[0]!r}")
    return graph_times


def of_graphs_and_readings(
    times: ArrayLike | None, count: int, series: Any, steps: int
) -> tuple[pd.Index, pd.Index]:
    """Both on one axis. With no `times`, the graphs are spread evenly over the series."""
    graph_times = of_graphs(times, count)
    reading_times = _times_of(series)
    if reading_times is None:
        has_a_time_for_each_step = times is not None and count == steps
        reading_times = graph_times if has_a_time_for_each_step else pd.RangeIndex(steps)
    if times is None:
        last_steps = np.ceil(np.arange(1, count + 1) * steps / count).astype(int) - 1
        return reading_times[last_steps], reading_times
    kinds = {graph_times.dtype.kind, reading_times.dtype.kind}
    are_numbers = kinds <= set(NUMBER_KINDS)
    if len(kinds) > 1 and not are_numbers:
        raise ValueError(
            "expected the times of the graphs and of the series to be of one kind, got "
            f"{graph_times[0]!r} and {reading_times[0]!r}; give the series as a DataFrame with its "
            "times as the index"
        )
    return graph_times, reading_times


def steps_at(times: pd.Index, reading_times: pd.Index) -> ndarray:
    """The last step of the readings up to each of these times."""
    latest = np.maximum.accumulate(clock.numbers(reading_times))  # Clocks may go back.
    return np.asarray(latest.searchsorted(clock.numbers(times), "right") - 1).clip(0)


def _times_of(series: Any) -> pd.Index | None:
    """The dates or the numbers that a `data.Series` or a DataFrame has for its steps."""
    times = None
    if inputs.is_series(series):
        times = series.times
    elif hasattr(series, "iloc"):
        times = series.index
    if times is None or times.dtype.kind not in TIME_KINDS:
        return None
    return times
