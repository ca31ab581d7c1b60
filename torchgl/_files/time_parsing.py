"""From the text of the time columns to each row's time."""

import contextlib
import re

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import cells, date_order, date_parts, serial_dates
from torchgl._files.cells import SLOT, TIME
from torchgl._files.header import columns_of
from torchgl._files.times import are_typed

SAMPLE_ROWS = 1000
DAY = pd.Timedelta(days=1)
ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<offset>Z|[+-]\d\d:\d\d)?)?")
COUNT = re.compile(r"\d{1,7}|\d{9,}|\d+\.\d*")  # Eight digits may be a date.
DATE_IN_DIGITS = r"(19|20)\d\d[01]\d[0-3]\d"
SHORT_DATE = r"^(?:\w+,? )?(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)\b(.*)"
INTERVAL_OR_SPACED_DATE = r"\d \d\d? \d|[)–]| - | to |:\d\dZ?/|\d{4}-\d\d-\d\d/"
HOUR_24 = r"(?<=[ T_])24(?=:00)"
OFFSET = r"(?i):\d\d(?:\.\d+)? ?(?:z|utc|gmt|[+-]\d\d:?\d*)$|\dz$"
# Where the year, the month and the day stand in a short date, by what comes first.
FIELDS = {"day": [2, 1, 0], "month": [2, 0, 1], "year": [0, 1, 2]}


def parse(
    columns: list[pd.Series],
    parts: list[str],
    lines: np.ndarray,
    dayfirst: bool | None,
    is_optional: bool = False,
) -> pd.Index:
    """Dates as a DatetimeIndex, clocks alone as a TimedeltaIndex, and numbers as they are.

    `parts` says which part of a date each column holds, if any. `is_optional` says whether the
    table could be read without its times.
    """
    columns = list(map(_without_slot_ends, columns))
    if len(columns) == 1:
        times = _parse_unambiguous(columns[0])
        if times is not None:
            return times

    text, codes = _distinct_rows(columns)
    if text[0].iloc[:SAMPLE_ROWS].str.contains(INTERVAL_OR_SPACED_DATE).any():
        text[0] = _plain_starts(text[0])
    sample = text[0].iloc[:SAMPLE_ROWS]
    if "year" in parts:
        times = _from_parts(text, parts)
    elif not _are_spelled_as_times(sample):
        times = _joined_counts(text)
    elif len(columns) > 1:
        times = _dates(text[0], _clock(text[1]), dayfirst)
    elif sample.str.fullmatch(cells.CLOCK).all():
        times = _past_midnight(_clock(text[0]))
    else:
        times = _dates(text[0], pd.Timedelta(0), dayfirst)

    if times.isna().any():
        r = int(times.isna().argmax())
        line = lines[(codes == r).argmax()]
        raise _not_a_time(" ".join(text.iloc[r]), line, is_optional)
    return pd.Index(times).rename(None)[codes]


def from_serial_dates(columns: list[pd.Series], name: str) -> pd.Index | None:
    """The times, if the first column has a spreadsheet's day numbers and any second a clock."""
    days = columns[0]
    if len(columns) > 2 or are_typed(days) or not serial_dates.may_be(name, days):
        return None
    numbers = cells.plain_values(days.to_numpy(object))
    if not serial_dates.are_dates(name, numbers):
        serial_dates.warn_if_doubtful(name, numbers)
        return None
    if len(columns) == 2:
        clock = columns[1].astype(str).astype(object)
        fractions = cells.plain_values(clock.to_numpy())
        if not (fractions < 1).all():
            fractions = (_clock(clock) / DAY).to_numpy()
        numbers = numbers + fractions
    if np.isnan(numbers).any():
        return None
    warn(
        f"the numbers in {cells.mention(name)} are read as a spreadsheet's dates, days since 1900; "
        "to keep them as numbers, call the column 'step'"
    )
    return serial_dates.as_dates(numbers)


def _not_a_time(cell: str, line: int, is_optional: bool) -> ValueError:
    advice = "write it like 2024-03-12 20:00"
    if cell.strip() and not cells.has_digit(cell):
        advice = f"if that line is a note, start it with #, or else {advice}"
    elif is_optional:
        advice += ", or pass time=False to take the rows as they stand"
    return ValueError(f"expected a time in line {line}, got {cell!r}; {advice}")


def _without_slot_ends(column: pd.Series) -> pd.Series:
    """The starts of slots such as 00:00-00:15. Unlike a UTC offset, an end moves with its start."""
    if are_typed(column) or not len(column) or not re.search(SLOT, column.iloc[0]):
        return column
    sample = pd.Series(pd.unique(column)[:SAMPLE_ROWS], dtype=object)
    slots = sample.str.extract(SLOT).drop_duplicates().dropna().reset_index(drop=True)
    starts, dashes, ends = slots[0], slots[1], slots[2]
    lengths = (_clock(ends) - _clock(starts)).dt.seconds
    is_one_to_one = starts.nunique() == ends.nunique() == len(ends) > 1
    # Two pairs may also be the offsets of summer and winter, unless their lengths are equal.
    ends_move = is_one_to_one and (len(ends) > 2 or lengths.nunique() == 1)
    may_be_offset = dashes.iloc[0] == "-"
    if may_be_offset and not ends_move:
        return column
    return column.str.replace(SLOT, r"\1", regex=True)


def _parse_unambiguous(column: pd.Series) -> pd.Index | None:
    """Times that need no guess, which pandas converts quickly: typed ones, ISO dates or counts."""
    try:
        if are_typed(column):
            times = pd.Index(column)
        elif ISO.fullmatch(column.iloc[0]):
            times = _from_iso(column)
        elif COUNT.fullmatch(column.iloc[0]):
            times = pd.Index(column.to_numpy(object).astype(float))
        else:
            return None
    except (ValueError, TypeError):
        return None
    if times.hasnans or times.dtype.kind == "O":
        return None
    if getattr(times, "tz", None):
        times = times.tz_convert("UTC")
    return times.rename(None)


def _from_iso(column: pd.Series) -> pd.Index:
    """Where Arrow holds the text, it parses the common forms several times faster than pandas."""
    first = ISO.fullmatch(column.iloc[0])
    has_offset = first is not None and bool(first["offset"])
    if getattr(column.dtype, "storage", None) == "pyarrow":
        import pyarrow

        timestamp = pyarrow.timestamp("us", "UTC" if has_offset else None)
        with contextlib.suppress(ValueError):
            return pd.Index(pyarrow.array(column).cast(timestamp).to_pandas())
    return pd.Index(pd.to_datetime(column, format="ISO8601", utc=has_offset, cache=False))


def _distinct_rows(columns: list[pd.Series]) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that have to be parsed, and the place of every row among them."""
    text = pd.DataFrame({k: column.astype(str) for k, column in enumerate(columns)}, dtype=object)
    if len(columns) == 1 and re.fullmatch(cells.CLOCK, text.iloc[0, 0]):
        # The same clock is another time on the next day.
        return text.reset_index(drop=True), np.arange(len(text))
    codes = text.groupby(list(text), sort=False).ngroup().to_numpy()
    return text.drop_duplicates().reset_index(drop=True), codes


def _plain_starts(text: pd.Series) -> pd.Series:
    """Cut each interval to its start, and give a date with spaces the usual marks."""

    def start(cell: str) -> str:
        found = cells.TIME_CELL.fullmatch(cell)
        return found[1] if found else cell

    text = text.map(start)
    text = text.str.replace(r"^(\d{4}) (\d\d) (\d\d)\b", r"\1-\2-\3", regex=True)
    return text.str.replace(r"^(\d\d?) (\d\d?) (\d{4})\b", r"\1/\2/\3", regex=True).astype(object)


def _are_spelled_as_times(sample: pd.Series) -> bool:
    if sample.str.fullmatch(DATE_IN_DIGITS).all():
        return True
    kinds = cells.classify(sample.to_numpy(object)[:, None], ())
    return bool(columns_of(kinds, TIME)[0])


def _from_parts(text: pd.DataFrame, parts: list[str]) -> pd.Series:
    """A year, a month and so on. A column that is no such part is a clock."""
    numbers = {part: cells.plain_values(text[k].to_numpy()) for k, part in enumerate(parts) if part}
    times = date_parts.combine(numbers)
    if "" in parts:
        times += _clock(text[parts.index("")])
    return times


def _joined_counts(text: pd.DataFrame) -> pd.Series:
    """The columns' digits in a row, so that the year 2018 and the week 50 give 201850."""
    times = pd.Series(cells.plain_values(text[0].to_numpy()))
    for k in text.columns[1:]:
        part = cells.plain_values(text[k].to_numpy())
        largest = np.nanmax([0, *np.unique(part)])
        digits = max(len(f"{largest:.0f}"), 2)
        times = times * 10**digits + part
    return times


def _past_midnight(clocks: pd.Series) -> pd.Series:
    """Clocks with no dates, with a day added wherever they pass midnight."""
    days = (clocks.diff() / DAY).fillna(0).round().cumsum()
    return clocks - pd.to_timedelta(days - days.max(), unit="D")


def _dates(text: pd.Series, clock: pd.Series, dayfirst: bool | None) -> pd.Series:
    """The dates in `text`, with `clock` added. 24:00 is the start of the next day."""
    is_day_end = text.str.contains(HOUR_24)
    clock = clock + pd.to_timedelta(is_day_end.astype(int), unit="D")
    text = text.str.replace(HOUR_24, "00", regex=True).str.replace("_", " ")
    fields = text.str.extract(SHORT_DATE)
    is_short = fields[0].notna()
    if not is_short.any():
        return _datetimes(text) + clock

    def read(first_field: str) -> pd.Series:
        year, month, day = (fields[k].fillna("").str.zfill(2) for k in FIELDS[first_field])
        century = np.where(year < "69", "20", "19")
        year = year.where(year.str.len() == 4, century + year)
        iso = year + "-" + month + "-" + day + fields[3].fillna("").str.lstrip(",")
        # pandas would swap a month above 12 with the day.
        iso = iso.where(month <= "12", "")
        return _datetimes(iso.where(is_short, text)) + clock

    return date_order.likeliest(read, text[is_short].iloc[0], dayfirst)


def _datetimes(text: pd.Series) -> pd.Series:
    """In UTC if any has an offset. pandas reads ISO forms quickly, and the others one by one."""
    utc = bool(text.str.contains(OFFSET).any())
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=utc)
    if (times.isna() & (text != "")).any():
        is_time = cells.classify(text.to_numpy(object), ()) == TIME
        times = pd.to_datetime(text.where(is_time), format="mixed", errors="coerce", utc=utc)
    return times


def _clock(text: pd.Series) -> pd.Series:
    """The time since midnight, from a clock, from hours up to 24, or from hhmm."""
    numbers = pd.Series(cells.plain_values(text.to_numpy()))
    if numbers.notna().all():
        are_hours = numbers.max() <= 24
        minutes = 60 * numbers if are_hours else numbers // 100 * 60 + numbers % 100
        return pd.to_timedelta(minutes.where(numbers <= 2400), unit="min")
    text = "2000-01-01 " + text.str.replace(r"^(\d+)\.(\d\d)\.", r"\1:\2:", regex=True)
    times = _dates(text.where(text.str.contains(":"), ""), pd.Timedelta(0), None)
    return times.dt.tz_localize(None) - pd.Timestamp("2000-01-01")
