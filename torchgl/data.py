"""Series from files as people publish them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgl._core.arguments import number
from torchgl._core.warning import warn
from torchgl._files import folder, markers, opening, shapes, times
from torchgl._files.columns import Choice, Column, listed, matches, position
from torchgl._files.source import Dialect

__all__ = ["Series", "read_series"]

Columns = Column | Sequence[Column]
Markers = Iterable[str | float] | str | float


@dataclass(frozen=True, eq=False)
class Series:
    """Readings by step and node, from the oldest step on.

    Attributes:
        values: [T, N] or [T, N, F], with NaN for a missing reading.
        names: The name of each node.
        times: The time of each step, or None if the file has no time column.
        features: The name of each feature, if `value` was a list, or else None.
    """

    values: Tensor
    names: list[str]
    times: pd.Index | None
    features: list[str] | None = None


def read_series(
    path: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    *,
    missing: Markers | Mapping[str, Markers] = (),
    columns: Columns | None = None,
    exclude: Columns = (),
    time: Columns | None = None,
    node: Columns | None = None,
    value: Columns | None = None,
    transpose: bool | None = None,
    resample: str | None = None,
    key: str | int | None = None,
    header: bool | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    dtype: torch.dtype | None = None,
    max_bytes: float = 2e9,
) -> Series:
    """Read a table of readings. What is not given is detected.

    Args:
        path: A file, open or by name: text, JSON records, Parquet, Feather, Excel, HDF5, NetCDF,
            EDF, BDF, .npy, .npz or .mat, which may be compressed. Or a folder with a file for each
            sensor, a DataFrame, or xarray's DataArray or Dataset.
        missing: Markers of a missing reading beside the usual ones, such as -200. A dict gives
            them for single nodes, by name or shell pattern.
        columns: The nodes to keep, by name, by position from 0, or by shell pattern.
        exclude: Those to drop.
        time: The column or columns that give the time, or False.
        node: For long form, the column or columns that name each row's node.
        value: For long form, the column of readings. A list gives each node several features.
            For a folder with a file for each node, and no `node`, it names the columns to take. One
            that a file lacks is NaN there, and a node with none of them is left out.
        transpose: Whether rows are nodes.
        resample: An interval such as "1min", for the mean of each node's readings in each.
        key: The sheet, array, table, variable or sampling rate of a file that has several.
        header: Whether a row names the columns, or its line, counting from 1.
        sep: The character between cells.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        encoding: The name of a Python codec.
        dtype: Of the values. The default is torch's.
        max_bytes: Refuse a file that is larger unpacked, or a table that is at 8 bytes a cell.

    Returns:
        The readings, with the nodes' names and the steps' times.

    Raises:
        ValueError: If the file is ambiguous or damaged. The message names the option to pass.
    """
    if decimal not in (None, ".", ",") or (sep is not None and len(sep) != 1):
        raise ValueError(
            f"expected decimal '.' or ',' and sep of one character, got {decimal=}, {sep=}"
        )
    place = Path(path).expanduser() if isinstance(path, str | os.PathLike) else None
    is_folder = place is not None and place.is_dir()
    by_station = is_folder and node is None and value is not None
    if (node is None) != (value is None) and not by_station:
        raise ValueError(f"expected both node= and value= for long form, got {node=} and {value=}")
    if transpose and value is not None:
        raise ValueError("expected either transpose=True or long form with node= and value=")
    dtype = dtype or torch.get_default_dtype()
    given_markers = markers.given(missing)
    precision = np.float32 if dtype == torch.float32 else np.float64
    encoding = None if hasattr(path, "encoding") and hasattr(path, "readline") else encoding
    dialect = Dialect(
        markers.for_all_columns(given_markers),
        header,
        sep,
        decimal,
        encoding,
        number("max_bytes", max_bytes),
        precision,
    )
    choice = Choice(None if columns is None else listed(columns), listed(exclude))
    is_one_value = isinstance(value, str | int | np.integer)
    if place and by_station:
        variables = listed(value)
        read = partial(
            _variables, names=variables, time=time, key=key, dayfirst=dayfirst, dialect=dialect
        )
        found, choice = folder.stacked(
            place, read, variables, choice, dialect, resample is not None
        )
        request = shapes.Request(choice, dayfirst, resample, given_markers)
        return _as_series(shapes.stations(found, request, dialect), dtype, is_one_value)
    if place and is_folder:
        read_one = partial(
            read_series,
            missing=dialect.missing,
            time=time,
            node=node,
            value=value,
            key=key,
            header=header,
            sep=sep,
            decimal=decimal,
            dayfirst=dayfirst,
            encoding=encoding,
            dtype=torch.float64,
            max_bytes=max_bytes,
        )
        path, choice = folder.joined(place, read_one, choice, dialect, resample is not None)
        time = node = value = key = None
        is_one_value = False
    request = shapes.Request(choice, dayfirst, resample, given_markers)

    with opening.opened(path, key, dialect) as source:
        if isinstance(source, np.ndarray):
            if node is not None or not (time is None or time is False):
                raise ValueError(
                    "expected no time=, node= or value= for an array, which has no names"
                )
            result = shapes.array(source, bool(transpose), request, dialect)
        else:
            result = _from_table(source, time, node, value, transpose, request)
    return _as_series(result, dtype, is_one_value)


def _as_series(result: shapes.Result, dtype: torch.dtype, is_one_value: bool) -> Series:
    values = torch.from_numpy(np.require(result.values, requirements=["C", "W"])).to(dtype)
    if dtype.itemsize < 4 and values.isinf().any():
        raise ValueError(f"expected readings that fit {dtype}; pass dtype=torch.float64")
    if is_one_value and values.shape[-1] == 1:
        return Series(values[..., 0], result.names, result.times)
    return Series(values, result.names, result.times, result.features)


def _variables(
    path: Path, names: list[Column], time: Any, key: Any, dayfirst: bool | None, dialect: Dialect
) -> shapes.Result:
    """Those of the named columns that one station's file has."""
    with opening.opened(path, key, dialect) as source:
        if isinstance(source, np.ndarray):
            raise ValueError("expected named columns for value=, got an array")
        present: list[Column] = [
            str(name) for name in names if matches(source.table.names, str(name))
        ]
        choice = Choice(present or None, [])  # with none of them, the file still gives its times
        request = shapes.Request(choice, dayfirst, None, markers.given(()), is_one_node=True)
        return _from_table(source, time, None, None, False, request)


def _from_table(
    source: Any, time: Any, node: Any, value: Any, transpose: bool | None, request: shapes.Request
) -> shapes.Result:
    table = source.table
    steps = shapes.time_columns(table)
    if transpose or (steps and transpose is None and node is None and time is None):
        result = shapes.transposed(source, steps, request)
        if not transpose and result.times is not None and result.times.dtype.kind == "m":
            warn(
                "the header holds times of day, so the table is transposed, and each row is a "
                "node; transpose=False takes each column as one"
            )
        return result
    if time is None:
        when = list(source.index) or times.find(table, request.choice)
    else:
        when = [] if time is False else [position(table, c, "time") for c in listed(time)]
    if node is None:
        return shapes.wide(source, when, request)
    nodes, values = (
        [position(table, c, name) for c in listed(own)]
        for name, own in [("node", node), ("value", value)]
    )
    return shapes.long(source, when, nodes, values, request)
