"""Which rows of a file are new to `--state`.

A reading is used once, or the run says that it was left out. A layer takes steps in order, so a
reading that comes after its step has been taken cannot be used. `--wait` leaves time for those.
"""

import numpy as np
import pandas as pd
import torch

from torchgl._cli import timed_rows, timeline, wait_flag
from torchgl._cli.ledger import Digest, Ledger
from torchgl._cli.left_out import STRAY_ROWS, Report
from torchgl._cli.timed_rows import TimedRows, reorder_nodes
from torchgl._core import clock
from torchgl._core.checks.warning import warn
from torchgl.data import Series

STRAY_STEPS = 100  # the least leap before rows whose times may be typing errors


def take(ledger: Ledger, series: Series, wait: str | None, resampled: bool) -> Series:
    """The rows to learn from now, with the ledger's nodes. They count as taken from here on."""
    report = Report(ledger, series.times)
    rows = _rows_of(series, ledger.names).without_empty_end()
    rows = _without_strays(ledger, rows, report)
    is_second_pass = not resampled and _repeats_an_hour(ledger, rows, series.times)
    start = 0 if is_second_pass else _first_new_row(ledger, series, rows)
    if not ledger.interval:
        ledger.interval = clock.interval(np.append(ledger.times, rows.times))
    patience = wait_flag.parse(wait, ledger.kind, ledger.interval)

    old, new = rows.split(start)
    if series.times is not None and start:
        report.old_rows(old, patience, resampled)
    if is_second_pass:
        warn(
            f"the rows from {timeline.in_words(rows.times[0], series.times)} on are taken as new, "
            "as that hour comes twice where clocks go back"
        )
        new = ledger.waiting.followed_by(new)
    else:
        new = timed_rows.merge(ledger.waiting, new, continues_interval=resampled and not start)

    deadline = new.times.max(initial=-np.inf) - patience
    due_count = int((np.maximum.accumulate(new.times) <= deadline).sum())
    taken, waiting = new.split(due_count)
    if len(waiting.times):
        print(f"The last {len(waiting.times):,} steps wait for late readings.")
    ledger.record(taken)
    if series.times is None:
        ledger.waiting = waiting.select(slice(0))  # The next file has those rows again.
        ledger.digest = Digest.of(series, start + due_count, series.names)
        return Series(taken.values, ledger.names, None)
    ledger.waiting = waiting
    return Series(taken.values, ledger.names, timeline.as_times(taken.times, series.times))


def _rows_of(series: Series, names: list[str]) -> TimedRows:
    values = reorder_nodes(series.values, series.names, names)
    if series.times is None:
        return TimedRows(np.arange(len(values), dtype=float), values)
    return TimedRows(clock.numbers(series.times), values)


def _without_strays(ledger: Ledger, rows: TimedRows, report: Report) -> TimedRows:
    """A few last rows, dated far beyond the rest, would make every later row old."""
    start = _first_stray(ledger, rows)
    if start is None:
        return rows
    sound, strays = rows.split(start)
    if ledger.latest_time and ledger.latest_time >= strays.times[0]:  # It has taken them before.
        report.unrecorded(sound)
        return rows
    report.strays(strays)
    return sound


def _first_stray(ledger: Ledger, rows: TimedRows) -> int | None:
    """The first of the last few rows that comes after a leap longer than all the time before."""
    count = len(rows.times)
    latest = np.maximum.accumulate(rows.times)
    earliest = np.minimum.accumulate(rows.times)
    most_strays = max(STRAY_ROWS, count // 100)
    for row in range(max(count - most_strays, 0), count):
        time = rows.times[row]
        if row and time <= 2 * latest[row - 1] - earliest[row - 1]:
            continue  # The file's own rows show that it is no such leap, which is quicker.
        before = np.append(ledger.times[ledger.times < time], rows.times[:row])
        step = ledger.interval or clock.interval(np.sort(before))
        if not len(before) or not step:
            continue
        if time - before.max() > max(np.ptp(before), STRAY_STEPS * step):
            return row
    return None


def _repeats_an_hour(ledger: Ledger, rows: TimedRows, file_times: pd.Index | None) -> bool:
    """Whether a file starts within the second pass through the hour in which clocks go back."""
    has_local_dates = ledger.kind == "dates" and not getattr(file_times, "tz", None)
    known = np.concatenate([ledger.times, ledger.waiting.times])
    if not has_local_dates or not len(known) or not len(rows.times):
        return False
    starts_in_last_hour = 0 <= known.max() - rows.times[0] < timeline.HOUR
    has_both_passes = (np.diff(rows.times) <= 0).any()
    if not starts_in_last_hour or has_both_passes:
        return False
    last_hour = known[known > known.max() - timeline.HOUR]
    second_pass_has_begun = (np.diff(last_hour) <= 0).any()
    if second_pass_has_begun:
        return bool(rows.times[0] > known[-1])
    same_time = rows.select(rows.times == known[-1]).values
    is_first_pass_again = len(same_time) and not (same_time - ledger.newest_row).nan_to_num().any()
    if is_first_pass_again:
        return False
    return timeline.comes_twice(rows.times[0], known[-1])


def _first_new_row(ledger: Ledger, series: Series, rows: TimedRows) -> int:
    """It is found by its time, or in a file with no times by its position."""
    if not len(ledger.times):
        return 0
    if series.times is None:
        _check_file_has_grown(ledger, series)
        return ledger.digest.rows
    last_time = ledger.times[-1]
    is_last_time = rows.times == last_time
    was_in_first_pass = last_time == ledger.latest_time
    if was_in_first_pass:
        is_last_time &= rows.times == np.maximum.accumulate(rows.times)
    if is_last_time.any():
        taken_count = np.count_nonzero(ledger.times == last_time)
        return int(np.flatnonzero(is_last_time)[:taken_count][-1]) + 1
    return int(np.flatnonzero(rows.times > last_time).min(initial=len(rows.times)))


def _check_file_has_grown(ledger: Ledger, series: Series) -> None:
    count = ledger.digest.rows
    last_again = reorder_nodes(series.values[count - 1 : count], series.names, ledger.names)
    if len(last_again):
        if Digest.of(series, count, ledger.digest.names) == ledger.digest:
            return
        # Format 1, which has no interval, could read the last digit of a number differently.
        is_close = torch.allclose(last_again[0], ledger.last_row, 1e-13, 0, equal_nan=True)
        if ledger.interval is None and is_close:
            return
    raise ValueError(
        f"expected the file to start with the {count:,} rows that --state has seen; "
        "with no time column, only a file that grows at its end can be followed. If "
        "readings come late, start another state with --wait and a number of rows"
    )
