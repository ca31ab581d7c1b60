"""Series from files as people publish them."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgl._files import cells, layout, text, times
from torchgl._files.cells import MARKER, NUMBER
from torchgl._model.caller import warn

__all__ = ["Series", "read_series"]

Column = str | int


@dataclass(frozen=True, eq=False)
class Series:
    """Readings by step and node, from the oldest step on."""

    values: Tensor  # [T, N], with NaN for a missing reading
    names: list[str]
    times: pd.Index | None  # None if the file has no time column


def read_series(
    path: str | os.PathLike[str],
    *,
    missing: Iterable[str | float] | str | float = (),
    time: Column | Sequence[Column] | None = None,
    node: Column | None = None,
    value: Column | None = None,
    header: bool | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    dtype: torch.dtype | None = None,
) -> Series:
    """Read a CSV file with one column a node, or in long form. What is not given is detected.

    Args:
        path: The file, which may be compressed.
        missing: Markers of a missing reading beside the usual ones, such as -200.
        time: The time column, by name or by position from 0; a date and a clock column; or False.
        node: For long form, the column that names each row's node.
        value: For long form, the column of readings.
        header: Whether a row names the columns, or its line, counting from 1.
        sep: The character between cells.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        encoding: The name of a Python codec.
        dtype: Of the values. The default is torch's.

    Raises:
        ValueError: If the file is ambiguous or damaged. The message names the option to pass.
    """
    if decimal not in (None, ".", ",") or (sep is not None and len(sep) != 1):
        raise ValueError(
            f"expected decimal '.' or ',' and sep of one character, got {decimal=}, {sep=}"
        )
    if (node is None) != (value is None):
        raise ValueError(f"expected both node= and value= for long form, got {node=} and {value=}")
    extra = [
        str(m).strip()
        for m in (
            [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else missing
        )
    ]
    rows, sep = text.read(Path(path).expanduser(), encoding, sep)
    words = [m.casefold() for m in extra if cells.classify([m], ())[0] != NUMBER or m.isalpha()]
    table = layout.find(rows, header, cells.MARKERS.union(words))

    if time is None or time is False:
        when = times.find(table) if time is None else []
    else:
        when = [_position(table, c) for c in ([time] if isinstance(time, Column) else time)]
    index = times.parse(table, when, dayfirst) if when else None
    columns = _readings(table, when) if value is None else [_position(table, value)]
    values = _values(table, columns, decimal, sep, extra)

    if node is not None:
        values, names, index = _pivot(table, values[:, 0], _position(table, node), index)
    else:
        names = _distinct([table.names[c] or str(k) for k, c in enumerate(columns)])
        if index is not None:
            order = times.order(index, table.lines)
            values, index = values[order], index[order]
        elif table.spacers:
            warn(
                f"left out the empty rows from line {table.spacers[0]} on; a missing step needs NA"
            )
    if node is None and (empty := np.isnan(values).all(0)).any():  # nothing but `missing`
        warn(f"left out columns with no readings: {', '.join(np.array(names)[empty])}")
        values, names = values[:, ~empty], np.array(names)[~empty].tolist()

    result = torch.tensor(values, dtype=dtype or torch.get_default_dtype())
    if result.isinf().any():
        raise ValueError(f"expected readings that fit {result.dtype}; pass dtype=torch.float64")
    return Series(result, names, index)


def _position(table: layout.Table, column: Column) -> int:
    if column in table.names:
        return table.names.index(str(column))
    if isinstance(column, bool | str) or not 0 <= column < len(table.names):
        raise ValueError(f"expected a column among {table.names[:20]}, got {column!r}")
    return column


def _readings(table: layout.Table, when: list[int]) -> list[int]:
    """The columns of numbers, with a warning about the others."""
    numeric, others = layout.columns_of(table.kinds, NUMBER), []
    for c, name in enumerate(table.names):
        if c in when:
            numeric[c] = False
        elif not numeric[c] and (name or table.kinds[:, c].any()):
            words = table.cells[table.kinds[:, c] > NUMBER, c]
            content = f"text such as {words[0]!r}" if len(words) else "empty"
            others.append(f"{name or f'column {c}'} ({content})")
    if others:
        warn(f"left out columns with no readings: {', '.join(others)}")
    if not numeric.any():
        raise ValueError("expected a column of numbers beside the time, got none")
    return list(np.flatnonzero(numeric))


def _values(
    table: layout.Table, columns: list[int], decimal: str | None, sep: str, missing: list[str]
) -> np.ndarray:
    found, kinds = table.cells[:, columns], table.kinds[:, columns]
    numbers = found[kinds == NUMBER]
    decimal = decimal or cells.decimal_mark(numbers[~np.isin(numbers, missing)], sep)
    values = np.where(kinds == NUMBER, cells.values(found, decimal), np.nan)
    marked = (kinds <= MARKER) | np.isin(found, missing)
    marked |= np.isin(values, cells.values(np.array(missing, object), "."))
    if (bad := ~(marked | np.isfinite(values))).any():
        r, c = np.argwhere(bad)[0]
        raise ValueError(
            f"expected a finite number in line {table.lines[r]}, column "
            f"{table.names[columns[c]] or columns[c]}, got {found[r, c]!r}; "
            f"if that marks a missing reading, pass missing=[{found[r, c]!r}]"
        )
    return np.where(marked, np.nan, values)


def _pivot(
    table: layout.Table, values: np.ndarray, node: int, index: pd.Index | None
) -> tuple[np.ndarray, list[str], pd.Index]:
    """One column for each node, in the order in which they first appear."""
    if index is None:
        raise ValueError("expected a time column in long form; name it with time=")
    nodes = table.cells[:, node]
    long = pd.DataFrame({"time": index, "node": nodes, "value": values}, table.lines)
    if (unnamed := long[(nodes == "") & long.value.notna()]).size:
        raise ValueError(f"expected a node in line {unnamed.index[0]}, got an empty cell")
    read = long.dropna().drop_duplicates()
    if (again := read[read.duplicated(["time", "node"])]).size:
        raise ValueError(
            f"expected one reading for each time and node, got another for {again.node.iloc[0]!r} "
            f"at {again.time.iloc[0]} in line {again.index[0]}; time= can add a clock column"
        )
    names = [name for name in pd.unique(nodes) if name]
    steps = index.unique().sort_values()
    wide = read.pivot(index="time", columns="node", values="value").reindex(
        index=steps, columns=names
    )
    return wide.to_numpy(float), names, steps


def _distinct(names: list[str]) -> list[str]:
    """Number the later columns of the same name."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
