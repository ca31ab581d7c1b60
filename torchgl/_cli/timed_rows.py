"""Rows of readings with their times, as `--state` cuts and joins them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from torch import Tensor


class TimedRows(NamedTuple):
    """The times are numbers. In a file with no times, they are the rows' positions."""

    times: ndarray
    values: Tensor

    def select(self, rows: slice | ndarray) -> "TimedRows":
        return TimedRows(self.times[rows], self.values[rows])

    def split(self, row: int) -> tuple["TimedRows", "TimedRows"]:
        return self.select(slice(row)), self.select(slice(row, None))

    def followed_by(self, other: "TimedRows") -> "TimedRows":
        return TimedRows(
            np.concatenate([self.times, other.times]), torch.cat([self.values, other.values])
        )

    def has_reading(self) -> ndarray:
        """[rows, nodes]: where there is a reading of any feature."""
        is_present = ~self.values.isnan().numpy()
        return np.asarray(is_present.any(2) if is_present.ndim > 2 else is_present)

    def without_empty_end(self) -> "TimedRows":
        """An export may list the days to come, with nothing in them yet."""
        last = np.flatnonzero(self.has_reading().any(1)).max(initial=-1)
        return self.select(slice(last + 1))


def merge(waiting: TimedRows, new: TimedRows, continues_interval: bool) -> TimedRows:
    """Both, in the order of their times. Where both have a reading, the new one counts.

    With `continues_interval`, the first new row may be the rest of an interval that waits. Then
    both its parts count.
    """
    if not len(waiting.times):
        return new
    positions = positions_of(waiting.times, new.times)
    is_shared = positions >= 0
    shared_rows = torch.from_numpy(positions[is_shared])
    earlier = waiting.select(is_shared).values
    later = new.values[shared_rows]
    if continues_interval and positions[-1] == 0:
        later[-1] = torch.stack([later[-1], earlier[-1]]).nanmean(0)
    values = new.values.clone()
    values[shared_rows] = later.where(~later.isnan(), earlier)

    only_waiting = waiting.select(~is_shared)
    # The rows are sorted by the latest time so far, as clocks may go back.
    latest = [np.maximum.accumulate(times) for times in (only_waiting.times, new.times)]
    order = np.concatenate(latest).argsort(kind="stable")
    return only_waiting.followed_by(TimedRows(new.times, values)).select(order)


def positions_of(times: ndarray, among: ndarray) -> ndarray:
    """Where each time is, or -1. One that comes twice, as when clocks go back, is told apart."""
    return np.asarray(_with_occurrence(among).get_indexer(_with_occurrence(times)))


def _with_occurrence(times: ndarray) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([times, pd.Series(times).groupby(times).cumcount()])


def reorder_nodes(values: Tensor, names: list[str], wanted: list[str]) -> Tensor:
    """The columns of the `wanted` nodes. One that is absent is missing."""
    columns = {name: k for k, name in enumerate(names)}
    padded = torch.cat([values, torch.full_like(values[:, :1], torch.nan)], 1)
    return padded[:, [columns.get(name, -1) for name in wanted]]
