"""Which rows are the data, and which one names the columns."""

import re
from collections.abc import Collection
from statistics import mode
from typing import NamedTuple

import numpy as np

from torchgl._files import cells
from torchgl._files.cells import EMPTY, MARKER, NUMBER, TEXT, TIME
from torchgl._model.caller import warn

TIME_NAME = re.compile(r"(?i)(date|time|datum|zeit|fecha|epoch|stamp)|^(t|step|index|unnamed: 0|)$")


class Table(NamedTuple):
    """The rows of data, with the kind of each cell and the line of each row."""

    names: list[str]
    cells: np.ndarray
    kinds: np.ndarray
    lines: np.ndarray
    spacers: list[int]  # lines between them that hold separators alone


def columns_of(kinds: np.ndarray, kind: int) -> np.ndarray:
    """The columns in which at least half of what is there is of this kind."""
    count = (kinds == kind).sum(0)
    return np.asarray((count > 0) & (2 * count >= (kinds > MARKER).sum(0)))


def find(rows: dict[int, list[str]], header: bool | int | None, markers: Collection[str]) -> Table:
    """Take away titles, footers, comments, repeats of the header and empty rows."""
    spacers = [line for line, row in rows.items() if not any(row)]
    rows = {line: row for line, row in rows.items() if any(row)}
    lines, lengths = np.array(list(rows), int), np.array([len(row) for row in rows.values()], int)
    grid = np.full((len(rows), lengths.max(initial=1)), "", object)
    for r, row in enumerate(rows.values()):
        grid[r, : len(row)] = row
    kinds = cells.classify(grid, markers)

    voters = kinds[((kinds == NUMBER) | (kinds == TIME)).any(1)]
    numeric, timed = columns_of(voters, NUMBER), columns_of(voters, TIME)
    if not numeric.any():
        got = f"rows like {rows[lines[-1]][:4]}" if rows else "nothing"
        raise ValueError(f"expected columns of numbers, got {got}; check sep= and encoding=")
    given = None if isinstance(header, bool | None) else header
    if given is not None and given not in rows:
        raise ValueError(f"expected the names in line header={header}, which is empty")
    data = _are_data(kinds, numeric, timed) & (lines > (given or 0))
    first, last = _extent(data, kinds, timed.any() | (lengths > 1))

    wide = [r for r in range(first) if 2 * (kinds[r, numeric] > EMPTY).sum() > numeric.sum()]
    if not wide and first and lines[first - 1] + 1 == lines[first]:
        wide = [first - 1] if (kinds[first - 1] == TEXT).sum() > 1 else []  # it may be too short
    top = None
    if given is not None:
        top = list(rows).index(given)
    elif wide and header is not False:
        top = max(wide, key=lambda r: (*_name_score(grid[r], kinds[r], numeric), r))
    elif header or (
        header is None and not timed.any() and _are_ids(grid[first : last + 1, numeric])
    ):
        top, first = first, first + 1
    for r in [*wide, *range(last + 1, len(grid))]:
        if r != top and (r in wide or (kinds[r, numeric] == NUMBER).any()):
            hint = "; header= takes the line of the names" if r in wide else ""
            warn(f"left out line {lines[r]}, {_shown(rows[lines[r]])}{hint}")

    body = np.arange(first, last + 1)
    comments = np.array([cell.startswith("#") for cell in grid[body, 0]], bool) & ~data[body]
    body = body[~comments & ((grid[body] != grid[top]).any(1) if top is not None else True)]
    names = None if top is None else rows[lines[top]]
    names = _fit(names, kinds[body], lengths[body], lines[body])
    inside = [line for line in spacers if lines[first - 1 if first else 0] < line < lines[last]]
    return Table(names, grid[body, : len(names)], kinds[body, : len(names)], lines[body], inside)


def _are_data(kinds: np.ndarray, numeric: np.ndarray, timed: np.ndarray) -> np.ndarray:
    """The rows that have a time, or with no column of times, mostly readings."""
    if timed.any():
        return np.asarray(kinds[:, timed.argmax()] == TIME)
    own = kinds[:, numeric]
    data = np.asarray(((own == NUMBER) | (own == MARKER)).sum(1) > (own > NUMBER).sum(1))
    data[-1] &= own[-1, 0] <= NUMBER  # a row of totals
    return data


def _extent(data: np.ndarray, kinds: np.ndarray, may_lead: np.ndarray) -> tuple[int, int]:
    """The first and last rows of data. A lone date or number is a title, unless data follow it."""
    full = data & (((kinds > EMPTY).sum(1) > 1) | ((kinds > EMPTY).any(0).sum() == 1))
    if not full.any():
        raise ValueError("expected rows of readings, got none; check sep= and header=")
    first = int(full.argmax())
    while first and data[first - 1] and may_lead[first - 1]:
        first -= 1
    return first, int(np.flatnonzero(data)[-1])


def _name_score(row: np.ndarray, kinds: np.ndarray, numeric: np.ndarray) -> tuple[int, bool, bool]:
    """Names differ from each other, unlike units; are words, unlike heights; and name the time."""
    named_time = bool(row[0] and TIME_NAME.search(row[0]))
    return len(set(row[numeric]) - {""}), named_time, bool((kinds[numeric] == TEXT).any())


def _are_ids(body: np.ndarray) -> bool:
    """Whether the first of these rows of numbers holds the nodes' numbers and not readings."""
    top, rest = body[0], body[1:1000]
    if len(rest) and top[0] == "" and all(rest[:, 0] == np.arange(len(rest)).astype(str)):
        return True  # over the index of a data frame
    if not len(rest) or len(set(top)) < len(top) or not all(re.fullmatch("[0-9]+", c) for c in top):
        return False
    ids = top.astype(float)
    readings = np.fmin(cells.values(rest, "."), cells.values(rest, ","))
    low, high = np.fmin.reduce(readings), np.fmax.reduce(readings)
    reach = np.maximum(high - low, np.maximum(abs(low), abs(high)))
    far = ~((ids <= high + 10 * reach) & (ids >= low - 10 * reach))
    whole = np.mean([1, *(cell.isdigit() for cell in rest.flat if cell)])
    unlike = whole ** len(top) < 1e-3
    counts = ids[0] <= 1 and all(np.diff(ids) == 1)
    padded = any(c[0] == "0" != c for c in top) and not any(re.match(r"0\d", c) for c in rest.flat)
    if (
        padded
        or (far.all() and reach.any())
        or (unlike and (counts or not any((low <= ids) & (ids <= high))))
    ):
        return True
    if unlike or (counts and len(ids) >= (5 if ids[0] else 3)):
        raise ValueError(
            f"the first row, {_shown(list(top))}, may hold names or readings; "
            "pass header=True or header=False"
        )
    return False


def _fit(
    names: list[str] | None, kinds: np.ndarray, lengths: np.ndarray, lines: np.ndarray
) -> list[str]:
    """A name for each column, or "", having checked that the rows are as wide as the header."""
    if not len(kinds):
        raise ValueError("expected rows of readings after the header, got none")
    filled = kinds.shape[1] - (kinds > EMPTY)[:, ::-1].argmax(1)  # up to each row's last content
    if names is None:
        names = [""] * mode(lengths[filled > 1].tolist() or [1])
    elif len(names) + 1 == lengths.min() == filled.max() and (kinds[:, 0] > NUMBER).all():
        names = ["", *names]  # R gives the row labels no name
    if (filled > len(names)).any():
        r = int((filled > len(names)).argmax())
        raise ValueError(
            f"expected {len(names)} cells in line {lines[r]}, got {filled[r]}; a separator within "
            "a cell needs quotes, and sep= or header= may be wrong"
        )
    width = max([int(filled.max()), *(c + 1 for c, name in enumerate(names) if name)])
    if len(short := lines[(lengths < width) & (kinds == NUMBER).any(1)]):
        warn(f"{len(short)} rows from line {short[0]} on end early; the rest of each is missing")
    return names[:width]


def _shown(row: list[str]) -> str:
    return repr(", ".join(row)[:60])
