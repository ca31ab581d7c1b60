"""Finding near pairs among all pairs, a block of rows at a time."""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core.devices import solving_device
from torchgl._core.pairs import Pairs

CPU_BLOCK = 2**19  # distances at a time, so that they stay in the cache
DEVICE_BLOCK = 2**25  # and elsewhere, so that there are few launches
MIN_ROWS = 64  # in a block, for an efficient matrix product
MIN_GROUP = 4  # columns, below which a search in two stages does not pay


class Distances(Protocol):
    """The squared distances between all pairs of some nodes, in float64."""

    num_nodes: int
    device: torch.device

    def rows(self, nodes: Tensor) -> Tensor:
        """A new matrix from these nodes to all, with no gradient, and any value for a node itself.

        An entry may be a little too low, as 0 or less for duplicates, but never too high.
        """

    def between(self, ends: Tensor) -> Tensor:
        """Those of the pairs `ends`, [2, P], in full precision and with their gradient."""


class Triangle:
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
    return _gathered([_least(rows, k) for rows in _blocks(distances, nodes)])


class NearPairs:
    """A list of pairs that grows until it holds every edge of the minimiser on all pairs.

    Attributes:
        pairs: The list.
        z: Its distances, with their gradient.
        nearest_z: The distances of `k_nearest`, from which the list began.
        nearest: The nodes at those distances.
    """

    def __init__(self, distances: Distances, k: int, max_pairs: float) -> None:
        self.distances = distances
        self.max_pairs = max_pairs
        self.width = min(k, distances.num_nodes - 1)  # the most pairs that a row adds at once
        self.nearest_z, self.nearest = k_nearest(distances, self.width)
        self.radius = self.nearest_z[:, -1]  # a node's pairs that are not listed are no nearer

        device = self.radius.device
        self.nodes = torch.arange(distances.num_nodes, device=device)
        self.keys = self.nodes[:0]
        self._add(self.nodes, self.nearest, self.nearest_z < math.inf)
        self._add_nearest_distinct()

    def add_violations(self, prices: Tensor) -> bool:
        """Add pairs that break the optimality condition, and say whether there were any.

        A node's price is mᵢ = α/dᵢ, and a pair is rightly absent if 2zᵢⱼ ≥ mᵢ + mⱼ. That can fail
        only if the price of one of its ends exceeds that node's radius.
        """
        suspects = (prices > self.radius).nonzero()[:, 0]
        if not len(suspects) or self._is_complete():
            return False
        halves = prices / 2
        column_halves = halves.to(self.distances.device)
        while True:
            blocks = _blocks(self.distances, suspects)
            found = [_least(rows.sub_(column_halves), self.width) for rows in blocks]
            slack, others = _gathered(found)
            violated = slack < halves[suspects, None]
            added = self._add(suspects, others, violated)
            suspects = suspects[violated[:, -1]]  # which may have more than were taken
            widened = len(suspects) > 0 and self._double_width()
            if added or not widened:
                return added

    def add_next_nearest(self) -> bool:
        """Lengthen every node's list, and say whether any pair was left to add."""
        while not self._is_complete() and self._double_width():
            z, others = k_nearest(self.distances, self.width)
            self.radius = z[:, -1]
            if self._add(self.nodes, others, z < math.inf):
                return True
        return False

    def _add_nearest_distinct(self) -> None:
        """Each node's least positive distance sets the scale, and duplicates can crowd it out."""
        crowded = (self.radius <= 0).nonzero()[:, 0]
        if len(crowded):
            blocks = _blocks(self.distances, crowded)
            z, others = _gathered([_least(rows.where(rows > 0, math.inf), 1) for rows in blocks])
            self._add(crowded, others, z < math.inf)

    def _is_complete(self) -> bool:
        n = self.distances.num_nodes
        return len(self.keys) == n * (n - 1) // 2

    def _double_width(self) -> bool:
        before = self.width
        self.width = min(2 * before, self.distances.num_nodes - 1)
        return self.width > before

    def _add(self, nodes: Tensor, others: Tensor, wanted: Tensor) -> bool:
        """List each node with the wanted ones of its row of others. Say whether any was new."""
        n = self.distances.num_nodes
        before = len(self.keys)
        new = lists.keys(nodes[:, None], others, n)[wanted]
        self.keys = lists.sorted_set(torch.cat([self.keys, new]))
        if len(self.keys) > self.max_pairs:
            raise ValueError(
                f"expected a sparse graph, got one of {n:,} nodes that needs over "
                f"{self.max_pairs:,.0f} pairs in memory; remove duplicate rows, ask for fewer "
                "edges, use weighted_knn_graph, or raise max_pairs"
            )
        if len(self.keys) > before or not before:
            ends = lists.from_keys(self.keys, n)
            self.pairs = Pairs(n, ends, ends.device)
            self.z = self.distances.between(ends.to(self.distances.device)).to(ends.device)
        return len(self.keys) > before


def _blocks(distances: Distances, nodes: Tensor) -> Iterator[Tensor]:
    """The rows of these nodes, with infinity from each to itself."""
    entries = CPU_BLOCK if distances.device.type == "cpu" else DEVICE_BLOCK
    size = max(entries // distances.num_nodes, MIN_ROWS)
    for part in torch.split(nodes.to(distances.device), size):
        yield distances.rows(part).scatter_(1, part[:, None], math.inf)


def _gathered(found: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    values, columns = (torch.cat(parts) for parts in zip(*found, strict=True))
    device = solving_device(values)
    return values.to(device), columns.to(device)


def _least(rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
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
