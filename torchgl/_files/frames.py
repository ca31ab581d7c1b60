"""A pandas table as a source. Its numbers and times never pass through text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgl._files import cells
from torchgl._files.cells import as_cell
from torchgl._files.header import Table
from torchgl._files.source import Columns, Dialect, Source, Word

SAMPLE_ROWS = 1000
CHUNK = 2**22


class Frame(Source):
    """The index stands after the columns, so that those keep their positions."""

    def __init__(self, frame: pd.DataFrame, dialect: Dialect) -> None:
        if not frame.size:
            raise ValueError(f"expected rows of readings, got a table of shape {list(frame.shape)}")
        names = [
            " ".join(filter(None, map(as_cell, n))) if isinstance(n, tuple) else as_cell(n)
            for n in frame.columns
        ]
        index = frame.index
        width = len(names)
        frame = frame.set_axis(range(width), axis=1).reset_index(drop=True)
        if index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
            for level in range(index.nlevels):
                values = index.get_level_values(level)
                frame[width + level] = (
                    values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
                )
                names.append(as_cell(index.names[level]))
        timed = [c for c in reversed(frame.columns) if frame[c].dtype.kind in "Mm"]
        self.index = [c for c in timed if c >= width or frame[c].dtype.kind == "m"][:1]
        if not timed and len(names) == width + 1 and index.dtype.kind == "f":
            self.index = [width]
        rows = max(min(SAMPLE_ROWS, 10**5 // width), 20)
        self.frame = frame
        grid = np.vectorize(as_cell, [object])(frame.iloc[:rows].to_numpy(object))
        kinds = cells.classify(grid, dialect.markers)
        lines = np.arange(1, len(grid) + 1)
        super().__init__(Table(names, grid, kinds, lines), dialect, "\t")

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
        size = max(CHUNK // len(frame), 1)
        for start in range(0, len(numbers), size):
            part = frame[numbers[start : start + size]]
            values[:, start : start + size], bad = self.numbers(part, mark)
            for k in np.flatnonzero(bad.any(0)):
                column = numbers[start + k]
                for row, cell in frame[column][bad[:, k]].items():
                    words.append(Word(row + 1, column, as_cell(cell)))
                    if column not in lenient:
                        raise self.refusal(words[-1], mark)
        texts = {
            c: frame[c] if frame[c].dtype.kind in "Mm" else _as_cells(frame[c]) for c in labels
        }
        self.say_what_was_assumed()
        return Columns(texts, values, lines, sorted(words))


def _as_cells(column: pd.Series) -> pd.Series:
    codes, unique = pd.factorize(column)
    return pd.Series(np.array([*map(as_cell, unique), ""], object)[codes], dtype=object)
