"""A folder with a file for each sensor, as one table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files.columns import ENOUGH, Choice, Column, matches
from torchgl._files.shapes import Result
from torchgl._files.source import Dialect

PACKING = (".gz", ".bz2", ".xz", ".zip")


def joined(
    folder: Path, read: Callable[[Path], Any], choice: Choice, dialect: Dialect, resampled: bool
) -> tuple[pd.DataFrame, Choice]:
    """The files' series side by side, and what is left of `choice` once it has excluded files.

    A node has its file's name, and if the file has several, then its own too.
    """
    files, choice = _files(folder, choice)
    tables = []
    for path, stem in files:
        table = _table(path, stem, read)
        names = [f"{stem} {name}" for name in table] if table.shape[1] > 1 else [stem]
        tables.append(table.set_axis(names, axis=1))
    return _side_by_side(tables, dialect, resampled), choice


def stacked(
    folder: Path,
    read: Callable[[Path], Any],
    variables: list[Column],
    choice: Choice,
    dialect: Dialect,
    resampled: bool,
) -> tuple[Result, Choice]:
    """A node for each file, with these variables as its features. `read` gives those it has."""
    files, choice = _files(folder, choice)
    tables = [_table(path, stem, read) for path, stem in files]
    found = list(dict.fromkeys(name for table in tables for name in table))
    if absent := [variable for variable in variables if not matches(found, str(variable))]:
        raise ValueError(
            f"expected value= to name a column of numbers in some file, got {absent[0]!r}"
        )
    features = list(dict.fromkeys(found[k] for own in variables for k in matches(found, str(own))))
    whole = _side_by_side([table.reindex(columns=features) for table in tables], dialect, resampled)
    values = whole.to_numpy(float, copy=True).reshape(len(whole), len(files), len(features))
    return Result(values, [stem for _, stem in files], whole.index.rename(None), features), choice


def _files(folder: Path, choice: Choice) -> tuple[list[tuple[Path, str]], Choice]:
    """Each file that is not excluded, with its name, and what is left of `choice`."""
    paths = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    stems = [(Path(path.stem) if path.suffix in PACKING else path).stem for path in paths]
    by_file = [own for own in choice.exclude if isinstance(own, str) and matches(stems, own)]
    left_out = {k for own in by_file for k in matches(stems, own)}
    files = [file for k, file in enumerate(zip(paths, stems, strict=True)) if k not in left_out]
    if not files:
        raise ValueError(f"expected a file for each sensor in {str(folder)!r}, got none")
    return files, choice._replace(exclude=[own for own in choice.exclude if own not in by_file])


def _side_by_side(tables: list[pd.DataFrame], dialect: Dialect, resampled: bool) -> pd.DataFrame:
    if len(kinds := {str(table.index.dtypes["time"]).split("[")[0] for table in tables}) > 1:
        raise ValueError(f"expected times of one kind in all files, got {sorted(kinds)}")
    if len({getattr(table.index.dtypes["time"], "tz", None) is None for table in tables}) > 1:
        raise ValueError("expected times with a UTC offset in all files or in none, got both")

    steps = tables[0].index
    for table in tables[1:]:
        steps = steps.union(table.index)
    size = 8 * len(steps) * sum(table.shape[1] for table in tables)
    dialect.check_size(size, f"a table of {len(steps):,} steps")
    if not resampled and tables[1:] and ENOUGH <= sum(map(len, tables)) < 1.2 * len(steps):
        warn(
            "hardly any time is in two files. If each is a sensor's, resample='1min' or the like "
            "joins them; if each is a stretch of time, put their rows in one file"
        )
    return pd.concat([table.reindex(steps) for table in tables], axis=1).droplevel("repeat")


def _table(path: Path, stem: str, read: Callable[[Path], Any]) -> pd.DataFrame:
    """By time, and by how often that time has come before, as when clocks go back."""
    try:
        series = read(path)
        if series.times is None or series.values.ndim > 2:
            raise ValueError("expected a time column to join on, and one reading for each node")
    except ValueError as error:
        raise ValueError(f"in {path.name!r}: {error}; exclude={stem!r} leaves it out") from None
    repeat = pd.Series(0, series.times).groupby(level=0).cumcount()
    index = pd.MultiIndex.from_arrays([series.times, repeat], names=["time", "repeat"])
    return pd.DataFrame(np.asarray(series.values), index, series.names)
