"""Dates that stand in several columns, such as a year, a month, a day and an hour."""

import re

import numpy as np
import pandas as pd

from torchgl._files import cells
from torchgl._files.cells import NUMBER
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
RANGES = {"month": (1, 12), "day": (1, 31), DAY_OF_YEAR: (1, 366), "hour": (0, 24)}
RANGES |= {"year": (0, 2200), "minute": (0, 59), "second": (0, 60)}


def find(table: Table, among: list[int] | None = None) -> dict[str, int]:
    """The column of each part, by the columns' names or else by their values; or none."""
    numeric = columns_of(table.kinds, NUMBER)
    columns = [c for c in (range(len(table.names)) if among is None else among) if numeric[c]]
    named: dict[str, int] = {}
    for c in columns:
        name = table.names[c].lstrip("#% ").casefold()
        fitting = (part for part in NAMES if part not in named and re.fullmatch(NAMES[part], name))
        if (part := next(fitting, None)) and (name == part or _fits(table, c, part)):
            named[part] = c
    order = (
        ("year", DAY_OF_YEAR, *PARTS[3:]) if "day" not in named and DAY_OF_YEAR in named else PARTS
    )
    count = next((k for k, part in enumerate(order) if part not in named), len(order))
    if count >= 2:
        return {part: named[part] for part in order[:count]}
    for start in range(min(len(columns), 4)):
        if found := _by_values(table, columns[start : start + len(PARTS)], among is not None):
            return found
    return {}


def combined(numbers: dict[str, np.ndarray]) -> pd.Series:
    """The times that these parts give, or NaT."""
    year = numbers["year"]
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    date = {"year": year, "month": numbers.get("month", 1), "day": numbers.get("day", 1)}
    seconds = sum(
        numbers.get(part, 0) * unit for part, unit in zip(PARTS[3:], (3600, 60, 1), strict=True)
    )
    seconds = seconds + 86400 * (numbers.get(DAY_OF_YEAR, 1) - 1)
    return pd.to_datetime(pd.DataFrame(date), errors="coerce") + pd.to_timedelta(seconds, unit="s")


def _by_values(table: Table, columns: list[int], given: bool) -> dict[str, int]:
    """A year of four digits, and as few further parts as put the rows in order."""
    found: dict[str, int] = {}
    for part, c in zip(PARTS, columns, strict=False):
        if not _fits(table, c, part) or (part == "year" and not _numbers(table, c).min() > 1700):
            break
        found[part] = c
        if given or len(found) < 2 or len(table.cells) < 8:
            continue
        times = combined({name: _numbers(table, own) for name, own in found.items()})
        moves = np.sign(times.diff().dt.total_seconds()[1:])
        if times.notna().all() and abs(moves.mean()) > 0.95:
            return found
    return found if given and len(found) == len(columns) >= 3 else {}


def _fits(table: Table, c: int, part: str) -> bool:
    numbers = _numbers(table, c)
    low, high = RANGES[part]
    whole = (numbers == numbers.round()) | (part == "second")
    return bool(((low <= numbers) & (numbers <= high) & whole).all())


def _numbers(table: Table, c: int) -> np.ndarray:
    return cells.values(table.cells[:, c], ".")
