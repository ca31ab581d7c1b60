"""A text file of any length. Its layout is found on its first rows, and pandas parses the rest.

A piece that pandas cannot take as it is goes through the same code as a small file, with the first
rows in front of it. So it gets the same values, or the same error.
"""

import io
import re
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any

import numpy as np
import pandas as pd

from torchgl._core.caller import warn
from torchgl._files import layout, text
from torchgl._files.cells import MARKER, NUMBER, TIME
from torchgl._files.source import Columns, Dialect, Source

SMALL = 2**19  # bytes, up to which a file is read cell by cell
HEAD, HEAD_LINES = 2**16, 30  # the sample has this many bytes or lines, whichever is more
FEWEST_LINES = 12  # in place of HEAD_LINES, if they are long
PIECE, PIECE_LINES, LARGEST = 2**22, 2000, 2**26
LEAST = 2**15  # bytes, below which a piece that fails is not halved again


def opened(stream: IO[bytes], dialect: Dialect) -> Source:
    """A source for this stream of unpacked bytes."""
    start = stream.read(SMALL + 1)
    if len(start) <= SMALL:
        rows, sep = text.rows(text.decoded(start, dialect.encoding), dialect.sep)
        return Source(layout.find(rows, dialect.header, dialect.markers), dialect, sep)
    return Large(start, stream, dialect)


class Large(Source):
    whole = False

    def __init__(self, start: bytes, stream: IO[bytes], dialect: Dialect) -> None:
        self.blocks, self.encoding = text.blocks(start, stream, dialect.encoding)
        self.waiting, self.line = bytearray(), 1
        head = self._take(HEAD)
        while (
            head.count(b"\n") < HEAD_LINES
            and (len(head) < 2 * HEAD or head.count(b"\n") < FEWEST_LINES)
            and (more := self._take(HEAD))
        ):
            head += more
        self.rows, sep = text.rows(text.decoded(head, self.encoding), dialect.sep)
        super().__init__(layout.find(self.rows, dialect.header, dialect.markers), dialect, sep)
        lines, start_at = head.splitlines(keepends=True), int(self.table.lines[0])
        self.waiting[:0], self.line = b"".join(lines[start_at - 1 :]), start_at
        self.size = min(max(PIECE, PIECE_LINES * len(head) // len(lines)), LARGEST)
        self.width = int(np.median([len(self.rows[line]) for line in self.table.lines]))

    def fetch(self, labels: list[int], numbers: list[int]) -> Columns:
        self.mark, self.ended = self.decimal(self.table, numbers), False
        self.markers = {"", *self.table.cells[self.table.kinds == MARKER]}  # each one costs time
        parts, held = [], 0.0
        with warnings.catch_warnings(record=True, action="always") as notes:
            for piece, quick, last in self._pieces(labels, numbers):
                for part in self._parsed(piece, quick, labels, numbers, last):
                    parts.append(part)
                    held += 8 * part.values.size + part.lines.nbytes * (1 + len(labels))
                    held += sum(own.memory_usage(deep=True) for own in part.labels.values())
                    self.dialect.check_size(held, "the table", "take fewer with columns=, or ")
        firsts = {re.sub(r"\d+|'.*'", "", str(note.message)): note for note in reversed(notes)}
        for note in reversed(firsts.values()):  # each kind once, and not once a piece
            warn(str(note.message))
        texts = {c: pd.concat([p.labels[c] for p in parts], ignore_index=True) for c in labels}
        lines, values = np.concatenate([p.lines for p in parts]), [p.values for p in parts]
        return Columns(texts, np.concatenate(values), lines)

    def _take(self, size: int) -> bytes:
        """Whole lines of about this size, or nothing at the end."""
        while True:
            if len(self.waiting) > size and (cut := _line_end(self.waiting, size)):
                break
            if len(self.waiting) > size + LARGEST:
                raise ValueError(
                    f"expected lines of at most {LARGEST / 1e6:.0f} MB, got a longer one; if the "
                    "file is binary or packed twice, unpack it or save it as CSV"
                )
            if not (block := next(self.blocks, b"")):
                cut = len(self.waiting)
                break
            self.waiting += block
        piece = bytes(memoryview(self.waiting)[:cut])
        del self.waiting[:cut]
        return piece

    def _pieces(
        self, labels: list[int], numbers: list[int]
    ) -> Iterator[tuple[bytes, Columns | None, bool]]:
        """Each piece, pandas' reading of it, and whether it is the last. Two threads work ahead."""
        with ThreadPoolExecutor(2) as pool:
            queue: deque[tuple[bytes, Future[Columns | None]]] = deque()
            while not self.ended:
                while len(queue) < 3 and (piece := self._take(self.size)):
                    queue.append((piece, pool.submit(self._by_pandas, piece, labels, numbers)))
                if not queue:
                    return
                piece, future = queue.popleft()
                yield piece, future.result(), not queue

    def _parsed(
        self, piece: bytes, quick: Columns | None, labels: list[int], numbers: list[int], last: bool
    ) -> Iterator[Columns]:
        if quick is not None:
            yield quick._replace(lines=quick.lines + self.line)
            self.line += len(quick.lines)
        elif len(piece) > LEAST and 0 < (cut := _line_end(piece, len(piece) // 2)) < len(piece):
            nearly_last = last and len(piece) - cut < 2**10
            for half, ends in [(piece[:cut], nearly_last), (piece[cut:], last)]:
                if not self.ended:
                    quick = self._by_pandas(half, labels, numbers)
                    yield from self._parsed(half, quick, labels, numbers, ends)
        else:
            yield self._by_cells(piece, count := _lines(piece), labels, numbers, last)
            self.line += count

    def _by_pandas(
        self, piece: bytes, labels: list[int], numbers: list[int], as_text: bool = False
    ) -> Columns | None:
        """None if anything needs a closer look. Lines count from 0. Asking for text is slow."""
        sep, spaced, count = self.sep.encode(), self.sep == " ", _lines(piece)
        if len(sep) > 1 or (b"#" in piece and re.search(rb'(?m)^[ "]*#', piece)):
            return None
        if not spaced and _count(piece, sep) < count * (self.width - 1):  # a row ends early
            return None
        markers: Any = list(self.markers)
        digits = [c for c in labels if as_text or (self.table.kinds[:, c] <= NUMBER).all()]
        try:
            frame = pd.read_csv(
                io.BytesIO(piece),
                sep=r"\s+" if spaced else self.sep,
                header=None,
                dtype=dict.fromkeys(digits, str) or None,
                na_values=dict.fromkeys(numbers, markers) if labels and markers[1:] else markers,
                keep_default_na=False,
                decimal=self.mark if self.mark != self.sep else ".",
                skipinitialspace=sep + b" " in piece[: 2**12],
                low_memory=False,
                encoding=self.encoding or "utf-8",
            )
        except ValueError:
            return None
        if frame.shape != (count, self.width) or max([*labels, *numbers]) >= self.width:
            return None
        kinds = np.array([kind.kind for kind in frame.dtypes])
        if not np.isin(kinds[numbers], [*"iuf"]).all():
            return None
        if any(kinds[c] != "O" and frame[c].notna().any() for c in labels):  # 007 would become 7
            return self._by_pandas(piece, labels, numbers, as_text=True) if not as_text else None
        values = frame[numbers].to_numpy(np.float64)
        texts = {c: frame[c].fillna("").astype(str) for c in labels}
        texts = {c: own.str.strip() for c, own in texts.items()} if b" " in piece else texts
        short = spaced and (frame.iloc[:, -1].isna() | (frame.iloc[:, -1] == "")).any()
        only_separators = rb"(?m)^%b+\r?$" % re.escape(sep)
        blank = np.isnan(values).all(1).any() and re.search(only_separators, piece)
        last_times = [texts[c].iloc[-1] for c in labels if self.table.kinds[0, c] == TIME]
        footer = not all(re.search(r"\d", time) for time in last_times)
        if short or blank or footer or np.isinf(values).any():
            return None
        return Columns(texts, self.dialect.finished(values), np.arange(count))

    def _by_cells(
        self, piece: bytes, count: int, labels: list[int], numbers: list[int], last: bool
    ) -> Columns:
        """Sample rows stand before the piece and, so that it has no footer too soon, after it."""
        own = text.split(text.decoded(piece, self.encoding), self.sep, True, self.line)
        sample = [self.rows[line] for line in self.table.lines[:5]]
        rows = {k - 5: row for k, row in enumerate(sample)} | own
        rows |= {} if last else {self.line + count: sample[0]}
        table = layout.continued(self.table, rows, self.dialect.markers)
        self.table.spacers.extend(line for line in table.spacers if line > 0)
        self.ended = table.ended
        self.markers = self.markers | {*table.cells[table.kinds == MARKER]}
        texts, values, lines = self.converted(table, labels, numbers)
        kept = (lines >= self.line) & (lines < self.line + count)
        return Columns({c: own[kept] for c, own in texts.items()}, values[kept], lines[kept])


def _line_end(data: bytes | bytearray, size: int) -> int:
    """The place after the first line break from `size` on that is not within quotes, or 0."""
    first = cut = data.find(b"\n", size) + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(100):
        if not (cut and quotes % 2):
            return cut
        before, cut = cut, data.find(b"\n", cut) + 1
        quotes += data.count(b'"', before, cut)
    return first  # the quote is never closed, which the piece's own check will say


def _count(data: bytes, byte: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == byte[0]))


def _lines(piece: bytes) -> int:
    return _count(piece, b"\n") + (not piece.endswith(b"\n"))
