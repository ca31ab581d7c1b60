"""What every kind of input is opened as."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchgl._core.caller import warn
from torchgl._files import cells
from torchgl._files.cells import EMPTY, MARKER, NUMBER, TEXT
from torchgl._files.layout import Table

SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Dialect:
    """The options that say how cells are spelled, and how large a table may be."""

    missing: list[str]
    header: bool | int | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    max_bytes: float
    dtype: Any  # of NumPy, for the numbers

    @property
    def markers(self) -> frozenset[str]:
        words = [m for m in self.missing if cells.classify([m], ())[0] != NUMBER or m.isalpha()]
        return cells.MARKERS.union(word.casefold() for word in words)

    def check_size(self, size: float, what: str, advice: str = "") -> None:
        if size > self.max_bytes:
            raise ValueError(
                f"expected at most {self.max_bytes / 1e9:.3g} GB, but {what} takes "
                f"{size / 1e9:.3g} GB or more; {advice}raise max_bytes= if you have the memory"
            )

    def finished(self, values: np.ndarray) -> np.ndarray:
        """Numbers in their dtype, without those that mark a missing reading."""
        marks = cells.values(np.array(self.missing, object), ".")
        with np.errstate(over="ignore"):
            marks = marks[~np.isnan(marks)].astype(values.dtype)
            values = np.where(np.isin(values, marks), np.nan, values) if len(marks) else values
            result = values.astype(self.dtype)
        if np.isinf(result).any():
            raise ValueError(f"expected readings that fit {result.dtype}; pass dtype=torch.float64")
        return result


class Columns(NamedTuple):
    """Whole columns."""

    labels: dict[int, pd.Series]  # text, or times if the input has such a type
    values: np.ndarray  # [rows, columns]
    lines: np.ndarray


class Source:
    """A table of text that is all in memory. Others hold a sample of theirs in `table`."""

    whole = True  # whether `table` has every row
    index: Sequence[int] = ()  # columns that are known to hold the time

    def __init__(self, table: Table, dialect: Dialect, sep: str) -> None:
        self.table, self.dialect, self.sep = table, dialect, sep

    def fetch(self, labels: list[int], numbers: list[int]) -> Columns:
        return self.converted(self.table, labels, numbers)

    def decimal(self, table: Table, numbers: list[int]) -> str:
        found = table.cells[:, numbers][table.kinds[:, numbers] == NUMBER]
        found = found[~np.isin(found, self.dialect.missing)]
        return self.dialect.decimal or cells.decimal_mark(found, self.sep)

    def converted(self, table: Table, labels: list[int], numbers: list[int]) -> Columns:
        found, kinds = table.cells[:, numbers], table.kinds[:, numbers]
        values = np.where(
            kinds == NUMBER, cells.values(found, self.decimal(table, numbers)), np.nan
        )
        marked = (kinds <= MARKER) | np.isin(found, self.dialect.missing)
        if (bad := ~(marked | np.isfinite(values))).any():
            r, c = np.argwhere(bad)[0]
            alone = {*table.kinds[r]} == {EMPTY, TEXT} and table.kinds[r, 0] == TEXT
            raise not_a_number(
                found[r, c], table.lines[r], table.names[numbers[c]] or numbers[c], alone
            )
        unsigned = (cell for cell in pd.unique(found[values < 0]) if cell[0] not in "-−")
        if example := next(unsigned, None):
            warn(f"numbers written like {example!r} are read as negative, as in accounting")
        texts = {c: pd.Series(table.cells[:, c], dtype=object) for c in labels}
        return Columns(texts, self.dialect.finished(np.where(marked, np.nan, values)), table.lines)


def not_a_number(cell: str, line: int, column: str | int, alone: bool = False) -> ValueError:
    """A cell with a digit may well be a reading, so it must not be offered as a marker."""
    advice = f"if that marks a missing reading, pass missing=[{cell!r}]"
    if any(character.isdigit() for character in cell) and cell[0] != "#":  # not #DIV/0!
        advice = (
            f"check decimal=, correct the cell, or leave the column out with exclude={column!r}"
        )
    if alone:
        advice = "if that line is a note, start it with #"
    return ValueError(
        f"expected a finite number in line {line}, column {column}, got {cell!r}; {advice}"
    )
