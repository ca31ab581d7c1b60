"""What a cell holds, and the value of a number however it is spelled."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

# The kinds of cell. Their order is used: above MARKER a cell holds something, and above NUMBER
# that is no reading.
EMPTY, MARKER, NUMBER, TIME, TEXT = range(5)
MARKERS = frozenset(
    {"na", "n/a", "n.a.", "#n/a", "nan", "-nan", "<na>", "null", "none", "no data", "nodata"}
    | {"missing", "-", "--", "---", "–", "—", "?", ".", "..", "..."}
)
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?"
SLOT = r"(\d\d?:\d\d(?::\d\d)?)( ?[-–] ?)(\d\d?:\d\d(?::\d\d)?)$"  # as in 00:00-00:15
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d"
    r"|\d\d? \d\d? \d{4}|\d{4} \d\d \d\d|\d{4}-?q[1-4]|\d{8}(?=[t ])"
    rf"|(?:\d{{1,4}}[-/. ]*)?{_MONTH}[-/ ]*(?:\d{{1,2}},? )?\d{{2,4}})"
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


def _number_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, whose thousands the other mark or a space may set apart."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{other_mark}|{_GROUP})\d{{3}})+)"
    digits = rf"(?:{whole}(?:{mark}\d*)?|{mark}\d+)"
    return re.compile(rf"[-+−]?{digits}(?:[eE][-+−]?\d+)?|[-+]?(?i:inf|infinity)", re.ASCII)


_POINT = _number_pattern(r"\.", ",")
_COMMA = _number_pattern(",", r"\.")


def classify(cells: Sequence[str] | np.ndarray, markers: Collection[str]) -> np.ndarray:
    """The kind of each cell."""

    def kind(cell: str) -> int:
        if not cell:
            return EMPTY
        if cell.casefold() in markers:
            return MARKER
        number = _bare_number(cell)
        if _POINT.fullmatch(number) or _COMMA.fullmatch(number):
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
            kinds[form] = TIME  # Only in a quarter, such as 2024Q1, does the digit matter.
    return np.fromiter(map(kinds.get, forms), np.int8, len(forms))


def decimal_mark(numbers: np.ndarray, sep: str) -> str:
    """The one mark with which all these numbers make sense."""
    unique = list(map(_bare_number, pd.unique(numbers)))
    with_comma = [cell for cell in unique if "," in cell]
    with_point = [cell for cell in unique if "." in cell]
    need_point = [cell for cell in unique if not _COMMA.fullmatch(cell)]
    need_comma = [cell for cell in with_comma if not _POINT.fullmatch(cell)]
    need_comma += [cell for cell in with_point if cell.count(".") > 1]
    if need_point and need_comma:
        raise ValueError(
            f"expected one decimal mark, got both {need_point[0]!r} and {need_comma[0]!r}; "
            "make the file use one"
        )
    if need_point:
        return "."
    if need_comma:
        return ","

    # Only forms like 1,234 and 1.234 are left. Semicolons go with decimal commas.
    if sep == ";" and with_comma and not with_point:
        return ","
    points_may_group = sep == ";" and 0 < len(with_point) < len(unique)
    if with_comma or points_may_group:
        example = (with_comma or with_point)[0]
        raise ValueError(
            f"{example!r} may have decimals or thousands; pass decimal=',' or decimal='.'"
        )
    return "."


def values(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Numbers as float64, with NaN for one that does not fit the decimal mark."""
    pattern, other_mark = (_POINT, ",") if decimal == "." else (_COMMA, ".")
    as_python = str.maketrans(f"{decimal}−", ".-", other_mark + _GROUP[1:-1])

    def value(cell: str) -> float:
        number = _bare_number(cell)
        if not pattern.fullmatch(number):
            return np.nan
        result = float(number.translate(as_python))
        return result / 2 if cell[0] in "<≤" else result

    codes, unique = pd.factorize(cells.ravel())
    parsed = np.array(list(map(value, unique)), float)
    return np.asarray(parsed[codes].reshape(cells.shape))


def plain_values(column: np.ndarray) -> np.ndarray:
    """As `values`, for numbers such as times, in which any comma is the decimal mark."""
    return values(column, "," if any("," in cell for cell in column) else ".")


def values_with_either_mark(cells: np.ndarray) -> np.ndarray:
    """As `values`, before the decimal mark is known. Of two readings, the lower is taken."""
    return np.asarray(np.fmin(values(cells, "."), values(cells, ",")))


def plain_number(word: str) -> float:
    """The value of a number as Python writes it, or NaN."""
    try:
        return float(word)
    except ValueError:
        return np.nan


def as_cell(value: Any) -> str:
    """A value as a text file would hold it."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    if is_whole or isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    return str(value).strip()


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def filled_length(row: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return max((c + 1 for c, cell in enumerate(row) if cell), default=0)


def mention(name: object) -> str:
    """A name in a message. Quotes keep one such as level=850 from being taken for an option."""
    return repr(str(name)) if "=" in str(name) else str(name)


def _bare_number(cell: str) -> str:
    """Write (3.5) and 3.5- as -3.5, and a limit such as <1 as its number."""
    if cell.startswith(("<", ">", "≤", "≥")):
        return cell[1:].lstrip("= ")
    if not cell.endswith((")", "-")):
        return cell
    negative = re.fullmatch(r"\(([\d.,][^()]*)\)|([\d.,].*)-", cell)
    return f"-{negative[1] or negative[2]}" if negative else cell
