"""What every kind of input is opened as."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.checks.warning import warn
from torchgl._files import cells
from torchgl._files.cells import MARKER, NUMBER
from torchgl._files.header import Table

HUGE = 1e30  # A marker beyond this is erased before the cast, which it might overflow.


@dataclass(frozen=True)
class Dialect:
    """The options that say how cells are spelled, and how large a table may be.

    Attributes:
        missing: The markers that hold in all columns.
        dtype: NumPy's type for the numbers.
        value_columns: Those of long form, which may hold text as well.
        sample_bytes: How much of a text file to find its layout on, if not the usual amount.
    """

    missing: list[str]
    header: bool | int | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    max_bytes: float
    dtype: Any
    value_columns: Sequence[str | int] = ()
    sample_bytes: int | None = None

    @property
    def markers(self) -> frozenset[str]:
        """The usual markers, and the given ones that are no plain number, in lower case."""
        words = [mark for mark in self.missing if not np.isfinite(cells.plain_number(mark))]
        return cells.MARKERS.union(word.casefold() for word in words)

    def check_size(self, size: float, what: str, advice: str = "") -> None:
        if size > self.max_bytes:
            raise ValueError(
                f"expected at most {self.max_bytes / 1e9:.3g} GB, but {what} takes "
                f"{size / 1e9:.3g} GB or more; {advice}raise max_bytes= if you have the memory"
            )

    def without_huge_marks(self, values: ndarray) -> ndarray:
        marks = [mark for mark in map(cells.plain_number, self.missing) if abs(mark) > HUGE]
        with np.errstate(over="ignore"):  # A file may hold them as float32 rounds them.
            marks += [mark for mark in np.array(marks, np.float32).tolist() if np.isfinite(mark)]
        return np.where(np.isin(values, marks), np.nan, values) if marks else values

    def cast(self, values: ndarray) -> ndarray:
        with np.errstate(over="ignore"):
            result = values.astype(self.dtype, copy=False)
        if np.isinf(result).any():
            raise ValueError(f"expected readings that fit {result.dtype}; pass dtype=torch.float64")
        return result


class Word(NamedTuple):
    """A cell that is no number, in a column of readings."""

    line: int
    column: int
    cell: str


class Columns(NamedTuple):
    """Whole columns.

    Attributes:
        labels: Text, or times if the input has such a type, by column.
        values: [rows, columns] of the numbers.
        lines: The line of each row.
        words: The cells that are no number, in the order of their lines. Their values are NaN.
    """

    labels: dict[int, pd.Series]
    values: ndarray
    lines: ndarray
    words: list[Word]


class Source(ABC):
    """A table that has been opened.

    Attributes:
        table: Its first rows as text.
        time_columns: The columns that are known to hold the time, by their type.
        empty_rows: The lines between the data with separators alone, known after `fetch`.
        other_layout: Advice for an error, if the rows look like something else than a table.
    """

    time_columns: Sequence[int] = ()
    empty_rows: Sequence[int] = ()
    other_layout: str | None = None

    def __init__(self, table: Table, dialect: Dialect, sep: str) -> None:
        self.table = table
        self.dialect = dialect
        self.sep = sep
        self._examples: dict[str, str] = {}

    @abstractmethod
    def fetch(self, labels: list[int], numbers: list[int], lenient: Sequence[int] = ()) -> Columns:
        """These columns, of all the rows.

        A cell of `numbers` that is no number is refused, unless its column is in `lenient`. Then
        it is one of the result's `words`, for the caller to judge.
        """

    def refusal(
        self, word: Word, mark: str, is_alone: bool = False, node: str | None = None
    ) -> ValueError:
        """The error for a cell that is no number. In long form, it is a reading of `node`."""
        cell = word.cell
        column = self.table.names[word.column] or word.column
        other_mark = "," if mark == "." else "."
        is_spreadsheet_error = cell.startswith("#")  # #DIV/0! is one.
        # A cell with a digit may well be a reading, so it must not be offered as a marker.
        may_be_reading = cells.has_digit(cell) and not is_spreadsheet_error
        if is_alone:
            advice = "if that line is a note, start it with #"
        elif np.isfinite(cells.values(np.array([cell], object), other_mark)[0]):
            advice = f"if the file's decimal mark is {other_mark!r}, pass decimal={other_mark!r}"
        elif not may_be_reading:
            markers = [*self.dialect.missing, cell]
            advice = f"if that marks a missing reading, pass missing={markers}"
        elif self.other_layout:
            advice = self.other_layout
        elif node:
            advice = f"correct the cell, or leave the node out with exclude={node!r}"
        else:
            advice = f"correct the cell, or leave the column out with exclude={column!r}"
        return not_a_number(cell, word.line, column, advice)

    def decimal(self, numbers: list[int]) -> str:
        """The decimal mark of these columns."""
        if self.dialect.decimal:
            return self.dialect.decimal
        found = self.table.cells[:, numbers][self.table.kinds[:, numbers] == NUMBER]
        return cells.decimal_mark(found[~np.isin(found, self.dialect.missing)], self.sep)

    def numbers(self, frame: pd.DataFrame, mark: str) -> tuple[ndarray, ndarray]:
        """The values, and where a cell is neither a finite number nor a marker."""
        is_typed = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
        if is_typed.all():
            values = frame.to_numpy(np.float64, na_value=np.nan)
        else:
            values = np.empty(frame.shape)
            values[:, is_typed] = frame.loc[:, is_typed].to_numpy(np.float64, na_value=np.nan)
            values[:, ~is_typed] = self._from_text(frame.loc[:, ~is_typed], mark)
        values = self.dialect.without_huge_marks(values)
        is_bad = np.isinf(values)
        if is_bad.any():
            values = np.where(is_bad, np.nan, values)
        return self.dialect.cast(values), is_bad

    def warn_of_assumptions(self) -> None:
        negative = self._examples.get("negative")
        if negative:
            warn(f"numbers written like {negative!r} are read as negative, as in accounting")
        limit = self._examples.get("limit")
        if limit:
            warn(
                f"a reading below a limit, such as {limit!r}, is read as half of it, and one "
                f"above a limit as that limit; missing=[{limit!r}] takes it as missing"
            )

    def _from_text(self, frame: pd.DataFrame, mark: str) -> ndarray:
        """Columns that pandas could not take as numbers. A cell that is none becomes infinite."""
        codes, unique = pd.factorize(frame.to_numpy(object).ravel())
        spellings = np.array([*map(cells.as_cell, unique), ""], object)  # NaN has the code -1.
        is_missing = cells.classify(spellings, self.dialect.markers) <= MARKER
        is_missing |= np.isin(spellings, self.dialect.missing)
        values = cells.values(spellings, mark)
        for cell in spellings[~is_missing & ~np.isnan(values)]:
            if cell[0] in "<>≤≥":
                self._examples.setdefault("limit", cell)
            elif cell[-1] in ")-":
                self._examples.setdefault("negative", cell)
        values[np.isnan(values)] = np.inf
        values[is_missing] = np.nan
        return np.asarray(values[codes].reshape(frame.shape))


def words_in(words: list[Word], lines: ndarray) -> list[Word]:
    """The words that stand in these lines."""
    if not words:
        return []
    return list(compress(words, np.isin([word.line for word in words], lines)))


def not_a_number(cell: str, line: int, column: str | int, advice: str) -> ValueError:
    place = f"line {line}, column {cells.mention(column)}"
    return ValueError(f"expected a finite number in {place}, got {cell!r}; {advice}")
