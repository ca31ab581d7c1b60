"""The few pairs that can be edges, picked from the triangle.

Each node has a bound, and the set holds the edges and the pairs whose two bounds pass 2z.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._fused import marks
from torchgl._fused.jit import kernel, loop
from torchgl._fused.marks import Marks, position
from torchgl._fused.simd import LANES, bits, load


class WorkingSet(NamedTuple):
    """Pairs with row < col, and copies of their w and z. Its size is kept beside it."""

    row: ndarray
    col: ndarray
    w: ndarray
    z: ndarray


@kernel
def allocate(like: ndarray, room: int) -> WorkingSet:
    """A set with room for this many pairs."""
    row, col = np.empty(room, np.uint32), np.empty(room, np.uint32)
    return WorkingSet(row, col, np.empty(room, like.dtype), np.empty(room, like.dtype))


@kernel
def select(w: ndarray, z: ndarray, bound: ndarray) -> tuple[WorkingSet, int]:
    """Make the set, in order, in one pass over w and z."""
    members = marks.allocate(len(bound))
    size = marks.screen(w, z, bound, members)
    pairs = allocate(z, size + 2 * len(bound))
    _gather(w, z, len(bound), members, pairs, size)
    return pairs, size


@kernel
def edges(w: ndarray, n: int) -> tuple[WorkingSet, int]:
    """The pairs of positive weight alone. No distance passes these bounds, so w stands in for z."""
    return select(w, w, np.full(n, -np.inf, w.dtype))


@kernel
def widen(
    w: ndarray, z: ndarray, bound: ndarray, i: int, wider: float, pairs: WorkingSet, size: int
) -> tuple[WorkingSet, int]:
    """Raise node i's bound, and append the pairs that this lets in."""
    if size + len(bound) > len(pairs.w):
        old, pairs = pairs, allocate(z, 2 * size + len(bound))
        for e in range(size):
            pairs.row[e], pairs.col[e] = old.row[e], old.col[e]
            pairs.w[e], pairs.z[e] = old.w[e], old.z[e]
    return pairs, _append(w, z, bound, i, wider, pairs, size)


@loop
def write_back(w: ndarray, n: int, pairs: WorkingSet, size: int) -> None:
    """Store the set's weights."""
    for e in range(size):
        w[position(n, pairs.row[e], pairs.col[e])] = pairs.w[e]


@loop
def _gather(w: ndarray, z: ndarray, n: int, members: Marks, pairs: WorkingSet, size: int) -> None:
    at = 0
    for e in range(size):
        row, col, at = marks.pop(members, at)
        p = position(n, row, col)
        pairs.row[e], pairs.col[e], pairs.w[e], pairs.z[e] = row, col, w[p], z[p]


@loop
def _append(
    w: ndarray, z: ndarray, bound: ndarray, i: int, wider: float, pairs: WorkingSet, size: int
) -> int:
    n, narrower = len(bound), bound[i]

    def admit(j: int, p: np.uint64, size: int) -> int:
        if wider + bound[j] > z[p] + z[p] >= narrower + bound[j] and w[p] == 0:
            pairs.row[size], pairs.col[size] = min(i, j), max(i, j)
            pairs.w[size], pairs.z[size] = 0, z[p]
            size += 1
        return size

    p = i - 1
    for j in range(i):  # down the column
        size = admit(j, np.uint64(p), size)
        p += n - 2 - j
    for j in range(i + 1, n, LANES):  # along the row
        distances = load(z, p + j - i, n - j)
        if bits(load(bound, j, n - j) + wider > distances + distances):
            for lane in range(min(LANES, n - j)):
                size = admit(j + lane, np.uint64(p + j - i + lane), size)
    bound[i] = wider
    return size
