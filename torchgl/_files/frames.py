"""A pandas table as a source. Its numbers and times never pass through text."""

from typing import Any

import numpy as np
import pandas as pd

from torchgl._files import cells
from torchgl._files.layout import Table
from torchgl._files.source import SAMPLE_ROWS, Columns, Dialect, Source, not_a_number


class Frame(Source):
    """The index stands after the columns, so that those keep their positions."""

    def __init__(self, frame: pd.DataFrame, dialect: Dialect) -> None:
        if not frame.size:
            raise ValueError(f"expected rows of readings, got a table of shape {list(frame.shape)}")
        names = [
            " ".join(filter(None, map(as_cell, n))) if isinstance(n, tuple) else as_cell(n)
            for n in frame.columns
        ]
        index, width = frame.index, len(names)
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
        self.frame, self.whole = frame, len(frame) <= rows
        grid = np.vectorize(as_cell, [object])(frame.iloc[:rows].to_numpy(object))
        kinds, lines = cells.classify(grid, dialect.markers), np.arange(1, len(grid) + 1)
        super().__init__(Table(names, grid, kinds, lines, []), dialect, "\t")

    def fetch(self, labels: list[int], numbers: list[int]) -> Columns:
        frame, lines = self.frame, np.arange(1, len(self.frame) + 1)
        self.dialect.check_size(8 * len(frame) * len(numbers), "the table")
        values = np.empty((len(frame), len(numbers)), self.dialect.dtype)
        for k, c in enumerate(numbers):
            values[:, k] = self._numbers(frame[c], self.table.names[c], lines)
        texts = {
            c: frame[c] if frame[c].dtype.kind in "Mm" else _as_cells(frame[c]) for c in labels
        }
        return Columns(texts, values, lines)

    def _numbers(self, column: pd.Series, name: str, lines: np.ndarray) -> np.ndarray:
        if column.dtype.kind not in "iufb":
            grid = _as_cells(column).to_numpy()[:, None]
            table = Table([name], grid, cells.classify(grid, self.dialect.markers), lines, [])
            return self.converted(table, [], [0]).values[:, 0]
        values = column.to_numpy("f4" if column.dtype == "f4" else "f8", na_value=np.nan)
        infinite = np.isinf(values)
        if infinite.any() and {"inf", "-inf"}.isdisjoint(self.dialect.missing):
            raise not_a_number(str(values[infinite][0]), lines[infinite][0], name)
        return self.dialect.finished(values)


def as_cell(value: Any) -> str:
    """As a text file would hold it."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, bool | np.bool_) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    ):
        return str(int(value))
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def _as_cells(column: pd.Series) -> pd.Series:
    codes, unique = pd.factorize(column)
    return pd.Series(np.array([*map(as_cell, unique), ""], object)[codes], dtype=object)
