"""A folder with a file for each sensor, station or stretch of time, as one series."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.checks.warning import warn
from torchgl._files import cells, columns, layouts, markers, nodes, opening, times
from torchgl._files.binary import Key
from torchgl._files.columns import ENOUGH_ROWS, Choice, as_list, matches
from torchgl._files.dataframe import Frame
from torchgl._files.request import Request, Result
from torchgl._files.source import Dialect

QUICK_SAMPLE = 2**13  # A file's layout is first tried on this many bytes.
PACKING = (".gz", ".bz2", ".xz", ".zip")
DATE_IN_DIGITS = re.compile(r"(19|20)\d\d(\d\d){1,2}")


class Part(NamedTuple):
    """The series of one file, or of several that follow each other in time.

    `table` is indexed by time. With `keeps_names`, its columns alone name the nodes.
    """

    stem: str
    table: pd.DataFrame
    keeps_names: bool = False


@dataclass(frozen=True)
class _ChoiceInFile(Choice):
    """Excludes by exact name. A file need not have that name, as another may."""

    found: set[str] = field(default_factory=set)

    def _excluded(self, names: list[str]) -> list[int]:
        places = [c for c, name in enumerate(names) if name in self.exclude]
        self.found.update(names[c] for c in places)
        return places


def read_sensors(folder: Path, key: Key, request: Request, dialect: Dialect) -> Result:
    """The files' series side by side, or transposed, with a step for each file.

    As for any table, it is transposed by default if its columns are named by times.
    """
    if request.transpose:
        joined = _join_sensors(folder, key, request._replace(resample=None), dialect)
    else:
        joined = _join_sensors(folder, key, request, dialect)
    table = pd.DataFrame(joined.values, joined.times, joined.names, copy=False)
    transposes = request.transpose
    if transposes is None and not times.are_typed(table.index):
        transposes = bool(layouts.columns_named_by_times(Frame(table.iloc[:1], dialect).table))
    if not transposes:
        return joined
    request = request._replace(choice=Choice(None, []), missing={}, transpose=True)
    return layouts.read(Frame(table, dialect), request, dialect)


def _join_sensors(folder: Path, key: Key, request: Request, dialect: Dialect) -> Result:
    """A node has its file's name, and if the file has several, then its column's too."""
    parts, request = _read_parts(folder, key, request, dialect)
    names = []
    for part in parts:
        if part.keeps_names:
            names += list(part.table)
        elif part.table.shape[1] == 1:
            names.append(part.stem)
        else:
            names += [f"{part.stem} {name}" for name in part.table]
    values = _side_by_side([part.table.to_numpy() for part in parts], dialect)
    part_of_node = np.repeat(np.arange(len(parts)), [part.table.shape[1] for part in parts])
    return _join(parts, values, names, part_of_node, request, dialect)


def read_stations(folder: Path, key: Key, request: Request, dialect: Dialect) -> Result:
    """A node for each file, with the columns in `request.value` as its features."""
    variables = [str(name) for name in as_list(request.value) if name not in request.choice.exclude]
    rest = [name for name in request.choice.exclude if name not in as_list(request.value)]
    choice = replace(request.choice, exclude=rest)
    request = request._replace(choice=choice, value=variables, is_one_node=True)
    parts, request = _read_parts(folder, key, request, dialect)

    found = list(dict.fromkeys(name for part in parts for name in part.table))
    features = []
    for variable in variables:
        places = matches(found, variable)
        if not places:
            raise ValueError(
                f"expected value= to name a column of numbers in some file, got {variable!r}"
            )
        features += [found[k] for k in places]
    features = list(dict.fromkeys(features))

    blocks = [part.table.reindex(columns=features).to_numpy(float)[:, None] for part in parts]
    values = _side_by_side(blocks, dialect)
    names = [part.stem for part in parts]
    stations = np.arange(len(parts))
    markers.erase_in_features(values, stations, names, features, request.missing)
    result = _join(parts, values, names, stations, request._replace(missing={}), dialect)
    return result._replace(features=features)


def _read_parts(
    folder: Path, key: Key, request: Request, dialect: Dialect
) -> tuple[list[Part], Request]:
    """The parts, and the request without what `exclude` has named among files and columns."""
    paths = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    paths.sort(key=lambda path: path.name)  # Paths themselves sort otherwise on Windows.
    stems = [Path(path.stem).stem if path.suffix in PACKING else path.stem for path in paths]
    exclude = request.choice.exclude
    file_names = [name for name in exclude if isinstance(name, str) and matches(stems, name)]
    left_out = {k for name in file_names for k in matches(stems, name)}
    if len(left_out) == len(paths):
        raise ValueError(f"expected a file for each sensor in {str(folder)!r}, got none")

    exclude = [name for name in exclude if name not in file_names]
    choice = _ChoiceInFile(
        columns=["*"] if request.choice.columns == ["*"] else None,  # This keeps the counters.
        exclude=[name for name in exclude if isinstance(name, str)],
    )
    # The markers tell a file's empty columns. They are erased once the files are joined.
    missing = {markers.EVERY: dialect.missing} if request.node is None else {}
    in_file = request._replace(
        choice=choice, transpose=None, resample=None, missing=missing, is_in_folder=True
    )
    exact = replace(dialect, dtype=np.float64)
    parts = []
    for k, (path, stem) in enumerate(zip(paths, stems, strict=True)):
        if k in left_out:
            continue
        try:
            parts.append(Part(stem, _read_file(path, key, in_file, exact)))
        except ValueError as error:
            raise ValueError(f"in {path.name!r}: {error}; exclude={stem!r} leaves it out") from None

    _check_kinds_of_time([part.table.index for part in parts])
    exclude = [name for name in exclude if name not in choice.found]
    request = request._replace(choice=replace(request.choice, exclude=exclude))
    if _are_stretches(parts) and not request.transpose:
        tables = sorted((part.table for part in parts), key=lambda table: table.index.min())
        parts = [Part(folder.resolve().name, pd.concat(tables), keeps_names=True)]
    return parts, request


def _read_file(path: Path, key: Key, request: Request, dialect: Dialect) -> pd.DataFrame:
    """The usual sample is all of a small file, and takes far longer than parsing it."""
    if path.stat().st_size > 4 * QUICK_SAMPLE:
        with suppress(ValueError):
            return _read_table(path, key, request, replace(dialect, sample_bytes=QUICK_SAMPLE))
    return _read_table(path, key, request, dialect)


def _read_table(path: Path, key: Key, request: Request, dialect: Dialect) -> pd.DataFrame:
    with opening.opened(path, key, dialect) as source:
        if request.is_one_node:
            if isinstance(source, ndarray):
                raise ValueError("expected named columns for value=, got an array")
            present = [name for name in request.value if matches(source.table.names, name)]
            # With none of the variables, the file still gives its times.
            request = request._replace(choice=Choice(present or None, []), transpose=False)
        values, names, index, _ = layouts.read(source, request, dialect)
    if request.node is not None and columns.is_one(request.value):
        values = values[..., 0]
    if index is None or values.ndim > 2:
        raise ValueError("expected a time column to join on, and one reading for each node")
    return pd.DataFrame(values, index, names)


def _check_kinds_of_time(indexes: list[pd.Index]) -> None:
    kinds = {str(index.dtype).split("[")[0] for index in indexes}
    if len(kinds) > 1:
        raise ValueError(f"expected times of one kind in all files, got {sorted(kinds)}")
    if len({getattr(index, "tz", None) is None for index in indexes}) > 1:
        raise ValueError("expected times with a UTC offset in all files or in none, got both")


def _are_stretches(parts: list[Part]) -> bool:
    """Whether each file is named by a date and nothing else, and no two overlap in time.

    With more in a name, a date cannot be told from a sensor's number.
    """
    for part in parts:
        if not (cells.TIME_CELL.fullmatch(part.stem) or DATE_IN_DIGITS.fullmatch(part.stem)):
            return False
    return _share_apart(parts) == 1


def _share_apart(parts: list[Part]) -> float:
    """The share of the pairs of files in which one ends before the other starts, or as it does."""
    if len(parts) < 2:
        return 1
    starts = pd.Index([part.table.index.min() for part in parts]).to_numpy()
    ends = pd.Index([part.table.index.max() for part in parts]).to_numpy()
    starts_later = starts[:, None] < starts
    starts_after_the_end = ends[:, None] <= starts
    num_pairs = len(parts) * (len(parts) - 1) // 2
    return int((starts_later & starts_after_the_end).sum()) / num_pairs


def _side_by_side(blocks: list[ndarray], dialect: Dialect) -> ndarray:
    """The parts' readings row by row, whatever their times, with NaN below the shorter ones.

    The nodes are judged on this, since a row for every distinct time may be far too many.
    """
    rows = max(map(len, blocks))
    dialect.check_size(8 * rows * sum(block[0].size for block in blocks), "the files' readings")
    width = sum(block.shape[1] for block in blocks)
    values = np.full((rows, width, *blocks[0].shape[2:]), np.nan, dialect.dtype)
    start = 0
    for block in blocks:
        values[: len(block), start : start + block.shape[1]] = dialect.cast(block)
        start += block.shape[1]
    return values


def _join(
    parts: list[Part],
    values: ndarray,
    names: list[str],
    part_of_node: ndarray,
    request: Request,
    dialect: Dialect,
) -> Result:
    """Choose among the nodes of `_side_by_side`, and move each reading to its step."""
    kept = request.choice.among(names, range(len(names)))
    names = columns.distinct([names[k] for k in kept])
    part_by_name = dict(zip(names, part_of_node[kept], strict=True))
    values, names = nodes.clean(values[:, kept], names, request.missing)
    part_of_node = np.array([part_by_name[name] for name in names])

    steps_of_parts, steps = _steps([part.table.index for part in parts], request.resample, dialect)
    if request.resample is None:
        advice = "join steps with resample='1min' or the like, or "
    else:
        advice = "give resample= longer steps, or "
    size = 8 * len(steps) * values[0].size
    dialect.check_size(size, f"a table of {len(steps):,} steps", advice)
    _warn_if_apart(parts, steps_of_parts, request.resample)

    result = np.full((len(steps), *values.shape[1:]), np.nan, values.dtype)
    for k in np.unique(part_of_node):
        step_of_row = steps_of_parts[k]
        members = np.flatnonzero(part_of_node == k)
        block = values[: len(step_of_row), members]
        if request.resample is None:
            result[step_of_row[:, None], members] = block
        else:
            result[:, members] = nodes.means_by_step(block, step_of_row, len(steps))
    return Result(result, names, steps.rename(None))


def _steps(
    indexes: list[pd.Index], resample: str | None, dialect: Dialect
) -> tuple[list[ndarray], pd.Index]:
    """The step of each row of each part, and the steps' times.

    With no resampling, a time that comes twice in a part, as when clocks go back, has two steps.
    """
    first = indexes[0]
    if resample is None and all(index.equals(first) for index in indexes):
        return [np.arange(len(first))] * len(indexes), first
    every_time = times.counts_as_dates(first.append(indexes[1:]), wanted=resample is not None)
    step_of_row, steps = times.steps(every_time, resample, dialect)
    lengths = [len(index) for index in indexes]
    if resample is None and not all(index.is_unique for index in indexes):
        part_of_row = np.repeat(np.arange(len(indexes)), lengths)
        repeats = pd.Series(step_of_row).groupby([part_of_row, step_of_row]).cumcount().to_numpy()
        most = repeats.max() + 1
        distinct, step_of_row = np.unique(step_of_row * most + repeats, return_inverse=True)
        steps = steps[distinct // most]
    return np.split(step_of_row, np.cumsum(lengths)[:-1]), steps


def _warn_if_apart(parts: list[Part], steps_of_parts: list[ndarray], resample: str | None) -> None:
    """Nodes that share no step cannot be compared."""
    if len(parts) < 2 or sum(map(len, steps_of_parts)) < ENOUGH_ROWS:
        return
    if _share_apart(parts) > 0.5:
        warn(
            "most files share no time, and each has its own nodes. If they are stretches of time, "
            "put each sensor's rows in one file, or if each file has all sensors, name it by its "
            "date alone, as in 2024-03.csv"
        )
        return
    occupied = np.concatenate([pd.unique(steps) for steps in steps_of_parts])
    if len(occupied) < 1.2 * np.count_nonzero(np.bincount(occupied)):
        remedy = "resample='1min' or the like" if resample is None else "a longer resample="
        warn(
            f"hardly any time is in two files. If each is a sensor's, {remedy} "
            "joins them; if each is a stretch of time, put their rows in one file"
        )
