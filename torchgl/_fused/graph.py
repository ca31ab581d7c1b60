"""From a list of pairs to a sorted `edge_index`, in linear time."""

import numpy as np
from numpy import ndarray

from torchgl._fused.jit import kernel


@kernel()
def directed(row: ndarray, col: ndarray, w: ndarray, size: int, n: int) -> tuple[ndarray, ndarray]:
    """The first `size` pairs of positive weight, in both directions, by row and then column."""
    order, edges = np.empty(size, np.uint64), 0
    for e in range(size):
        order[edges] = e
        edges += w[e] > 0
    order = order[:edges]

    below, above = np.zeros(n, np.uint64), np.zeros(n, np.uint64)
    one, previous, in_order = np.uint64(1), 0, True
    for e in order:
        above[row[e]] += one
        below[col[e]] += one
        key = row[e] * n + col[e]
        in_order &= key > previous
        previous = key
    if not in_order:
        order = _sort_by(row, above, _sort_by(col, below, order))

    # A node's neighbours below it come first, then those above. Turn both counts into cursors.
    edge_index, edge_weight = np.empty((2, 2 * edges), np.int64), np.empty(2 * edges, w.dtype)
    source, target = edge_index[0], edge_index[1]
    start = np.uint64(0)
    for i in range(n):
        below[i], above[i], start = start, start + below[i], start + below[i] + above[i]
    for e in order:
        i, j = row[e], col[e]
        up, down = above[i], below[j]
        above[i], below[j] = up + one, down + one
        source[up], target[up], edge_weight[up] = i, j, w[e]
        source[down], target[down], edge_weight[down] = j, i, w[e]
    return edge_index, edge_weight


@kernel()
def _sort_by(key: ndarray, counts: ndarray, order: ndarray) -> ndarray:
    """A stable counting sort of `order`, given how often each key occurs in it."""
    cursor, result = np.empty_like(counts), np.empty_like(order)
    start = np.uint64(0)
    for i in range(len(counts)):
        cursor[i] = start
        start += counts[i]
    for e in order:
        result[cursor[key[e]]] = e
        cursor[key[e]] += np.uint64(1)
    return result
