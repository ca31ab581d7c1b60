"""From edges to a sorted `edge_index`, in linear time.

Taken by row and then column, the pairs reach each node in the order of its neighbours. So each
node needs only a cursor into its own stretch of the output.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import inline, kernel, loop
from torchgl._fused.working_set import WorkingSet


@kernel
def from_edges(edges: WorkingSet, counts: ndarray) -> tuple[ndarray, ndarray]:
    """Edges that are in order, in both directions, given how many each node has."""
    edge_index, edge_weight = _lay_out(counts, edges.w)
    for e in range(len(edge_weight) // 2):
        _place(edges.row[e], edges.col[e], edges.w[e], counts, edge_index, edge_weight)
    return edge_index, edge_weight


@kernel
def from_set(pairs: WorkingSet, size: int, n: int) -> tuple[ndarray, ndarray]:
    """The pairs of positive weight, in both directions."""
    order, counts = np.empty(size, np.uint64), np.empty(n, np.uint64)
    edges, in_order = _count(pairs, size, order, counts)
    late = order[in_order:edges]  # the few that joined the set after it was picked
    if len(late):
        spare, cursor = np.empty_like(late), np.empty_like(counts)
        _sort_by(pairs.col, late, spare, cursor)
        _sort_by(pairs.row, spare, late, cursor)
    edge_index, edge_weight = _lay_out(counts, pairs.w)
    _merge(pairs, order[:in_order], late, counts, edge_index, edge_weight)
    return edge_index, edge_weight


@kernel
def _lay_out(counts: ndarray, like: ndarray) -> tuple[ndarray, ndarray]:
    """Make the output with its sources filled in, and turn the nodes' counts into cursors."""
    size = start = np.uint64(0)
    for i in range(len(counts)):
        size += counts[i]
    edge_index = np.empty((2, np.int64(size)), np.int64)
    for i in range(len(counts)):
        end = start + counts[i]
        for slot in range(start, end):
            edge_index[0, slot] = i
        counts[i], start = start, end
    return edge_index, np.empty(np.int64(size), like.dtype)


@inline
def _place(
    i: Any, j: Any, weight: float, cursor: ndarray, edge_index: ndarray, edge_weight: ndarray
) -> None:
    up, down = cursor[i], cursor[j]
    cursor[i], cursor[j] = up + np.uint64(1), down + np.uint64(1)
    edge_index[1, up], edge_weight[up] = j, weight
    edge_index[1, down], edge_weight[down] = i, weight


@inline
def _rank(pairs: WorkingSet, e: Any) -> Any:
    return np.int64(pairs.row[e]) << 32 | np.int64(pairs.col[e])


@loop
def _count(pairs: WorkingSet, size: int, order: ndarray, counts: ndarray) -> tuple[int, int]:
    """List the edges and count each node's. Return their number, and how many lead in order."""
    edges, in_order, previous, rising = 0, 0, 0, True
    for i in range(len(counts)):
        counts[i] = 0
    for e in range(size):
        active, rank = pairs.w[e] > 0, _rank(pairs, e)
        order[np.uint64(edges)] = e
        counts[pairs.row[e]] += np.uint64(active)
        counts[pairs.col[e]] += np.uint64(active)
        rising, previous = rising & (rank > previous), rank
        edges, in_order = edges + active, in_order + (active & rising)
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
        cursor[key[e]], out[slot] = slot + np.uint64(1), e


@loop
def _merge(
    pairs: WorkingSet,
    early: ndarray,
    late: ndarray,
    cursor: ndarray,
    edge_index: ndarray,
    edge_weight: ndarray,
) -> None:
    """Place the edges of two sorted runs."""
    at = 0
    for k in range(len(late) + 1):
        stop = _rank(pairs, late[k]) if k < len(late) else np.iinfo(np.int64).max
        while at < len(early) and _rank(pairs, early[np.uint64(at)]) < stop:
            e = early[np.uint64(at)]
            _place(pairs.row[e], pairs.col[e], pairs.w[e], cursor, edge_index, edge_weight)
            at += 1
        if k < len(late):
            e = late[k]
            _place(pairs.row[e], pairs.col[e], pairs.w[e], cursor, edge_index, edge_weight)
