"""A k-d tree, which finds the nearest among points with few features in N log N steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgl._builders.features import ROUNDING, Points
from torchgl._smooth.exact.nearest import in_parts

MIN_NODES = 256
NODES_AN_ORTHANT = 16  # With fewer than 16 × 2^F normal points, comparing all pairs is as quick.
BLOCK = 2**20  # neighbours at a time


def is_quicker(num_nodes: int, num_features: int) -> bool:
    """Whether a tree beats a comparison of all pairs."""
    return num_nodes >= max(MIN_NODES, NODES_AN_ORTHANT << num_features)


def spatial_order(x: Tensor) -> Tensor:
    """An order of the rows in which near ones stand together, and equal ones side by side.

    In it, the search and the solver find most of what they read in the cache.
    """
    return torch.from_numpy(_tree(x.detach().numpy()).indices.astype(np.int64))


class IndexedPoints(Points):
    """The rows of a table with no gaps, on the CPU and in their `spatial_order`."""

    is_indexed = True

    def nearest(self, nodes: Tensor, k: int) -> Iterator[tuple[Tensor, Tensor]]:
        x = self.x.detach().numpy()
        members = _without_surplus_copies(x, most=k + 1)
        tree = _tree(x[members])
        for part in in_parts(nodes, max(BLOCK // k, 1)):
            rows = part.numpy()
            lengths, found = tree.query(x[rows], k + 1, workers=torch.get_num_threads())
            found = members[found]

            # Among its copies, a node need not come first, nor at all.
            is_other = found != rows[:, None]
            is_other[is_other.all(1), -1] = False
            others = torch.from_numpy(found[is_other].reshape(-1, k))
            z = torch.from_numpy(lengths[is_other].reshape(-1, k)).square_()
            rounding = 2 * ROUNDING * self.norms[part, None]
            yield z.mul_(1 - ROUNDING).sub_(rounding), others


def _without_surplus_copies(x: np.ndarray, most: int) -> np.ndarray:
    """The rows but those beyond the first few copies of a point, which every query would scan."""
    rows = np.arange(len(x))
    is_first_copy = np.append(True, (x[1:] != x[:-1]).any(1))
    first_copy = np.maximum.accumulate(np.where(is_first_copy, rows, 0))
    return np.flatnonzero(rows - first_copy < most)


def _tree(x: np.ndarray) -> Any:
    from scipy.spatial import KDTree  # only now, as it takes a tenth of a second

    return KDTree(x, leafsize=16, compact_nodes=False)
