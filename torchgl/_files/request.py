"""What the caller asks for, what each layout gives back, and the fetching that they share."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import cells, date_parts, markers, time_parsing, times
from torchgl._files.columns import Choice
from torchgl._files.source import Columns, Source, words_in

BLANK_TIMES = {"", "NaT", "NaN", *cells.MARKERS}
BLANK_TIMES |= {spell(marker) for marker in cells.MARKERS for spell in (str.upper, str.title)}


class Request(NamedTuple):
    """The options of `read_series` that say what to make of the columns.

    For one file of a folder, `is_in_folder` puts off judging its nodes until they have their final
    names, and `is_one_node` says that its columns are the variables of one station.
    """

    choice: Choice
    time: Any
    node: Any
    value: Any
    transpose: bool | None
    dayfirst: bool | None
    resample: str | None
    missing: markers.Marks
    is_in_folder: bool = False
    is_one_node: bool = False


class Result(NamedTuple):
    """A series in NumPy, with the fields of `data.Series`."""

    values: np.ndarray
    names: list[str]
    times: pd.Index | None
    features: list[str] | None = None


def fetch_with_times(
    source: Source,
    time_columns: list[int],
    labels: list[int],
    numbers: list[int],
    lenient: list[int],
    request: Request,
) -> tuple[pd.Index | None, Columns]:
    """The rows' times and `source.fetch`, without the few rows that have no time."""
    fetched = source.fetch([*time_columns, *labels], numbers, lenient)
    if not time_columns:
        return None, fetched
    fetched = _without_blank_times(fetched, time_columns[0])
    texts = [fetched.labels[c] for c in time_columns]
    index = time_parsing.from_serial_dates(texts, source.table.names[time_columns[0]])
    if index is not None:
        return index, fetched

    part_of = {}
    if len(time_columns) > 1:
        part_of = {c: part for part, c in date_parts.find(source.table, time_columns).items()}
    parts = [part_of.get(c, "") for c in time_columns]
    is_optional = request.node is None and request.resample is None and not request.is_in_folder
    index = time_parsing.parse(texts, parts, fetched.lines, request.dayfirst, is_optional)
    return times.counts_as_dates(index, wanted=request.resample is not None), fetched


def _without_blank_times(fetched: Columns, time_column: int) -> Columns:
    """Up to a quarter of the rows may go. With more, parsing the times will refuse them."""
    stamps = fetched.labels[time_column]
    is_blank = (stamps.isna() if times.are_typed(stamps) else stamps.isin(BLANK_TIMES)).to_numpy()
    if not 0 < is_blank.mean() <= 0.25:
        return fetched
    warn(f"left out {is_blank.sum()} rows with no time, from line {fetched.lines[is_blank][0]} on")
    labels = {c: column[~is_blank].reset_index(drop=True) for c, column in fetched.labels.items()}
    lines = fetched.lines[~is_blank]
    return Columns(labels, fetched.values[~is_blank], lines, words_in(fetched.words, lines))
