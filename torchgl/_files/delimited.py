"""A text file of any length. Its layout is found on its first rows, and pandas parses all of them.

It goes piece by piece, so that a limit on memory holds. Titles, notes and totals are parsed like
any row, and are told from the data once the whole file has been seen.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.util import find_spec
from itertools import chain, compress
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.warning import warn
from torchgl._files import foreign, header, text
from torchgl._files.cells import MARKER, NUMBER, TEXT
from torchgl._files.source import Columns, Dialect, Source, Word, words_in

# The first rows, and each later piece, have this many bytes or lines, whichever is more.
SAMPLE = 2**19
SAMPLE_LINES = 12
PIECE = 2**22
PIECE_LINES = 2000
WIDE = 32  # columns, from which Arrow parses quicker than pandas
EXACT_DIGITS = 15  # up to which any pandas gives the nearest float without being asked
ROUNDS_LONG_NUMBERS = [*map(int, pd.__version__.split(".")[:2])] < [3, 1]
WORD_BYTES = 150  # of memory, for a cell that is kept as a `Word`
LIKE_A_TIME = r"\d[-\d/.:T +Z]{5,}"


class Piece(NamedTuple):
    """Rows as pandas has parsed them, be they data or not."""

    columns: Columns
    lengths: ndarray  # of each row, in cells
    others: dict[int, list[str]]  # the rows that are no data, by their lines
    faults: dict[int, ValueError]  # what is wrong with a row if it is kept, by its line


class Delimited(Source):
    def __init__(self, stream: IO[bytes], dialect: Dialect) -> None:
        self.reader = text.Reader(stream, dialect.encoding)
        start = self.reader.take(dialect.sample_bytes or SAMPLE)
        while start.count("\n") < SAMPLE_LINES and (more := self.reader.take(SAMPLE // 8)):
            start += more
        if text.has_rows_quoted_whole(start):
            self.reader.unquotes_rows = True
            start = text.unquoted_rows(start)
        rows, sep = text.rows(start, dialect.sep)
        self.layout = header.find(rows, dialect.header, dialect.markers, dialect.value_columns)
        super().__init__(self.layout.sample, dialect, sep)
        self.start = start.split("\n", int(self.table.lines[0]) - 1)[-1]
        self.markers = pd.unique(
            self.table.cells[self.table.kinds == MARKER]
        ).tolist()  # as spelled
        self.other_layout = foreign.of_text(self.start[:SAMPLE], sep)
        self._totals: dict[int, list[str]] = {}
        self.size = max(PIECE, PIECE_LINES * len(start) // (1 + start.count("\n")))

    def fetch(self, labels: list[int], numbers: list[int], lenient: Sequence[int] = ()) -> Columns:
        pieces = []
        held = 0.0
        # Where rows are nodes or readings, all of them are held before columns= chooses.
        is_wide = len(lenient) < len(numbers)
        advice = "take fewer with columns=, or " if is_wide else ""
        for piece in self._pieces(labels, numbers, lenient):
            pieces.append(piece)
            texts, values, lines, words = piece.columns
            held += 8 * values.size + lines.nbytes * (1 + len(labels)) + WORD_BYTES * len(words)
            held += sum(own.memory_usage(deep=True) for own in texts.values())
            self.dialect.check_size(held, "the table", advice)
        lines = np.concatenate([piece.columns.lines for piece in pieces])
        others = {line: row for piece in pieces for line, row in piece.others.items()}
        kept = self._body(lines, others)
        faults = {line: fault for piece in pieces for line, fault in piece.faults.items()}
        if refused := [line for line in faults if kept[lines.searchsorted(line)]]:
            raise faults[refused[0]]

        rows = slice(None) if kept.all() else kept
        values = np.concatenate([piece.columns.values for piece in pieces])[rows]
        lengths = np.concatenate([piece.lengths for piece in pieces])[rows]
        lines = lines[rows]
        short = lengths < self.layout.least_cells
        if len(short := lines[short][~np.isnan(values[short]).all(1)]):
            warn(
                f"{len(short)} rows from line {short[0]} on end early; the rest of each is missing"
            )
        texts = {
            c: pd.concat([piece.columns.labels[c] for piece in pieces], ignore_index=True)
            for c in labels
        }
        self.say_what_was_assumed()
        texts = {c: column.iloc[rows].reset_index(drop=True) for c, column in texts.items()}
        words = [word for piece in pieces for word in piece.columns.words]
        return Columns(texts, values, lines, words_in(words, lines))

    def _pieces(
        self, labels: list[int], numbers: list[int], lenient: Sequence[int]
    ) -> Iterator[Piece]:
        """Two threads work ahead, as pandas lets go of the GIL."""
        mark = self.decimal(numbers)
        line = int(self.table.lines[0])
        sample = self.table.cells[:, numbers]
        options: dict[str, Any] = {"decimal": mark}
        if ROUNDS_LONG_NUMBERS and max(map(len, pd.unique(sample.ravel()))) > EXACT_DIGITS:
            options["float_precision"] = "round_trip"
        markers = ["", *self.markers]
        options["na_values"] = dict.fromkeys(numbers, markers) if markers[1:] else markers
        with ThreadPoolExecutor(2) as pool:
            queue: deque[Future[Piece]] = deque()
            for part in chain([self.start], iter(lambda: self.reader.take(self.size), "")):
                queue.append(
                    pool.submit(self._parsed, part, line, labels, numbers, lenient, options)
                )
                line += part.count("\n")
                if len(queue) > 2:
                    yield queue.popleft().result()
            yield from (future.result() for future in queue)

    def _parsed(
        self,
        part: str,
        first: int,
        labels: list[int],
        numbers: list[int],
        lenient: Sequence[int],
        options: dict[str, Any],
    ) -> Piece:
        names = self.table.names
        layout = self.layout
        records = text.Records(part, self.sep, first)
        as_text = {*labels, *layout.time_column}
        if quick := self._by_arrow(records, as_text, numbers, options["decimal"]):
            frame, readings = quick
        else:
            frame = self._frame(records, as_text, options)
            readings = frame[numbers]
        texts = {c: frame[c].fillna("") for c in as_text}
        texts = {c: own.str.strip() for c, own in texts.items()} if " " in part else texts
        values, bad = self.numbers(readings, options["decimal"])

        # Only rows that are not plainly data are looked at cell by cell.
        if layout.time_column:
            doubtful = ~texts[layout.time_column[0]].str.fullmatch(LIKE_A_TIME).to_numpy(bool)
        else:
            doubtful = bad.any(1) | np.isnan(values).all(1) | (records.lengths != len(names))
        rows = {int(records.lines[r]): records.cells(r) for r in np.flatnonzero(doubtful).tolist()}
        data = layout.are_data(list(rows.values()), self.dialect.markers)
        others = {
            line: row
            for (line, row), is_data in zip(rows.items(), data, strict=True)
            if not is_data
        }
        if rows and not layout.time_column:  # a last row that starts with a word is one of totals
            line = max((line for line in rows if line not in others), default=0)
            if line and layout.starts_with_word(rows[line], self.dialect.markers):
                self._totals[line] = rows[line]
        tolerated = bad & np.isin(numbers, lenient)
        tolerated[np.isin(records.lines, list(others))] = False
        words = []
        for r in np.flatnonzero(tolerated.any(1)).tolist():
            row = records.cells(r)
            line = int(records.lines[r])
            words += [Word(line, c, row[c]) for c in compress(numbers, tolerated[r])]
        faults = self._faults(records, bad & ~tolerated, numbers, others, options["decimal"])
        by_row = np.ascontiguousarray(values)  # now, while the piece is in the cache
        columns = Columns({c: texts[c] for c in labels}, by_row, records.lines, words)
        return Piece(columns, records.lengths, others, faults)

    def _by_arrow(
        self, records: text.Records, as_text: set[int], numbers: list[int], mark: str
    ) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The text and the numbers of wide, plain rows; or None, and pandas has to parse them."""
        width = len(self.table.names)
        is_large = width >= WIDE and len(records.raw) > SAMPLE
        is_plain = is_large and (records.lengths == width).all()
        if not (is_plain and as_text.isdisjoint(numbers) and find_spec("pyarrow")):
            return None
        from pyarrow import ArrowInvalid, BufferReader, csv

        names = list(map(str, range(width)))
        types = {names[c]: "float64" for c in numbers} | {names[c]: "string" for c in as_text}
        reading = csv.ReadOptions(
            use_threads=False, block_size=len(records.raw) + 1, column_names=names
        )
        parsing = csv.ParseOptions(
            delimiter=records.sep, quote_char=False, ignore_empty_lines=False
        )
        converting = csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=["", *self.markers],
            decimal_point=mark,
        )
        try:
            table = csv.read_csv(BufferReader(records.raw), reading, parsing, converting)
        except ArrowInvalid:
            return None
        readings = table.select(range(len(numbers))).to_pandas(use_threads=False)
        return pd.DataFrame({c: table[names[c]].to_pandas() for c in as_text}), readings

    def _frame(
        self, records: text.Records, as_text: set[int], options: dict[str, Any]
    ) -> pd.DataFrame:
        """Every row. Asking for text is slow, and is left out where pandas will find it anyway."""
        width = len(self.table.names)
        asked = dict.fromkeys(as_text, str)
        wordy = all((self.table.kinds[:, c] > NUMBER).any() for c in as_text)
        for types in (None, asked) if wordy else (asked,):
            frame = pd.read_csv(
                records.under_header(width),
                sep=records.sep,
                header=0,
                names=range(width),
                usecols=range(width) if (records.lengths > width).any() else None,
                dtype=types,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=records.is_padded,
                quoting=text.NO_QUOTES,
                low_memory=False,
                **options,
            )
            if all(frame[c].dtype.kind == "O" for c in as_text):
                break
        return frame

    def _faults(
        self,
        records: text.Records,
        bad: ndarray,
        numbers: list[int],
        others: dict[int, list[str]],
        mark: str,
    ) -> dict[int, ValueError]:
        """Those of the rows up to the first few that are data."""
        names = self.table.names
        faults = {}
        found = 0
        for r in np.flatnonzero(bad.any(1) | (records.lengths > len(names))).tolist():
            line = int(records.lines[r])
            row = records.cells(r)
            filled = max((c + 1 for c, cell in enumerate(row) if cell), default=0)
            if filled > len(names):
                fault = f"expected {len(names)} cells in line {line}, got {filled}"
                usual = "a separator within a cell needs quotes, and sep= or header= may be wrong"
                faults[line] = ValueError(f"{fault}; {self.other_layout or usual}")
            elif bad[r].any():
                c = numbers[bad[r].argmax()]
                alone = filled == 1 and line in others
                faults[line] = self.refusal(Word(line, c, row[c]), mark, alone)
            if (found := found + (line in faults and line not in others)) > 1:
                break
        return faults

    def _body(self, lines: ndarray, others: dict[int, list[str]]) -> ndarray:
        """The rows to keep: without blank ones, comments, repeats of the header, a footer or a
        second table. Another row between the data is kept, and its cells will be refused."""
        blank = [line for line, row in others.items() if not any(row)]
        notes = {line: row for line, row in others.items() if any(row)}
        data = lines[~np.isin(lines, list(others))]
        if len(data) > 1 and int(data[-1]) in self._totals:
            notes[int(data[-1])] = self._totals[int(data[-1])]
            data = data[:-1]
        end = int(data[-1])
        skipped = {line for line, row in notes.items() if self.layout.is_aside(row)}
        filled = lines[~np.isin(lines, blank)]
        for line, row in notes.items():
            kinds = self.layout.kinds([row], self.dialect.markers)[0, self.layout.numeric]
            before = filled[filled.searchsorted(line) - 1]
            words = (kinds == TEXT).sum()
            titled = before in notes and before not in skipped
            apart = line not in skipped and line > before + 1
            if line < end and 2 * words > len(kinds) and words > 1 and (titled or apart):
                warn(f"left out a second table; header={line} would read that one")
                end = int(data[data < line][-1])
                break
            if line > end and (kinds == NUMBER).any():
                warn(f"left out line {line}, {header.shown(row)}")
        self.spacers = [line for line in blank if line < end and len(others[line]) > 1]
        return np.asarray((lines <= end) & ~np.isin(lines, [*blank, *skipped]))
