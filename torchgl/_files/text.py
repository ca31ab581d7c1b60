"""From a file's bytes to its rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from itertools import islice
from pathlib import Path

import charset_normalizer

from torchgl._files import cells
from torchgl._model.caller import warn

SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie
SAMPLE = 200  # lines
MARKS = {  # UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read(path: Path, encoding: str | None, sep: str | None) -> tuple[dict[int, list[str]], str]:
    """The trimmed cells of each line that is not blank, by line number, and the separator."""
    text = _decode(_unpack(path.read_bytes()), encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("expected text, got binary data; save it as CSV, or pass encoding=")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # as Excel takes it
        text, sep = text[declared.end() :], sep or declared[1]
    if sep is None:
        sample = "".join(islice(io.StringIO(text, newline=""), SAMPLE))
        sep = max(SEPARATORS, key=lambda candidate: _fit(_split(sample, candidate, False)))
    return _split(text, sep, True), sep


def _unpack(raw: bytes) -> bytes:
    try:
        if raw.startswith(b"PK\3\4"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            names = [n for n in archive.namelist() if not re.search("/$|^__MACOSX", n)]
            if len(names) != 1:
                raise ValueError(
                    f"expected one file in the archive, got {len(names)}; unpack it, or if it is "
                    "a workbook, save it as CSV"
                )
            return archive.read(names[0])
        for magic, module in [(b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)]:
            if raw.startswith(magic):
                return bytes(module.decompress(raw))
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"expected a whole compressed file, got a damaged one: {error}") from error
    return raw


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for m, name in MARKS.items() if raw.startswith(m)), None)
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if encoding is None and abs(odd - even) > len(raw[:1000]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(
                f"expected text in {encoding}: {error}; pass another encoding="
            ) from None

    # A code page is a guess. Only names and markers depend on it.
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", raw)))[
        :2000
    ]
    if re.search(rb"[\x80-\xff]{4}", words) and b"\0" not in raw:  # no Western word has that
        guess = charset_normalizer.from_bytes(words).best()
        raise ValueError(
            "expected UTF-8, UTF-16 or Latin-1, got another encoding; name it, as in "
            f"encoding={guess.encoding if guess else 'cp1251'!r}"
        )
    if b"\0" not in raw:
        shown = words[:60].decode("cp1252", "replace")
        warn(f"the file is not UTF-8 and is read as Latin-1; if {shown!r} is wrong, pass encoding=")
    return raw.decode("cp1252", "replace")


def _split(text: str, sep: str, strict: bool) -> dict[int, list[str]]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(
        map(str.strip, lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True
    )
    rows, line = {}, 1
    try:
        for row in reader:
            if len(row) > 1 or (row and row[0].strip()):
                rows[line] = [cell.strip() for cell in row]
            if strict and reader.line_num > line + 1 and any(cell.count(sep) > 2 for cell in row):
                raise csv.Error("it runs on over several rows")
            line = reader.line_num + 1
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
