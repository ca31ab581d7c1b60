"""Dates that stand in several columns, such as a year, a month, a day and an hour."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from torchgl._files import cells
from torchgl._files.cells import NUMBER
from torchgl._files.columns import ENOUGH_ROWS
from torchgl._files.header import Table, columns_of

PARTS = ("year", "month", "day", "hour", "minute", "second")
DAY_OF_YEAR = "doy"
NAMES = {
    "year": "year|yy|yyyy|yr|jahr|ano|año|annee|année|anno",
    "month": "month|mm|mo|mon|monat|mes|mois|mese",
    "day": "day|dd|dy|da|tag|dia|día|jour|giorno",
    DAY_OF_YEAR: "doy|jday|day.?of.?year|julian.?day",
    "hour": "hour|hh|hr|stunde|hora|heure|ora",
    "minute": "minute|mm|mn|min|mi|minuto",
    "second": "second|ss|sec",
}
RANGES = {
    "year": (0, 2200),
    "month": (1, 12),
    "day": (1, 31),
    DAY_OF_YEAR: (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}


def find(table: Table, among: list[int] | None = None) -> dict[str, int]:
    """The column of each part, by the columns' names or else by their values; or none.

    `among` are the columns that the user has given as the time, if any.
    """
    is_numeric = columns_of(table.kinds, NUMBER)
    candidates = range(len(table.names)) if among is None else among
    columns = [c for c in candidates if is_numeric[c]]
    found = _by_names(table, columns)
    if found:
        return found
    for start in range(min(len(columns), 4)):
        found = _by_values(table, columns[start : start + len(PARTS)], are_given=among is not None)
        if found:
            return found
    return {}


def combine(numbers: dict[str, np.ndarray]) -> pd.Series:
    """The times that these parts give, or NaT."""
    year = numbers["year"]
    year = year + np.select([year < 69, year < 100], [2000, 1900], 0)
    date = {"year": year, "month": numbers.get("month", 1), "day": numbers.get("day", 1)}
    seconds = sum(numbers.get(part, 0) * length for part, length in SECONDS_IN.items())
    seconds = seconds + 86400 * (numbers.get(DAY_OF_YEAR, 1) - 1)
    return pd.to_datetime(pd.DataFrame(date), errors="coerce") + pd.to_timedelta(seconds, unit="s")


def _by_names(table: Table, columns: list[int]) -> dict[str, int]:
    """The named parts from the year down to the first that is absent, if they are two or more."""
    named: dict[str, int] = {}
    for c in columns:
        name = table.names[c].lstrip("#% ").casefold()
        # "mm" is the month the first time, and the minute after that.
        fitting = [part for part in NAMES if part not in named and re.fullmatch(NAMES[part], name)]
        if fitting and (name == fitting[0] or _fits(table, c, fitting[0])):
            named[fitting[0]] = c
    order = list(PARTS)
    if DAY_OF_YEAR in named and "day" not in named:
        order = ["year", DAY_OF_YEAR, *SECONDS_IN]
    found = {part: named[part] for part in takewhile(lambda part: part in named, order)}
    return found if len(found) >= 2 else {}


def _by_values(table: Table, columns: list[int], are_given: bool) -> dict[str, int]:
    """A year of four digits, and all the given parts, or as few as put the rows in order."""
    if not _numbers(table, columns[0]).min() > 1700:
        return {}
    found: dict[str, int] = {}
    for part, c in zip(PARTS, columns, strict=False):
        if not _fits(table, c, part):
            return {}
        found[part] = c
        if not are_given and len(found) >= 2 and _puts_rows_in_order(table, found):
            return found
    return found if are_given and len(found) >= 3 else {}


def _puts_rows_in_order(table: Table, parts: dict[str, int]) -> bool:
    if len(table.cells) < ENOUGH_ROWS:
        return False
    times = combine({part: _numbers(table, c) for part, c in parts.items()})
    moves = np.sign(times.diff().dt.total_seconds()[1:])
    return bool(times.notna().all() and abs(moves.mean()) > 0.95)


def _fits(table: Table, c: int, part: str) -> bool:
    numbers = _numbers(table, c)
    low, high = RANGES[part]
    is_whole = (numbers == numbers.round()) | (part == "second")
    return bool(((low <= numbers) & (numbers <= high) & is_whole).all())


def _numbers(table: Table, c: int) -> np.ndarray:
    return cells.values(table.cells[:, c], ".")
