"""The time of each row, and the order of the rows."""

import contextlib
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files import cells, date_parts, serial_dates
from torchgl._files.cells import NUMBER, TIME
from torchgl._files.columns import Choice, matches
from torchgl._files.header import PERIOD, TIME_NAME, Table, columns_of, columns_of_times
from torchgl._files.source import Dialect

BLANKS = {
    "",
    "NaT",
    *(form(m) for m in cells.MARKERS for form in (str, str.upper, str.title)),
    "NaN",
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")
_SLOT = r"(\d\d?:\d\d(?::\d\d)?)( ?[-–] ?)(\d\d?:\d\d(?::\d\d)?)$"
_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_TIME_NAMES = ("time", "date", "datetime", "timestamp")
_CLOCK = rf"(?i){cells.CLOCK}|{_SLOT}|\d{{1,2}}\.\d\d\.\d\d"
_ORDERS = {"day": [2, 1, 0], "month": [2, 0, 1], "year": [0, 1, 2]}  # of year, month and day


def find(table: Table, choice: Choice, value_columns: Sequence[int] = ()) -> list[int]:
    """The columns that give the time: a date, with a clock or an hour; its parts; or a count."""
    names = [name.casefold() for name in table.names]
    timed = np.flatnonzero(columns_of_times(table.kinds)).tolist()
    timed = [c for c in timed if c not in value_columns]
    split = date_parts.find(table)
    numeric = np.flatnonzero(columns_of(table.kinds, NUMBER)).tolist()
    clocks = [
        c for c in timed if all(re.fullmatch(_CLOCK, cell) for cell in table.cells[:, c] if cell)
    ]
    dates = [c for c in timed if c not in clocks] or clocks[:1]  # 01.02.03 looks like either
    if split and dates == clocks[:1]:
        return [*split.values(), *clocks[:1]]
    if timed and "date" in names and names.index("date") in numeric:
        dates = [names.index("date")]
    if dates:
        if ":" in table.cells[0, dates[0]]:
            return dates[:1]
        hours = [c for c in numeric if names[c] in ("hour", "time")]
        return dates[:1] + [c for c in clocks + hours if c != dates[0]][:1]

    if in_digits := _date_in_digits(table, numeric):
        return in_digits
    if serial := serial_dates.with_fraction_of_day(table, numeric):
        return serial
    for c in numeric:
        if names[c] in _TIME_NAMES or _counts_from_1970(names[c], table.cells[:, c]):
            return [c]
        likely = (TIME_NAME.search(names[c]) or names[c] in date_parts.PARTS) and any(names)
        if likely and (c == 0 or len(names[c]) > 3) and _is_monotonic(table.cells[:, c]):
            return [c]
    rising = [c for c in numeric[:1] if _is_monotonic(table.cells[:, c])]
    if (
        0 in rising
        and len(table.cells) > 2
        and all(PERIOD.fullmatch(c) and len(c) > 4 for c in table.cells[:, 0])
    ):
        return [0]
    if (
        0 in rising
        and counts_as_dates(pd.Index(_numbers(table.cells[:, 0])), False).dtype.kind == "M"
    ):
        return [0]
    even = [c for c in rising if len(set(np.diff(_numbers(table.cells[:, c])).round(6))) == 1]
    settled = choice.columns is not None or any(
        0 in matches(table.names, c) for c in choice.exclude
    )
    if even == [0] and not settled and len(table.cells) >= 8:
        raise ValueError(
            f"the first column, {table.names[0] or 'which has no name'}, moves in equal steps and "
            "may be the time or a node; pass time=0 or time=False"
        )
    return []


def _counts_from_1970(name: str, column: np.ndarray) -> bool:
    """Whether it is named like a time and fits such a count. In long form, it may start again."""
    if not re.search(r"clock$|epoch|unix|stamp|time$|^ts$", name):
        return False
    numbers = _numbers(column)
    if not microseconds_in(numbers.min(), numbers.max()):
        return False
    moves = np.sign(np.diff(numbers))
    return bool(abs(moves.sum()) > 0.6 * np.count_nonzero(moves))


def _date_in_digits(table: Table, numeric: list[int]) -> list[int]:
    """One of the first columns with dates such as 20240312, and any column of hours after it."""
    names = [name.casefold() for name in table.names]
    for c in (c for c in numeric[:4] if _from_digits(table.cells[:, c]) is not None):
        found = [c]
        if len(table.cells[0, c]) == 8 and c + 1 in numeric:
            is_named = re.fullmatch(f"{date_parts.NAMES['hour']}|time|hhmm", names[c + 1])
            found += [c + 1] if is_named and _numbers(table.cells[:, c + 1]).max() <= 2400 else []
        has_rival = any(names[other] in _TIME_NAMES for other in numeric if other not in found)
        if not has_rival and (found[1:] or len(set(table.cells[:, c])) > 2):
            return found
    return []


def _from_digits(text: np.ndarray) -> pd.Index | None:
    """The dates, if every cell is one in the same form of `_DIGITS`."""
    if (form := _DIGITS.get(len(text[0]))) is None or len(set(map(len, text))) > 1:
        return None
    dates = pd.to_datetime(pd.Index(text), format=form, errors="coerce")
    return (
        None if dates.hasnans or not 1800 <= dates.year.min() <= dates.year.max() < 2200 else dates
    )


def _without_slot_ends(column: pd.Series) -> pd.Series:
    """The starts of slots such as 00:00-00:15. Unlike a UTC offset, an end moves with its start."""
    if column.dtype.kind in "Mm" or not len(column) or not re.search(_SLOT, column.iloc[0]):
        return column
    slots = pd.Series(pd.unique(column)[:1000], dtype=object).str.extract(_SLOT).drop_duplicates()
    starts, marks, ends = (slots[k].dropna() for k in range(3))
    lengths = (
        _clock(ends.reset_index(drop=True)) - _clock(starts.reset_index(drop=True))
    ).dt.seconds
    one_to_one = starts.nunique() == ends.nunique() == len(ends) > 1
    if (one_to_one and (len(ends) > 2 or lengths.nunique() == 1)) or marks.iloc[0] != "-":
        return column.str.replace(_SLOT, r"\1", regex=True)
    return column


def parse(
    columns: list[pd.Series],
    names: list[str],
    lines: np.ndarray,
    dayfirst: bool | None,
    is_optional: bool = False,
) -> pd.Index:
    """Dates as a DatetimeIndex, clocks alone as a TimedeltaIndex, and numbers as they are.

    `names` says which part of a date each column holds, if any. `is_optional` says whether the
    table could be read without its times.
    """
    columns = list(map(_without_slot_ends, columns))
    if len(columns) == 1 and (quick := _ready(columns[0])) is not None:
        return quick
    text = pd.DataFrame({k: own.astype(str) for k, own in enumerate(columns)}, dtype=object)
    text, codes = text.drop_duplicates(), text.groupby(list(text), sort=False).ngroup().to_numpy()
    if len(columns) == 1 and re.fullmatch(cells.CLOCK, text.iloc[0, 0]):  # they come again each day
        text = text.iloc[codes]
        codes = np.arange(len(codes))
    text = text.reset_index(drop=True)
    lines = lines[pd.Series(codes).drop_duplicates().index]
    if (
        text[0]
        .iloc[:1000]
        .str.contains(r"\d \d\d? \d|[)–]| - | to |:\d\dZ?/|\d{4}-\d\d-\d\d/")
        .any()
    ):
        text[0] = _starts(text[0])
    sample = text[0].iloc[:1000]
    if "year" in names:
        rest = [k for k, name in enumerate(names) if not name]
        times = date_parts.combined(
            {n: _numbers(text[k].to_numpy()) for k, n in enumerate(names) if n}
        )
        times = times + _clock(text[rest[0]]) if rest else times
    elif (
        sample.str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d").all()
        or columns_of(cells.classify(sample.to_numpy(object)[:, None], ()), TIME)[0]
    ):
        if len(columns) == 1 and sample.str.fullmatch(cells.CLOCK).all():
            times = _clock(text[0])
            days = (times.diff() / pd.Timedelta(days=1)).fillna(0).round().cumsum()  # at midnight
            times -= pd.to_timedelta(days - days.max(), unit="D")
        else:
            clock = _clock(text[1]) if len(columns) > 1 else pd.Timedelta(0)
            times = _dates(text[0], clock, dayfirst)
    else:  # the year 2018 and the week 50 give 201850
        times = pd.Series(_numbers(text[0].to_numpy()))
        for k in range(1, len(columns)):
            part = _numbers(text[k].to_numpy())
            times = times * 10 ** max(len(f"{np.nanmax([0, *np.unique(part)]):.0f}"), 2) + part
    if times.isna().any():
        r = int(times.isna().argmax())
        cell = " ".join(text.iloc[r])
        advice = "write it like 2024-03-12 20:00"
        if cell.strip() and not any(map(str.isdigit, cell)):
            advice = f"if that line is a note, start it with #, or else {advice}"
        elif is_optional:
            advice += ", or pass time=False to take the rows as they stand"
        raise ValueError(f"expected a time in line {lines[r]}, got {cell!r}; {advice}")
    return pd.Index(times).rename(None)[codes]


def from_serial_dates(columns: list[pd.Series], name: str) -> pd.Index | None:
    """The times, if the first column has a spreadsheet's day numbers and any second a clock."""
    days = columns[0]
    if len(columns) > 2 or days.dtype.kind in "Mm" or not serial_dates.may_be(name, days):
        return None
    numbers = _numbers(days.to_numpy(object))
    if not serial_dates.are_dates(name, numbers):
        serial_dates.warn_if_doubtful(name, numbers)
        return None
    if len(columns) == 2:
        clock = columns[1].astype(str).astype(object)
        fractions = _numbers(clock.to_numpy())
        if not (fractions < 1).all():
            fractions = (_clock(clock) / pd.Timedelta(days=1)).to_numpy()
        numbers = numbers + fractions
    if np.isnan(numbers).any():
        return None
    warn(f"the numbers in {cells.named(name)} are read as a spreadsheet's dates, days since 1900")
    return serial_dates.as_dates(numbers)


def as_dates(times: pd.Index, wanted: bool) -> pd.Index:
    """Numbers that are known to stand for dates, in whichever form fits, or else as they are.

    A saved state may hold the numbers of a column that is read as dates today.
    """
    if times.dtype.kind == "f" and serial_dates.are_in_range(times.to_numpy()):
        return serial_dates.as_dates(times.to_numpy())
    return counts_as_dates(times, wanted)


def counts_as_dates(times: pd.Index, wanted: bool) -> pd.Index:
    """Digits such as 202403122000 as dates, and so counts from 1970 between 1980 and 2100.

    Seconds could be a plain count, and a few times such as 2024031220 could be seconds. Both stay
    numbers unless dates are `wanted`.
    """
    if times.dtype.kind != "f" or not len(times):
        return times
    digits = len(f"{times.max():.0f}")
    if digits in (12, 14) or (digits == 10 and (wanted or times.max() - times.min() > 60)):
        codes, distinct = pd.factorize(times)
        text = distinct.astype(np.int64).astype(str).to_numpy(object)
        if not (distinct.to_numpy() % 1).any() and (dates := _from_digits(text)) is not None:
            return dates[codes]
    if (scale := microseconds_in(times.min(), times.max())) and (wanted or scale < 1e6):
        return pd.Index((times.to_numpy() * scale).round().astype(np.int64).view("M8[us]"))
    return times


def microseconds_in(first: float, last: float) -> float | None:
    """The unit in which these numbers count from 1970, if any fits."""
    return next(
        (unit for unit in (1e6, 1e3, 1, 1e-3) if 3.2e14 < first * unit <= last * unit < 4.1e15),
        None,
    )


def spelled(time: object) -> str:
    """A time as people write it: the year 1960 has no decimals."""
    return f"{time:.15g}" if isinstance(time, float) else str(time)


def spelled_alike(times: pd.Index) -> list[str]:
    """Dates with no clock, if all are at midnight."""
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
    if resample is not None and index.dtype.kind not in "Mm":
        raise ValueError(
            "expected dates or clock times for resample=, got numbers such as "
            f"{spelled(index[0])}; leave resample= out, or write the times as dates"
        )
    codes, distinct = pd.factorize(index, sort=True)
    if resample is None or not len(distinct):
        return codes, distinct
    try:
        interval = pd.tseries.frequencies.to_offset(resample)
        length = (start := pd.Timestamp("2000-01-01") + interval) + interval - start
    except (TypeError, ValueError):
        length = pd.Timedelta(0)
    if length <= pd.Timedelta(0):
        raise ValueError(
            f"expected resample= to be like '30s', '1min', '1h' or '1D', got {resample!r}"
        )
    count = (distinct[-1] - distinct[0]) / length
    dialect.check_size(
        100 * count, f"a table of {count:,.0f} steps", "give resample= longer steps, or "
    )
    sizes = pd.Series(0, distinct).resample(interval).size()
    return np.repeat(np.arange(len(sizes)), sizes)[codes], sizes.index


def go_back_once(times: pd.Index) -> bool:
    """Whether dates rise but for one step back within an hour, as when clocks are put back."""
    if times.dtype.kind != "M":
        return False
    moves = times[1:] - times[:-1]
    back = moves[moves <= pd.Timedelta(0)]
    return len(back) == 1 and bool(back[0] > -pd.Timedelta(hours=1))


def order(times: pd.Index, lines: np.ndarray) -> np.ndarray:
    """The rows from the oldest on. An hour that is repeated when clocks go back stays as it is."""
    rows = np.arange(len(times))
    moves = np.diff(times.argsort(kind="stable").argsort())
    if 2 * (moves < 0).sum() > len(moves) or (
        times.is_monotonic_decreasing and times[0] > times[-1]
    ):
        rows = rows[::-1]
    later, earlier = times[rows[1:]], times[rows[:-1]]
    if (back := later <= earlier).any():
        line = lines[rows[1:][back][0]]
        slack = 0 if times.dtype.kind == "f" else pd.Timedelta(hours=1)
        if not (later == earlier)[back].all() and not (
            times.has_duplicates and ((earlier - later) <= slack).all()
        ):
            warn(f"the times are out of order at line {line}, and the rows are sorted by them")
            return rows.take(np.asarray(times[rows].argsort(kind="stable")))
        hint = "; columns= picks the readings, and for long form pass node= and value="
        warn(
            f"a time comes again at line {line}, and both rows are "
            f"kept{hint if back.mean() > 0.25 else ''}"
        )
    return rows


def _ready(column: pd.Series) -> pd.Index | None:
    """Times that need no guess, which pandas converts quickly: typed, ISO or counts."""
    try:
        if column.dtype.kind in "Mm":
            times = pd.Index(column)
        elif found := _ISO.fullmatch(column.iloc[0]):
            times = _from_iso(column, utc=bool(found[4]))
        elif re.fullmatch(r"\d{1,7}|\d{9,}|\d+\.\d*", column.iloc[0]):
            times = pd.Index(column.to_numpy(object).astype(float))
        else:
            return None
    except (ValueError, TypeError):
        return None
    if times.hasnans or times.dtype.kind == "O":
        return None
    return (times.tz_convert("UTC") if getattr(times, "tz", None) else times).rename(None)


def _from_iso(column: pd.Series, utc: bool) -> pd.Index:
    """Where Arrow holds the text, it parses the common forms several times faster than pandas."""
    if getattr(column.dtype, "storage", None) == "pyarrow":
        import pyarrow

        with contextlib.suppress(ValueError):
            stamps = pyarrow.array(column).cast(pyarrow.timestamp("us", "UTC" if utc else None))
            return pd.Index(stamps.to_pandas())
    return pd.Index(pd.to_datetime(column, format="ISO8601", utc=utc, cache=False))


def _starts(text: pd.Series) -> pd.Series:
    """Of an interval its start, and a date that has spaces with the usual marks."""
    text = text.map(lambda cell: found[1] if (found := cells.TIME_CELL.fullmatch(cell)) else cell)
    text = text.str.replace(r"^(\d{4}) (\d\d) (\d\d)\b", r"\1-\2-\3", regex=True)
    return text.str.replace(r"^(\d\d?) (\d\d?) (\d{4})\b", r"\1/\2/\3", regex=True).astype(object)


def _dates(text: pd.Series, clock: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Read 01/02/2024 in the one way that gives valid dates, or else an even spacing."""
    midnight = text.str.contains(pattern := r"(?<=[ T_])24(?=:00)")
    clock = clock + pd.to_timedelta(midnight.astype(int), unit="D")
    text = text.str.replace(pattern, "00", regex=True).str.replace("_", " ")
    fields = text.str.extract(r"^(?:\w+,? )?(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)\b(.*)")
    short = fields[0].notna()
    if not short.any():
        return _datetimes(text) + clock

    def read(way: str) -> pd.Series:
        year, month, day = (fields[k].fillna("").str.zfill(2) for k in _ORDERS[way])
        year = year.where(year.str.len() == 4, np.where(year < "69", "20", "19") + year)
        iso = year + "-" + month + "-" + day + fields[3].fillna("").str.lstrip(",")
        return _datetimes(iso.where(short, text).where(~short | (month <= "12"), "")) + clock

    return _likeliest(read, text[short].iloc[0], dayfirst)


def _likeliest(read: Callable[[str], pd.Series], example: str, dayfirst: bool | None) -> pd.Series:
    """The dates as `read` gives them with the day, the month or the year first."""
    ways = {None: ["day", "month"], True: ["day"], False: ["month"]}[dayfirst]
    readings = {way: read(way) for way in ways}
    valid = [times for times in readings.values() if times.notna().all()]

    may_start_with_year = not dayfirst and re.match(r"\d\d[-/.]\d\d[-/.]\d\d\b", example)
    year_first = read("year") if may_start_with_year else None
    if year_first is not None and year_first.notna().all():
        if dayfirst is None and example[2] == "-" and not valid:
            return year_first
        if not valid:
            day_first = read("day").dropna()
            if _travel(year_first[day_first.index]) <= _travel(day_first):
                return year_first
        elif all(_is_likelier(year_first, times) for times in valid):
            return year_first
        elif dayfirst is None and example[2] == "-":
            if _is_yearly(year_first) or not _is_likelier(valid[0], year_first):
                valid.append(year_first)
        elif dayfirst is None and _is_yearly(valid[0]):
            advice = "pass dayfirst=False" if example[:2] > "12" else "write it with four digits"
            warn(
                f"dates such as {example!r} are read with the year last, and so lie years apart; "
                f"if the year comes first, {advice}"
            )

    if not valid:
        return min(readings.values(), key=lambda times: times.isna().sum())
    has_dots = re.match(r"\d+\.", example)  # which go with the day first
    if has_dots or all(times.equals(valid[0]) for times in valid):
        return valid[0]
    even = [times for times in valid if _is_even(times)]
    if len(even) != 1:
        raise ValueError(
            f"{example!r} may have the day or the month first; pass dayfirst=True or dayfirst=False"
        )
    return even[0]


def _is_likelier(year_first: pd.Series, year_last: pd.Series) -> bool:
    """Days that are taken for years make the times leap, and years taken for days go back."""
    if _is_yearly(year_last):
        return False
    if 4 * _travel(year_first) < _travel(year_last):
        return True
    if year_last.is_monotonic_increasing or _is_even(year_last.sort_values()):
        return False
    return year_first.is_monotonic_increasing and _is_even(year_first)


def _gaps(times: pd.Series) -> pd.Series:
    return times.drop_duplicates().diff().abs()


def _travel(times: pd.Series) -> float:
    """The days from row to row, forth and back."""
    return float((_gaps(times) / pd.Timedelta(days=1)).sum())


def _is_even(times: pd.Series) -> bool:
    gaps = _gaps(times)
    return bool(gaps.max() <= 5 * gaps.median())


def _is_yearly(times: pd.Series) -> bool:
    is_in_order = times.is_monotonic_increasing or times.is_monotonic_decreasing
    return is_in_order and bool(_gaps(times).min() > pd.Timedelta(days=350))


def _datetimes(text: pd.Series) -> pd.Series:
    """In UTC if any has an offset. pandas reads ISO forms quickly, and the others one by one."""
    utc = bool(text.str.contains(r"(?i):\d\d(?:\.\d+)? ?(?:z|utc|gmt|[+-]\d\d:?\d*)$|\dz$").any())
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=utc)
    if (times.isna() & (text != "")).any():
        known = cells.classify(text.to_numpy(object), ()) == TIME
        times = pd.to_datetime(text.where(known), format="mixed", errors="coerce", utc=utc)
    return times


def _clock(text: pd.Series) -> pd.Series:
    """The time since midnight, from a clock, from hours up to 24, or from hhmm."""
    numbers = pd.Series(_numbers(text.to_numpy()))
    if numbers.notna().all():
        minutes = 60 * numbers if numbers.max() <= 24 else numbers // 100 * 60 + numbers % 100
        return pd.to_timedelta(minutes.where(numbers <= 2400), unit="min")
    text = "2000-01-01 " + text.str.replace(r"^(\d+)\.(\d\d)\.", r"\1:\2:", regex=True)
    times = _dates(text.where(text.str.contains(":"), ""), pd.Timedelta(0), None)
    return times.dt.tz_localize(None) - pd.Timestamp("2000-01-01")


def _numbers(column: np.ndarray) -> np.ndarray:
    return cells.values(column, "," if any("," in cell for cell in column) else ".")


def _is_monotonic(column: np.ndarray) -> bool:
    moves = np.diff(_numbers(column))
    return bool((moves > 0).all() or (moves < 0).all())
