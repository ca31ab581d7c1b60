"""Making the edges that rest on few samples lighter, as in `tensor.output`."""

import numpy as np
from numpy import ndarray

from torchgl._kernels.evidence import share
from torchgl._kernels.jit import Entry, loop
from torchgl._smooth.cpu.triangle import position
from torchgl._smooth.state import Distances


@Entry
def discount(
    d: Distances[ndarray], used: ndarray, ends: ndarray, by_pair: bool, edges: ndarray, w: ndarray
) -> None:
    """Scale the weights `w` of these edges, [2, E], in place."""
    most = 0
    for count in used:
        most = max(most, count)
    for e in range(len(w)):
        i = min(edges[0, e], edges[1, e])
        j = max(edges[0, e], edges[1, e])
        if not by_pair:
            w[e] *= share(min(used[i], used[j]), most)
            continue
        surely_shared = max(used[i] + used[j] - d.steps[()], 0)
        if share(surely_shared, most) < 1:
            at = _search(ends, i, j) if ends.shape[1] else np.int64(position(len(used), i, j))
            w[e] *= share(d.pair_count[at] + d.shared_count[()], most)


@loop
def _search(ends: ndarray, i: int, j: int) -> int:
    """The place of a pair in a tidy list."""
    low = 0
    high = ends.shape[1] - 1
    while low < high:
        middle = (low + high) // 2
        if ends[0, middle] < i or (ends[0, middle] == i and ends[1, middle] < j):
            low = middle + 1
        else:
            high = middle
    return low
