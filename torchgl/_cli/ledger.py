"""Which readings of a file are new to `--state`.

A reading is used once, or the run says that it was left out. A layer takes steps in order, so a
reading that comes after its step has been taken cannot be used. `--wait` leaves time for those.
"""

import math
import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from torch import Tensor

from torchgl._cli import timeline
from torchgl._core import clock
from torchgl._core.warning import warn
from torchgl.data import Series

# How far back it is known which readings were taken.
RECORD_STEPS = 2**18
RECORD_CELLS = 2**28
STRAY_ROWS = 3  # at the end of a file, whose times may be typing errors
STRAY_STEPS = 100  # the least leap before such rows
AFRESH = "to use them, start another state on a file that has all the readings"


class TimedRows(NamedTuple):
    times: ndarray  # as numbers. In a file with no times they are the rows' places.
    values: Tensor

    def part(self, rows: slice | ndarray) -> "TimedRows":
        return TimedRows(self.times[rows], self.values[rows])

    def followed_by(self, other: "TimedRows") -> "TimedRows":
        return TimedRows(
            np.concatenate([self.times, other.times]), torch.cat([self.values, other.values])
        )

    def read(self) -> ndarray:
        """[rows, nodes]: where there is a reading."""
        there = ~self.values.isnan().numpy()
        return np.asarray(there.any(2) if there.ndim > 2 else there)


@dataclass
class Ledger:
    """What a state has taken, and the rows that wait for late readings."""

    names: list[str]
    features: list[int]
    kind: str  # of the times
    times: ndarray  # of the latest steps taken
    read: ndarray  # [steps, nodes]: the readings there that were taken, or reported as late
    last_row: Tensor
    waiting: TimedRows
    first: float = math.inf  # the time of the first step, or -inf if that is not known
    interval: float | None = None
    digest: tuple[int, list[str], int] = field(default_factory=lambda: (0, [], 0))  # see `_digest`
    feature_names: list[str] | None = None  # which earlier releases did not save

    @classmethod
    def empty(cls, series: Series) -> Self:
        names, values = series.names, series.values
        none, read = np.empty(0), np.empty((0, len(names)), bool)
        features = list(values.shape[2:])
        last_row = torch.nan * values[0]
        kind = timeline.kind(series.times)
        return cls(names, features, kind, none, read, last_row, TimedRows(none, values[:0]))

    @classmethod
    def loaded(cls, seen: dict[str, Any]) -> Self:
        names = seen["names"]
        features = seen["features"]
        kind = seen["kind"]
        if "read" in seen:
            bits = np.frombuffer(zlib.decompress(seen["read"].numpy().tobytes()), np.uint8)
            times = seen["times"].numpy()
            first = seen["first"]
            read = np.unpackbits(bits, count=len(times) * len(names)).reshape(-1, len(names)) > 0
            waiting = TimedRows(seen["waiting times"].numpy(), seen["waiting"])
            rest = (seen["last row"], waiting, first, seen["interval"], seen["digest"])
            return cls(names, features, kind, times, read, *rest, seen.get("feature names"))
        last_row = _in_order(seen["last row"][None], seen["columns"], names)  # format 1
        last = seen["rows"] - 1 if kind == "none" else seen["time"]
        times = np.full(seen["rows at that time"] or 1, last, float)
        read = TimedRows(times, last_row).read().repeat(len(times), 0)
        read[:-1] = True
        digest = seen["rows"], seen["columns"], seen["digest"]
        waiting = TimedRows(times[:0], last_row[:0])
        return cls(
            names, features, kind, times, read, last_row[0], waiting, -math.inf, None, digest
        )

    def saved(self) -> dict[str, Any]:
        """In the types that `weights_only` loads."""
        packed = bytearray(zlib.compress(np.packbits(self.read).tobytes(), 1))
        return {
            "names": self.names,
            "features": self.features,
            "feature names": self.feature_names,
            "kind": self.kind,
            "times": torch.tensor(self.times),
            "read": torch.frombuffer(packed, dtype=torch.uint8).clone(),
            "last row": self.last_row.clone(),
            "waiting times": torch.tensor(self.waiting.times),
            "waiting": self.waiting.values.clone(),
            "first": self.first,
            "interval": self.interval,
            "digest": self.digest,
        }

    @property
    def last(self) -> float | None:
        """The latest time taken."""
        return float(self.times.max()) if len(self.times) else None

    def starts_in(self, series: Series) -> bool:
        """Whether a file goes back to the first step that was taken."""
        return series.times is None or clock.numbers(series.times)[0] <= self.first

    def add_nodes(self, added: list[str]) -> None:
        names = self.names + added
        self.last_row = _in_order(self.last_row[None], self.names, names)[0]
        self.waiting = TimedRows(
            self.waiting.times, _in_order(self.waiting.values, self.names, names)
        )
        self.names = names
        self.read = np.pad(self.read, [(0, 0), (0, len(added))])

    def take(self, series: Series, wait: str | None, resampled: bool) -> Series:
        """The rows to learn from now, in the order of `names`. They count as taken from here on."""
        like = series.times
        times = np.arange(len(series.values), dtype=float) if like is None else clock.numbers(like)
        rows = TimedRows(times, _in_order(series.values, series.names, self.names))
        rows = self._without_strays(_without_empty_end(rows), like)
        is_second_pass = not resampled and self._repeats_an_hour(rows, like)
        start = 0 if is_second_pass else self._start(series, rows)
        self.interval = self.interval or clock.interval(np.append(self.times, rows.times))
        patience = _duration(wait, self.kind, self.interval)

        if like is not None and start:
            self._report_missed(rows.part(slice(start)), rows, like, patience, resampled)
        if is_second_pass:
            warn(
                f"the rows from {timeline.shown(rows.times[0], like)} on are taken as new, as that "
                "hour comes twice where clocks go back"
            )
            new = self.waiting.followed_by(rows)
        else:
            new = _merged(self.waiting, rows.part(slice(start, None)), resampled and not start)
        due = int(
            (np.maximum.accumulate(new.times) <= new.times.max(initial=-np.inf) - patience).sum()
        )
        taken = new.part(slice(due))
        waiting = new.part(slice(due, None))
        if len(waiting.times):
            print(f"The last {len(waiting.times):,} steps wait for late readings.")
        self.waiting = waiting.part(slice(0)) if like is None else waiting  # or the file has them
        self._record(taken)
        if like is None:
            self.digest = start + due, series.names, _digest(series, start + due, series.names)
        return Series(
            taken.values, self.names, like if like is None else timeline.as_times(taken.times, like)
        )

    def _record(self, taken: TimedRows) -> None:
        if not len(taken.times):
            return
        kept = slice(-min(RECORD_STEPS, RECORD_CELLS // len(self.names)), None)
        self.times = np.concatenate([self.times, taken.times])[kept]
        self.read = np.concatenate([self.read, taken.read()])[kept]
        self.first = min(self.first, float(taken.times[0]))
        self.last_row = taken.values[-1]

    def _repeats_an_hour(self, rows: TimedRows, like: pd.Index | None) -> bool:
        """Whether a file starts within the second pass through the hour in which clocks go back."""
        known = np.concatenate([self.times, self.waiting.times])
        if (
            self.kind != "dates"
            or getattr(like, "tz", None)
            or not (len(known) and len(rows.times))
        ):
            return False
        if not 0 <= known.max() - rows.times[0] < timeline.HOUR or (np.diff(rows.times) <= 0).any():
            return False  # it starts elsewhere, or has both passes
        if (np.diff(known[known > known.max() - timeline.HOUR]) <= 0).any():
            return bool(rows.times[0] > known[-1])  # the second pass has begun
        last_row = self.waiting.values[-1] if len(self.waiting.times) else self.last_row
        same_time = rows.part(rows.times == known[-1]).values
        if len(same_time) and not (same_time - last_row).nan_to_num().any():
            return False  # it is the first pass again
        return timeline.comes_twice(rows.times[0], known[-1])

    def _start(self, series: Series, rows: TimedRows) -> int:
        """The first new row: by its time, or in a file with no times by its place."""
        if not len(self.times):
            return 0
        if series.times is None:
            count, names, digest = self.digest
            last_again = _in_order(series.values[count - 1 : count], series.names, self.names)
            known = len(last_again) > 0 and _digest(series, count, names) == digest
            if len(last_again) and self.interval is None:  # format 1 could differ in the last digit
                known |= torch.allclose(last_again[0], self.last_row, 1e-13, 0, equal_nan=True)
            if not known:
                raise ValueError(
                    f"expected the file to start with the {count:,} rows that --state has seen; "
                    "with no time column, only a file that grows at its end can be followed. If "
                    "readings come late, start another state with --wait and a number of rows"
                )
            return count
        last = self.times[-1]  # which is not the latest, once clocks have gone back
        is_same = rows.times == last
        if last == self.last:  # it was taken in the first pass
            is_same &= rows.times == np.maximum.accumulate(rows.times)
        if len(same := np.flatnonzero(is_same)):
            return int(same[: np.count_nonzero(self.times == last)][-1]) + 1
        return int(np.flatnonzero(rows.times > last).min(initial=len(rows.times)))

    def _without_strays(self, rows: TimedRows, like: pd.Index | None) -> TimedRows:
        """A few last rows after a leap longer than all before it would make every later row old."""
        count = len(rows.times)
        latest = np.maximum.accumulate(rows.times)
        earliest = np.minimum.accumulate(rows.times)
        for start in range(max(count - max(STRAY_ROWS, count // 100), 0), count):
            if start and rows.times[start] <= 2 * latest[start - 1] - earliest[start - 1]:
                continue  # a quick test, on the file's own rows
            before = np.append(self.times[self.times < rows.times[start]], rows.times[:start])
            step = self.interval or clock.interval(np.sort(before))
            if not (len(before) and step):
                continue
            if rows.times[start] - before.max() > max(np.ptp(before), STRAY_STEPS * step):
                if (self.last or -math.inf) >= rows.times[start]:
                    self._report_unknown(rows.part(slice(start)), like)
                    return rows
                warn(
                    f"left out {rows.part(slice(start, None)).read().sum():,} readings from "
                    f"{timeline.shown(rows.times[start], like)} on, far later than all the others, "
                    "as every row up to then would count as old. Correct that time; if it is "
                    "right, give those rows again together with the ones that follow"
                )
                return rows.part(slice(start))
        return rows

    def _report_missed(
        self, old: TimedRows, rows: TimedRows, like: pd.Index, patience: float, resampled: bool
    ) -> None:
        """Say which readings of these rows, none later than the last step, were never taken."""
        read = old.read()
        at = _places(old.times, self.times)
        last = self.times.max()
        changes = (old.values[at == len(self.times) - 1] - self.last_row).nan_to_num().flatten()
        if (
            self.kind != "dates"
            and not resampled
            and (changes.any() or (self.first == -math.inf and not len(changes)))
        ):
            warn(
                f"left out {read.sum():,} readings whose times --state has passed, though the rows "
                "are not those that it took then. If each file starts its times afresh, add the "
                "date to them"
            )
            return
        beyond_record = (old.times < self.times.min()) & (old.times >= self.first)
        overlaps = (at >= 0).any() and self.read[-1].any()
        if self.first == -math.inf and len(self.times) < STRAY_ROWS and not overlaps:
            self._report_unknown(old.part(beyond_record), like)
        skipped = (at < 0) & ~beyond_record & read.any(1)
        if skipped.any():
            span = " to ".join(timeline.shown(time, like) for time in old.times[skipped][[0, -1]])
            afresh = (
                ""
                if self.kind == "dates"
                else " If each file starts its times afresh, add the date to them."
            )
            warn(
                f"left out {read[skipped].sum():,} readings from {span}: --state never had those "
                f"rows, and has gone on to {timeline.shown(last, like)}.{afresh} Give files in the "
                f"order of their times; {AFRESH}"
            )
        late = read[at >= 0] & ~self.read[at[at >= 0]]
        if late.any():
            lateness = (
                last - old.times[at >= 0][late.any(1)].min() + (self.interval or 0) + patience
            )
            names = [name for name, own in zip(self.names, late.any(0), strict=True) if own]
            warn(
                f"left out {late.sum():,} readings of {len(names)} nodes, such as {names[0]!r}, "
                "that came after --state had taken their steps. With --wait "
                f"{self._spelled(lateness)}, later runs leave time for such readings; {AFRESH}"
            )
            self.read[at[at >= 0]] |= late
        if not resampled and changes.any():
            warn(
                f"left out {changes.count_nonzero()} readings at {timeline.shown(last, like)} "
                "that differ from those that --state took for that time"
            )
        if resampled and changes.any():
            warn(
                f"left out the later readings of {changes.count_nonzero()} nodes in the interval "
                f"from {timeline.shown(last, like)}, whose mean --state took before it had ended. "
                f"With --wait {self._spelled((self.interval or 0) + patience)}, later runs let it "
                "end"
            )

    def _report_unknown(self, old: TimedRows, like: pd.Index | None) -> None:
        if count := old.read().sum():
            warn(
                f"left out {count:,} readings from before "
                f"{timeline.shown(self.times.max(), like)}, which --state has reached, though it "
                "has no record of taking them. If that time is wrong, or its row was empty, some "
                f"were never used; {AFRESH}"
            )

    def _spelled(self, duration: float) -> str:
        """As `--wait` takes it."""
        if self.kind == "numbers":
            return f"{duration:g}"
        seconds = math.ceil(duration / 1e6)
        for unit, length in [("h", 3600), ("min", 60)]:
            if seconds % length == 0 or seconds > 10 * length:
                return f"{math.ceil(seconds / length)}{unit}"
        return f"{seconds}s"


def _duration(wait: str | None, kind: str, interval: float | None) -> float:
    """`--wait`, in the units of `clock.numbers`."""
    timed = kind in ("dates", "clock")
    try:
        if wait is not None and timed and not wait.isdigit():
            length = float(pd.Timedelta(wait) / pd.Timedelta(microseconds=1))
        else:
            length = float(wait or 0) * ((interval or 0) if timed else 1)
    except ValueError:
        length = math.nan
    if not 0 <= length < math.inf:
        wanted = "a length of time such as 12h, or a number of steps" if timed else "a number"
        raise ValueError(f"expected --wait to be {wanted} for this file, got {wait!r}")
    return length


def _without_empty_end(rows: TimedRows) -> TimedRows:
    """An export may list the days to come, with nothing in them yet."""
    return rows.part(slice(np.flatnonzero(rows.read().any(1)).max(initial=-1) + 1))


def _merged(waiting: TimedRows, new: TimedRows, continues: bool) -> TimedRows:
    """In the order of their times. Where both have a reading, the new one counts.

    If the new rows' first interval `continues` one that waits, both its parts count.
    """
    if not len(waiting.times):
        return new
    at = _places(waiting.times, new.times)
    values = new.values.clone()
    shared = torch.from_numpy(at[at >= 0])
    earlier = waiting.part(at >= 0).values
    own = values[shared]
    if continues and at[-1] == 0:
        own[-1] = torch.stack([own[-1], earlier[-1]]).nanmean(0)
    values[shared] = own.where(~own.isnan(), earlier)
    alone = waiting.part(at < 0)
    latest = [np.maximum.accumulate(own) for own in (alone.times, new.times)]  # clocks may go back
    order = np.concatenate(latest).argsort(kind="stable")
    return alone.followed_by(TimedRows(new.times, values)).part(order)


def _places(times: ndarray, among: ndarray) -> ndarray:
    """Where each time is, or -1. One that comes twice, as when clocks go back, is told apart."""

    def keys(own: ndarray) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([own, pd.Series(own).groupby(own).cumcount()])

    return np.asarray(keys(among).get_indexer(keys(times)))


def _in_order(values: Tensor, names: list[str], wanted: list[str]) -> Tensor:
    """The columns of the `wanted` nodes. One that is absent is missing."""
    places = {name: k for k, name in enumerate(names)}
    padded = torch.cat([values, torch.nan * values[:, :1]], 1)
    return padded[:, [places.get(name, -1) for name in wanted]]


def _digest(series: Series, rows: int, names: list[str]) -> int:
    """Of the first rows of these columns, by which a file with no times is known again."""
    places = {name: k for k, name in enumerate(series.names)}
    values = series.values[:rows, [places[name] for name in names if name in places]]
    return zlib.crc32(values.nan_to_num(torch.inf).contiguous().numpy().tobytes())
