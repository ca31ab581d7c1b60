"""What every kind of input is opened as."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.warning import warn
from torchgl._files import cells
from torchgl._files.cells import MARKER, NUMBER
from torchgl._files.header import Table

HUGE = 1e30  # a marker beyond this goes before the cast, which it might overflow


@dataclass(frozen=True)
class Dialect:
    """The options that say how cells are spelled, and how large a table may be."""

    missing: list[str]  # the markers of all columns
    header: bool | int | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    max_bytes: float
    dtype: Any  # of NumPy, for the numbers
    value_columns: Sequence[str | int] = ()  # those of long form, which may hold text as well
    sample_bytes: int | None = None  # of a text file, to find its layout on, if not the usual

    @property
    def markers(self) -> frozenset[str]:
        """Those that are no plain number, in lower case."""
        words = [m for m in self.missing if not np.isfinite(cells.plain_number(m))]
        return cells.MARKERS.union(word.casefold() for word in words)

    def check_size(self, size: float, what: str, advice: str = "") -> None:
        if size > self.max_bytes:
            raise ValueError(
                f"expected at most {self.max_bytes / 1e9:.3g} GB, but {what} takes "
                f"{size / 1e9:.3g} GB or more; {advice}raise max_bytes= if you have the memory"
            )

    def without_huge_marks(self, values: ndarray) -> ndarray:
        marks = [mark for mark in map(cells.plain_number, self.missing) if abs(mark) > HUGE]
        with np.errstate(over="ignore"):  # as float32 rounds them too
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
    """Whole columns."""

    labels: dict[int, pd.Series]  # text, or times if the input has such a type
    values: ndarray  # [rows, columns]
    lines: ndarray
    words: list[Word]  # in the order of their lines. Their values are NaN.


class Source(ABC):
    """A table, of which `table` holds the first rows as text."""

    index: Sequence[int] = ()  # columns that are known to hold the time
    spacers: Sequence[int] = ()  # lines between the data with separators alone, known after `fetch`
    other_layout: str | None = None  # advice, if the rows look like no table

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
        # A cell with a digit may well be a reading, so it must not be offered as a marker.
        may_be_reading = any(map(str.isdigit, cell)) and not cell.startswith("#")  # as in #DIV/0!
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
        found = self.table.cells[:, numbers][self.table.kinds[:, numbers] == NUMBER]
        found = found[~np.isin(found, self.dialect.missing)]
        return self.dialect.decimal or cells.decimal_mark(found, self.sep)

    def numbers(self, frame: pd.DataFrame, mark: str) -> tuple[ndarray, ndarray]:
        """The values, and where a cell is neither a finite number nor a marker."""
        typed = np.array([kind.kind in "iuf" for kind in frame.dtypes])
        if typed.all():
            values = frame.to_numpy(np.float64, na_value=np.nan)
        else:
            values = np.empty(frame.shape)
            values[:, typed] = frame.loc[:, typed].to_numpy(np.float64, na_value=np.nan)
            values[:, ~typed] = self._from_text(frame.loc[:, ~typed], mark)
        bad = np.isinf(values := self.dialect.without_huge_marks(values))
        return self.dialect.cast(np.where(bad, np.nan, values) if bad.any() else values), bad

    def say_what_was_assumed(self) -> None:
        if example := self._examples.get("negative"):
            warn(f"numbers written like {example!r} are read as negative, as in accounting")
        if example := self._examples.get("limit"):
            warn(
                f"a reading below a limit, such as {example!r}, is read as half of it, and one "
                f"above a limit as that limit; missing=[{example!r}] takes it as missing"
            )

    def _from_text(self, frame: pd.DataFrame, mark: str) -> ndarray:
        """Columns that pandas could not take as numbers. A cell that is none becomes infinite."""
        codes, unique = pd.factorize(frame.to_numpy(object).ravel())
        words = np.array([*map(cells.as_cell, unique), ""], object)
        marked = cells.classify(words, self.dialect.markers) <= MARKER
        marked |= np.isin(words, self.dialect.missing)
        values = cells.values(words, mark)
        for word in words[~marked & ~np.isnan(values)]:
            if word[0] in "<>≤≥":
                self._examples.setdefault("limit", word)
            elif word[-1] in ")-":
                self._examples.setdefault("negative", word)
        values = np.where(marked, np.nan, np.where(np.isnan(values), np.inf, values))
        return np.asarray(values[codes].reshape(frame.shape))


def words_in(words: list[Word], lines: ndarray) -> list[Word]:
    """The words that stand in these lines."""
    if not words:
        return []
    return list(compress(words, np.isin([word.line for word in words], lines)))


def not_a_number(cell: str, line: int, column: str | int, advice: str) -> ValueError:
    place = f"line {line}, column {cells.named(column)}"
    return ValueError(f"expected a finite number in {place}, got {cell!r}; {advice}")
