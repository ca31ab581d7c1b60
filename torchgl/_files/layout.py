"""Which rows are the data, and which one names the columns."""

import math
import re
from collections.abc import Collection, Sequence
from itertools import zip_longest
from statistics import mode
from typing import NamedTuple

import numpy as np

from torchgl._core.caller import warn
from torchgl._files import cells
from torchgl._files.cells import EMPTY, MARKER, NUMBER, TEXT, TIME

TIME_NAME = re.compile(r"(?i)(date|time|datum|zeit|fecha|epoch|stamp)|^(t|step|index|unnamed: 0|)$")
PERIOD = re.compile(r"(1[789]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")


class Table(NamedTuple):
    """The rows of data, with the kind of each cell and the line of each row."""

    names: list[str]
    cells: np.ndarray
    kinds: np.ndarray
    lines: np.ndarray
    spacers: list[int]  # lines between them that hold separators alone
    header: tuple[list[str], ...] = ()  # its rows, which may come again further down
    ended: bool = False  # whether another table follows


def columns_of(kinds: np.ndarray, kind: int) -> np.ndarray:
    """The columns in which at least half of what is there is of this kind."""
    count = (kinds == kind).sum(0)
    return np.asarray((count > 0) & (2 * count >= (kinds > MARKER).sum(0)))


class _Grid:
    """The rows that hold something, padded to one width, with the kind of each cell and column."""

    def __init__(self, rows: dict[int, list[str]], markers: Collection[str], after: float) -> None:
        self.spacers = [line for line, row in rows.items() if not any(row)]
        self.rows = [row for row in rows.values() if any(row)]
        self.lines = np.array([line for line, row in rows.items() if any(row)], int)
        self.lengths = np.array([len(row) for row in self.rows], int)
        self.cells = np.full((len(self.rows), self.lengths.max(initial=1)), "", object)
        for r, row in enumerate(self.rows):
            self.cells[r, : len(row)] = row
        self.kinds = kinds = cells.classify(self.cells, markers)
        voters = kinds[((kinds == NUMBER) | (kinds == TIME)).any(1) & (self.lines > after)]
        self.numeric, self.timed = columns_of(voters, NUMBER), columns_of(voters, TIME)
        if not self.numeric.any():
            got = f"rows like {self.rows[-1][:4]}" if self.rows else "nothing"
            raise ValueError(f"expected columns of numbers, got {got}; check sep= and encoding=")
        self.data = _are_data(kinds, self.numeric, self.timed) & (self.lines > after)
        if self.timed.any() and (own := columns_of(kinds[self.data], NUMBER)).any():
            self.numeric = own  # without those of a wider line above the table

    def body(self, first: int, last: int, header: Collection[list[str]]) -> tuple[np.ndarray, bool]:
        """The rows of data up to any second table, and whether there is one."""
        rows = np.arange(first, last + 1)
        others = [
            r
            for r in rows[~self.data[rows]]
            if self.rows[r] in header or self.rows[r][0][:1] == "#"
        ]
        for r in rows[~self.data[rows]]:
            words = (self.kinds[r, self.numeric] == TEXT).sum()
            titled = not self.data[r - 1] and r - 1 not in others
            apart = r not in others and self.lines[r] > self.lines[r - 1] + 1
            if r > first and 2 * words > self.numeric.sum() and words > 1 and (titled or apart):
                warn(f"left out a second table; header={self.lines[r]} would read that one")
                last = int(np.flatnonzero(self.data[:r])[-1])
                return np.setdiff1d(rows[rows <= last], others), True
        for r in range(last + 1, len(self.rows)):
            if (self.kinds[r, self.numeric] == NUMBER).any():
                warn(f"left out line {self.lines[r]}, {_shown(self.rows[r])}")
        return np.setdiff1d(rows, others), False

    def table(
        self, names: list[str] | None, first: int, last: int, header: tuple[list[str], ...]
    ) -> Table:
        body, ended = self.body(first, last, header) if first <= last else (np.arange(0), False)
        fitted = _fit(names, self.kinds[body], self.lengths[body], self.lines[body])
        inside = [
            line
            for line in self.spacers
            if self.lines[max(first - 1, 0)] < line < self.lines[body[-1]]
        ]
        missing = (0, 0), (0, max(len(fitted) - self.cells.shape[1], 0))
        grid = np.pad(self.cells[body, : len(fitted)], missing, constant_values="")
        return Table(
            fitted,
            grid,
            np.pad(self.kinds[body, : len(fitted)], missing),
            self.lines[body],
            inside,
            header,
            ended,
        )


def find(rows: dict[int, list[str]], header: bool | int | None, markers: Collection[str]) -> Table:
    """Take away titles, footers, comments, repeats of the header and empty rows."""
    given = None if isinstance(header, bool | None) else header
    if given is not None and not any(rows.get(given, ())):
        raise ValueError(f"expected the names in line header={given}, which is empty")
    g = _Grid(rows, markers, given or 0)
    first, last = _extent(g.data, g.kinds, g.timed.any() | (g.lengths > 1))

    wide = [r for r in range(first) if 2 * (g.kinds[r, g.numeric] > EMPTY).sum() > g.numeric.sum()]
    if not wide and first and g.lines[first - 1] + 1 == g.lines[first]:
        wide = [first - 1] if (g.kinds[first - 1] == TEXT).sum() > 1 else []  # it may be too short
    dated = (g.kinds[first] == TEXT).any() and 2 * periods(g.rows[first]).sum() >= max(
        g.numeric.sum(), 5
    )
    tops = []
    if given is not None:
        tops, wide = [g.lines.tolist().index(given)], []
    elif header is not False and dated and not g.timed.any():
        tops, first = [first], first + 1
    elif wide and header is not False:
        tops = _with_second_row(g, max(wide, key=lambda r: (*_name_score(g, r), r)), first)
    elif header or (
        header is None and not g.timed.any() and _are_ids(g.cells[first : last + 1, g.numeric])
    ):
        tops, first = [first], first + 1
    for r in wide:
        if r not in tops and g.rows[r][0][:1] != "#":
            warn(
                f"left out line {g.lines[r]}, {_shown(g.rows[r])}; "
                "header= takes the line of the names"
            )
    names = _joined([g.rows[r] for r in tops], g.numeric) if tops else None
    return g.table(names, first, last, tuple(g.rows[r] for r in {*tops, *wide}))


def continued(start: Table, rows: dict[int, list[str]], markers: Collection[str]) -> Table:
    """Further rows of a table, of which the first are known to be data."""
    g = _Grid(rows, markers, -math.inf)
    return g.table(start.names, 0, int(np.flatnonzero(g.data)[-1]), start.header)._replace(
        names=start.names
    )


def periods(names: Sequence[str]) -> np.ndarray:
    """Which names are years, months or days written as plain numbers, if they are in order."""
    found = np.array([bool(PERIOD.fullmatch(name)) for name in names])
    steps = np.diff([int(name) for name, dated in zip(names, found, strict=True) if dated])
    even = len(steps) > 1 and (abs(steps) == abs(steps[0])).mean() > 0.6
    return np.asarray(found & (even and ((steps > 0).all() or (steps < 0).all())))


def _with_second_row(g: _Grid, top: int, first: int) -> list[int]:
    """The row of names, and a neighbour if it takes both to tell the columns apart."""

    def told(tops: list[int]) -> int:
        names = _joined([g.rows[r] for r in tops], g.numeric)
        return len(
            {name for name, numeric in zip(names, g.numeric, strict=False) if numeric} - {""}
        )

    own = g.cells[top, 1:][g.numeric[1:]]
    if len(set(own) - {""}) == len(own):
        return [top]
    near = [
        r
        for r in (top - 1, top + 1)
        if 0 <= r < first and (g.kinds[r, g.numeric] == TEXT).sum() > 1
    ]
    return max([[top], *(sorted([top, r]) for r in near)], key=told)


def _joined(rows: list[list[str]], numeric: np.ndarray) -> list[str]:
    """A name of the upper row reaches on over the empty cells to its right."""
    if len(rows) == 1:
        return rows[0]
    names, upper = [], ""
    for above, below, reading in zip_longest(*rows, numeric[: max(map(len, rows))], fillvalue=""):
        upper = above or upper
        names.append(f"{upper} {below}".strip() if reading else below or above)
    return names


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


def _name_score(g: _Grid, r: int) -> tuple[bool, int, bool, bool]:
    """Names fit the table; differ, unlike units; name the time; and are words, unlike heights."""
    row, time = g.cells[r], g.cells[r, g.timed.argmax()]
    fits = not (g.kinds[r, g.lengths[g.data].max() :] > EMPTY).any() and row[0][:1] != "#"
    named_time = bool(time and TIME_NAME.search(time))
    words = bool((g.kinds[r, g.numeric] == TEXT).any())
    return fits, len(set(row[g.numeric]) - {""}), named_time, words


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
