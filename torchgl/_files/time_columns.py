"""Which columns give the time, as judged on a table's first rows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgl._files import cells, date_parts, serial_dates, times
from torchgl._files.cells import NUMBER
from torchgl._files.columns import ENOUGH_ROWS, Choice, matches
from torchgl._files.header import PERIOD, TIME_NAME, Table, columns_of, columns_of_times

SURE_NAMES = ("time", "date", "datetime", "timestamp")
ANY_CLOCK = re.compile(rf"(?i){cells.CLOCK}|{cells.SLOT}|\d{{1,2}}\.\d\d\.\d\d")


def find_time_columns(table: Table, choice: Choice, value_columns: Sequence[int] = ()) -> list[int]:
    """The columns that give the time: a date, with a clock or an hour; its parts; or a count."""
    names = [name.casefold() for name in table.names]
    numeric = np.flatnonzero(columns_of(table.kinds, NUMBER)).tolist()
    timed = np.flatnonzero(columns_of_times(table.kinds)).tolist()
    timed = [c for c in timed if c not in value_columns]
    return (
        _dates_and_clocks(table, names, timed, numeric)
        or _date_in_digits(table, names, numeric)
        or serial_dates.with_fraction_of_day(table, numeric)
        or _count_by_name(table, names, numeric)
        or _count_in_first_column(table, numeric, choice)
    )


def _dates_and_clocks(
    table: Table, names: list[str], timed: list[int], numeric: list[int]
) -> list[int]:
    """A date that is spelled as one or stands in several columns, and any clock beside it."""
    clocks = [c for c in timed if all(map(ANY_CLOCK.fullmatch, filter(None, table.cells[:, c])))]
    dates = [c for c in timed if c not in clocks]
    parts = date_parts.find(table)
    if parts and not dates:
        return [*parts.values(), *clocks[:1]]
    if not timed:
        return []

    if "date" in names and names.index("date") in numeric:
        date = names.index("date")
    elif dates:
        date = dates[0]
    else:
        date = clocks[0]  # 01.02.03 looks like a clock too.
    if ":" in table.cells[0, date]:
        return [date]
    hours = [c for c in numeric if names[c] in ("hour", "time")]
    companions = [c for c in clocks + hours if c != date]
    return [date, *companions[:1]]


def _date_in_digits(table: Table, names: list[str], numeric: list[int]) -> list[int]:
    """One of the first columns with dates such as 20240312, and any column of hours after it."""
    for c in numeric[:4]:
        column = table.cells[:, c]
        if not times.are_dates_in_digits(column):
            continue
        has_hours = len(column[0]) == 8 and c + 1 in numeric and _is_hours(table, c + 1)
        found = [c, c + 1] if has_hours else [c]
        has_rival = any(names[other] in SURE_NAMES for other in numeric if other not in found)
        if not has_rival and (has_hours or len(set(column)) > 2):
            return found
    return []


def _is_hours(table: Table, c: int) -> bool:
    if not re.fullmatch(f"{date_parts.NAMES['hour']}|time|hhmm", table.names[c].casefold()):
        return False
    return bool(cells.plain_values(table.cells[:, c]).max() <= 2400)


def _count_by_name(table: Table, names: list[str], numeric: list[int]) -> list[int]:
    """A column of numbers that is named like a time. A vague name needs numbers in order."""
    has_header = any(names)
    for c in numeric:
        name = names[c]
        if name in SURE_NAMES or _counts_from_1970(name, table.cells[:, c]):
            return [c]
        is_likely = TIME_NAME.search(name) or name in date_parts.PARTS
        may_be_symbol = c > 0 and len(name) <= 3  # A later "t" is often a temperature.
        if has_header and is_likely and not may_be_symbol and _is_monotonic(table.cells[:, c]):
            return [c]
    return []


def _counts_from_1970(name: str, column: np.ndarray) -> bool:
    """Whether it is named like a time and fits such a count. In long form, it may start again."""
    if not re.search(r"clock$|epoch|unix|stamp|time$|^ts$", name):
        return False
    numbers = cells.plain_values(column)
    if times.unit_since_1970(numbers.min(), numbers.max()) is None:
        return False
    moves = np.sign(np.diff(numbers))
    return bool(abs(moves.sum()) > 0.6 * np.count_nonzero(moves))


def _count_in_first_column(table: Table, numeric: list[int], choice: Choice) -> list[int]:
    """The first column, if its numbers are dates. Any other even count has to be asked about."""
    column = table.cells[:, 0]
    if 0 not in numeric or not _is_monotonic(column):
        return []
    are_months_or_days = all(PERIOD.fullmatch(cell) and len(cell) > 4 for cell in column)
    if are_months_or_days and len(column) > 2:
        return [0]
    numbers = cells.plain_values(column)
    if times.are_typed(times.counts_as_dates(pd.Index(numbers), wanted=False)):
        return [0]

    is_even = len(set(np.diff(numbers).round(6))) == 1
    is_excluded = any(0 in matches(table.names, name) for name in choice.exclude)
    is_settled = choice.columns is not None or is_excluded
    if is_even and not is_settled and len(column) >= ENOUGH_ROWS:
        raise ValueError(
            f"the first column, {table.names[0] or 'which has no name'}, moves in equal steps and "
            "may be the time or a node; pass time=0 or time=False"
        )
    return []


def _is_monotonic(column: np.ndarray) -> bool:
    moves = np.diff(cells.plain_values(column))
    return bool((moves > 0).all() or (moves < 0).all())
