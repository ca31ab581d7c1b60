"""Layouts that are not read: what each seems to be, and the way round it."""

from collections import Counter

MIN_ROWS = 3
# By a file's first bytes: what it is, and the function that reads it.
SIGNATURES = {
    b"SQLite format 3": ("an SQLite database", "pandas.read_sql"),
    b"<?xml": ("XML", "pandas.read_xml"),
    b"<!DOCTYPE html": ("a web page", "pandas.read_html"),
    b"<stata_dta>": ("a Stata file", "pandas.read_stata"),
    b"$FL2": ("an SPSS file", "pandas.read_spss"),
}


def advice(layout: str, reader: str) -> str:
    return (
        f"this seems to be {layout}. Load it in Python, as with {reader}, and pass the DataFrame "
        "to read_series, or save that as CSV"
    )


def advice_for_start(start: bytes) -> str | None:
    """The advice for a file that starts like this, if it is of a known other kind."""
    for signature, (layout, reader) in SIGNATURES.items():
        if start.startswith(signature):
            return advice(layout, reader)
    return None


def advice_for_text(body: str, sep: str) -> str | None:
    """The advice for these rows, should they fail as a table, if they look like something else."""
    lines = [line for line in body.splitlines()[:200] if line.strip()]
    if len(lines) < MIN_ROWS:
        return None
    most_of_one_length = max(Counter(map(len, lines)).values())
    if sep == " " and most_of_one_length >= 0.9 * len(lines):
        return advice("a table of fixed width", "pandas.read_fwf")

    kinds = {(line.split(sep)[0], line.count(sep)) for line in lines}
    first_cells = {first_cell for first_cell, _ in kinds}
    lengths = {length for _, length in kinds}
    first_cell_gives_length = len(kinds) == len(first_cells)
    if len(lengths) > 1 and first_cell_gives_length and len(kinds) <= len(lines) / 2:
        return advice("records of several kinds, told apart by their first cell", "the csv module")
    return None
