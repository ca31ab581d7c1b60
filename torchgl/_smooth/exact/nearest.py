"""Finding each node's nearest among all nodes, a block of them at a time."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from tqdm import tqdm

from torchgl._core.dispatch.devices import solving_device
from torchgl._core.pairs import Pairs

CPU_BLOCK = 2**19  # distances at a time, so that they stay in the cache
DEVICE_BLOCK = 2**25  # and elsewhere, so that there are few launches
MIN_ROWS = 64  # in a block, for an efficient matrix product
MIN_GROUP = 4  # columns, below which a search in two stages does not pay
QUIET_SECONDS = 5.0  # before a progress bar appears


class Distances(ABC):
    """The squared distances between all pairs of some nodes, in float64."""

    num_nodes: int
    device: torch.device
    is_indexed = False  # whether `nearest` is far quicker than `rows`

    @abstractmethod
    def rows(self, nodes: Tensor) -> Tensor:
        """A new matrix from these nodes to all, with no gradient, and any value for a node itself.

        An entry may be a little too low, as 0 or less for duplicates, but never too high.
        """

    @abstractmethod
    def between(self, ends: Tensor) -> Tensor:
        """Those of the pairs `ends`, [2, P], in full precision and with their gradient."""

    def nearest(self, nodes: Tensor, k: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For one block of these nodes after another, their k least entries of `rows`."""
        return (least(rows, k) for rows in self.blocks(nodes))

    def blocks(self, nodes: Tensor) -> Iterator[Tensor]:
        """The `rows` of these nodes, with infinity from each to itself."""
        for part in in_parts(nodes.to(self.device), self.block_size):
            yield self.rows(part).scatter_(1, part[:, None], math.inf)

    @property
    def block_size(self) -> int:
        entries = CPU_BLOCK if self.device.type == "cpu" else DEVICE_BLOCK
        return max(entries // self.num_nodes, MIN_ROWS)


class Triangle(Distances):
    """`Distances` that are all given, in the order of `torch.pdist`, in any floating dtype."""

    def __init__(self, z: Tensor, num_nodes: int) -> None:
        self.z = z
        self.num_nodes = num_nodes
        self.device = z.device
        self.pairs = Pairs(num_nodes, None, z.device)

    def rows(self, nodes: Tensor) -> Tensor:
        positions = self.pairs.rows(nodes)
        return self.z.detach().index_select(0, positions.flatten()).view_as(positions).double()

    def between(self, ends: Tensor) -> Tensor:
        return self.z.index_select(0, self.pairs.locate(ends[0], ends[1])).double()


def k_nearest(distances: Distances, k: int) -> tuple[Tensor, Tensor]:
    """Each node's k least distances in rising order, and the nodes at them, both [N, k].

    They are on the solver's device. A distance of infinity stands for no neighbour.
    """
    nodes = torch.arange(distances.num_nodes, device=distances.device)
    return gathered(distances.nearest(nodes, k), len(nodes))


def in_parts(nodes: Tensor, size: int) -> Iterator[Tensor]:
    """The nodes, so many at a time, with a progress bar if the loop over them takes long.

    The bar is made only then, since tqdm starts a thread and makes a lock between processes.
    """
    shown_from = time.monotonic() + QUIET_SECONDS
    parts = torch.split(nodes, size)
    for done, part in enumerate(parts):
        if time.monotonic() >= shown_from:
            title = "torchgl: searching for neighbours"
            yield from tqdm(parts[done:], title, total=len(parts), initial=done, leave=False)
            return
        yield part


def gathered(found: Iterable[tuple[Tensor, Tensor]], num_rows: int) -> tuple[Tensor, Tensor]:
    """The distances and the neighbours of several blocks as one, on the solver's device.

    Each block's are copied at once. If kept, they would pin the memory that the block has freed.
    """
    start = 0
    for block_values, block_columns in found:
        if start == 0:
            values = block_values.new_empty(num_rows, block_values.shape[1])
            columns = block_columns.new_empty(values.shape)
        stop = start + len(block_values)
        values[start:stop] = block_values
        columns[start:stop] = block_columns
        start = stop
    device = solving_device(values)
    return values.to(device), columns.to(device)


def least(rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """As `rows.topk(k, largest=False)`, and on long rows several times faster.

    The columns are dealt into groups. The k least entries of a row lie in the k groups with the
    least minima, and taking minima is far cheaper than selecting.
    """
    n = rows.shape[1]
    size = math.isqrt(n // k)
    if size < MIN_GROUP:
        values, columns = rows.topk(k, largest=False)
        return values, columns
    groups = n // size
    minima = rows[:, : size * groups].view(-1, size, groups).amin(1)
    best = minima.topk(k, largest=False, sorted=False).indices

    members = best[:, None] + groups * torch.arange(size, device=rows.device)[:, None]
    left_over = torch.arange(size * groups, n, device=rows.device).expand(len(rows), -1)
    columns = torch.cat([members.flatten(1), left_over], 1)
    values, chosen = rows.gather(1, columns).topk(k, largest=False)
    return values, columns.gather(1, chosen)
