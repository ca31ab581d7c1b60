"""Which columns are nodes, and warnings about those that may not be what they seem."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from torchgl._core.warning import warn
from torchgl._files import cells
from torchgl._files.cells import MARKER, NUMBER, TEXT
from torchgl._files.header import Table, columns_of

Column = str | int
ENOUGH = 8  # rows, before a pattern in them means anything
RECORD_NUMBER = re.compile(r"(?i)record|(rec|record|entry)[ _.]?(no|nr|num|nbr|number|id)\.?")
NODE_NUMBER = re.compile(r"(?i)(.*[ _.]|item|sensor|station|meter|device|node|site)?id")
TOTAL = re.compile(r"(?i)(grand )?totals?|sum|summe|gesamt")


@dataclass(frozen=True)
class Choice:
    """The options `columns` and `exclude`."""

    columns: list[Column] | None
    exclude: list[Column]

    def among(self, names: list[str], usual: Iterable[int]) -> list[int]:
        """Positions in `names`: those asked for, or else the `usual`, less the excluded."""
        kept = usual if self.columns is None else _all_matches(names, self.columns, "columns")
        dropped = set(self._excluded(names))
        return [c for c in kept if c not in dropped]

    def split(self, names: list[str]) -> tuple["Choice", "Choice"]:
        """What matches one of these names, and the rest."""

        def part(is_match: bool) -> Choice:
            kept = [name for name in self.columns or () if bool(matches(names, name)) == is_match]
            dropped = [name for name in self.exclude if bool(matches(names, name)) == is_match]
            return replace(self, columns=kept or None, exclude=dropped)

        return part(True), part(False)

    def _excluded(self, names: list[str]) -> list[int]:
        return _all_matches(names, self.exclude, "exclude")


def listed(given: Any) -> list[Any]:
    """One, or several."""
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def is_one(given: Any) -> bool:
    """Whether an option names one column, and is no list."""
    return isinstance(given, str | int | np.integer)


def matches(names: list[str], selector: Column) -> list[int]:
    """By name, or else by position or shell pattern."""
    if not isinstance(selector, str | bool) and 0 <= selector < len(names):
        return [int(selector)]
    exact = [c for c, name in enumerate(names) if name == str(selector)]
    if not exact and str(selector).endswith(")"):  # as `distinct` numbers a repeated name
        exact = [c for c, name in enumerate(distinct(names)) if name == selector]
    return exact or [c for c, name in enumerate(names) if fnmatch.fnmatchcase(name, str(selector))]


def position(table: Table, column: Column, option: str) -> int:
    return _all_matches(table.names, [column], option)[0]


def readings(table: Table, when: list[int], choice: Choice) -> list[int]:
    """The columns of numbers, and the empty ones, which may have readings further down."""
    usable = columns_of(table.kinds, NUMBER) | (table.kinds <= MARKER).all(0)
    chosen = [c for c in choice.among(table.names, range(len(table.names))) if c not in when]
    wordy = []
    for c in (c for c in chosen if not usable[c]):
        name = cells.named(table.names[c] or f"column {c}")
        count = (table.kinds[:, c] == NUMBER).sum()
        words = pd.unique(table.cells[table.kinds[:, c] > NUMBER, c])
        if not count:
            wordy.append((table.names[c] or f"column {c}", words[0]))
        elif len(words) <= 3:
            hint = f"if that marks a missing reading, pass missing={list(words)}"
            warn(f"left out {name}, which has {count} readings, but is mostly {words[0]!r}; {hint}")
        else:
            warn(
                f"left out {name}, which has {count} numbers, but is mostly text such as "
                f"{words[0]!r}"
            )
    if wordy:
        warn_of_text("columns", wordy)
    chosen = [c for c in chosen if usable[c]]
    if not chosen:
        raise ValueError("expected a column of numbers beside the time, got none")
    counters = [
        c
        for c in chosen
        if choice.columns is None and (_counts_rows(table, c) or _is_clock(table, c))
    ]
    if 0 < len(counters) < (table.kinds[:, chosen] == NUMBER).any(0).sum():
        names = [table.names[c] or f"column {c}" for c in counters]
        warn(
            f"left out columns that count the rows or the time: {shown(names)}; "
            "columns='*' keeps them"
        )
        return [c for c in chosen if c not in counters]
    return chosen


def warn_of_text(kind: str, examples: Iterable[tuple[str, str]]) -> None:
    """Say which columns or nodes are left out, each with a cell of its text."""
    names = [f"{cells.named(name)} (text such as {cell!r})" for name, cell in examples]
    warn(f"left out {kind} that are not of numbers: {_first_few(names)}")


def numbered_node_column(
    table: Table, chosen: list[int], values: np.ndarray, index: pd.Index | None
) -> str | None:
    """A column of whole numbers that looks like the nodes of a table in long form.

    `values` are those of the `chosen` columns. With no times, a narrow table's other columns are
    tried in their place.
    """
    if index is None:
        if not 3 <= len(table.names) <= 4:
            return None
        sample = cells.values(table.cells[:, :3], ".")
        pairs = permutations(range(3), 2)
        found = [c for c, time in pairs if _tells_series_apart(sample[:, c], sample[:, time])]
    else:
        is_in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        moments = index.to_numpy() if index.dtype.kind == "f" else index.astype("int64").to_numpy()
        found = []
        for k, c in enumerate(chosen[:3]):
            # Where the times are in order, any column of few values would pass but for its name.
            is_named = len(chosen) <= 3 and NODE_NUMBER.fullmatch(table.names[c])
            if (is_named or not is_in_order) and _tells_series_apart(values[:, k], moments):
                found.append(c)
    return cells.named(table.names[found[0]] or f"column {found[0]}") if found else None


def node_column(table: Table, when: list[int], repeated: bool) -> str | None:
    """A column that looks like the nodes of a table in long form, whose times may be `repeated`."""
    for c in np.argsort(~columns_of(table.kinds, TEXT), kind="stable"):
        own = table.cells[:, c]
        counts = sorted(Counter(table.cells[:, c]).values())
        words = bool(columns_of(table.kinds[:, [c]], TEXT)[0])
        if c in when or len(counts) < 2 or not (words or (repeated and all(map(str.isdigit, own)))):
            continue
        if not words and _counts_on(own, table.cells[:, when]):
            continue
        distinct = len({*zip(own, *table.cells[:, when].T, strict=True)}) > 0.9 * len(own)
        even = 2 * len(counts) <= len(own) and 3 * counts[-2] > counts[-1]
        if (distinct and (even or words)) if repeated else (even and len(own) >= ENOUGH):
            return cells.named(table.names[c] or c)
    return None


def doubt(values: np.ndarray, names: list[str]) -> None:
    """Warn of totals, and of nodes that never change."""
    if totals := [name for name in names if TOTAL.fullmatch(name)]:
        warn(f"{shown(totals)} may be the sum of other nodes; if so, leave it out with exclude=")
    if len(values) < ENOUGH:
        return
    flat = values.reshape(len(values), -1)
    low, high = np.fmin.reduce(flat), np.fmax.reduce(flat)
    constant = (low == high).reshape(len(names), -1).all(1)
    if constant.any():
        still = [name for name, same in zip(names, constant, strict=True) if same]
        warn(f"{shown(still)} never changes; if that is no sensor, leave it out with exclude=")


def distinct(names: Sequence[str]) -> list[str]:
    """Number the later nodes of the same name, and skip a number that gives another's name."""
    given = set(names)
    count: Counter[str] = Counter()
    result = []
    for name in names:
        count[name] += 1
        while count[name] > 1 and f"{name} ({count[name]})" in given:
            count[name] += 1
        result.append(name if count[name] == 1 else f"{name} ({count[name]})")
    return result


def shown(names: Sequence[str]) -> str:
    return _first_few([cells.named(name) for name in names])


def _first_few(names: Sequence[str]) -> str:
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(names[:12]) + more


def _all_matches(names: list[str], selectors: Iterable[Column], option: str) -> list[int]:
    found: list[int] = []
    for selector in selectors:
        if not (own := matches(names, selector)):
            raise ValueError(f"expected {option}= among {names[:20]}, got {selector!r}")
        found += own
    return list(dict.fromkeys(found))


def _tells_series_apart(labels: np.ndarray, times: np.ndarray) -> bool:
    """Whether the rows of each whole number are a series in order, and these overlap in time."""
    if (labels != labels.round()).any():
        return False
    sizes = pd.Series(labels).value_counts()
    if len(sizes) < 2 or sizes.median() < ENOUGH:
        return False
    order = labels.argsort(kind="stable")
    is_same_label = np.diff(labels[order]) == 0
    earlier = times[order[:-1]][is_same_label]
    later = times[order[1:]][is_same_label]
    if not ((earlier < later).all() or (earlier > later).all()):
        return False
    spans = pd.Series(times).groupby(labels).agg(["min", "max"])
    return bool(spans["min"].median() < spans["max"].min())


def _counts_rows(table: Table, c: int) -> bool:
    """Whether it moves by 1 at nearly every row, apart from starting again.

    A column that is named like a logger's record number only has to keep its direction.
    """
    column = table.cells[:, c]
    if len(column) < 2 or not all(re.fullmatch(r"\d+([.,]0+)?", cell) for cell in column[:20]):
        return False
    steps = np.diff(cells.values(column, "," if "," in column[0] else "."))
    steps = steps * np.sign(np.nanmedian(steps))
    if RECORD_NUMBER.fullmatch(table.names[c]) and (steps > 0).mean() > 0.95:
        return True
    by_one = steps == 1
    starts_again = steps < -1
    is_counter = by_one.mean() > 0.8 and (by_one | starts_again).mean() > 0.95
    return len(column) >= ENOUGH and bool(is_counter)


def _counts_on(column: np.ndarray, times: np.ndarray) -> bool:
    """Whether it mostly rises where the time changes, as a counter of samples does.

    The nodes' numbers of a table in long form start again there, or stay the same.
    """
    steps = np.diff(cells.values(column, "."))[(times[1:] != times[:-1]).any(1)]
    return bool(len(steps) and (steps > 0).mean() > 0.75)


def _is_clock(table: Table, c: int) -> bool:
    """A second time column, such as seconds since 1970 beside a date."""
    if not re.search(r"(?i)(^|_|\b)(time ?stamp|time|epoch|unix|date)($|_|\b)", table.names[c]):
        return False
    steps = np.diff(cells.values(table.cells[:, c], "."))
    return len(steps) + 1 >= ENOUGH and bool((steps >= 0).all() or (steps <= 0).all())
