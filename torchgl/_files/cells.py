"""What a cell holds, and the value of a number however it is spelled."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

EMPTY, MARKER, NUMBER, TIME, TEXT = range(5)
MARKERS = frozenset(
    {"na", "n/a", "n.a.", "#n/a", "nan", "-nan", "<na>", "null", "none", "no data", "nodata"}
    | {"missing", "-", "--", "---", "–", "—", "?", ".", "..", "..."}
)
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d"
    r"|\d\d? \d\d? \d{4}|\d{4} \d\d \d\d|\d{4}-?q[1-4]|\d{8}(?=[t ])"
    rf"|(?:\d{{1,4}}[-/. ]*)?{MONTH}[-/ ]*(?:\d{{1,2}},? )?\d{{2,4}})"
)
_MOMENT = rf"{_DATE}(?:(?:,? +|t|_)(?:{CLOCK}|\d{{1,6}}z?))?|{CLOCK}"
# The first group is the time, without the end of an interval or the name of a zone.
TIME_CELL = re.compile(
    rf"({_MOMENT})(?:(?: [-–] | to |/|–|(?<=:\d\d)-)(?:{_MOMENT}))?(?: \([a-z/+\d]+\))?",
    re.IGNORECASE,
)
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_PLAIN_NUMBER = re.compile(r"-?0+([.,]0+)?")
_GROUP = "[ '’\u00a0\u202f\u2009]"
_POINT, _COMMA = (  # numbers with this decimal mark, whose thousands may be set apart
    re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{other}|{_GROUP})\d{{3}})+)(?:{mark}\d*)?|{mark}\d+)"
        r"(?:[eE][-+−]?\d+)?|[-+]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, other in [(r"\.", ","), (",", r"\.")]
)


def classify(cells: Sequence[str] | np.ndarray, markers: Collection[str]) -> np.ndarray:
    """The kind of each cell."""

    def kind(cell: str) -> int:
        if not cell:
            return EMPTY
        if cell.casefold() in markers:
            return MARKER
        if _POINT.fullmatch(number := _signed(cell)) or _COMMA.fullmatch(number):
            return NUMBER
        return TIME if TIME_CELL.fullmatch(cell) else TEXT

    cells = np.asarray(cells, object)
    codes, unique = pd.factorize(cells.ravel())
    kinds = _plain_kinds(unique)
    undecided = (kinds == TEXT) | pd.Index(unique, object).isin(markers)
    kinds[undecided] = list(map(kind, unique[undecided]))
    return np.asarray(kinds[codes].reshape(cells.shape))


def _plain_kinds(cells: np.ndarray) -> np.ndarray:
    """NUMBER or TIME for the commonest spellings, and TEXT for all others.

    This is quick because cells that differ only in their digits are matched once.
    """
    forms = "\0".join(cells).translate(_DIGITS_AS_ZERO).split("\0")
    if len(forms) != len(cells):
        return np.full(len(cells), TEXT, np.int8)
    kinds = dict.fromkeys(forms, TEXT)
    for form in kinds:
        if _PLAIN_NUMBER.fullmatch(form):
            kinds[form] = NUMBER
        elif ":" in form and "q" not in form.lower() and TIME_CELL.fullmatch(form):
            kinds[form] = TIME  # only in a quarter, such as 2024Q1, does the digit matter
    return np.fromiter(map(kinds.get, forms), np.int8, len(forms))


def decimal_mark(numbers: np.ndarray, sep: str) -> str:
    """The one mark with which all these numbers make sense."""
    unique = list(map(_signed, pd.unique(numbers)))
    point = next((c for c in unique if not _COMMA.fullmatch(c)), None)
    comma = next((c for c in unique if "," in c and not _POINT.fullmatch(c)), None)
    comma = comma or next((c for c in unique if c.count(".") > 1), None)
    if point and comma:
        raise ValueError(
            f"expected one decimal mark, got both {point!r} and {comma!r}; make the file use one"
        )
    if point or comma:
        return "." if point else ","
    # Only forms like 1,234 and 1.234 are left. Semicolons go with decimal commas.
    commas, points = ([c for c in unique if mark in c] for mark in ",.")
    if commas and sep == ";" and not points:
        return ","
    if commas or (points and sep == ";" and len(points) < len(unique)):
        raise ValueError(
            f"{(commas or points)[0]!r} may have decimals or thousands; "
            "pass decimal=',' or decimal='.'"
        )
    return "."


def values(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Numbers as float64, with NaN for one that does not fit the decimal mark."""
    pattern, other = (_POINT, ",") if decimal == "." else (_COMMA, ".")
    plain = str.maketrans(f"{decimal}−", ".-", other + _GROUP[1:-1])
    codes, unique = pd.factorize(cells.ravel())
    parsed = [
        float(bare.translate(plain)) / (2 if cell[0] in "<≤" else 1)
        if pattern.fullmatch(bare := _signed(cell))
        else np.nan
        for cell in unique
    ]
    return np.array(parsed, float).take(np.asarray(codes)).reshape(cells.shape)


def plain_number(word: str) -> float:
    """The value of a number as Python writes it, or NaN."""
    try:
        return float(word)
    except ValueError:
        return np.nan


def as_cell(value: Any) -> str:
    """As a text file would hold it."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    if whole or isinstance(value, bool | np.bool_):
        return str(int(value))
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def named(name: object) -> str:
    """A name in a message. Quotes keep one such as level=850 from being taken for an option."""
    return repr(str(name)) if "=" in str(name) else str(name)


def _signed(cell: str) -> str:
    """(3.5) and 3.5- as -3.5, and a limit such as <1 as its number."""
    if cell.startswith(("<", ">", "≤", "≥")):
        return cell[1:].lstrip("= ")
    found = cell.endswith((")", "-")) and re.fullmatch(r"\(([\d.,][^()]*)\)|([\d.,].*)-", cell)
    return f"-{found[1] or found[2]}" if found else cell
