"""Times once they are parsed: numbers as dates, the order of the rows, and the steps."""

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import serial_dates
from torchgl._files.source import Dialect

FORMAT_BY_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
SECOND = 1e6  # This and the two years are in microseconds.
YEAR_1980 = 3.2e14
YEAR_2100 = 4.1e15
HOUR = pd.Timedelta(hours=1)


def are_typed(times: pd.Index | pd.Series) -> bool:
    """Whether these are dates or durations, and not text or numbers."""
    return times.dtype.kind in "Mm"


def as_dates(times: pd.Index, wanted: bool) -> pd.Index:
    """Numbers that are known to stand for dates, in whichever form fits, or else as they are.

    A saved state may hold the numbers of a column that is read as dates today.
    """
    if times.dtype.kind == "f" and serial_dates.are_in_range(times.to_numpy()):
        return serial_dates.as_dates(times.to_numpy())
    return counts_as_dates(times, wanted)


def counts_as_dates(times: pd.Index, wanted: bool) -> pd.Index:
    """Convert digits such as 202403122000, and counts from 1970 that lie between 1980 and 2100.

    Seconds could be a plain count, and a few times such as 2024031220 could be seconds. Both stay
    numbers unless dates are `wanted`.
    """
    if times.dtype.kind != "f" or not len(times):
        return times
    digits = len(f"{times.max():.0f}")
    may_be_digits = digits in (12, 14)
    if digits == 10:
        may_be_digits = wanted or times.max() - times.min() > 60
    if may_be_digits:
        codes, distinct = pd.factorize(times)
        are_whole = not (distinct.to_numpy() % 1).any()
        dates = _from_digits(distinct.astype(np.int64).astype(str).to_numpy(object))
        if are_whole and dates is not None:
            return dates[codes]

    unit = unit_since_1970(times.min(), times.max())
    if unit is None or (unit == SECOND and not wanted):
        return times
    return pd.Index((times.to_numpy() * unit).round().astype(np.int64).view("M8[us]"))


def unit_since_1970(first: float, last: float) -> float | None:
    """The unit, in microseconds, in which these numbers count from 1970, if any fits."""
    for unit in (SECOND, 1e3, 1, 1e-3):
        if YEAR_1980 < first * unit <= last * unit < YEAR_2100:
            return unit
    return None


def are_dates_in_digits(text: np.ndarray) -> bool:
    return _from_digits(text) is not None


def _from_digits(text: np.ndarray) -> pd.Index | None:
    """The dates, if every cell is one in the same form of `FORMAT_BY_DIGITS`."""
    form = FORMAT_BY_DIGITS.get(len(text[0]))
    if form is None or len(set(map(len, text))) > 1:
        return None
    dates = pd.to_datetime(pd.Index(text), format=form, errors="coerce")
    if dates.hasnans or dates.year.min() < 1800 or dates.year.max() >= 2200:
        return None
    return dates


def spelled(time: object) -> str:
    """A time as people write it: the year 1960 has no decimals."""
    return f"{time:.15g}" if isinstance(time, float) else str(time)


def spelled_alike(times: pd.Index) -> list[str]:
    """The times as text, with no clock if all are at midnight."""
    if isinstance(times, pd.DatetimeIndex) and times.is_normalized:
        return [str(time.date()) for time in times]
    return list(map(spelled, times))


def steps(
    index: pd.Index | None, resample: str | None, dialect: Dialect
) -> tuple[np.ndarray, pd.Index]:
    """Each row's step, and the steps' times: the distinct ones, or else those of even intervals."""
    if index is None:
        raise ValueError(
            "expected dates or clock times for resample=; name their column with time="
        )
    if resample is not None and not are_typed(index):
        raise ValueError(
            "expected dates or clock times for resample=, got numbers such as "
            f"{spelled(index[0])}; leave resample= out, or write the times as dates"
        )
    codes, distinct = pd.factorize(index, sort=True)
    if resample is None or not len(distinct):
        return codes, distinct
    count = (distinct[-1] - distinct[0]) / _interval_length(resample)
    what = f"a table of {count:,.0f} steps"
    dialect.check_size(100 * count, what, "give resample= longer steps, or ")
    sizes = pd.Series(0, distinct).resample(resample).size()
    return np.repeat(np.arange(len(sizes)), sizes)[codes], sizes.index


def _interval_length(resample: str) -> pd.Timedelta:
    """The length of one interval. That of a month or a year is only typical."""
    try:
        interval = pd.tseries.frequencies.to_offset(resample)
        start = pd.Timestamp("2000-01-01") + interval
        length = start + interval - start
    except (TypeError, ValueError):
        length = pd.Timedelta(0)
    if length <= pd.Timedelta(0):
        raise ValueError(
            f"expected resample= to be like '30s', '1min', '1h' or '1D', got {resample!r}"
        )
    return length


def are_in_order(times: pd.Index | pd.Series) -> bool:
    """Whether they run from the oldest to the newest, or the other way."""
    return bool(times.is_monotonic_increasing or times.is_monotonic_decreasing)


def go_back_once(times: pd.Index) -> bool:
    """Whether dates rise but for one step back within an hour, as when clocks are put back."""
    if times.dtype.kind != "M":
        return False
    moves = times[1:] - times[:-1]
    back = moves[moves <= pd.Timedelta(0)]
    return len(back) == 1 and bool(back[0] > -HOUR)


def order(times: pd.Index, lines: np.ndarray) -> np.ndarray:
    """The rows from the oldest on. An hour that is repeated when clocks go back stays as it is."""
    rows = np.arange(len(times))
    if _is_newest_first(times):
        rows = rows[::-1]
    earlier = times[rows[:-1]]
    later = times[rows[1:]]
    goes_back = later <= earlier
    if not goes_back.any():
        return rows

    line = lines[rows[1:][goes_back][0]]
    slack = HOUR if are_typed(times) else 0
    only_repeats = times.has_duplicates and ((earlier - later) <= slack).all()
    if not only_repeats:
        warn(f"the times are out of order at line {line}, and the rows are sorted by them")
        return rows.take(np.asarray(times[rows].argsort(kind="stable")))
    message = f"a time comes again at line {line}, and both rows are kept"
    if goes_back.mean() > 0.25:
        message += "; columns= picks the readings, and for long form pass node= and value="
    warn(message)
    return rows


def _is_newest_first(times: pd.Index) -> bool:
    if times.is_monotonic_decreasing and times[0] > times[-1]:
        return True
    ranks = times.argsort(kind="stable").argsort()
    moves = np.diff(ranks)
    return bool(2 * (moves < 0).sum() > len(moves))
