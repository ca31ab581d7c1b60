"""From a table's first rows: which of them are data, and which one names the columns."""

import re
from collections.abc import Collection, Sequence
from itertools import compress, zip_longest
from statistics import mode
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._core.checks.warning import warn
from torchgl._files import cells
from torchgl._files.cells import EMPTY, MARKER, NUMBER, TEXT, TIME

TIME_NAME = re.compile(r"(?i)(date|time|datum|zeit|fecha|epoch|stamp)|^(t|step|index|unnamed: 0|)$")
PERIOD = re.compile(r"(1[789]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")  # 2024, 202403 or 20240312


class Table(NamedTuple):
    """The first rows of data, with the kind of each cell and the line of each row."""

    names: list[str]
    cells: ndarray
    kinds: ndarray
    lines: ndarray

    def label(self, c: int) -> str:
        """What a message calls a column, which may have no name."""
        return self.names[c] or f"column {c}"

    def blank_columns(self) -> ndarray:
        """Which columns have nothing but empty cells and markers in these rows."""
        return np.asarray(self.kinds.max(0) <= MARKER)


class TextLayout(NamedTuple):
    """What tells a table's rows of data from its other rows.

    Attributes:
        sample: The first rows of data.
        header: The rows above them that may come again further down.
        is_numeric: Which columns hold numbers.
        is_value: Which columns `value=` names. In long form, those may hold text too.
        time_column: The first column of times, if there is one.
        least_cells: A row with fewer cells ends early.
    """

    sample: Table
    header: list[list[str]]
    is_numeric: ndarray
    is_value: ndarray
    time_column: int | None
    least_cells: int

    def kinds(self, rows: list[list[str]], markers: Collection[str]) -> ndarray:
        return cells.classify(_padded(rows, len(self.is_numeric)), markers)

    def are_data(self, rows: list[list[str]], markers: Collection[str]) -> ndarray:
        kinds = self.kinds(rows, markers)
        return _are_data(kinds, self.is_numeric, self.is_value, self.time_column)

    def starts_with_word(self, row: list[str], markers: Collection[str]) -> bool:
        """Whether it has no number in the first column that holds nothing but numbers."""
        kinds = self.kinds([row], markers)[0, self.is_numeric & ~self.is_value]
        return len(kinds) > 0 and bool(kinds[0] > NUMBER)

    def is_aside(self, row: list[str]) -> bool:
        """Whether it is a comment, or the header again."""
        return row in self.header or _is_comment(row)


def columns_of(kinds: ndarray, kind: int) -> ndarray:
    """Which columns have this kind in at least half of the cells that hold something."""
    count = (kinds == kind).sum(0)
    return np.asarray((count > 0) & (2 * count >= (kinds > MARKER).sum(0)))


def columns_of_times(kinds: ndarray) -> ndarray:
    """The columns of times, without those that hold other things in rows that have a time.

    In long form, the column of readings may hold times for some nodes, such as the next sunrise.
    """
    is_timed = columns_of(kinds, TIME)
    if is_timed.sum() < 2:
        return is_timed
    dated_rows = kinds[(kinds[:, is_timed] == TIME).any(1)]
    other_cells = ((dated_rows == NUMBER) | (dated_rows == TEXT)).sum(0)
    is_pure = is_timed & (other_cells <= max(2, 0.05 * len(dated_rows)))
    return is_pure if is_pure.any() else is_timed


def periods(names: Sequence[str]) -> ndarray:
    """Which names are years, months or days written as plain numbers, if they are in order."""
    is_period = np.array([bool(PERIOD.fullmatch(name)) for name in names])
    steps = np.diff([int(name) for name in compress(names, is_period)])
    is_even = len(steps) > 1 and (abs(steps) == abs(steps[0])).mean() > 0.6
    is_in_order = (steps > 0).all() or (steps < 0).all()
    return is_period if is_even and is_in_order else np.zeros_like(is_period)


def excerpt(row: Sequence[str]) -> str:
    """The start of a row, for a message."""
    return repr(", ".join(row)[:60])


class _Grid:
    """The rows that hold something, padded to one width, with the kind of each cell and column."""

    def __init__(
        self,
        rows: dict[int, list[str]],
        markers: Collection[str],
        header_line: int,
        value_columns: Sequence[str | int],
    ) -> None:
        filled = {line: row for line, row in rows.items() if any(row)}
        self.rows = list(filled.values())
        self.lines = np.array(list(filled), int)
        self.lengths = np.array([len(row) for row in self.rows], int)
        self.cells = _padded(self.rows, self.lengths.max(initial=1))
        self.kinds = cells.classify(self.cells, markers)

        is_below_header = self.lines > header_line
        may_be_data = ((self.kinds == NUMBER) | (self.kinds == TIME)).any(1) & is_below_header
        self.is_value = self._columns_called(value_columns)
        self.is_numeric = columns_of(self.kinds[may_be_data], NUMBER) | self.is_value
        if not self.is_numeric.any():
            raise self._no_numbers()
        is_timed = columns_of_times(self.kinds[may_be_data]) & ~self.is_value
        self.time_column = int(is_timed.argmax()) if is_timed.any() else None

        self.is_data = _are_data(self.kinds, self.is_numeric, self.is_value, self.time_column)
        self.is_data &= is_below_header
        self.is_title = np.zeros_like(self.is_data)
        if self.time_column is not None:
            # A wider line above the table may have added columns of numbers.
            is_numeric_in_data = columns_of(self.kinds[self.is_data], NUMBER)
            if is_numeric_in_data.any():
                self.is_numeric = is_numeric_in_data | self.is_value
        elif self.is_data.any():
            self.is_title = self._titles_of_numbers()
            self.is_data &= ~self.is_title

    def _columns_called(self, names: Sequence[str | int]) -> ndarray:
        """Which columns have these names in a row that may be the header, or these positions."""
        found = np.zeros(self.cells.shape[1], bool)
        for name in names:
            if not isinstance(name, str):
                found |= np.arange(len(found)) == name
            elif self.rows:
                # A legend above the table may have the name too, in a shorter row.
                long_rows = self.cells[self.lengths >= np.median(self.lengths)]
                _, places = np.nonzero(long_rows == name)
                found[places[:1]] = True
        return found

    def _no_numbers(self) -> ValueError:
        if not self.rows:
            return ValueError("expected columns of numbers, got nothing")
        message = f"expected columns of numbers, got rows like {self.rows[-1][:4]}"
        if len(self.rows) > 1 and cells.has_digit("".join(self.rows[-1])):
            message += "; if its cells were not told apart, pass sep="
        return ValueError(message)

    def _titles_of_numbers(self) -> ndarray:
        """A title may be mostly numbers, but then it has words too, and another length."""
        has_usual_length = self.lengths == mode(self.lengths[self.is_data].tolist())
        is_above = np.arange(len(self.rows)) < (self.is_data & has_usual_length).argmax()
        has_words = (self.kinds[:, self.is_numeric] == TEXT).any(1)
        return np.asarray(is_above & self.is_data & has_words)

    def extent(self) -> tuple[int, int]:
        """The first and last rows of data. A lone date or number is a title, unless data follow."""
        is_filled = self.kinds > EMPTY
        has_one_column = is_filled.any(0).sum() == 1
        is_full = self.is_data & ((is_filled.sum(1) > 1) | has_one_column)
        if not is_full.any():
            raise ValueError("expected rows of readings, got none; check sep= and header=")
        may_lead = self.is_data & ((self.lengths > 1) | (self.time_column is not None))
        first = int(is_full.argmax())
        while first > 0 and may_lead[first - 1]:
            first -= 1
        return first, int(np.flatnonzero(self.is_data)[-1])

    def layout(self, names: list[str] | None, first: int, header: list[list[str]]) -> TextLayout:
        body = self._first_table(first)
        names, least_cells = _fit_names(names, self.kinds[body], self.lengths[body])
        width = len(names)
        spare = max(width - self.cells.shape[1], 0)
        sample = Table(
            names,
            np.pad(self.cells[body, :width], [(0, 0), (0, spare)], constant_values=""),
            np.pad(self.kinds[body, :width], [(0, 0), (0, spare)]),
            self.lines[body],
        )
        is_numeric = np.pad(self.is_numeric[:width], (0, spare))
        is_value = np.pad(self.is_value[:width], (0, spare))
        time_column = self.time_column if self.time_column in range(width) else None
        return TextLayout(sample, header, is_numeric, is_value, time_column, least_cells)

    def _first_table(self, first: int) -> ndarray:
        """The rows of data, up to where a line of words after a break may start another table."""
        rows = np.arange(first, len(self.rows))
        num_words = (self.kinds[rows][:, self.is_numeric] == TEXT).sum(1)
        is_wordy = num_words > max(self.is_numeric.sum() / 2, 1)
        follows_break = (np.diff(self.lines[rows], prepend=0) > 1) | ~self.is_data[rows - 1]
        starts_table = is_wordy & follows_break & (rows > first)
        return np.asarray(rows[self.is_data[rows] & ~np.logical_or.accumulate(starts_table)])


def find(
    rows: dict[int, list[str]],
    header: bool | int | None,
    markers: Collection[str],
    value_columns: Sequence[str | int],
) -> TextLayout:
    """Tell the titles, the header and the first data apart."""
    header_line = None if isinstance(header, bool | None) else header
    if header_line is not None and not any(rows.get(header_line, ())):
        raise ValueError(f"expected the names in line header={header_line}, which is empty")
    grid = _Grid(rows, markers, header_line or 0, value_columns)
    first, last = grid.extent()
    for r in np.flatnonzero(grid.is_title).tolist():
        warn(f"left out line {grid.lines[r]}, {excerpt(grid.rows[r])}")

    if header_line is None:
        candidates = _header_candidates(grid, first)
        name_rows = [] if header is False else _name_rows(grid, candidates, first, last, header)
        if name_rows == [first]:
            first += 1
    else:
        candidates = []
        name_rows = [grid.lines.tolist().index(header_line)]
    for r in candidates:
        if r not in name_rows and not _is_comment(grid.rows[r]):
            warn(
                f"left out line {grid.lines[r]}, {excerpt(grid.rows[r])}; "
                "header= takes the line of the names"
            )
    names = _joined_names(grid, name_rows) if name_rows else None
    return grid.layout(names, first, [grid.rows[r] for r in {*name_rows, *candidates}])


def _header_candidates(grid: _Grid, first: int) -> list[int]:
    """The rows above the data that have a cell over most columns of numbers."""
    num_filled = (grid.kinds[:first, grid.is_numeric] > EMPTY).sum(1)
    candidates = np.flatnonzero(2 * num_filled > grid.is_numeric.sum()).tolist()
    if not candidates and first > 0:
        # A header that is too short still counts if it stands right above the data.
        is_adjacent = grid.lines[first - 1] + 1 == grid.lines[first]
        if is_adjacent and (grid.kinds[first - 1] == TEXT).sum() > 1:
            candidates = [first - 1]
    return [r for r in candidates if not grid.is_title[r]]


def _name_rows(
    grid: _Grid, candidates: list[int], first: int, last: int, header: int | None
) -> list[int]:
    """The rows that name the columns. If the names are numbers, that is the `first` of the data."""
    has_times = grid.time_column is not None
    has_label = (grid.kinds[first] == TEXT).any()
    has_periods = 2 * periods(grid.rows[first]).sum() >= max(grid.is_numeric.sum(), 5)
    if has_label and has_periods and not has_times:
        return [first]
    if candidates:
        best = max(candidates, key=lambda r: (*_name_score(grid, r), r))
        return _with_second_row(grid, best, first)
    if header:
        return [first]
    if not has_times and _are_ids(grid.cells[first : last + 1, grid.is_numeric]):
        return [first]
    return []


def _name_score(grid: _Grid, r: int) -> tuple[bool, int, bool, bool]:
    """Names fit the table; differ, unlike units; name the time; and are words, unlike heights."""
    row = grid.cells[r]
    is_too_long = (grid.kinds[r, grid.lengths[grid.is_data].max() :] > EMPTY).any()
    is_legend = " = " in row[0]
    fits = not (is_too_long or is_legend or _is_comment(row))
    num_distinct = len(set(row[grid.is_numeric]) - {""})
    time_name = row[grid.time_column or 0]
    names_time = bool(time_name and TIME_NAME.search(time_name))
    has_words = bool((grid.kinds[r, grid.is_numeric] == TEXT).any())
    return fits, num_distinct, names_time, has_words


def _with_second_row(grid: _Grid, top: int, first: int) -> list[int]:
    """The row of names, and a neighbour if it takes both to tell the columns apart."""

    def num_distinct(rows: list[int]) -> int:
        return len(set(compress(_joined_names(grid, rows), grid.is_numeric)) - {""})

    names = grid.cells[top, 1:][grid.is_numeric[1:]]
    if len(set(names) - {""}) == len(names):
        return [top]
    options = [[top]]
    for r in (top - 1, top + 1):
        if 0 <= r < first and (grid.kinds[r, grid.is_numeric] == TEXT).sum() > 1:
            options.append(sorted([top, r]))
    return max(options, key=num_distinct)


def _joined_names(grid: _Grid, name_rows: list[int]) -> list[str]:
    """A name of the upper row reaches on over the empty cells to its right."""
    rows = [grid.rows[r] for r in name_rows]
    if len(rows) == 1:
        return rows[0]
    names = []
    upper = ""
    for c, (above, below) in enumerate(zip_longest(*rows, fillvalue="")):
        upper = above or upper
        if grid.is_numeric[c]:
            names.append(f"{upper} {below}".strip())
        else:
            names.append(below or above)
    return names


def _are_ids(body: ndarray) -> bool:
    """Whether the first of these rows of numbers holds the nodes' numbers and not readings."""
    top = body[0]
    rest = body[1:1000]
    if not len(rest):
        return False
    has_row_numbers = all(rest[:, 0] == np.arange(len(rest)).astype(str))
    if top[0] == "" and has_row_numbers:  # This is how pandas writes a DataFrame.
        return True
    if len(set(top)) < len(top) or not all(re.fullmatch("[0-9]+", cell) for cell in top):
        return False
    if any(map(_has_leading_zero, top)) and not any(map(_has_leading_zero, rest.flat)):
        return True

    ids = top.astype(float)
    readings = cells.values_with_either_mark(rest)
    low = np.fmin.reduce(readings)
    high = np.fmax.reduce(readings)
    reach = np.maximum(high - low, np.maximum(abs(low), abs(high)))
    # Ids such as 400001 lie far outside the range of the readings below them.
    is_near = (low - 10 * reach <= ids) & (ids <= high + 10 * reach)
    if reach.any() and not is_near.any():
        return True

    # Above readings with decimals, a row of whole numbers is unlikely to be readings too.
    whole_share = np.mean([1, *(cell.isdigit() for cell in rest.flat if cell)])
    is_whole_by_chance = whole_share ** len(top) >= 1e-3
    counts_up = ids[0] <= 1 and all(np.diff(ids) == 1)
    is_among_readings = any((low <= ids) & (ids <= high))
    if not is_whole_by_chance and (counts_up or not is_among_readings):
        return True
    # Either 0, 1, 2 above whole numbers, or whole numbers within the readings' range.
    is_long_count = counts_up and len(ids) >= (3 if ids[0] == 0 else 5)
    if is_long_count or not is_whole_by_chance:
        raise ValueError(
            f"the first row, {excerpt(top)}, may hold names or readings; "
            "pass header=True or header=False"
        )
    return False


def _has_leading_zero(cell: str) -> bool:
    return bool(re.match(r"0\d", cell))


def _is_comment(row: Sequence[str]) -> bool:
    return row[0].startswith("#")


def _fit_names(names: list[str] | None, kinds: ndarray, lengths: ndarray) -> tuple[list[str], int]:
    """A name for each column, or ""; and the cells that a whole row has at least."""
    if not len(kinds):
        raise ValueError("expected rows of readings after the header, got none")
    trailing_blanks = (kinds > EMPTY)[:, ::-1].argmax(1)
    filled = kinds.shape[1] - trailing_blanks
    if names is None:
        names = [""] * mode(lengths[filled > 1].tolist() or [1])
    elif len(names) + 1 == lengths.min() == filled.max() and (kinds[:, 0] > NUMBER).all():
        names = ["", *names]  # R gives the row labels no name.
    return names, max(cells.filled_length(names), min(int(filled.max()), len(names)))


def _padded(rows: list[list[str]], width: int) -> ndarray:
    grid = np.full((len(rows), width), "", object)
    for r, row in enumerate(rows):
        grid[r, : len(row)] = row[:width]
    return grid


def _are_data(
    kinds: ndarray, is_numeric: ndarray, is_value: ndarray, time_column: int | None
) -> ndarray:
    """Which rows have a time, or with no column of times, mostly readings."""
    if time_column is not None:
        return np.asarray(kinds[:, time_column] == TIME)
    is_reading = (kinds == NUMBER) | (kinds == MARKER)
    is_word = (kinds > NUMBER) & ~is_value
    return np.asarray(is_reading[:, is_numeric].sum(1) > is_word[:, is_numeric].sum(1))
