"""The kernels of `_smooth.candidate_distances`."""

import numpy as np
from numpy import ndarray

from torchgl._kernels.jit import Entry


@Entry
def reach(ends: ndarray, z: ndarray, n: int, k: int) -> ndarray:
    """Each node's k-th least distance, or infinity if it has fewer."""
    least = np.full((n, k), np.inf)
    for p in range(len(z)):
        for node in (ends[0, p], ends[1, p]):
            slot = k - 1
            if z[p] < least[node, slot]:
                while slot > 0 and least[node, slot - 1] > z[p]:
                    least[node, slot] = least[node, slot - 1]
                    slot = slot - 1
                least[node, slot] = z[p]
    return least[:, k - 1].copy()


@Entry
def distances(points: ndarray, ends: ndarray) -> ndarray:
    """The squared distance between the two ends of each pair."""
    z = np.empty(ends.shape[1])
    for p in range(len(z)):
        first = points[ends[0, p]]
        second = points[ends[1, p]]
        even = 0.0
        odd = 0.0
        for f in range(len(first)):  # two sums, so that an addition need not wait for the last
            even, odd = odd, even + np.float64(first[f] - second[f]) ** 2
        z[p] = even + odd
    return z
