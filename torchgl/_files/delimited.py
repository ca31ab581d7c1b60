"""A text file of any length. Its layout is found on its first rows, and pandas parses all of them.

It goes piece by piece, so that a limit on memory holds. Titles, notes and totals are parsed like
any row, and are told from the data once the whole file has been seen.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.util import find_spec
from itertools import compress
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from torchgl._core.checks.warning import warn
from torchgl._files import cells, header, text, unsupported
from torchgl._files.cells import MARKER, NUMBER, TEXT
from torchgl._files.source import Columns, Dialect, Source, Word, words_in

# The first rows, and each later piece, have this many bytes or lines, whichever is more.
SAMPLE = 2**19
SAMPLE_LINES = 12
PIECE = 2**22
PIECE_LINES = 2000
ARROW_WIDTH = 32  # From this many columns on, Arrow parses quicker than pandas.
EXACT_DIGITS = 15  # Up to this many digits, any pandas gives the nearest float.
ROUNDS_LONG_NUMBERS = [*map(int, pd.__version__.split(".")[:2])] < [3, 1]
WORD_BYTES = 150  # A `Word` takes about this much memory.
LIKE_A_TIME = r"\d[-\d/.:T +Z]{5,}"
Rows = dict[int, list[str]]  # The cells of rows, by their lines.


class Job(NamedTuple):
    """What to take from each piece: the arguments of `fetch`, and how numbers are spelled."""

    labels: list[int]
    numbers: list[int]
    lenient: Sequence[int]
    decimal: str
    pandas_options: dict[str, Any]


class Piece(NamedTuple):
    """Rows as pandas has parsed them, be they data or not.

    Attributes:
        columns: Every row.
        lengths: The number of cells in each.
        notes: The rows that are no data, blank ones too.
        totals: A row that is one of totals if it turns out to end the file.
        faults: What is wrong with a row if it is kept, by its line.
    """

    columns: Columns
    lengths: ndarray
    notes: Rows
    totals: Rows
    faults: dict[int, ValueError]


class Delimited(Source):
    """CSV and its relatives."""

    def __init__(self, stream: IO[bytes], dialect: Dialect) -> None:
        self.reader = text.Reader(stream, dialect.encoding)
        start = self._take_sample(dialect.sample_bytes or SAMPLE)
        rows, sep = text.rows(start, dialect.sep)
        self.layout = header.find(rows, dialect.header, dialect.markers, dialect.value_columns)
        super().__init__(self.layout.sample, dialect, sep)

        lines_above = int(self.table.lines[0]) - 1
        self.first_piece = start.split("\n", lines_above)[-1]
        self.spelled_markers = pd.unique(self.table.cells[self.table.kinds == MARKER]).tolist()
        self.other_layout = unsupported.advice_for_text(self.first_piece[:SAMPLE], sep)
        self.piece_size = max(PIECE, PIECE_LINES * len(start) // (1 + start.count("\n")))

    def _take_sample(self, size: int) -> str:
        start = self.reader.take(size)
        while start.count("\n") < SAMPLE_LINES:
            more = self.reader.take(SAMPLE // 8)
            if not more:
                break
            start += more
        if text.has_rows_quoted_whole(start):
            self.reader.unquotes_rows = True
            start = text.unquoted_rows(start)
        return start

    def fetch(self, labels: list[int], numbers: list[int], lenient: Sequence[int] = ()) -> Columns:
        pieces = self._read_within_limit(self._job(labels, numbers, lenient))
        lines = np.concatenate([piece.columns.lines for piece in pieces])
        is_kept = self._body(lines, pieces)
        for piece in pieces:
            for line, fault in piece.faults.items():
                if is_kept[lines.searchsorted(line)]:
                    raise fault

        rows = slice(None) if is_kept.all() else is_kept  # A slice spares a copy.
        lines = lines[rows]
        values = np.concatenate([piece.columns.values for piece in pieces])[rows]
        lengths = np.concatenate([piece.lengths for piece in pieces])[rows]
        texts = {}
        for c in labels:
            column = pd.concat([piece.columns.labels[c] for piece in pieces], ignore_index=True)
            texts[c] = column.iloc[rows].reset_index(drop=True)
        words = [word for piece in pieces for word in piece.columns.words]

        is_short = lengths < self.layout.least_cells
        short = lines[is_short][~np.isnan(values[is_short]).all(1)]
        if len(short):
            warn(
                f"{len(short)} rows from line {short[0]} on end early; the rest of each is missing"
            )
        self.warn_of_assumptions()
        return Columns(texts, values, lines, words_in(words, lines))

    def _job(self, labels: list[int], numbers: list[int], lenient: Sequence[int]) -> Job:
        decimal = self.decimal(numbers)
        options: dict[str, Any] = {"decimal": decimal, "na_values": [""]}
        if self.spelled_markers:  # They are no markers among the labels, where NA may be a name.
            options["na_values"] = {c: ["", *self.spelled_markers] for c in numbers}
        if ROUNDS_LONG_NUMBERS:
            longest = max(map(len, pd.unique(self.table.cells[:, numbers].ravel())))
            if longest > EXACT_DIGITS:
                options["float_precision"] = "round_trip"
        return Job(labels, numbers, lenient, decimal, options)

    def _read_within_limit(self, job: Job) -> list[Piece]:
        # Where rows are nodes or readings, all of them are held before columns= chooses.
        is_wide = len(job.lenient) < len(job.numbers)
        advice = "take fewer with columns=, or " if is_wide else ""
        pieces = []
        held = 0.0
        for piece in self._pieces(job):
            pieces.append(piece)
            texts, values, lines, words = piece.columns
            held += 8 * values.size + lines.nbytes * (1 + len(texts)) + WORD_BYTES * len(words)
            held += sum(column.memory_usage(deep=True) for column in texts.values())
            self.dialect.check_size(held, "the table", advice)
        return pieces

    def _pieces(self, job: Job) -> Iterator[Piece]:
        """Two threads work ahead, as pandas lets go of the GIL."""
        part = self.first_piece
        line = int(self.table.lines[0])
        with ThreadPoolExecutor(2) as pool:
            queue: deque[Future[Piece]] = deque()
            while part:
                queue.append(pool.submit(self._parse, part, line, job))
                line += part.count("\n")
                if len(queue) > 2:
                    yield queue.popleft().result()
                part = self.reader.take(self.piece_size)
            for future in queue:
                yield future.result()

    def _parse(self, part: str, first_line: int, job: Job) -> Piece:
        records = text.Records(part, self.sep, first_line)
        as_text = set(job.labels)
        if self.layout.time_column is not None:
            as_text.add(self.layout.time_column)
        parsed = self._by_arrow(records, as_text, job)
        frame, readings = parsed or self._by_pandas(records, as_text, job)
        texts = {c: frame[c].fillna("") for c in as_text}
        if " " in part:
            texts = {c: column.str.strip() for c, column in texts.items()}
        values, is_bad = self.numbers(readings, job.decimal)

        # Only rows that are not plainly data are looked at cell by cell.
        if self.layout.time_column is None:
            has_odd_length = records.lengths != len(self.table.names)
            is_doubtful = is_bad.any(1) | np.isnan(values).all(1) | has_odd_length
        else:
            is_doubtful = ~texts[self.layout.time_column].str.fullmatch(LIKE_A_TIME).to_numpy(bool)
        notes, totals = self._notes_and_totals(records, is_doubtful)

        words = []
        if job.lenient and is_bad.any():
            is_word = is_bad & np.isin(job.numbers, job.lenient)
            is_word[np.isin(records.lines, list(notes))] = False
            words = _words(records, is_word, job.numbers)
            is_bad &= ~is_word
        faults = self._faults(records, is_bad, notes, job)

        values = np.ascontiguousarray(values)  # This is quickest while the piece is in the cache.
        columns = Columns({c: texts[c] for c in job.labels}, values, records.lines, words)
        return Piece(columns, records.lengths, notes, totals, faults)

    def _by_arrow(
        self, records: text.Records, as_text: set[int], job: Job
    ) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The text and the numbers of wide, plain rows; or None, and pandas has to parse them."""
        width = len(self.table.names)
        is_large = width >= ARROW_WIDTH and len(records.raw) > SAMPLE
        is_plain = (records.lengths == width).all() and as_text.isdisjoint(job.numbers)
        if not (is_large and is_plain and find_spec("pyarrow")):
            return None
        from pyarrow import ArrowInvalid, BufferReader, csv

        names = list(map(str, range(width)))
        types = {names[c]: "float64" for c in job.numbers} | {names[c]: "string" for c in as_text}
        reading = csv.ReadOptions(
            use_threads=False, block_size=len(records.raw) + 1, column_names=names
        )
        parsing = csv.ParseOptions(
            delimiter=records.sep, quote_char=False, ignore_empty_lines=False
        )
        converting = csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=["", *self.spelled_markers],
            decimal_point=job.decimal,
        )
        try:
            table = csv.read_csv(BufferReader(records.raw), reading, parsing, converting)
        except ArrowInvalid:
            return None
        readings = table.select(range(len(job.numbers))).to_pandas(use_threads=False)
        return pd.DataFrame({c: table[names[c]].to_pandas() for c in as_text}), readings

    def _by_pandas(
        self, records: text.Records, as_text: set[int], job: Job
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Every column, and those of the numbers alone."""
        width = len(self.table.names)
        has_long_rows = (records.lengths > width).any()

        def read(types: dict[int, type] | None) -> pd.DataFrame:
            return pd.read_csv(
                records.under_header(width),
                sep=records.sep,
                header=0,
                names=range(width),
                usecols=range(width) if has_long_rows else None,
                dtype=types,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=records.is_padded,
                quoting=text.NO_QUOTES,
                low_memory=False,
                **job.pandas_options,
            )

        # Asking for text is slow, so it is left out where pandas is likely to find it anyway.
        if all((self.table.kinds[:, c] > NUMBER).any() for c in as_text):
            frame = read(None)
            if all(frame[c].dtype.kind == "O" for c in as_text):
                return frame, frame[job.numbers]
        frame = read(dict.fromkeys(as_text, str))
        return frame, frame[job.numbers]

    def _notes_and_totals(self, records: text.Records, is_doubtful: ndarray) -> tuple[Rows, Rows]:
        """Those of the doubtful rows that are no data, and the last other one if it has a word."""
        markers = self.dialect.markers
        places = np.flatnonzero(is_doubtful).tolist()
        rows = {int(records.lines[r]): records.cells(r) for r in places}
        is_data = self.layout.are_data(list(rows.values()), markers)
        notes = dict(compress(rows.items(), ~is_data))
        totals = {}
        if self.layout.time_column is None and is_data.any():
            last = max(compress(rows, is_data))
            if self.layout.starts_with_word(rows[last], markers):
                totals[last] = rows[last]
        return notes, totals

    def _faults(
        self, records: text.Records, is_bad: ndarray, notes: Rows, job: Job
    ) -> dict[int, ValueError]:
        """What is wrong with the rows, up to the second that is data. The first may be totals."""
        width = len(self.table.names)
        faults = {}
        in_data = 0
        for r in np.flatnonzero(is_bad.any(1) | (records.lengths > width)).tolist():
            line = int(records.lines[r])
            row = records.cells(r)
            filled = cells.filled_length(row)
            if filled > width:
                fault = f"expected {width} cells in line {line}, got {filled}"
                usual = "a separator within a cell needs quotes, and sep= or header= may be wrong"
                faults[line] = ValueError(f"{fault}; {self.other_layout or usual}")
            elif is_bad[r].any():
                c = job.numbers[is_bad[r].argmax()]
                is_alone = filled == 1 and line in notes
                faults[line] = self.refusal(Word(line, c, row[c]), job.decimal, is_alone)
            if line in faults and line not in notes:
                in_data += 1
            if in_data == 2:
                break
        return faults

    def _body(self, lines: ndarray, pieces: list[Piece]) -> ndarray:
        """Which rows to keep.

        Blank rows, comments, repeats of the header, a footer and a second table are left out. Any
        other row between the data is kept, and its cells will be refused.
        """
        not_data = {line: row for piece in pieces for line, row in piece.notes.items()}
        totals = {line: row for piece in pieces for line, row in piece.totals.items()}
        blank = [line for line, row in not_data.items() if not any(row)]
        notes = {line: row for line, row in not_data.items() if any(row)}
        data_lines = lines[~np.isin(lines, list(not_data))]
        last = int(data_lines[-1])
        if len(data_lines) > 1 and last in totals:
            notes[last] = totals[last]
            data_lines = data_lines[:-1]

        asides = {line for line, row in notes.items() if self.layout.is_aside(row)}
        end = self._end_of_table(data_lines, lines[~np.isin(lines, blank)], notes, asides)
        self.empty_rows = [line for line in blank if line < end and len(not_data[line]) > 1]
        return np.asarray((lines <= end) & ~np.isin(lines, [*blank, *asides]))

    def _end_of_table(
        self, data_lines: ndarray, filled_lines: ndarray, notes: Rows, asides: set[int]
    ) -> int:
        """The last line of the first table. Any numbers that lie beyond it are pointed out."""
        end = int(data_lines[-1])
        for line, row in notes.items():
            kinds = self.layout.kinds([row], self.dialect.markers)[0, self.layout.is_numeric]
            previous = filled_lines[filled_lines.searchsorted(line) - 1]
            num_words = (kinds == TEXT).sum()
            may_be_header = num_words > 1 and 2 * num_words > len(kinds)
            follows_title = previous in notes and previous not in asides
            follows_blank = line > previous + 1 and line not in asides
            if line < end and may_be_header and (follows_title or follows_blank):
                warn(f"left out a second table; header={line} would read that one")
                return int(data_lines[data_lines < line][-1])
            if line > end and (kinds == NUMBER).any():
                warn(f"left out line {line}, {header.excerpt(row)}")
        return end


def _words(records: text.Records, is_word: ndarray, numbers: list[int]) -> list[Word]:
    """The cells where `is_word` holds, whose columns are those of `numbers`."""
    words = []
    for r in np.flatnonzero(is_word.any(1)).tolist():
        row = records.cells(r)
        line = int(records.lines[r])
        words += [Word(line, c, row[c]) for c in compress(numbers, is_word[r])]
    return words
