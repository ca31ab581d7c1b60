"""Numbers that mark a missing reading: erasing those that are given, and pointing out others."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._core.warning import warn
from torchgl._files import cells
from torchgl._files.columns import ENOUGH, listed, matches, shown

SENTINEL = re.compile(r"-?9{2,}(\.9+)?|-200|-3276[78]|32767|65535|-?(1|9\.9+|9\.9692\d*)e\+[23]\d")
EVERY = "*"
Marks = dict[str, list[str]]  # by a node's name or a shell pattern


def given(missing: Any) -> Marks:
    """The option `missing`."""
    by_node = missing if isinstance(missing, Mapping) else {EVERY: missing}
    return {str(key): [str(mark).strip() for mark in listed(own)] for key, own in by_node.items()}


def for_all_columns(marks: Marks) -> list[str]:
    """A word is no reading in any column, whichever it was given for."""
    words = [m for own in marks.values() for m in own if not np.isfinite(cells.plain_number(m))]
    return list(dict.fromkeys([*marks.get(EVERY, []), *words]))


def by_node(marks: Marks, names: list[str], dtype: Any) -> list[tuple[float, list[int]]]:
    """Each marker that is a number, with the nodes that it is for."""
    found = []
    for key, own in marks.items():
        nodes = list(range(len(names))) if key == EVERY else matches(names, key)
        if not nodes:
            warn(f"missing= has markers for {key!r}, which is not among {names[:20]}")
            continue
        with np.errstate(over="ignore"):
            numbers = np.array([cells.plain_number(mark) for mark in own], dtype)
        found += [(number, nodes) for number in numbers[np.isfinite(numbers)]]
    return found


def erased(values: ndarray, names: list[str], marks: Marks) -> ndarray:
    """[T, N, ...] without the markers. One that seems to be a reading elsewhere is pointed out."""
    for number, nodes in by_node(marks, names, values.dtype):
        if len(nodes) == len(names) and all(both := _far_and_near(values, number, names)):
            warn(
                f"missing={number:g} also erases what look like real readings of {shown(both[1])}; "
                f"to keep those, pass {_hint(number, both[0])} in its place"
            )
        chosen = np.isin(np.arange(len(names)), nodes).reshape(-1, *[1] * (values.ndim - 2))
        values = np.where((values == number) & chosen, np.nan, values)
    return values


def erase_in_features(
    values: ndarray, nodes: ndarray, names: list[str], features: list[str], marks: Marks
) -> None:
    """Erase in place in [..., F], the readings of `nodes`. A marker is a node's or a feature's."""
    for number, places in by_node(marks, [*names, *features], values.dtype):
        is_for_node = np.isin(nodes, places)[:, None]
        is_for_feature = np.isin(len(names) + np.arange(len(features)), places)
        values[(values == number) & (is_for_node | is_for_feature)] = np.nan


def is_reading(values: ndarray, marks: Marks) -> ndarray:
    """Where there is neither NaN nor a marker of all nodes."""
    numbers = [cells.plain_number(mark) for mark in marks.get(EVERY, [])]
    return np.asarray(~np.isnan(values) & ~np.isin(values, numbers))


def doubt(values: ndarray, names: list[str]) -> None:
    """Warn of numbers that may mark a missing reading."""
    if len(values) < ENOUGH:
        return
    for extreme in np.unique([np.fmin.reduce(values), np.fmax.reduce(values)]):
        if SENTINEL.fullmatch(f"{extreme:.6g}"):
            far, near = _far_and_near(values, extreme, names)
            if far:
                warn(
                    f"{extreme:.6g} lies far from the other readings; if it marks a missing one, "
                    f"pass {_hint(extreme, far) if near else f'missing={extreme:.6g}'}"
                )


def _far_and_near(values: ndarray, number: float, names: list[str]) -> tuple[list[str], list[str]]:
    """Of the nodes that have this number, those whose other readings lie far off, and the rest."""
    far, near = list[str](), list[str]()
    for node in np.flatnonzero((values == number).reshape(len(values), len(names), -1).any((0, 2))):
        own = values[:, node]
        rest = own[(own != number) & ~np.isnan(own)]
        if not len(rest):  # as from an instrument that was never fitted
            far.append(names[node])
        elif len(rest) >= ENOUGH // 2:
            apart = np.abs(rest - number).min() > np.ptp(rest) / 2 or number < 0 <= rest.min()
            (far if apart else near).append(names[node])
    return far, near


def _hint(number: float, names: list[str]) -> str:
    return "missing={" + ", ".join(f"{name!r}: {number:.6g}" for name in names) + "}"
