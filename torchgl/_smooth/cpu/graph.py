"""From edges to a sorted `edge_index`, in linear time.

Taken by row and then column, the pairs reach each node in the order of its neighbours. So each
node needs only a cursor into its own stretch of the output.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import inline, kernel, loop
from torchgl._smooth.cpu.working_set import WorkingSet

Output = tuple[ndarray, ndarray]  # room for the flattened edge_index, and for edge_weight


@loop
def from_edges(edges: WorkingSet, counts: ndarray, out: Output) -> int:
    """Write edges that are in order, given how many each node has. Return the output's length."""
    length = _lay_out(counts, out)
    edge_index, edge_weight = out
    if length <= len(edge_weight):
        for e in range(length // 2):
            _place(edges.row[e], edges.col[e], edges.w[e], counts, edge_index[length:], edge_weight)
    return length


@kernel
def from_set(pairs: WorkingSet, size: int, n: int, out: Output) -> int:
    """Write the pairs of positive weight. Return the output's length, even if it has no room."""
    order = np.empty(size, np.uint64)
    counts = np.empty(n, np.uint64)
    edges, in_order = _count(pairs, size, order, counts)
    late = order[in_order:edges]  # the few that joined the set after it was picked
    if len(late):
        spare, cursor = np.empty_like(late), np.empty_like(counts)
        _sort_by(pairs.col, late, spare, cursor)
        _sort_by(pairs.row, spare, late, cursor)
    length = _lay_out(counts, out)
    edge_index, edge_weight = out
    if length <= len(edge_weight):
        _merge(pairs, order[:in_order], late, counts, edge_index[length:], edge_weight)
    return length


@loop
def _lay_out(counts: ndarray, out: Output) -> int:
    """If there is room, fill in the sources, and turn the nodes' counts into cursors."""
    length = 0
    start = np.uint64(0)
    sources, edge_weight = out
    for i in range(len(counts)):
        length += int(np.int64(counts[i]))
    if length > len(edge_weight):
        return length
    for i in range(len(counts)):
        end = start + counts[i]
        for slot in range(start, end):
            sources[slot] = i
        counts[i] = start
        start = end
    return length


@inline
def _place(
    i: Any, j: Any, weight: float, cursor: ndarray, targets: ndarray, edge_weight: ndarray
) -> None:
    up, down = cursor[i], cursor[j]
    cursor[i] = up + np.uint64(1)
    cursor[j] = down + np.uint64(1)
    targets[up] = j
    edge_weight[up] = weight
    targets[down] = i
    edge_weight[down] = weight


@inline
def _rank(pairs: WorkingSet, e: Any) -> Any:
    return np.int64(pairs.row[e]) << 32 | np.int64(pairs.col[e])


@loop
def _count(pairs: WorkingSet, size: int, order: ndarray, counts: ndarray) -> tuple[int, int]:
    """List the edges and count each node's. Return their number, and how many lead in order."""
    edges = 0
    in_order = 0
    previous = 0
    rising = True
    for i in range(len(counts)):
        counts[i] = 0
    for e in range(size):
        active = pairs.w[e] > 0
        rank = _rank(pairs, e)
        order[np.uint64(edges)] = e
        counts[pairs.row[e]] += np.uint64(active)
        counts[pairs.col[e]] += np.uint64(active)
        rising = rising & (rank > previous)
        previous = rank
        edges = edges + active
        in_order = in_order + (active & rising)
    return edges, in_order


@loop
def _sort_by(key: ndarray, order: ndarray, out: ndarray, cursor: ndarray) -> None:
    """A stable counting sort of `order`."""
    for i in range(len(cursor)):
        cursor[i] = 0
    for e in order:
        cursor[key[e]] += np.uint64(1)
    start = np.uint64(0)
    for i in range(len(cursor)):
        cursor[i], start = start, start + cursor[i]
    for e in order:
        slot = cursor[key[e]]
        cursor[key[e]] = slot + np.uint64(1)
        out[slot] = e


@loop
def _merge(
    pairs: WorkingSet,
    early: ndarray,
    late: ndarray,
    cursor: ndarray,
    targets: ndarray,
    edge_weight: ndarray,
) -> None:
    """Place the edges of two sorted runs."""
    at = 0
    for k in range(len(late) + 1):
        stop = _rank(pairs, late[k]) if k < len(late) else np.iinfo(np.int64).max
        while at < len(early) and _rank(pairs, early[np.uint64(at)]) < stop:
            e = early[np.uint64(at)]
            _place(pairs.row[e], pairs.col[e], pairs.w[e], cursor, targets, edge_weight)
            at += 1
        if k < len(late):
            e = late[k]
            _place(pairs.row[e], pairs.col[e], pairs.w[e], cursor, targets, edge_weight)
