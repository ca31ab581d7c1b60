"""Series from files as people publish them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgl._core.checks.arguments import number
from torchgl._core.checks.warning import warn
from torchgl._files import folder, layouts, markers, opening
from torchgl._files.columns import Choice, Column, as_list, is_one
from torchgl._files.request import Request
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
        dayfirst: Whether 01/02/2024 is in February. False also reads 24.02.01 with the year first.
        encoding: The name of a Python codec.
        dtype: Of the values. The default is torch's. An integer type cannot hold a gap.
        max_bytes: Refuse a file that is larger unpacked, or a table that is at 8 bytes a cell.

    Returns:
        The readings, with the nodes' names and the steps' times.

    Raises:
        ValueError: If the file is ambiguous or damaged. The message names the option to pass.
    """
    has_valid_sep = sep is None or len(sep) == 1
    if decimal not in (None, ".", ",") or not has_valid_sep:
        raise ValueError(
            f"expected decimal '.' or ',' and sep of one character, got {decimal=}, {sep=}"
        )
    directory = _as_directory(path)
    has_stations = directory is not None and node is None and value is not None
    if (node is None) != (value is None) and not has_stations:
        raise ValueError(f"expected both node= and value= for long form, got {node=} and {value=}")
    if transpose and value is not None:
        raise ValueError("expected either transpose=True or long form with node= and value=")

    dtype = dtype or torch.get_default_dtype()
    marks = markers.from_option(missing)
    is_decoded = hasattr(path, "encoding") and hasattr(path, "readline")  # It is open as text.
    dialect = Dialect(
        missing=markers.for_all_columns(marks),
        header=header,
        sep=sep,
        decimal=decimal,
        encoding=None if is_decoded else encoding,
        max_bytes=number("max_bytes", max_bytes),
        dtype=np.float32 if dtype == torch.float32 else np.float64,
        value_columns=() if node is None else as_list(value),
    )
    choice = Choice(None if columns is None else as_list(columns), as_list(exclude))
    request = Request(choice, time, node, value, transpose, dayfirst, resample, marks)

    if directory is None:
        with opening.opened(path, key, dialect) as source:
            result = layouts.read(source, request, dialect)
    elif has_stations:
        result = folder.read_stations(directory, key, request, dialect)
    else:
        result = folder.read_sensors(directory, key, request, dialect)

    values = _as_tensor(result.values, dtype)
    if is_one(value) and values.ndim == 3 and values.shape[-1] == 1:
        return Series(values[..., 0], result.names, result.times)
    return Series(values, result.names, result.times, result.features)


def _as_directory(path: object) -> Path | None:
    if not isinstance(path, str | os.PathLike):
        return None
    place = Path(path).expanduser()
    return place if place.is_dir() else None


def _as_tensor(values: np.ndarray, dtype: torch.dtype) -> Tensor:
    """Refuse a `dtype` that would turn a reading or a gap into another number."""
    exact = torch.from_numpy(np.require(values, requirements=["C", "W"]))
    result = exact.to(dtype)
    overflows = False
    if dtype.is_floating_point or dtype.is_complex:
        overflows = dtype.itemsize < 4 and bool(result.isinf().any())
    elif exact.isnan().any():
        raise ValueError(
            f"expected no missing readings for {dtype}, which has no NaN; pass dtype=torch.float64"
        )
    elif dtype != torch.bool:
        overflows = bool((result.to(exact.dtype) != exact.trunc()).any())
        if not overflows and exact.frac().any():
            warn(f"{dtype} cuts off the readings' fractions; dtype=torch.float64 keeps them")
    if overflows:
        raise ValueError(f"expected readings that fit {dtype}; pass dtype=torch.float64")
    return result
