"""A pandas table as a source. Its numbers and times never pass through text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgl._files import cells
from torchgl._files.cells import as_cell
from torchgl._files.header import Table
from torchgl._files.source import Columns, Dialect, Source, Word
from torchgl._files.times import are_typed

SAMPLE_ROWS = 1000
SAMPLE_CELLS = 10**5  # A wide table's sample has fewer rows, down to 20.
CHUNK_CELLS = 2**22  # So many are converted at a time.


class Frame(Source):
    """The index stands after the columns, so that those keep their positions."""

    def __init__(self, frame: pd.DataFrame, dialect: Dialect) -> None:
        if not frame.size:
            raise ValueError(f"expected rows of readings, got a table of shape {list(frame.shape)}")
        names = list(map(_as_name, frame.columns))
        width = len(names)
        index = frame.index
        frame = frame.set_axis(range(width), axis=1).reset_index(drop=True)
        only_counts_rows = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
        if not only_counts_rows:
            for level in range(index.nlevels):
                values = index.get_level_values(level)
                if isinstance(values, pd.PeriodIndex):
                    values = values.to_timestamp()
                frame[width + level] = values
                names.append(as_cell(index.names[level]))
        self.frame = frame
        self.time_columns = _time_by_type(frame, width)

        rows = max(min(SAMPLE_ROWS, SAMPLE_CELLS // width), 20)
        sample = np.vectorize(as_cell, [object])(frame.iloc[:rows].to_numpy(object))
        kinds = cells.classify(sample, dialect.markers)
        lines = np.arange(1, len(sample) + 1)
        super().__init__(Table(names, sample, kinds, lines), dialect, "\t")

    def decimal(self, numbers: list[int]) -> str:
        """Only the columns that hold text have a say."""
        types = self.frame.dtypes
        return super().decimal([c for c in numbers if types[c].kind not in "biuf"])

    def fetch(self, labels: list[int], numbers: list[int], lenient: Sequence[int] = ()) -> Columns:
        frame = self.frame
        lines = np.arange(1, len(self.frame) + 1)
        self.dialect.check_size(8 * len(frame) * len(numbers), "the table")
        mark = self.decimal(numbers)
        words = []
        values = np.empty((len(frame), len(numbers)), self.dialect.dtype)
        size = max(CHUNK_CELLS // len(frame), 1)
        for start in range(0, len(numbers), size):
            part = frame[numbers[start : start + size]]
            values[:, start : start + size], is_bad = self.numbers(part, mark)
            for k in np.flatnonzero(is_bad.any(0)):
                column = numbers[start + k]
                for row, cell in frame[column][is_bad[:, k]].items():
                    words.append(Word(row + 1, column, as_cell(cell)))
                    if column not in lenient:
                        raise self.refusal(words[-1], mark)
        texts = {c: _as_labels(frame[c]) for c in labels}
        self.warn_of_assumptions()
        return Columns(texts, values, lines, sorted(words))


def _as_name(label: object) -> str:
    """A column's name, which joins the levels of a MultiIndex."""
    if isinstance(label, tuple):
        return " ".join(filter(None, map(as_cell, label)))
    return as_cell(label)


def _time_by_type(frame: pd.DataFrame, width: int) -> list[int]:
    """A level of the index with dates, a column of durations, or else an index of floats.

    The index starts at the column `width`. Other columns of dates are found as in a text file.
    """
    kinds = [dtype.kind for dtype in frame.dtypes]
    for c in reversed(range(len(kinds))):
        if kinds[c] == "m" or (kinds[c] == "M" and c >= width):
            return [c]
    if kinds[width:] == ["f"] and "M" not in kinds:
        return [width]
    return []


def _as_labels(column: pd.Series) -> pd.Series:
    """Times as they are, and anything else as text."""
    if are_typed(column):
        return column
    codes, unique = pd.factorize(column)
    return pd.Series(np.array([*map(as_cell, unique), ""], object)[codes], dtype=object)
