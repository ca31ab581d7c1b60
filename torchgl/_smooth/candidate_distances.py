"""Two passes over a list of pairs, for the search for candidates: by kernels, or else in NumPy."""

from types import ModuleType

import numpy as np
from numpy import ndarray

from torchgl import _kernels
from torchgl._core.dispatch.devices import kernels_allowed

CHUNK = 2**22  # differences at a time


def reach(ends: ndarray, z: ndarray, n: int, k: int) -> ndarray:
    """Each node's k-th least distance, or infinity if it has fewer."""
    kernels = _load_kernels()
    if kernels is not None:
        return np.asarray(kernels.reach(ends, z, n, k))
    nodes = ends.ravel()
    both = np.tile(z, 2).astype(float)
    counts = np.bincount(nodes, minlength=n)
    starts = counts.cumsum() - counts
    kth = both[np.lexsort((both, nodes))].take(starts + k - 1, mode="clip")
    return np.where(counts >= k, kth, np.inf)


def distances(points: ndarray, ends: ndarray) -> ndarray:
    """The squared distance between the two ends of each pair."""
    kernels = _load_kernels()
    if kernels is not None:
        return np.asarray(kernels.distances(points, ends))
    parts = np.array_split(ends, 1 + ends.shape[1] * points.shape[1] // CHUNK, 1)
    return np.concatenate([np.square(points[i] - points[j], dtype=float).sum(1) for i, j in parts])


def _load_kernels() -> ModuleType | None:
    return _kernels.load("torchgl._smooth.cpu.candidate_distances") if kernels_allowed() else None
