"""Numbers that mark a missing reading: erasing those that are given, and pointing out others."""

import re
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._core.checks.warning import warn
from torchgl._files import cells
from torchgl._files.columns import ENOUGH_ROWS, as_list, list_names, matches

SENTINEL = re.compile(r"-?9{2,}(\.9+)?|-200|-3276[78]|32767|65535|-?(1|9\.9+|9\.9692\d*)e\+[23]\d")
EVERY = "*"
Marks = dict[str, list[str]]  # The markers by a node's name or a shell pattern.


def from_option(missing: Any) -> Marks:
    """The option `missing` in one form."""
    by_name = missing if isinstance(missing, Mapping) else {EVERY: missing}
    marks = {}
    for name, given in by_name.items():
        marks[str(name)] = [str(mark).strip() for mark in as_list(given)]
    return marks


def for_all_columns(marks: Marks) -> list[str]:
    """A word is no reading in any column, whichever it was given for."""
    every_mark = chain.from_iterable(marks.values())
    words = [mark for mark in every_mark if not np.isfinite(cells.plain_number(mark))]
    return list(dict.fromkeys([*marks.get(EVERY, []), *words]))


def erase(values: ndarray, names: list[str], marks: Marks) -> ndarray:
    """[T, N, ...] without the markers. One that seems to be a reading elsewhere is pointed out."""
    for number, nodes in _numbers_by_node(marks, names, values.dtype):
        if len(nodes) == len(names):
            far, near = _far_and_near(values, number, names)
            if far and near:
                warn(
                    f"missing={number:g} also erases what look like real readings of "
                    f"{list_names(near)}; to keep those, pass {_hint(number, far)} in its place"
                )
        is_marked = np.zeros(values.shape[1:], bool)
        is_marked[nodes] = True
        values = np.where((values == number) & is_marked, np.nan, values)
    return values


def erase_in_features(
    values: ndarray, nodes: ndarray, names: list[str], features: list[str], marks: Marks
) -> None:
    """Erase in place in [..., F], the readings of `nodes`. A marker is a node's or a feature's."""
    for number, places in _numbers_by_node(marks, [*names, *features], values.dtype):
        is_for_node = np.isin(nodes, places)[:, None]
        is_for_feature = np.isin(len(names) + np.arange(len(features)), places)
        values[(values == number) & (is_for_node | is_for_feature)] = np.nan


def is_reading(values: ndarray, marks: Marks) -> ndarray:
    """Where there is neither NaN nor a marker of all nodes."""
    numbers = [cells.plain_number(mark) for mark in marks.get(EVERY, [])]
    return np.asarray(~np.isnan(values) & ~np.isin(values, numbers))


def warn_of_likely_markers(values: ndarray, names: list[str]) -> None:
    """Point out the nodes' extremes that are usual markers, and lie far from the other readings."""
    for extreme in np.unique([np.fmin.reduce(values), np.fmax.reduce(values)]):
        if not SENTINEL.fullmatch(f"{extreme:.6g}"):
            continue
        far, near = _far_and_near(values, extreme, names)
        if far:
            hint = _hint(extreme, far) if near else f"missing={extreme:.6g}"
            warn(
                f"{extreme:.6g} lies far from the other readings; if it marks a missing one, "
                f"pass {hint}"
            )


def _numbers_by_node(marks: Marks, names: list[str], dtype: Any) -> list[tuple[float, list[int]]]:
    """Each marker that is a number, with the nodes that it is for."""
    found = []
    for name, given in marks.items():
        nodes = list(range(len(names))) if name == EVERY else matches(names, name)
        if not nodes:
            warn(f"missing= has markers for {name!r}, which is not among {names[:20]}")
            continue
        with np.errstate(over="ignore"):
            numbers = np.array([cells.plain_number(mark) for mark in given], dtype)
        found += [(number, nodes) for number in numbers[np.isfinite(numbers)]]
    return found


def _far_and_near(values: ndarray, number: float, names: list[str]) -> tuple[list[str], list[str]]:
    """Of the nodes that have this number, those whose other readings lie far off, and the rest."""
    far = []
    near = []
    has_number = (values == number).reshape(len(values), len(names), -1).any((0, 2))
    for node in np.flatnonzero(has_number):
        readings = values[:, node]
        rest = readings[(readings != number) & ~np.isnan(readings)]
        if not len(rest):  # An instrument that was never fitted gives nothing else.
            far.append(names[node])
        elif len(rest) >= ENOUGH_ROWS // 2:
            is_outlier = np.abs(rest - number).min() > np.ptp(rest) / 2
            is_only_negative = number < 0 <= rest.min()
            if is_outlier or is_only_negative:
                far.append(names[node])
            else:
                near.append(names[node])
    return far, near


def _hint(number: float, names: list[str]) -> str:
    return "missing={" + ", ".join(f"{name!r}: {number:.6g}" for name in names) + "}"
