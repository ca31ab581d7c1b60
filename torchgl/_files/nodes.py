"""The last stage: erasing markers, leaving out empty nodes, and resampling."""

from itertools import compress

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files import columns, markers, times
from torchgl._files.request import Request, Result
from torchgl._files.source import Dialect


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
        values = markers.erased(values, names, missing)
    values, names = _without_empty(values, names, ~np.isnan(values))
    columns.doubt(values, names)
    markers.doubt(values, names)
    return values, names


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
    warn(f"left out columns with no readings: {columns.shown(empty)}")
    return values[:, has_readings], list(compress(names, has_readings))
