"""States that were saved when a file's names or times were read in another way than today."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._cli import timeline
from torchgl._cli.ledger import Ledger
from torchgl._cli.timed_rows import reorder_nodes
from torchgl._core import clock
from torchgl._files.times import as_dates
from torchgl.data import Series, read_series

USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
Conversion = Callable[[ndarray], pd.Index]  # from a ledger's numbers to today's times


def update_names(ledger: Ledger, series: Series) -> None:
    """In format 1, an empty column of a small file with no header had no number."""
    counted = [str(k) for k in range(len(series.names))]
    if ledger.names == counted and all(map(str.isdigit, series.names)):
        ledger.names = list(series.names)
        ledger.digest = ledger.digest._replace(names=ledger.names)


def update_times(ledger: Ledger, series: Series, file: Path | None) -> None:
    """Convert the times that an earlier release left as numbers.

    Those are counts from 1970, serial dates, digits such as 202403122000, and other calendars.
    """
    if ledger.kind != "numbers" or series.times is None:
        return
    numbers = _all_times(ledger)
    if not len(numbers):
        return
    axis = None if file is None else _calendar_axis(file)
    if axis is not None:
        conversion = _calendar_conversion(ledger, series, axis)
        if conversion is not None:
            _replace_times(ledger, conversion(numbers))
    elif timeline.kind(series.times) == "dates":
        dates = as_dates(pd.Index(numbers), wanted=True)
        if timeline.kind(dates) == "dates":
            _replace_times(ledger, dates)


def _all_times(ledger: Ledger) -> ndarray:
    first = [ledger.first_time] if math.isfinite(ledger.first_time) else []
    return np.concatenate([first, ledger.times, ledger.waiting.times])


def _replace_times(ledger: Ledger, times: pd.Index) -> None:
    """`times` take the places of `_all_times`."""
    numbers = clock.numbers(times)
    if math.isfinite(ledger.first_time):
        ledger.first_time = float(numbers[0])
        numbers = numbers[1:]
    ledger.times, waiting_times = np.split(numbers, [len(ledger.times)])
    ledger.waiting = ledger.waiting._replace(times=waiting_times)
    ledger.kind = timeline.kind(times)
    if ledger.interval:
        ledger.interval = clock.interval(numbers)


def _calendar_axis(file: Path) -> Any:
    """The stored times of a NetCDF file with a calendar such as noleap, or else None."""
    with suppress(ImportError, OSError, ValueError):
        import cftime  # noqa: F401  (Without it, such times are still read as numbers.)
        import xarray

        with file.open("rb") as stream:
            engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        with xarray.open_dataset(file, engine=engine, decode_times=False) as data:
            for axis in data.coords.values():
                calendar = axis.attrs.get("calendar", "standard").lower()
                if axis.ndim == 1 and "units" in axis.attrs and calendar not in USUAL_CALENDARS:
                    return axis.load()
    return None


def _calendar_conversion(ledger: Ledger, series: Series, axis: Any) -> Conversion | None:
    """How the ledger counts, or None if it counts as the file does today, or that cannot be told.

    An earlier release counted the days since the file's first row, or without cftime took the
    numbers as they are stored.
    """
    import cftime

    units, calendar = axis.attrs["units"], axis.attrs["calendar"]
    first_row = cftime.num2date(axis.to_numpy().min(), units, calendar)
    as_stored = partial(_read_times, units=units, calendar=calendar)
    since_first_row = partial(_read_times, units=f"days since {first_row}", calendar=calendar)

    is_same_kind = timeline.kind(series.times) == ledger.kind
    if is_same_kind and _continues(series, ledger, pd.Index):
        return None
    for conversion in (as_stored, since_first_row):
        if _continues(series, ledger, conversion):
            return conversion
    may_count_from_first_row = _all_times(ledger)[0] == 0
    if is_same_kind or may_count_from_first_row:
        return None
    return as_stored


def _read_times(numbers: ndarray, units: str, calendar: str) -> pd.Index:
    """The times that `read_series` gives to these numbers."""
    import cftime
    import xarray

    distinct, places = np.unique(numbers, return_inverse=True)
    moments = cftime.num2date(distinct, units, calendar)
    table = xarray.DataArray(np.ones(len(moments)), {"time": moments}, name="reading")
    times = read_series(table).times
    assert times is not None
    return times[places]


def _continues(series: Series, ledger: Ledger, conversion: Conversion) -> bool:
    """Whether, by this conversion, the file has the ledger's latest row or starts just after it."""
    assert series.times is not None
    try:
        known_times = clock.numbers(conversion(_all_times(ledger)))
    except (OverflowError, ValueError):  # The numbers are far outside the calendar.
        return False
    file_times = clock.numbers(series.times)
    latest = known_times[-1]
    if latest < file_times[0]:
        step = clock.interval(known_times) or 0
        return bool(file_times[0] - latest <= 2 * step)  # A leap day may lie between them.
    same_time = reorder_nodes(series.values[file_times == latest], series.names, ledger.names)
    if same_time.shape[1:] != ledger.newest_row.shape:
        return False
    differences = (same_time - ledger.newest_row).flatten()
    agreement = (differences[~differences.isnan()] == 0).double().mean()
    return bool(agreement > 0.5)  # Some readings may have been revised.
