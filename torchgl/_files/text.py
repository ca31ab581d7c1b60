"""From a file's bytes to its rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, compress, islice
from typing import IO, Any

import numpy as np

from torchgl._core.checks.warning import warn
from torchgl._files import cells

SEPARATORS = ("\t", ";", "|", ",", " ")  # The first wins a tie.
# The separator is found on this many lines, within about this many characters.
SAMPLE_LINES = 200
SAMPLE_SIZE = 2**15
BLOCK_BYTES = 2**22
MAX_LINE_BYTES = 2**26
NO_QUOTES: Any = csv.QUOTE_NONE
UNIT_SEPARATOR = "\x1f"  # No cell holds this character of ASCII.
QUOTED_ROW = re.compile(r'^"([^"\n]*+(?:""[^"\n]*+)*+)";*$', re.MULTILINE)
BYTE_ORDER_MARKS = {  # That of UTF-32 begins with that of UTF-16, and so comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def rows(text: str, sep: str | None) -> tuple[dict[int, list[str]], str]:
    """The trimmed cells of each line that is not blank, by line number, and the separator."""
    has_data_tag = re.search(r"(?im)^@data\s*$", text[: 2**16])
    if has_data_tag and re.search(r"(?m)^[^@#%\n]*:.*,", text):
        raise ValueError(
            "expected a table, got a .tsf or .ts file, in which each line is a series; write it as "
            "a CSV file with a row for each, and pass transpose=True"
        )
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)  # Excel takes such a first line.
    if declared:
        text = text[declared.end() :]
        sep = sep or declared[1]
    if sep is None:
        sep = _likeliest_separator(text)
    return _split(text, sep, strict=True), sep


def _likeliest_separator(text: str) -> str:
    start = text[: max(SAMPLE_SIZE, len(text) // 8)]
    sample = "".join(islice(io.StringIO(start, newline=""), SAMPLE_LINES))
    return max(SEPARATORS, key=lambda sep: _share_understood(_split(sample, sep, strict=False)))


def has_rows_quoted_whole(text: str) -> bool:
    """Whether rows stand in quotes as one cell, as a spreadsheet saves what it did not split."""
    if '"' not in text:
        return False
    quoted = [found[1] for found in islice(QUOTED_ROW.finditer(text), SAMPLE_LINES)]
    # A number such as "1,5" is one cell indeed.
    quoted = list(compress(quoted, cells.classify(quoted, ()) == cells.TEXT))
    unquoted = "\n".join(quoted).replace('""', '"')
    enough = 3 if text.count("\n") > 3 else 1
    for sep in SEPARATORS[:-1]:  # Spaces would split any title.
        widths: Counter[int] = Counter()
        for row in _split(unquoted, sep, strict=False).values():
            if np.isin(cells.classify(row, ()), [cells.NUMBER, cells.TIME]).sum() > 1:
                widths[len(row)] += 1
        if max(widths.values(), default=0) >= enough:
            return True
    return False


def unquoted_rows(text: str) -> str:
    return QUOTED_ROW.sub(lambda found: found[1].replace('""', '"'), text)


class Reader:
    """A stream's text in whole lines, each of which ends in a line feed."""

    def __init__(self, stream: IO[bytes], encoding: str | None) -> None:
        start = stream.read(BLOCK_BYTES)
        self.blocks: Iterator[bytes] = chain([start], iter(lambda: stream.read(BLOCK_BYTES), b""))
        self.encoding = encoding or _wide_encoding(start)
        self.waiting = bytearray()
        if self.encoding and b"\0" in start:  # Such text cannot be cut at a byte.
            self.blocks = _as_utf8(self.blocks, self.encoding)
            self.encoding = "utf-8"
        self.line_end = b"\n" if b"\n" in start else b"\r"
        self.has_warned = False
        self.unquotes_rows = False

    def take(self, size: int) -> str:
        """Lines of about this size, or nothing at the end."""
        cut = self._cut(size)
        while not cut:
            if len(self.waiting) > size + MAX_LINE_BYTES:
                raise ValueError(
                    f"expected lines of at most {MAX_LINE_BYTES / 1e6:.0f} MB, got a longer one; "
                    "if the file is binary or packed twice, unpack it or save it as CSV"
                )
            block = next(self.blocks, None)
            if block is None:
                cut = len(self.waiting)
                break
            self.waiting += block
            cut = self._cut(size)
        text = self._decoded(bytes(memoryview(self.waiting)[:cut])).lstrip("\ufeff")
        del self.waiting[:cut]
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if self.unquotes_rows:
            text = unquoted_rows(text)
        if text and not text.endswith("\n"):
            text += "\n"
        return text

    def _cut(self, size: int) -> int:
        """The place after the first line break from `size` on that is not within quotes, or 0."""
        data = self.waiting
        first = data.find(self.line_end, size) + 1
        cut = first
        quotes = data.count(b'"', 0, cut) if b'"' in data else 0
        for _ in range(100):
            if cut == 0 or quotes % 2 == 0:
                return cut
            before = cut
            cut = data.find(self.line_end, cut) + 1
            quotes += data.count(b'"', before, cut)
        return first  # The quote is never closed, which `_records` will say.

    def _decoded(self, raw: bytes) -> str:
        raw = raw.rstrip(b"\x1a\0")  # Old programs end a file with these.
        if b"\0" in raw:
            raise ValueError(
                "expected text, Parquet, Feather, Excel, HDF5, NetCDF, EDF, NumPy or MATLAB, got "
                "binary data of another kind; save it as CSV, or pass a DataFrame to read_series"
            )
        try:
            return raw.decode(self.encoding or "utf-8")
        except (UnicodeDecodeError, LookupError) as error:
            if self.encoding:
                raise _undecodable(self.encoding, error) from None

        # A code page is a guess. Only names and markers depend on it.
        found = re.findall(rb"[A-Za-z]{0,40}[\x80-\xff][A-Za-z\x80-\xff]*", raw)
        words = b" ".join(dict.fromkeys(found))[:2000]
        if re.search(rb"[\x80-\xff]{4}", words):  # No Western word has four such letters in a row.
            raise ValueError(
                "expected UTF-8, UTF-16 or Latin-1, got another encoding; name it, as in encoding= "
                "with cp1251 for Cyrillic, gbk for Chinese, cp932 for Japanese or cp949 for Korean"
            )
        if not self.has_warned:
            example = words[:60].decode("cp1252", "replace")
            self.has_warned = True
            warn(
                f"the file is not UTF-8 and is read as Latin-1; if {example!r} is wrong, pass "
                "encoding="
            )
        return raw.decode("cp1252", "replace")


class Records:
    """The rows of some lines, blank ones too, in a form for pandas that needs no quotes."""

    def __init__(self, text: str, sep: str, first: int) -> None:
        self.sep = sep
        lines = None
        if '"' in text or sep == " " or not sep.isascii():
            found = dict(_records(text, sep, first, strict=True))
            text = "".join(
                UNIT_SEPARATOR.join(row).replace("\n", " ") + "\n" for row in found.values()
            )
            self.sep = UNIT_SEPARATOR
            lines = np.array(list(found), int)
        self.raw = text.encode()
        self.is_padded = f"{self.sep} " in text[:SAMPLE_SIZE]
        codes = np.frombuffer(self.raw, np.uint8)
        self.starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
        separators = np.flatnonzero(codes == ord(self.sep))
        self.lengths = 1 + np.diff(separators.searchsorted(self.starts))
        self.lines = first + np.arange(len(self.lengths)) if lines is None else lines

    def under_header(self, width: int) -> IO[bytes]:
        """The rows under distinct names. pandas takes quadratic time to tell equal ones apart."""
        names = self.sep.join(map(str, range(width)))
        return io.BytesIO(f"{names}\n".encode() + self.raw)

    def cells(self, row: int) -> list[str]:
        line = self.raw[self.starts[row] : self.starts[row + 1]].decode()
        return [cell.strip() for cell in line.split(self.sep)]


def _as_utf8(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(blocks, encoding))
    except (UnicodeError, LookupError) as error:
        raise _undecodable(encoding, error) from None


def _undecodable(encoding: str, error: Exception) -> ValueError:
    return ValueError(f"expected text in {encoding}: {error}; pass another encoding=")


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark. With no mark, every other byte of Latin text is zero."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:1000]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if abs(odd_zeros - even_zeros) <= len(start) / 4:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _split(text: str, sep: str, strict: bool) -> dict[int, list[str]]:
    """The trimmed cells of each line that is not blank, by line number."""
    found = {}
    for line, row in _records(text, sep, 1, strict):
        trimmed = [cell.strip() for cell in row]
        if len(trimmed) > 1 or any(trimmed):
            found[line] = trimmed
    return found


def _records(text: str, sep: str, first: int, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line, for text that starts in the line `first`.

    A quote that is left open is refused if `strict`, and otherwise just ends the rows.
    """
    lines: Iterator[str] = io.StringIO(text, newline="")
    if sep == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = first
    try:
        for row in reader:
            next_line = first + reader.line_num
            spans_lines = next_line > line + 2
            if strict and spans_lines and any(cell.count(sep) > 2 for cell in row):
                raise csv.Error("it runs on over several rows")
            yield line, row
            line = next_line
    except csv.Error as error:
        if strict:
            raise ValueError(f"expected the quote in line {line} to be closed: {error}") from None


def _share_understood(rows: dict[int, list[str]]) -> float:
    """The share of the characters that a separator leaves in numbers, times and markers."""
    total = sum(len(cell) + 1 for row in rows.values() for cell in row if cell)
    separated = [cell for row in rows.values() if len(row) > 1 for cell in row if cell]
    is_understood = cells.classify(separated, cells.MARKERS) != cells.TEXT
    understood = sum(len(cell) + 1 for cell in compress(separated, is_understood))
    return understood / max(total, 1)
