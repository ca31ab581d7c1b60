"""The few pairs that can be edges, picked from the triangle or from a list.

Each node has a bound, and a set holds the edges and the pairs whose two bounds pass 2z. A list is
`ends`, [2, P], with a column for each entry of z. For the triangle of all pairs it is empty.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, kernel, loop, zero
from torchgl._kernels.simd import LANES, bits, load
from torchgl._smooth.cpu import triangle
from torchgl._smooth.cpu.triangle import Marks, position

TRIANGLE = np.empty((2, 0), np.int64)  # in place of a list of pairs


class WorkingSet(NamedTuple):
    """Pairs with row < col, where they are in w and z, and copies of both. The size is apart."""

    row: ndarray
    col: ndarray
    at: ndarray
    w: ndarray
    z: ndarray


@inline
def is_listed(ends: ndarray, z: ndarray) -> bool:
    """Whether the pairs are those of a list."""
    return bool(ends.shape[1] == len(z))


@inline
def is_member(bound: ndarray, i: Any, j: Any, w: float, z: float) -> Any:
    """Whether a pair belongs in the set with these bounds."""
    return (w > 0) | (bound[np.uint64(i)] + bound[np.uint64(j)] > z + z)


@kernel
def allocate(like: ndarray, room: int) -> WorkingSet:
    """A set with room for this many pairs."""
    row = np.empty(room, np.uint32)
    col = np.empty(room, np.uint32)
    w = np.empty(room, like.dtype)
    z = np.empty(room, like.dtype)
    return WorkingSet(row, col, np.empty(room, np.uint64), w, z)


@kernel
def with_room(pairs: WorkingSet, size: int, more: int) -> WorkingSet:
    """This set, or a larger copy if it has no room for `more` pairs."""
    if size + more <= len(pairs.w):
        return pairs
    larger = allocate(pairs.z, 2 * size + more)
    extend(larger, zero(), pairs, size)
    return larger


@loop
def extend(pairs: WorkingSet, size: int, more: WorkingSet, count: int) -> None:
    """Append the entries of another set."""
    for e in range(count):
        copy(more, e, pairs, size + e)


@inline
def put(pairs: WorkingSet, e: int, row: Any, col: Any, at: Any, w: float, z: float) -> None:
    """Set entry e."""
    k = np.uint64(e)
    pairs.row[k] = row
    pairs.col[k] = col
    pairs.at[k] = at
    pairs.w[k] = w
    pairs.z[k] = z


@inline
def copy(source: WorkingSet, e: Any, target: WorkingSet, k: int) -> None:
    """Copy entry e to entry k."""
    put(target, k, source.row[e], source.col[e], source.at[e], source.w[e], source.z[e])


@kernel
def select(w: ndarray, z: ndarray, ends: ndarray, bound: ndarray) -> tuple[WorkingSet, int]:
    """Make the set, in order, in one pass over w and z."""
    n = len(bound)
    size = zero()
    if is_listed(ends, z):
        pairs = allocate(z, len(z) + 1)
        return pairs, _select_listed(w, z, ends, bound, pairs)
    pairs = allocate(z, 16 * n)
    members = triangle.allocate(triangle.STRIPE + n, n)
    first = zero()
    while first < n - 1:
        last = triangle.stripe_end(n, first, n - 1, triangle.STRIPE)
        found = triangle.screen(w, z, bound, first, last, members)
        pairs, size = take(w, z, bound, members, found, pairs, size)
        first = last
    return pairs, size


@kernel
def take(
    w: ndarray, z: ndarray, bound: ndarray, marked: Marks, found: int, pairs: WorkingSet, size: int
) -> tuple[WorkingSet, int]:
    """Append the members among the `found` marked pairs. `widen` would append any other again."""
    pairs = with_room(pairs, size, found)
    return pairs, _gather(w, z, bound, marked, found, pairs, size)


@kernel
def edges(w: ndarray, ends: ndarray, n: int) -> tuple[WorkingSet, int]:
    """The pairs of positive weight alone. No distance passes these bounds, so w stands in for z."""
    return select(w, w, ends, np.full(n, -np.inf, w.dtype))


@kernel
def widen(
    w: ndarray,
    z: ndarray,
    bound: ndarray,
    y: ndarray,
    leeway: ndarray,
    pairs: WorkingSet,
    size: int,
) -> tuple[WorkingSet, int]:
    """Raise the few bounds that y has passed, and append the triangle's pairs that this lets in."""
    for node in range(len(bound)):
        if y[node] > bound[node]:
            pairs = with_room(pairs, size, len(bound))
            wider = y[node] + leeway[node]
            size = _append(w, z, bound, node, wider, pairs, size)
            bound[node] = wider
    return pairs, size


@loop
def count_edges(pairs: WorkingSet, size: int) -> int:
    """The number of positive weights."""
    count = 0
    for e in range(size):
        count += pairs.w[e] > 0
    return count


@loop
def write_back(w: ndarray, pairs: WorkingSet, size: int) -> None:
    """Store the set's weights."""
    for e in range(size):
        w[pairs.at[e]] = pairs.w[e]


@loop
def _gather(
    w: ndarray, z: ndarray, bound: ndarray, marked: Marks, found: int, pairs: WorkingSet, size: int
) -> int:
    at = 0
    for _ in range(found):
        row, col, at = triangle.pop(marked, at)
        p = position(len(bound), row, col)
        weight, distance = w[p], z[p]
        put(pairs, size, row, col, p, weight, distance)
        size += is_member(bound, row, col, weight, distance)
    return size


@loop
def _append(
    w: ndarray, z: ndarray, bound: ndarray, i: int, wider: float, pairs: WorkingSet, size: int
) -> int:
    n = len(bound)
    narrower = bound[i]

    def append_if_new(j: int, p: np.uint64, size: int) -> int:
        if wider + bound[j] > z[p] + z[p] >= narrower + bound[j] and w[p] == 0:
            put(pairs, size, min(i, j), max(i, j), p, w[p], z[p])
            size += 1
        return size

    p = i - 1
    for j in range(i):  # down the column
        size = append_if_new(j, np.uint64(p), size)
        p += n - 2 - j
    for j in range(i + 1, n, LANES):  # along the row
        distances = load(z, p + j - i, n - j)
        if bits(load(bound, j, n - j) + wider > distances + distances):
            for lane in range(min(LANES, n - j)):
                size = append_if_new(j + lane, np.uint64(p + j - i + lane), size)
    return size


@loop
def _select_listed(w: ndarray, z: ndarray, ends: ndarray, bound: ndarray, pairs: WorkingSet) -> int:
    size = 0
    for p in range(len(z)):
        i, j = np.uint64(ends[0, p]), np.uint64(ends[1, p])
        put(pairs, size, i, j, p, w[p], z[p])
        size += is_member(bound, i, j, w[p], z[p])
    return size
