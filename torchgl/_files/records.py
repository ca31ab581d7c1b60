"""JSON records and JSON Lines."""

import json
import os
import re
from typing import IO

import pandas as pd

from torchgl._files import foreign
from torchgl._files.source import Dialect

MEMORY_A_BYTE = 6  # of the text, once it is Python's objects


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
    try:
        is_lines = text.startswith("{") and lines[0].rstrip().endswith("}")
        content = json.loads(f"[{_joined(lines)}]" if is_lines else text)
    except (json.JSONDecodeError, RecursionError) as error:
        if not re.search(r'[{}]|":', lines[-1]) and re.search(r"\d[,;\t |]+[-\d]", lines[-1]):
            return None
        raise ValueError(f"expected whole JSON, got a damaged file: {error}") from None
    if not (isinstance(content, list) and all(map(_is_flat, content))):
        layout = foreign.advice("JSON that is nested", "pandas.json_normalize")
        raise ValueError(f"expected a JSON record of plain values for each row; {layout}")
    return pd.DataFrame(content)


def _joined(lines: list[str]) -> str:
    """With commas, and with every line in its place, so that an error has the right number."""
    return lines[0] + "".join(f"\n,{line}" if line.strip() else "\n" for line in lines[1:])


def _is_flat(record: object) -> bool:
    return isinstance(record, dict) and not any(isinstance(v, dict | list) for v in record.values())
