"""Whether the day, the month or the year comes first in dates such as 01/02/03."""

import re
from collections.abc import Callable

import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files.times import are_in_order

FIRST_FIELDS = {None: ["day", "month"], True: ["day"], False: ["month"]}  # by `dayfirst`
THREE_PAIRS = re.compile(r"\d\d[-/.]\d\d[-/.]\d\d\b")


def likeliest(read: Callable[[str], pd.Series], example: str, dayfirst: bool | None) -> pd.Series:
    """The one reading that gives valid dates, or else an even spacing.

    `read` gives the dates with "day", "month" or "year" first, and NaT for one that is not valid.
    """
    readings = [read(first_field) for first_field in FIRST_FIELDS[dayfirst]]
    valid = [times for times in readings if times.notna().all()]
    if not dayfirst and THREE_PAIRS.match(example):
        valid = _with_year_first(valid, read, example, dayfirst)
    if not valid:
        return min(readings, key=lambda times: times.isna().sum())

    has_dots = re.match(r"\d+\.", example)  # Dots go with the day first.
    if has_dots or all(times.equals(valid[0]) for times in valid):
        return valid[0]
    even = [times for times in valid if _is_even(times)]
    if len(even) != 1:
        raise ValueError(
            f"{example!r} may have the day or the month first; pass dayfirst=True or dayfirst=False"
        )
    return even[0]


def _with_year_first(
    year_last: list[pd.Series],
    read: Callable[[str], pd.Series],
    example: str,
    dayfirst: bool | None,
) -> list[pd.Series]:
    """The readings that remain once that with the year first is weighed against the valid ones."""
    year_first = read("year")
    if year_first.isna().any():
        return year_last
    # Dashes often go with the year first. With dots or slashes, that needs evidence.
    is_usual = dayfirst is None and example[2] == "-"

    if not year_last:
        if is_usual:
            return [year_first]
        day_first = read("day").dropna()  # It may fail for no more than a typing error.
        is_steadier = _days_travelled(year_first[day_first.index]) <= _days_travelled(day_first)
        return [year_first] if is_steadier else []
    if all(_is_likelier(year_first, times) for times in year_last):
        return [year_first]
    if is_usual:
        return year_last if _is_likelier(year_last[0], year_first) else [*year_last, year_first]
    if dayfirst is None and _leaps(year_last[0], year_first):
        may_be_month = example[:2] <= "12"
        advice = "write it with four digits" if may_be_month else "pass dayfirst=False"
        warn(
            f"dates such as {example!r} are read with the year last, and so lie years apart; "
            f"if the year comes first, {advice}"
        )
    return year_last


def _is_likelier(times: pd.Series, rival: pd.Series) -> bool:
    """Days that are taken for years make the times leap, and years taken for days go back.

    Leaps alone prove nothing, as the readings may be yearly. So the rival must be out of order too.
    """
    if are_in_order(rival.drop_duplicates()) or not are_in_order(times.drop_duplicates()):
        return False
    if _leaps(rival, times):
        return True
    return _is_even(times) and not _is_even(rival.sort_values())


def _leaps(times: pd.Series, rival: pd.Series) -> bool:
    return _days_travelled(times) > 4 * _days_travelled(rival)


def _gaps(times: pd.Series) -> pd.Series:
    return times.drop_duplicates().diff().abs()


def _days_travelled(times: pd.Series) -> float:
    """The sum of the moves from row to row, forwards or backwards."""
    return float((_gaps(times) / pd.Timedelta(days=1)).sum())


def _is_even(times: pd.Series) -> bool:
    gaps = _gaps(times)
    return bool(gaps.max() <= 5 * gaps.median())
