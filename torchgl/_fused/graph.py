"""From a working set to a sorted `edge_index`, in linear time."""

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import kernel, loop
from torchgl._fused.working_set import WorkingSet


@kernel
def directed(pairs: WorkingSet, size: int, n: int) -> tuple[ndarray, ndarray]:
    """The pairs of positive weight, in both directions, by row and then column."""
    order, spare = np.empty(size, np.uint64), np.empty(size, np.uint64)
    below, above, cursor = np.empty(n, np.uint64), np.empty(n, np.uint64), np.empty(n, np.uint64)
    edges, in_order = _count(pairs, size, order, below, above)
    if not in_order:
        _sort_by(pairs.col, below, order, spare, edges, cursor)
        _sort_by(pairs.row, above, spare, order, edges, cursor)
    edge_index = np.empty((2, 2 * edges), np.int64)
    edge_weight = np.empty(2 * edges, pairs.w.dtype)
    _fill(pairs, order, edges, below, above, edge_index, edge_weight)
    return edge_index, edge_weight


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


@loop
def _fill(
    pairs: WorkingSet,
    order: ndarray,
    edges: int,
    below: ndarray,
    above: ndarray,
    edge_index: ndarray,
    edge_weight: ndarray,
) -> None:
    source, target = edge_index[0], edge_index[1]
    start, one = np.uint64(0), np.uint64(1)
    for i in range(len(below)):  # turn both counts into cursors
        end = start + below[i] + above[i]
        for slot in range(start, end):
            source[slot] = i
        below[i], above[i], start = start, start + below[i], end
    for at in range(edges):
        e = order[at]
        i, j, weight = pairs.row[e], pairs.col[e], pairs.w[e]
        up, down = above[i], below[j]
        above[i], below[j] = up + one, down + one
        target[up], edge_weight[up] = j, weight
        target[down], edge_weight[down] = i, weight
