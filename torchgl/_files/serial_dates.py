"""Dates as a spreadsheet counts them: 45383.5 is noon on 1 April 2024."""

import re

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import cells
from torchgl._files.header import TIME_NAME, Table

UNIX_EPOCH = 25569  # 1 January 1970. Lower numbers are more often days since then.
YEAR_2050 = 54789
DATE_NAME = re.compile(r"(?i)(?<![a-z])(date|datum|fecha)")
OTHER_COUNTS = re.compile(r"(?i)julian|jd|since|(?<![a-z])(m?s|secs?|seconds)(?![a-z])")
# These are the usual intervals between a logger's readings.
USUAL_MINUTES = [1, 2, 5, 10, 15, 20, 30, 60, 120, 240, 480]
# As days, these are 0.125 to 1, which are usual steps in seconds too.
DOUBTFUL_MINUTES = [180, 360, 720, 1440]


def may_be(name: str, column: pd.Series) -> bool:
    """A quick test, by the column's name and its first cell."""
    if not TIME_NAME.search(name) or OTHER_COUNTS.search(name) or not len(column):
        return False
    return bool(re.fullmatch(r"\d{5}([.,]\d+)?", column.iloc[0]))


def are_in_range(numbers: np.ndarray) -> bool:
    return len(numbers) > 0 and bool(UNIX_EPOCH <= numbers.min() <= numbers.max() < YEAR_2050)


def are_dates(name: str, numbers: np.ndarray) -> bool:
    """A column called "time" may count seconds, so its steps must be a usual part of a day."""
    if not are_in_range(numbers):
        return False
    return bool(DATE_NAME.search(name)) or _has_step(numbers, USUAL_MINUTES)


def warn_if_doubtful(name: str, numbers: np.ndarray) -> None:
    if "time" in name.casefold() and are_in_range(numbers) and _has_step(numbers, DOUBTFUL_MINUTES):
        warn(
            f"the times in {cells.mention(name)} stay numbers; if they are a spreadsheet's dates, "
            "call the column 'date'"
        )


def _has_step(days: np.ndarray, minutes: list[int]) -> bool:
    steps = np.diff(np.unique(days)) * 24 * 60
    return len(steps) > 1 and bool(np.isclose(np.median(steps), minutes, 0.005).any())


def with_fraction_of_day(table: Table, numeric: list[int]) -> list[int]:
    """A column of such dates and the next one, if that has the time of day as a fraction."""
    for c in numeric:
        if c + 1 in numeric and re.fullmatch(r"(?i)time|zeit|uhrzeit|hora", table.names[c + 1]):
            pair = table.cells[:, [c, c + 1]]
            days, fractions = cells.values_with_either_mark(pair).T
            if are_dates(table.names[c], days) and (fractions < 1).all():
                return [c, c + 1]
    return []


def as_dates(numbers: np.ndarray) -> pd.Index:
    """To the second, since the digits are rounded, unless that would merge two times."""
    seconds = (numbers - UNIX_EPOCH) * 86400
    is_finer = len(np.unique(seconds.round())) < len(np.unique(seconds))
    microseconds = seconds.round(3 if is_finer else 0) * 1e6
    return pd.Index(microseconds.round(-3).astype(np.int64).view("M8[us]"))
