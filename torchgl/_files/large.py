"""A text file of any length. Its layout is found on its first rows, and pandas parses the rest.

A piece that pandas cannot take as it is goes through the same code as a small file, with the first
rows in front of it. So it gets the same values, or the same error.
"""

import io
import re
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np
import pandas as pd

from torchgl._files import layout, text
from torchgl._files.source import Columns, Dialect, Source
from torchgl._model.caller import warn

SMALL = 2**19  # bytes, up to which a file is read cell by cell
HEAD, HEAD_LINES = 2**17, 40  # the sample has this many bytes or lines, whichever is more
PIECE, PIECE_LINES, LARGEST = 2**23, 4000, 2**26
LEAST = 2**15  # bytes, below which a piece that fails is not halved again
TEXT_BYTES = 70  # of memory for a distinct label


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
        self.waiting, self.line = b"", 1
        head = self._take(HEAD)
        while (
            head.count(b"\n") < HEAD_LINES and len(head) < 30 * HEAD and (more := self._take(HEAD))
        ):
            head += more
        self.rows, sep = text.rows(text.decoded(head, self.encoding), dialect.sep)
        super().__init__(layout.find(self.rows, dialect.header, dialect.markers), dialect, sep)
        lines, start_at = head.splitlines(keepends=True), int(self.table.lines[0])
        self.waiting, self.line = b"".join(lines[start_at - 1 :]) + self.waiting, start_at
        self.size = min(max(PIECE, PIECE_LINES * len(head) // len(lines)), LARGEST)
        self.width = int(np.median([len(self.rows[line]) for line in self.table.lines]))

    def fetch(self, labels: list[int], numbers: list[int]) -> Columns:
        self.mark, self.ended = self.decimal(self.table, numbers), False
        parts, held, piece = [], 0.0, self._take(self.size)
        with warnings.catch_warnings(record=True, action="always") as notes:
            while piece and not self.ended:
                following = self._take(self.size)
                for part in self._parsed(piece, labels, numbers, last=not following):
                    parts.append(part)
                    held += 8 * part.values.size + part.lines.nbytes * (1 + len(labels))
                    held += TEXT_BYTES * sum(_distinct(own) for own in part.labels.values())
                    self.dialect.check_size(held, "the table", "take fewer with columns=, or ")
                piece = following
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
        piece, self.waiting = self.waiting[:cut], self.waiting[cut:]
        return piece

    def _parsed(
        self, piece: bytes, labels: list[int], numbers: list[int], last: bool
    ) -> Iterator[Columns]:
        count = piece.count(b"\n") + (not piece.endswith(b"\n"))
        if self.ended:
            return
        if (quick := self._by_pandas(piece, count, labels, numbers)) is not None:
            yield quick
        elif len(piece) > LEAST and 0 < (cut := _line_end(piece, len(piece) // 2)) < len(piece):
            rest = piece[cut:]
            yield from self._parsed(piece[:cut], labels, numbers, last and len(rest) < 2**10)
            yield from self._parsed(rest, labels, numbers, last)
            return
        else:
            yield self._by_cells(piece, count, labels, numbers, last)
        self.line += count

    def _by_pandas(
        self, piece: bytes, count: int, labels: list[int], numbers: list[int]
    ) -> Columns | None:
        sep, spaced = self.sep.encode(), self.sep == " "
        empty, comment = sep * (self.width - 1), b"#"
        odd = [b"\n" + empty + b"\n", b"\n" + empty + b"\r", b"\n" + comment]
        if any(mark in piece or piece.startswith(mark[1:]) for mark in odd) or len(sep) > 1:
            return None
        if not spaced and piece.count(sep) < count * (self.width - 1):  # a row ends early
            return None
        markers = {form(m) for m in self.dialect.markers for form in (str, str.upper, str.title)}
        markers |= {"", "NaN", *self.dialect.missing}
        types = dict.fromkeys(range(self.width), object) | dict.fromkeys(numbers, np.float64)
        try:
            frame = pd.read_csv(
                io.BytesIO(piece),
                sep=r"\s+" if spaced else self.sep,
                header=None,
                dtype=types | dict.fromkeys(labels, object),
                na_values=dict.fromkeys(set(numbers) - set(labels), markers),
                keep_default_na=False,
                decimal=self.mark if self.mark != self.sep else ".",
                skipinitialspace=True,
                low_memory=False,
                encoding=self.encoding or "utf-8",
            )
            values = frame[numbers].to_numpy(np.float64)
            texts = {c: _shared(frame[c]) for c in labels}
        except (ValueError, KeyError, TypeError):
            return None
        short = spaced and (frame.iloc[:, -1].isna() | (frame.iloc[:, -1] == "")).any()
        totals = any(
            self.table.kinds[0, c] > layout.MARKER
            and texts[c].iloc[-1].isalpha() != self.table.cells[0, c].isalpha()
            for c in labels
        )
        if frame.shape != (count, self.width) or short or totals or np.isinf(values).any():
            return None
        return Columns(
            texts, self.dialect.finished(values), np.arange(self.line, self.line + count)
        )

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
        texts, values, lines = self.converted(table, labels, numbers)
        kept = (lines >= self.line) & (lines < self.line + count)
        return Columns({c: own[kept] for c, own in texts.items()}, values[kept], lines[kept])


def _line_end(data: bytes, size: int) -> int:
    """The place after the first line break from `size` on that is not within quotes, or 0."""
    first = cut = data.find(b"\n", size) + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    for _ in range(100):
        if not (cut and quotes % 2):
            return cut
        before, cut = cut, data.find(b"\n", cut) + 1
        quotes += data.count(b'"', before, cut)
    return first  # the quote is never closed, which the piece's own check will say


def _distinct(labels: pd.Series) -> float:
    """Roughly."""
    some = labels.iloc[:2000]
    return float(len(labels) * some.nunique() / max(len(some), 1))


def _shared(labels: pd.Series) -> pd.Series:
    """Trimmed. pandas has made equal labels one object already."""
    return (
        labels.str.strip()
        if labels.iloc[:: len(labels) // 50 + 1].str.endswith(" ").any()
        else labels
    )
