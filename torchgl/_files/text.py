"""From a file's bytes to its rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO

from torchgl._core.caller import warn
from torchgl._files import cells

SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie
SAMPLE, SAMPLE_SIZE = 200, 2**15  # lines and characters, from which the separator is found
BLOCK = 2**22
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
        text, sep = text[declared.end() :], sep or declared[1]
    if sep is None:
        sample = "".join(
            islice(io.StringIO(text[: max(SAMPLE_SIZE, len(text) // 8)], newline=""), SAMPLE)
        )
        sep = max(SEPARATORS, key=lambda candidate: _fit(split(sample, candidate, False)))
    return split(text, sep, True), sep


def decoded(raw: bytes, encoding: str | None) -> str:
    text = _decode(raw, encoding or _wide_encoding(raw)).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("expected text, got binary data; save it as CSV, or pass encoding=")
    return text


def blocks(
    start: bytes, rest: IO[bytes], encoding: str | None
) -> tuple[Iterator[bytes], str | None]:
    """A stream's bytes in a form that can be cut at b"\\n", and their encoding if it is known."""
    parts: Iterator[bytes] = chain([start], iter(lambda: rest.read(BLOCK), b""))
    if (encoding := encoding or _wide_encoding(start)) and b"\0" in start:
        parts, encoding = (text.encode() for text in codecs.iterdecode(parts, encoding)), "utf-8"
    if b"\n" not in start:
        parts = (part.replace(b"\r\n", b"\n").replace(b"\r", b"\n") for part in parts)
    return parts, encoding


def _wide_encoding(raw: bytes) -> str | None:
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    unmarked = (
        ("utf-16-le" if odd > even else "utf-16-be")
        if abs(odd - even) > len(raw[:1000]) / 4
        else None
    )
    return next((name for mark, name in MARKS.items() if raw.startswith(mark)), unmarked)


def _decode(raw: bytes, encoding: str | None) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(
                f"expected text in {encoding}: {error}; pass another encoding="
            ) from None

    # A code page is a guess. Only names and markers depend on it.
    found = re.findall(rb"[A-Za-z]{0,40}[\x80-\xff][A-Za-z\x80-\xff]*", raw)
    words = b" ".join(dict.fromkeys(found))[:2000]
    if re.search(rb"[\x80-\xff]{4}", words) and b"\0" not in raw:  # no Western word has that
        raise ValueError(
            "expected UTF-8, UTF-16 or Latin-1, got another encoding; name it, as in encoding= "
            "with cp1251 for Cyrillic, gbk for Chinese, cp932 for Japanese or cp949 for Korean"
        )
    if b"\0" not in raw:
        shown = words[:60].decode("cp1252", "replace")
        warn(f"the file is not UTF-8 and is read as Latin-1; if {shown!r} is wrong, pass encoding=")
    return raw.decode("cp1252", "replace")


def split(text: str, sep: str, strict: bool, first: int = 1) -> dict[int, list[str]]:
    """As `rows`, for text that starts in the line `first`."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(
        map(str.strip, lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True
    )
    rows, line = {}, first
    try:
        for row in reader:
            if len(row) > 1 or (row and row[0].strip()):
                rows[line] = [cell.strip() for cell in row]
            if (
                strict
                and reader.line_num + first > line + 2
                and any(cell.count(sep) > 2 for cell in row)
            ):
                raise csv.Error("it runs on over several rows")
            line = reader.line_num + first
    except csv.Error as error:
        if strict:
            raise ValueError(f"expected the quote in line {line} to be closed: {error}") from None
    return rows


def _fit(rows: dict[int, list[str]]) -> float:
    """The share of the characters that a separator leaves in numbers, times and markers."""
    found = [cell for row in rows.values() if len(row) > 1 for cell in row if cell]
    kinds = cells.classify(found, cells.MARKERS)
    good = sum(len(cell) + 1 for cell, kind in zip(found, kinds, strict=True) if kind != cells.TEXT)
    return good / max(sum(len(cell) + 1 for row in rows.values() for cell in row if cell), 1)
