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
    order, spare = np.empty(size, np.uint64), np.empty(size, np.uint64)
    below, above, cursor = np.empty(n, np.uint64), np.empty(n, np.uint64), np.empty(n, np.uint64)
    edges, in_order = _count(pairs, size, order, below, above)
    if not in_order:
        _sort_by(pairs.col, below, order, spare, edges, cursor)
        _sort_by(pairs.row, above, spare, order, edges, cursor)
    for i in range(n):
        cursor[i] = below[i] + above[i]
    edge_index, edge_weight = _lay_out(cursor, pairs.w)
    for at in range(edges):
        e = order[at]
        _place(pairs.row[e], pairs.col[e], pairs.w[e], cursor, edge_index, edge_weight)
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


@loop
def _count(
    pairs: WorkingSet, size: int, order: ndarray, below: ndarray, above: ndarray
) -> tuple[int, bool]:
    """List the edges in `order`, and count each node's neighbours below and above it."""
    n, edges, previous, in_order = len(below), 0, 0, True
    for i in range(n):
        below[i] = above[i] = 0
    for e in range(size):
        i, j, active = pairs.row[e], pairs.col[e], pairs.w[e] > 0
        order[np.uint64(edges)] = e
        edges += active
        above[i] += np.uint64(active)
        below[j] += np.uint64(active)
        in_order &= i * n + j > previous
        previous = i * n + j
    return edges, in_order


@loop
def _sort_by(
    key: ndarray, counts: ndarray, order: ndarray, out: ndarray, size: int, cursor: ndarray
) -> None:
    """A stable counting sort of `order`, given how often each key occurs in it."""
    start = np.uint64(0)
    for i in range(len(counts)):
        cursor[i] = start
        start += counts[i]
    for at in range(size):
        e = order[at]
        slot = cursor[key[e]]
        cursor[key[e]], out[slot] = slot + np.uint64(1), e
