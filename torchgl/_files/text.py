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

from torchgl._core.warning import warn
from torchgl._files import cells

SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie
SAMPLE = 200  # lines, from which the separator is found
SAMPLE_SIZE = 2**15  # characters, likewise
BLOCK = 2**22  # bytes at a time
LONGEST = 2**26  # bytes in a line
NO_QUOTES: Any = csv.QUOTE_NONE
UNIT = "\x1f"  # ASCII's own separator, which no cell holds
QUOTED_ROW = re.compile(r'^"([^"\n]*+(?:""[^"\n]*+)*+)";*$', re.MULTILINE)
MARKS = {  # UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def rows(text: str, sep: str | None) -> tuple[dict[int, list[str]], str]:
    """The trimmed cells of each line that is not blank, by line number, and the separator."""
    if re.search(r"(?im)^@data\s*$", text[: 2**16]) and re.search(r"(?m)^[^@#%\n]*:.*,", text):
        raise ValueError(
            "expected a table, got a .tsf or .ts file, in which each line is a series; write it as "
            "a CSV file with a row for each, and pass transpose=True"
        )
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel takes it
        text = text[declared.end() :]
        sep = sep or declared[1]
    if sep is None:
        sample = "".join(
            islice(io.StringIO(text[: max(SAMPLE_SIZE, len(text) // 8)], newline=""), SAMPLE)
        )
        sep = max(SEPARATORS, key=lambda candidate: _fit(split(sample, candidate, False)))
    return split(text, sep, True), sep


def has_rows_quoted_whole(text: str) -> bool:
    """Whether rows stand in quotes as one cell, as a spreadsheet saves what it did not split."""
    if '"' not in text:
        return False
    quoted = [found[1] for found in islice(QUOTED_ROW.finditer(text), SAMPLE)]
    # A number such as "1,5" is one cell indeed.
    quoted = list(compress(quoted, cells.classify(quoted, ()) == cells.TEXT))
    unquoted = "\n".join(quoted).replace('""', '"')
    enough = 3 if text.count("\n") > 3 else 1
    for sep in SEPARATORS[:-1]:  # spaces would split any title
        widths: Counter[int] = Counter()
        for row in split(unquoted, sep, False).values():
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
        start = stream.read(BLOCK)
        self.blocks: Iterator[bytes] = chain([start], iter(lambda: stream.read(BLOCK), b""))
        self.encoding = encoding or _wide_encoding(start)
        self.waiting = bytearray()
        if self.encoding and b"\0" in start:  # such text cannot be cut at a byte
            self.blocks = _as_utf8(self.blocks, self.encoding)
            self.encoding = "utf-8"
        self.line_end = b"\n" if b"\n" in start else b"\r"
        self.guessed = False
        self.unquotes_rows = False

    def take(self, size: int) -> str:
        """Lines of about this size, or nothing at the end."""
        while not (cut := self._cut(size)):
            if len(self.waiting) > size + LONGEST:
                raise ValueError(
                    f"expected lines of at most {LONGEST / 1e6:.0f} MB, got a longer one; if the "
                    "file is binary or packed twice, unpack it or save it as CSV"
                )
            if (block := next(self.blocks, None)) is None:
                cut = len(self.waiting)
                break
            self.waiting += block
        text = self._decoded(bytes(memoryview(self.waiting)[:cut])).lstrip("\ufeff")
        del self.waiting[:cut]
        text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        if self.unquotes_rows:
            text = unquoted_rows(text)
        return text if not text or text.endswith("\n") else f"{text}\n"

    def _cut(self, size: int) -> int:
        """The place after the first line break from `size` on that is not within quotes, or 0."""
        data = self.waiting
        first = cut = data.find(self.line_end, size) + 1
        quotes = data.count(b'"', 0, cut) if b'"' in data else 0
        for _ in range(100):
            if not (cut and quotes % 2):
                return cut
            before = cut
            cut = data.find(self.line_end, cut) + 1
            quotes += data.count(b'"', before, cut)
        return first  # the quote is never closed, which `split` will say

    def _decoded(self, raw: bytes) -> str:
        if b"\0" in (raw := raw.rstrip(b"\x1a\0")):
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
        if re.search(rb"[\x80-\xff]{4}", words):  # no Western word has that
            raise ValueError(
                "expected UTF-8, UTF-16 or Latin-1, got another encoding; name it, as in encoding= "
                "with cp1251 for Cyrillic, gbk for Chinese, cp932 for Japanese or cp949 for Korean"
            )
        if not self.guessed:
            shown = words[:60].decode("cp1252", "replace")
            self.guessed = True
            warn(
                f"the file is not UTF-8 and is read as Latin-1; if {shown!r} is wrong, pass "
                "encoding="
            )
        return raw.decode("cp1252", "replace")


class Records:
    """The rows of some lines, blank ones too, in a form for pandas that needs no quotes."""

    def __init__(self, text: str, sep: str, first: int) -> None:
        self.sep = sep
        lines = None
        if '"' in text or sep == " " or not sep.isascii():
            found = dict(_records(text, sep, True, first))
            text = "".join(UNIT.join(row).replace("\n", " ") + "\n" for row in found.values())
            self.sep = UNIT
            lines = np.array(list(found), int)
        self.raw = text.encode()
        self.is_padded = f"{self.sep} " in text[:SAMPLE_SIZE]
        codes = np.frombuffer(self.raw, np.uint8)
        self.starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
        self.lengths = 1 + np.diff(np.flatnonzero(codes == ord(self.sep)).searchsorted(self.starts))
        self.lines = first + np.arange(len(self.lengths)) if lines is None else lines

    def under_header(self, width: int) -> IO[bytes]:
        """With distinct names, since pandas takes quadratic time to tell equal ones apart."""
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
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    unmarked = (
        ("utf-16-le" if odd > even else "utf-16-be")
        if abs(odd - even) > len(raw[:1000]) / 4
        else None
    )
    return next((name for mark, name in MARKS.items() if raw.startswith(mark)), unmarked)


def split(text: str, sep: str, strict: bool) -> dict[int, list[str]]:
    """As `rows`."""
    found = ((line, [cell.strip() for cell in row]) for line, row in _records(text, sep, strict, 1))
    return {line: row for line, row in found if len(row) > 1 or any(row)}


def _records(text: str, sep: str, strict: bool, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line, for text that starts in the line `first`."""
    lines = io.StringIO(text, newline="")
    line = first
    reader = csv.reader(
        map(str.strip, lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True
    )
    try:
        for row in reader:
            after = first + reader.line_num
            if strict and after > line + 2 and any(cell.count(sep) > 2 for cell in row):
                raise csv.Error("it runs on over several rows")
            yield line, row
            line = after
    except csv.Error as error:
        if strict:
            raise ValueError(f"expected the quote in line {line} to be closed: {error}") from None


def _fit(rows: dict[int, list[str]]) -> float:
    """The share of the characters that a separator leaves in numbers, times and markers."""
    found = [cell for row in rows.values() if len(row) > 1 for cell in row if cell]
    kinds = cells.classify(found, cells.MARKERS)
    good = sum(len(cell) + 1 for cell, kind in zip(found, kinds, strict=True) if kind != cells.TEXT)
    return good / max(sum(len(cell) + 1 for row in rows.values() for cell in row if cell), 1)
