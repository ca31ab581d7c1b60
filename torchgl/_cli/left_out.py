"""The notes on readings that `--state` leaves out: how many, why, and what to do."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._cli import timeline, wait_flag
from torchgl._cli.ledger import Ledger
from torchgl._cli.timed_rows import TimedRows, positions_of
from torchgl._core.checks.warning import warn

STRAY_ROWS = 3  # at the end of a file, whose times may be typing errors
START_AFRESH = "to use them, start another state on a file that has all the readings"


@dataclass
class Report:
    """Writes those notes for one file."""

    ledger: Ledger
    file_times: pd.Index | None

    def old_rows(self, old: TimedRows, patience: float, resampled: bool) -> None:
        """Say which readings of these rows, none later than the last step, were never taken."""
        ledger = self.ledger
        positions = positions_of(old.times, ledger.times)
        is_recorded = positions >= 0
        last_row_again = old.values[positions == len(ledger.times) - 1]
        revised_count = int((last_row_again - ledger.last_row).nan_to_num().count_nonzero())

        cannot_be_compared = ledger.is_from_format_1 and not len(last_row_again)
        may_start_afresh = ledger.kind != "dates" and not resampled
        if may_start_afresh and (revised_count or cannot_be_compared):
            self._other_rows(old)
            return

        is_before_record = (old.times < ledger.times.min()) & (old.times >= ledger.first_time)
        has_short_record = ledger.is_from_format_1 and len(ledger.times) < STRAY_ROWS
        overlaps = is_recorded.any() and ledger.was_read[-1].any()
        if has_short_record and not overlaps:
            self.unrecorded(old.select(is_before_record))
        self._skipped(old.select(~is_recorded & ~is_before_record & old.has_reading().any(1)))
        self._late(old.select(is_recorded), positions[is_recorded], patience)
        if revised_count and resampled:
            self._unfinished_interval(revised_count, patience)
        elif revised_count:
            self._revised(revised_count)

    def strays(self, rows: TimedRows) -> None:
        warn(
            f"left out {rows.has_reading().sum():,} readings from "
            f"{self._in_words(rows.times[0])} on, far later than all the others, "
            "as every row up to then would count as old. Correct that time; if it is "
            "right, give those rows again together with the ones that follow"
        )

    def unrecorded(self, rows: TimedRows) -> None:
        count = rows.has_reading().sum()
        if count:
            warn(
                f"left out {count:,} readings from before {self._latest}, which --state has "
                "reached, though it has no record of taking them. If that time is wrong, or its "
                f"row was empty, some were never used; {START_AFRESH}"
            )

    def _other_rows(self, rows: TimedRows) -> None:
        warn(
            f"left out {rows.has_reading().sum():,} readings whose times --state has passed, "
            "though the rows are not those that it took then. If each file starts its times "
            "afresh, add the date to them"
        )

    def _skipped(self, rows: TimedRows) -> None:
        if not len(rows.times):
            return
        span = f"{self._in_words(rows.times[0])} to {self._in_words(rows.times[-1])}"
        hint = ""
        if self.ledger.kind != "dates":
            hint = " If each file starts its times afresh, add the date to them."
        warn(
            f"left out {rows.has_reading().sum():,} readings from {span}: --state never had those "
            f"rows, and has gone on to {self._latest}.{hint} Give files in the order of their "
            f"times; {START_AFRESH}"
        )

    def _late(self, rows: TimedRows, positions: ndarray, patience: float) -> None:
        """The ledger marks these readings, so that they are reported only once."""
        ledger = self.ledger
        is_late = rows.has_reading() & ~ledger.was_read[positions]
        if not is_late.any():
            return
        lateness = ledger.times.max() - rows.times[is_late.any(1)].min()
        nodes = np.flatnonzero(is_late.any(0))
        warn(
            f"left out {is_late.sum():,} readings of {len(nodes)} nodes, such as "
            f"{ledger.names[nodes[0]]!r}, that came after --state had taken their steps. With "
            f"--wait {self._longer_wait(lateness, patience)}, later runs leave time for such "
            f"readings; {START_AFRESH}"
        )
        ledger.was_read[positions] |= is_late

    def _revised(self, count: int) -> None:
        warn(
            f"left out {count} readings at {self._latest} that differ from those that --state "
            "took for that time"
        )

    def _unfinished_interval(self, count: int, patience: float) -> None:
        warn(
            f"left out the later readings of {count} nodes in the interval from {self._latest}, "
            "whose mean --state took before it had ended. With --wait "
            f"{self._longer_wait(0, patience)}, later runs let it end"
        )

    def _longer_wait(self, lateness: float, patience: float) -> str:
        return wait_flag.spell(lateness + (self.ledger.interval or 0) + patience, self.ledger.kind)

    @property
    def _latest(self) -> str:
        return self._in_words(self.ledger.times.max())

    def _in_words(self, time: float) -> str:
        return timeline.in_words(time, self.file_times)
