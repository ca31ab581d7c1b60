"""JSON records and JSON Lines."""

import json
import os
import re
from typing import IO

import pandas as pd

from torchgl._files import unsupported
from torchgl._files.source import Dialect

MEMORY_A_BYTE = 6  # Python's objects take this many times the size of their text.


def may_be_json(start: bytes) -> bool:
    text = start.decode(json.detect_encoding(start), "ignore")
    return bool(re.match(r'\s*(\[\s*[\[{"\d-]|\{\s*")', text))


def read(file: IO[bytes], dialect: Dialect) -> pd.DataFrame | None:
    """A row for each record; or None for a table of text whose first line only looks like JSON."""
    dialect.check_size(MEMORY_A_BYTE * file.seek(0, os.SEEK_END), "the parsed JSON")
    file.seek(0)
    raw = file.read()
    text = raw.decode(dialect.encoding or json.detect_encoding(raw), "replace").strip("\ufeff \r\n")
    lines = text.split("\n")
    is_json_lines = text.startswith("{") and lines[0].rstrip().endswith("}")
    try:
        content = json.loads(_as_array(lines) if is_json_lines else text)
    except (json.JSONDecodeError, RecursionError) as error:
        ends_like_json = re.search(r'[{}]|":', lines[-1])
        ends_like_table = re.search(r"\d[,;\t |]+[-\d]", lines[-1])
        if ends_like_table and not ends_like_json:
            return None
        raise ValueError(f"expected whole JSON, got a damaged file: {error}") from None
    if not (isinstance(content, list) and all(map(_is_flat, content))):
        layout = unsupported.advice("JSON that is nested", "pandas.json_normalize")
        raise ValueError(f"expected a JSON record of plain values for each row; {layout}")
    return pd.DataFrame(content)


def _as_array(lines: list[str]) -> str:
    """JSON Lines as one array. Each line keeps its place, so that an error has its number."""
    later = [f",{line}" if line.strip() else "" for line in lines[1:]]
    return "[" + "\n".join([lines[0], *later]) + "]"


def _is_flat(record: object) -> bool:
    if not isinstance(record, dict):
        return False
    return not any(isinstance(value, dict | list) for value in record.values())
