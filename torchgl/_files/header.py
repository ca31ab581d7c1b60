"""From a table's first rows: which of them are data, and which one names the columns."""

import re
from collections.abc import Collection, Sequence
from itertools import zip_longest
from statistics import mode
from typing import NamedTuple

import numpy as np

from torchgl._core.warning import warn
from torchgl._files import cells
from torchgl._files.cells import EMPTY, MARKER, NUMBER, TEXT, TIME

TIME_NAME = re.compile(r"(?i)(date|time|datum|zeit|fecha|epoch|stamp)|^(t|step|index|unnamed: 0|)$")
PERIOD = re.compile(r"(1[789]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")


class Table(NamedTuple):
    """The first rows of data, with the kind of each cell and the line of each row."""

    names: list[str]
    cells: np.ndarray
    kinds: np.ndarray
    lines: np.ndarray


class TextLayout(NamedTuple):
    """What tells a table's rows of data from its other rows."""

    sample: Table
    header: list[list[str]]  # its rows, which may come again further down
    numeric: np.ndarray  # the columns of numbers
    time_column: list[int]  # the first of times, if there is one
    least_cells: int  # in a row that does not end early
    declared: np.ndarray  # the columns that value= names, which may hold text too

    def kinds(self, rows: list[list[str]], markers: Collection[str]) -> np.ndarray:
        return cells.classify(_padded(rows, len(self.numeric)), markers)

    def are_data(self, rows: list[list[str]], markers: Collection[str]) -> np.ndarray:
        return _are_data(self.kinds(rows, markers), self.numeric, self.time_column, self.declared)

    def starts_with_word(self, row: list[str], markers: Collection[str]) -> bool:
        """Whether it has no number in the first column that holds nothing but numbers."""
        kinds = self.kinds([row], markers)[0, self.numeric & ~self.declared]
        return len(kinds) > 0 and bool(kinds[0] > NUMBER)

    def is_aside(self, row: list[str]) -> bool:
        """Whether it is a comment, or the header again."""
        return row in self.header or row[0].startswith("#")


def columns_of(kinds: np.ndarray, kind: int) -> np.ndarray:
    """The columns in which at least half of what is there is of this kind."""
    count = (kinds == kind).sum(0)
    return np.asarray((count > 0) & (2 * count >= (kinds > MARKER).sum(0)))


def columns_of_times(kinds: np.ndarray) -> np.ndarray:
    """The columns of times, without those that hold other things in rows that have a time.

    In long form, the column of readings may hold times for some nodes, such as the next sunrise.
    """
    timed = columns_of(kinds, TIME)
    if timed.sum() < 2:
        return timed
    dated_rows = kinds[(kinds[:, timed] == TIME).any(1)]
    other_cells = ((dated_rows == NUMBER) | (dated_rows == TEXT)).sum(0)
    pure = timed & (other_cells <= max(2, 0.05 * len(dated_rows)))
    return pure if pure.any() else timed


class _Grid:
    """The rows that hold something, padded to one width, with the kind of each cell and column."""

    def __init__(
        self,
        rows: dict[int, list[str]],
        markers: Collection[str],
        after: float,
        value_columns: Sequence[str | int],
    ) -> None:
        self.rows = [row for row in rows.values() if any(row)]
        self.lines = np.array([line for line, row in rows.items() if any(row)], int)
        self.lengths = np.array([len(row) for row in self.rows], int)
        self.cells = _padded(self.rows, self.lengths.max(initial=1))
        self.kinds = kinds = cells.classify(self.cells, markers)
        voters = kinds[((kinds == NUMBER) | (kinds == TIME)).any(1) & (self.lines > after)]
        self.declared = declared = self._columns_called(value_columns)
        self.numeric = columns_of(voters, NUMBER) | declared
        self.timed = columns_of_times(voters) & ~declared
        if not self.numeric.any():
            got = f"rows like {self.rows[-1][:4]}" if self.rows else "nothing"
            if len(self.rows) > 1 and any(map(str.isdigit, "".join(self.rows[-1]))):
                got += "; if its cells were not told apart, pass sep="
            raise ValueError(f"expected columns of numbers, got {got}")
        self.data = _are_data(
            kinds, self.numeric, np.flatnonzero(self.timed)[:1].tolist(), declared
        )
        self.data &= self.lines > after
        if self.timed.any() and (own := columns_of(kinds[self.data], NUMBER)).any():
            self.numeric = own | declared  # without those of a wider line above the table
        self.titles = np.zeros_like(self.data)
        # A title may be mostly numbers, but then it has words too, and another length.
        if not self.timed.any() and self.data.any():
            usual = self.lengths == mode(self.lengths[self.data].tolist())
            above = np.arange(len(kinds)) < (self.data & usual).argmax()
            self.titles = above & self.data & (kinds[:, self.numeric] == TEXT).any(1)
            self.data &= ~self.titles

    def _columns_called(self, names: Sequence[str | int]) -> np.ndarray:
        """Which columns have these names in a row that may be the header, or these positions."""
        found = np.zeros(self.cells.shape[1], bool)
        for name in names:
            if isinstance(name, str) and self.rows:
                places = np.argwhere(self.cells == name)
                # A legend above the table may have the name too, in a shorter row.
                places = places[self.lengths[places[:, 0]] >= np.median(self.lengths)]
                found[places[:1, 1]] = True
            elif not isinstance(name, str) and 0 <= name < len(found):
                found[name] = True
        return found

    def layout(self, names: list[str] | None, first: int, header: list[list[str]]) -> TextLayout:
        """The sample ends where a line of words after a blank one may start another table."""
        rows = np.arange(first, len(self.rows))
        wordy = (self.kinds[rows][:, self.numeric] == TEXT).sum(1) > max(self.numeric.sum() / 2, 1)
        apart = (np.diff(self.lines[rows], prepend=0) > 1) | ~self.data[rows - 1]
        body = rows[self.data[rows] & ~np.logical_or.accumulate(wordy & apart & (rows > first))]
        names, least = _fit(names, self.kinds[body], self.lengths[body])
        spare = max(len(names) - self.cells.shape[1], 0)
        kept = slice(len(names))
        grid = np.pad(self.cells[body, kept], [(0, 0), (0, spare)], constant_values="")
        kinds = np.pad(self.kinds[body, kept], [(0, 0), (0, spare)])
        numeric = np.pad(self.numeric[kept], (0, spare))
        timed = np.flatnonzero(self.timed[kept])
        sample = Table(names, grid, kinds, self.lines[body])
        return TextLayout(
            sample,
            header,
            numeric,
            timed[:1].tolist(),
            least,
            np.pad(self.declared[kept], (0, spare)),
        )


def find(
    rows: dict[int, list[str]],
    header: bool | int | None,
    markers: Collection[str],
    value_columns: Sequence[str | int],
) -> TextLayout:
    """Tell the titles, the header and the first data apart."""
    given = None if isinstance(header, bool | None) else header
    if given is not None and not any(rows.get(given, ())):
        raise ValueError(f"expected the names in line header={given}, which is empty")
    g = _Grid(rows, markers, given or 0, value_columns)
    first, last = _extent(g.data, g.kinds, g.timed.any() | (g.lengths > 1))

    wide = [r for r in range(first) if 2 * (g.kinds[r, g.numeric] > EMPTY).sum() > g.numeric.sum()]
    if not wide and first and g.lines[first - 1] + 1 == g.lines[first]:
        wide = [first - 1] if (g.kinds[first - 1] == TEXT).sum() > 1 else []  # it may be too short
    for r in np.flatnonzero(g.titles).tolist():
        warn(f"left out line {g.lines[r]}, {shown(g.rows[r])}")
    wide = [r for r in wide if not g.titles[r]]
    dated = (g.kinds[first] == TEXT).any() and 2 * periods(g.rows[first]).sum() >= max(
        g.numeric.sum(), 5
    )
    tops = []
    if given is not None:
        tops = [g.lines.tolist().index(given)]
        wide = []
    elif header is not False and dated and not g.timed.any():
        tops = [first]
        first = first + 1
    elif wide and header is not False:
        tops = _with_second_row(g, max(wide, key=lambda r: (*_name_score(g, r), r)), first)
    elif header or (
        header is None and not g.timed.any() and _are_ids(g.cells[first : last + 1, g.numeric])
    ):
        tops = [first]
        first = first + 1
    for r in wide:
        if r not in tops and g.rows[r][0][:1] != "#":
            warn(
                f"left out line {g.lines[r]}, {shown(g.rows[r])}; "
                "header= takes the line of the names"
            )
    names = _joined([g.rows[r] for r in tops], g.numeric) if tops else None
    return g.layout(names, first, [g.rows[r] for r in {*tops, *wide}])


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
    names = []
    upper = ""
    for above, below, reading in zip_longest(*rows, numeric[: max(map(len, rows))], fillvalue=""):
        upper = above or upper
        names.append(f"{upper} {below}".strip() if reading else below or above)
    return names


def _padded(rows: list[list[str]], width: int) -> np.ndarray:
    grid = np.full((len(rows), width), "", object)
    for r, row in enumerate(rows):
        grid[r, : len(row)] = row[:width]
    return grid


def _are_data(
    kinds: np.ndarray, numeric: np.ndarray, time_column: list[int], declared: np.ndarray
) -> np.ndarray:
    """The rows that have a time, or with no column of times, mostly readings."""
    if time_column:
        return np.asarray(kinds[:, time_column[0]] == TIME)
    own = np.where(declared & (kinds > NUMBER), EMPTY, kinds)[:, numeric]
    return np.asarray(((own == NUMBER) | (own == MARKER)).sum(1) > (own > NUMBER).sum(1))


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
    fits &= " = " not in row[0]  # as in a legend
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
    low = np.fmin.reduce(readings)
    high = np.fmax.reduce(readings)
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
            f"the first row, {shown(list(top))}, may hold names or readings; "
            "pass header=True or header=False"
        )
    return False


def _fit(names: list[str] | None, kinds: np.ndarray, lengths: np.ndarray) -> tuple[list[str], int]:
    """A name for each column, or ""; and the cells that a whole row has at least."""
    if not len(kinds):
        raise ValueError("expected rows of readings after the header, got none")
    filled = kinds.shape[1] - (kinds > EMPTY)[:, ::-1].argmax(1)  # up to each row's last content
    if names is None:
        names = [""] * mode(lengths[filled > 1].tolist() or [1])
    elif len(names) + 1 == lengths.min() == filled.max() and (kinds[:, 0] > NUMBER).all():
        names = ["", *names]  # R gives the row labels no name
    named = max((c + 1 for c, name in enumerate(names) if name), default=0)
    return names, max(named, min(int(filled.max()), len(names)))


def shown(row: list[str]) -> str:
    return repr(", ".join(row)[:60])
