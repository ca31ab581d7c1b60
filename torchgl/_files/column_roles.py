"""Which columns hold readings, which count the rows, and which may name the nodes of long form."""

import re
from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd

from torchgl._core.checks.warning import warn
from torchgl._files import cells
from torchgl._files.cells import NUMBER, TEXT
from torchgl._files.columns import ENOUGH_ROWS, Choice, list_names, warn_of_text
from torchgl._files.header import Table, columns_of
from torchgl._files.times import are_in_order, are_typed

CLOCK_NAME = re.compile(r"(?i)(^|_|\b)(time ?stamp|time|epoch|unix|date)($|_|\b)")
RECORD_NAME = re.compile(r"(?i)record|(rec|record|entry)[ _.]?(no|nr|num|nbr|number|id)\.?")
ID_NAME = re.compile(r"(?i)(.*[ _.]|item|sensor|station|meter|device|node|site)?id")
WHOLE_NUMBER = re.compile(r"\d+([.,]0+)?")


def readings(table: Table, time_columns: list[int], choice: Choice) -> list[int]:
    """The columns of numbers, and the empty ones, which may have readings further down."""
    is_usable = columns_of(table.kinds, NUMBER) | table.blank_columns()
    wanted = choice.among(table.names, range(len(table.names)))
    wanted = [c for c in wanted if c not in time_columns]
    _warn_of_text(table, [c for c in wanted if not is_usable[c]])
    chosen = [c for c in wanted if is_usable[c]]
    if not chosen:
        raise ValueError("expected a column of numbers beside the time, got none")
    if choice.columns is not None:
        return chosen

    counters = [c for c in chosen if _counts_rows(table, c) or _is_second_clock(table, c)]
    num_with_numbers = (table.kinds[:, chosen] == NUMBER).any(0).sum()
    if not counters or len(counters) >= num_with_numbers:
        return chosen
    names = list_names([table.label(c) for c in counters])
    warn(f"left out columns that count the rows or the time: {names}; columns='*' keeps them")
    return [c for c in chosen if c not in counters]


def _warn_of_text(table: Table, left_out: list[int]) -> None:
    all_text = []
    for c in left_out:
        name = cells.mention(table.label(c))
        count = (table.kinds[:, c] == NUMBER).sum()
        words = pd.unique(table.cells[table.kinds[:, c] > NUMBER, c])
        if not count:
            all_text.append((table.label(c), words[0]))
        elif len(words) <= 3:
            hint = f"if that marks a missing reading, pass missing={list(words)}"
            warn(f"left out {name}, which has {count} readings, but is mostly {words[0]!r}; {hint}")
        else:
            warn(
                f"left out {name}, which has {count} numbers, but is mostly text such as "
                f"{words[0]!r}"
            )
    if all_text:
        warn_of_text("columns", all_text)


def _counts_rows(table: Table, c: int) -> bool:
    """Whether it moves by 1 at nearly every row, apart from starting again.

    A column that is named like a logger's record number only has to keep its direction.
    """
    column = table.cells[:, c]
    if len(column) < 2 or not all(map(WHOLE_NUMBER.fullmatch, column[:20])):
        return False
    steps = np.diff(cells.values(column, "," if "," in column[0] else "."))
    steps = steps * np.sign(np.nanmedian(steps))
    if RECORD_NAME.fullmatch(table.names[c]) and (steps > 0).mean() > 0.95:
        return True
    by_one = steps == 1
    starts_again = steps < -1
    is_counter = by_one.mean() > 0.8 and (by_one | starts_again).mean() > 0.95
    return len(column) >= ENOUGH_ROWS and bool(is_counter)


def _is_second_clock(table: Table, c: int) -> bool:
    """Whether it is another column of times, such as seconds since 1970 beside a date."""
    if len(table.cells) < ENOUGH_ROWS or not CLOCK_NAME.search(table.names[c]):
        return False
    steps = np.diff(cells.values(table.cells[:, c], "."))
    return bool((steps >= 0).all() or (steps <= 0).all())


def node_column(table: Table, time_columns: list[int], times_repeat: bool) -> str | None:
    """The name of a column that looks like the nodes of a table in long form.

    Columns of text are tried first. Whole numbers are tried only if the `times_repeat`.
    """
    is_text = columns_of(table.kinds, TEXT)
    stamps = table.cells[:, time_columns]
    for c in np.argsort(~is_text, kind="stable"):
        labels = table.cells[:, c]
        if c in time_columns:
            continue
        if not is_text[c] and not (times_repeat and _may_number_nodes(labels, stamps)):
            continue
        counts = sorted(Counter(labels).values())
        if len(counts) < 2:
            continue
        labels_repeat_evenly = 2 * len(counts) <= len(labels) and 3 * counts[-2] > counts[-1]
        if times_repeat:
            tells_rows_apart = len(set(zip(labels, *stamps.T, strict=True))) > 0.9 * len(labels)
            is_likely = tells_rows_apart and (labels_repeat_evenly or is_text[c])
        else:
            is_likely = labels_repeat_evenly and len(labels) >= ENOUGH_ROWS
        if is_likely:
            return cells.mention(table.names[c] or c)
    return None


def _may_number_nodes(column: np.ndarray, stamps: np.ndarray) -> bool:
    """Whether it has whole numbers that start again, or stay the same, where the time changes.

    A counter of samples mostly rises there.
    """
    if not all(map(str.isdigit, column)):
        return False
    time_changes = (stamps[1:] != stamps[:-1]).any(1)
    steps = np.diff(cells.values(column, "."))[time_changes]
    return not len(steps) or bool((steps > 0).mean() <= 0.75)


def numbered_node_column(
    table: Table, chosen: list[int], values: np.ndarray, index: pd.Index | None
) -> str | None:
    """The name of a column of whole numbers, each of which seems to have a series of its own.

    `values` are those of the `chosen` columns. With no times, a narrow table's other columns are
    tried in their place.
    """
    found = []
    if index is not None:
        moments = (index.astype("int64") if are_typed(index) else index).to_numpy()
        for k, c in enumerate(chosen[:3]):
            # Where the times are in order, any column of few values would pass but for its name.
            is_named = len(chosen) <= 3 and ID_NAME.fullmatch(table.names[c])
            is_candidate = is_named or not are_in_order(index)
            if is_candidate and _tells_series_apart(values[:, k], moments):
                found.append(c)
    elif len(table.names) in (3, 4):
        sample = cells.values(table.cells[:, :3], ".")
        pairs = permutations(range(3), 2)
        found = [c for c, time in pairs if _tells_series_apart(sample[:, c], sample[:, time])]
    return cells.mention(table.label(found[0])) if found else None


def _tells_series_apart(labels: np.ndarray, times: np.ndarray) -> bool:
    """Whether the rows of each whole number are a series in order, and these overlap in time."""
    if (labels != labels.round()).any():
        return False
    sizes = pd.Series(labels).value_counts()
    if len(sizes) < 2 or sizes.median() < ENOUGH_ROWS:
        return False
    order = labels.argsort(kind="stable")
    is_same_label = np.diff(labels[order]) == 0
    earlier = times[order[:-1]][is_same_label]
    later = times[order[1:]][is_same_label]
    if not ((earlier < later).all() or (earlier > later).all()):
        return False
    spans = pd.Series(times).groupby(labels).agg(["min", "max"])
    return bool(spans["min"].median() < spans["max"].min())
