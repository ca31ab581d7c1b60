"""The record of the readings that `--state` has taken, and the form in which it is saved."""

import math
import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchgl._cli import timeline
from torchgl._cli.timed_rows import TimedRows, reorder_nodes
from torchgl._core import clock
from torchgl.data import Series

# These limit how far back it is known which readings were taken.
RECORD_STEPS = 2**18
RECORD_CELLS = 2**28


class Digest(NamedTuple):
    """A checksum of a file's first rows, by which a file with no times is known again."""

    rows: int
    names: list[str]
    checksum: int

    @classmethod
    def of(cls, series: Series, rows: int, names: list[str]) -> Self:
        columns = {name: k for k, name in enumerate(series.names)}
        values = series.values[:rows, [columns[name] for name in names if name in columns]]
        checksum = zlib.crc32(values.nan_to_num(torch.inf).contiguous().numpy().tobytes())
        return cls(rows, names, checksum)


@dataclass
class Ledger:
    """What a state has taken, and the rows that wait for late readings."""

    names: list[str]
    feature_shape: list[int]
    kind: str  # of the times, as `timeline.kind` gives it
    times: ndarray  # of the latest steps taken
    was_read: ndarray  # [steps, nodes]: the readings there that were taken, or reported as late
    last_row: Tensor
    waiting: TimedRows
    first_time: float = math.inf  # of the first step taken, or -inf if that is not known
    interval: float | None = None
    digest: Digest = field(default_factory=lambda: Digest(0, [], 0))
    feature_names: list[str] | None = None  # Earlier releases did not save them.

    @classmethod
    def empty(cls, series: Series) -> Self:
        return cls(
            names=series.names,
            feature_shape=list(series.values.shape[2:]),
            kind=timeline.kind(series.times),
            times=np.empty(0),
            was_read=np.empty((0, len(series.names)), bool),
            last_row=torch.full_like(series.values[0], torch.nan),
            waiting=TimedRows(np.empty(0), series.values[:0]),
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        if "read" not in saved:
            return cls._from_format_1(saved)
        n = len(saved["names"])
        packed = np.frombuffer(zlib.decompress(saved["read"].numpy().tobytes()), np.uint8)
        bits = np.unpackbits(packed, count=len(saved["times"]) * n)
        return cls(
            names=saved["names"],
            feature_shape=saved["features"],
            kind=saved["kind"],
            times=saved["times"].numpy(),
            was_read=bits.reshape(-1, n) > 0,
            last_row=saved["last row"],
            waiting=TimedRows(saved["waiting times"].numpy(), saved["waiting"]),
            first_time=saved["first"],
            interval=saved["interval"],
            digest=Digest(*saved["digest"]),
            feature_names=saved.get("feature names"),
        )

    @classmethod
    def _from_format_1(cls, saved: dict[str, Any]) -> Self:
        """That format has only the last row, and the number of rows that had its time."""
        last_rows = reorder_nodes(saved["last row"][None], saved["columns"], saved["names"])
        last_time = saved["rows"] - 1 if saved["kind"] == "none" else saved["time"]
        times = np.full(saved["rows at that time"] or 1, last_time, float)
        was_read = np.ones((len(times), len(saved["names"])), bool)
        was_read[-1:] = TimedRows(times[-1:], last_rows).has_reading()
        return cls(
            names=saved["names"],
            feature_shape=saved["features"],
            kind=saved["kind"],
            times=times,
            was_read=was_read,
            last_row=last_rows[0],
            waiting=TimedRows(times[:0], last_rows[:0]),
            first_time=-math.inf,
            digest=Digest(saved["rows"], saved["columns"], saved["digest"]),
        )

    def to_dict(self) -> dict[str, Any]:
        """The ledger in the types that `weights_only` loads."""
        packed = bytearray(zlib.compress(np.packbits(self.was_read).tobytes(), 1))
        return {
            "names": self.names,
            "features": self.feature_shape,
            "feature names": self.feature_names,
            "kind": self.kind,
            "times": torch.tensor(self.times),
            "read": torch.frombuffer(packed, dtype=torch.uint8).clone(),
            "last row": self.last_row.clone(),
            "waiting times": torch.tensor(self.waiting.times),
            "waiting": self.waiting.values.clone(),
            "first": self.first_time,
            "interval": self.interval,
            "digest": tuple(self.digest),
        }

    @property
    def latest_time(self) -> float | None:
        """The latest time taken. Once clocks have gone back, it is not that of the last row."""
        return float(self.times.max()) if len(self.times) else None

    @property
    def newest_row(self) -> Tensor:
        """The last row that a file gave, whether it was taken or waits."""
        return self.waiting.values[-1] if len(self.waiting.times) else self.last_row

    @property
    def is_from_format_1(self) -> bool:
        return self.first_time == -math.inf

    def starts_in(self, series: Series) -> bool:
        """Whether a file goes back to the first step that was taken."""
        return series.times is None or clock.numbers(series.times)[0] <= self.first_time

    def add_nodes(self, added: list[str]) -> None:
        names = self.names + added
        self.last_row = reorder_nodes(self.last_row[None], self.names, names)[0]
        waiting_values = reorder_nodes(self.waiting.values, self.names, names)
        self.waiting = self.waiting._replace(values=waiting_values)
        self.was_read = np.pad(self.was_read, [(0, 0), (0, len(added))])
        self.names = names

    def record(self, taken: TimedRows) -> None:
        if not len(taken.times):
            return
        kept = min(RECORD_STEPS, RECORD_CELLS // len(self.names))
        self.times = np.concatenate([self.times, taken.times])[-kept:]
        self.was_read = np.concatenate([self.was_read, taken.has_reading()])[-kept:]
        self.first_time = min(self.first_time, float(taken.times[0]))
        self.last_row = taken.values[-1]
