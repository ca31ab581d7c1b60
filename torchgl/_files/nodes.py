"""The last stage: erasing markers, leaving out empty nodes, and resampling."""

import re
from itertools import compress

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import columns, markers, times
from torchgl._files.request import Request, Result
from torchgl._files.source import Dialect

TOTAL = re.compile(r"(?i)(grand )?totals?|sum|summe|gesamt")


def finish(
    values: np.ndarray, names: list[str], index: pd.Index | None, request: Request, dialect: Dialect
) -> Result:
    """From a row of readings for each of the times in `index` to the series."""
    names = columns.distinct(names)
    if request.is_in_folder:
        is_reading = markers.is_reading(values, request.missing)
        return Result(*_without_empty(values, names, is_reading), index)
    values, names = clean(values, names, request.missing)
    if request.resample is not None:
        step_of_row, index = times.steps(index, request.resample, dialect)
        size = 8 * len(index) * values[0].size
        what = f"a table of {len(index):,} steps"
        dialect.check_size(size, what, "give resample= longer steps, or ")
        values = means_by_step(values, step_of_row, len(index))
    return Result(values, names, index)


def clean(
    values: np.ndarray, names: list[str], missing: markers.Marks
) -> tuple[np.ndarray, list[str]]:
    """Erase the markers, leave out the nodes with no readings, and warn of doubtful ones."""
    if names:
        values = markers.erase(values, names, missing)
    values, names = _without_empty(values, names, ~np.isnan(values))
    warn_of_doubtful(values, names)
    return values, names


def warn_of_doubtful(values: np.ndarray, names: list[str]) -> None:
    """Point out totals, nodes that never change, and numbers that may mark a missing reading."""
    totals = [name for name in names if TOTAL.fullmatch(name)]
    if totals:
        listing = columns.list_names(totals)
        warn(f"{listing} may be the sum of other nodes; if so, leave it out with exclude=")
    if len(values) < columns.ENOUGH_ROWS:
        return
    by_column = values.reshape(len(values), -1)
    is_constant = np.fmin.reduce(by_column) == np.fmax.reduce(by_column)
    constant = list(compress(names, is_constant.reshape(len(names), -1).all(1)))
    if constant:
        listing = columns.list_names(constant)
        warn(f"{listing} never changes; if that is no sensor, leave it out with exclude=")
    markers.warn_of_likely_markers(values, names)


def means_by_step(values: np.ndarray, step_of_row: np.ndarray, num_steps: int) -> np.ndarray:
    """The mean of the rows of each step, or NaN where it has none."""
    means = pd.DataFrame(values.reshape(len(values), -1)).groupby(step_of_row).mean()
    by_step = means.reindex(range(num_steps)).to_numpy(values.dtype, copy=True)
    return np.asarray(by_step.reshape(-1, *values.shape[1:]))


def no_readings() -> ValueError:
    return ValueError(
        "expected a node with readings, got none; check columns=, exclude= and missing="
    )


def _without_empty(
    values: np.ndarray, names: list[str], is_reading: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    if not is_reading.any():
        raise no_readings()
    has_readings = np.asarray(is_reading.reshape(len(values), len(names), -1).any((0, 2)))
    if has_readings.all():
        return values, names
    empty = list(compress(names, ~has_readings))
    warn(f"left out columns with no readings: {columns.list_names(empty)}")
    return values[:, has_readings], list(compress(names, has_readings))
