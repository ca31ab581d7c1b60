"""How the rows of a table are searched for their nearest, and whether that can be waited for."""

from timeit import timeit

import torch
from torch import Tensor

from torchgl._builders import tree
from torchgl._builders.features import Points
from torchgl._builders.sparse import SparsePoints
from torchgl._core.dispatch.devices import solving_device
from torchgl._smooth.exact.nearest import Distances

MIN_TIMED_NODES = 2**15  # below which no search takes an hour
MAX_SECONDS = 3600


def searchable(x: Tensor) -> tuple[Distances, Tensor]:
    """The distances between the rows of `x`, and on the CPU, the row that each of their nodes is.

    Rows with no reading can have no edge, and may be left out.
    """
    if _suits_a_tree(x):
        x = x.cpu()
        rows = (~x[:, 0].isnan()).nonzero()[:, 0]
        order = rows[tree.spatial_order(x.index_select(0, rows))]
        return tree.IndexedPoints(x.index_select(0, order)), order
    return unindexed(x), torch.arange(len(x), device="cpu")


def unindexed(x: Tensor) -> Distances:
    """The distances between the rows of `x`, as they stand."""
    return SparsePoints(x) if x.is_sparse else Points(x)


def refuse_hours(points: Distances, way_out: str) -> None:
    """Time a block of a comparison of all pairs, as only that knows the machine and the device."""
    n = points.num_nodes
    if points.is_indexed or n < MIN_TIMED_NODES:
        return
    block = torch.arange(min(points.block_size, n), device=points.device)

    def search_block() -> None:
        _, found = next(points.nearest(block, 1))
        found.cpu()  # which waits for a device

    for _ in range(3):  # a pause of the machine must not refuse a search
        seconds = timeit(search_block, number=1) * n / len(block)
        if seconds < MAX_SECONDS:
            return
    if isinstance(points, Points) and points.has_gaps and tree.is_quicker(n, points.num_features):
        way_out = f"fill or drop the rows with NaN, so that a k-d tree can search, or {way_out}"
    raise ValueError(
        f"expected a search of under an hour, got {n:,} rows that would take about "
        f"{seconds / 3600:,.1f} hours to compare; {way_out}"
    )


def _suits_a_tree(x: Tensor) -> bool:
    """Whether the features are few, and each row has all of them or none."""
    if x.is_sparse or solving_device(x).type != "cpu" or not tree.is_quicker(*x.shape):
        return False
    missing = x.isnan()
    complete = int((~missing.any(1)).sum())
    empty = int(missing.all(1).sum())
    return complete + empty == len(x) and tree.is_quicker(complete, x.shape[1])
