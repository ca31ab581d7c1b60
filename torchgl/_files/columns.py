"""Picking columns and nodes by name, position or pattern, and naming them."""

import fnmatch
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchgl._core.checks.warning import warn
from torchgl._files import cells
from torchgl._files.header import Table

Column = str | int
ENOUGH_ROWS = 8  # A pattern in fewer rows means nothing.
MOST_LISTED = 12  # A message lists no more names than this.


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
        """The part that matches one of these names, and the rest."""

        def part(is_match: bool) -> Choice:
            kept = [name for name in self.columns or () if bool(matches(names, name)) == is_match]
            dropped = [name for name in self.exclude if bool(matches(names, name)) == is_match]
            return replace(self, columns=kept or None, exclude=dropped)

        return part(is_match=True), part(is_match=False)

    def _excluded(self, names: list[str]) -> list[int]:
        return _all_matches(names, self.exclude, "exclude")


def as_list(option: Any) -> list[Any]:
    """The items of an option that takes one or several."""
    if isinstance(option, str) or not isinstance(option, Iterable):
        return [option]
    return list(option)


def is_one(option: Any) -> bool:
    """Whether an option names one column, and is no list."""
    return isinstance(option, str | int | np.integer)


def matches(names: list[str], selector: Column) -> list[int]:
    """The positions that a selector stands for, as a position, a name or else a shell pattern."""
    if not isinstance(selector, str | bool) and 0 <= selector < len(names):
        return [int(selector)]
    wanted = str(selector)
    if wanted in names:
        return [c for c, name in enumerate(names) if name == wanted]
    if wanted.endswith(")") and wanted in distinct(names):
        return [distinct(names).index(wanted)]
    return [c for c, name in enumerate(names) if fnmatch.fnmatchcase(name, wanted)]


def position(table: Table, column: Column, option: str) -> int:
    return _all_matches(table.names, [column], option)[0]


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


def list_names(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    return _first_few([cells.mention(name) for name in names])


def warn_of_text(kind: str, examples: Iterable[tuple[str, str]]) -> None:
    """Say which columns or nodes are left out, each with a cell of its text."""
    names = [f"{cells.mention(name)} (text such as {cell!r})" for name, cell in examples]
    warn(f"left out {kind} that are not of numbers: {_first_few(names)}")


def _first_few(names: Sequence[str]) -> str:
    text = ", ".join(names[:MOST_LISTED])
    if len(names) > MOST_LISTED:
        text += f" and {len(names) - MOST_LISTED} more"
    return text


def _all_matches(names: list[str], selectors: Iterable[Column], option: str) -> list[int]:
    found: list[int] = []
    for selector in selectors:
        places = matches(names, selector)
        if not places:
            raise ValueError(f"expected {option}= among {names[:20]}, got {selector!r}")
        found += places
    return list(dict.fromkeys(found))
