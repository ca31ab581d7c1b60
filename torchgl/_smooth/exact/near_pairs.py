"""The pairs that the exact solver has to know of, among all pairs."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core.pairs import Pairs
from torchgl._smooth.constants import TIE
from torchgl._smooth.exact.nearest import Distances, gathered, k_nearest, least

MAX_INDEXED_SHARE = 1 / 64  # of the nodes: an index finds more neighbours no quicker than a scan


class NearPairs:
    """A list of pairs that grows until it holds every edge of the minimiser on all pairs.

    Attributes:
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
        self._measured: tuple[Tensor, Pairs] | None = None
        self._add(self._keys(self.nodes, self.nearest, self.nearest_z < math.inf))
        self._add_ties()

    def measured(self) -> tuple[Tensor, Pairs]:
        """The list's distances, with their gradient, and the list."""
        if self._measured is None:
            n = self.distances.num_nodes
            ends = lists.from_keys(self.keys, n)
            z = self.distances.between(ends.to(self.distances.device)).to(ends.device)
            self._measured = z, Pairs(n, ends, ends.device)
        return self._measured

    def add_violations(self, prices: Tensor) -> bool:
        """Add pairs that break the optimality condition, and say whether there were any.

        A node's price is mᵢ = α/dᵢ, and a pair is rightly absent if 2zᵢⱼ ≥ mᵢ + mⱼ. That can fail
        only if the price of one of its ends exceeds that node's radius.
        """
        suspects = (prices > self.radius).nonzero()[:, 0]
        if not len(suspects) or self._is_complete():
            return False
        added = False
        if self.distances.is_indexed:
            added, suspects = self._add_from_index(suspects, prices)
        if len(suspects):
            added |= self._add_from_rows(suspects, prices)
        return added

    def _add_from_index(self, suspects: Tensor, prices: Tensor) -> tuple[bool, Tensor]:
        """Look at more and more of each suspect's nearest, until they reach as far as its price.

        Return whether a pair was added, and the suspects that are still short of it.
        """
        violations = [self.keys[:0]]
        width = 2 * self.width
        while len(suspects) and width <= MAX_INDEXED_SHARE * self.distances.num_nodes:
            still_suspect = []
            for block, z, others in self._nearest(suspects, width):
                violated = 2 * z < prices[block, None] + prices[others]
                still_suspect.append(block[prices[block] > z[:, -1]])
                violations.append(self._keys(block, others, violated))
            suspects = torch.cat(still_suspect)
            width *= 2
        return self._add(torch.cat(violations)), suspects

    def _add_from_rows(self, suspects: Tensor, prices: Tensor) -> bool:
        """Scan all the pairs of each suspect, and add those that break the condition most."""
        halves = prices / 2
        column_halves = halves.to(self.distances.device)
        while True:
            blocks = self.distances.blocks(suspects)
            found = (least(rows.sub_(column_halves), self.width) for rows in blocks)
            slack, others = gathered(found, len(suspects))
            violated = slack < halves[suspects, None]
            added = self._add(self._keys(suspects, others, violated))
            suspects = suspects[violated[:, -1]]  # which may have more than were taken
            widened = len(suspects) > 0 and self._double_width()
            if added or not widened:
                return added

    def add_next_nearest(self) -> bool:
        """Lengthen every node's list, and say whether any pair was left to add."""
        while not self._is_complete() and self._double_width():
            z, others = k_nearest(self.distances, self.width)
            self.radius = z[:, -1]
            if self._add(self._keys(self.nodes, others, z < math.inf)):
                return True
        return False

    def _add_ties(self) -> None:
        """Where a node's listed pairs are all equally near, list all such, and the next one.

        They tend to be edges together, and would take many rounds to find. Among duplicates, the
        next one is the least positive distance, which sets the scale.
        """
        tie = self.nearest_z[:, 0].clamp(min=0) * (1 + TIE)
        crowded = ((self.radius <= tie) & tie.isfinite()).nonzero()[:, 0]
        most = self.distances.num_nodes - 1
        width = self.width
        while len(crowded) and width < most:
            width = min(4 * width, most)
            found, still_crowded = [], []
            for block, z, others in self._nearest(crowded, width):
                ties = (z <= tie[block, None]).sum(1, keepdim=True)
                rank = torch.arange(width, device=z.device)
                found.append(self._keys(block, others, (rank <= ties) & z.isfinite()))
                still_crowded.append(block[ties[:, 0] == width])
            self._add(torch.cat(found))
            crowded = torch.cat(still_crowded)

    def _nearest(self, nodes: Tensor, k: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Blocks of these nodes, each with its k least distances and the nodes at them."""
        start = 0
        for z, others in self.distances.nearest(nodes, k):
            yield nodes[start : start + len(z)], z.to(nodes.device), others.to(nodes.device)
            start += len(z)

    def _is_complete(self) -> bool:
        n = self.distances.num_nodes
        return len(self.keys) == n * (n - 1) // 2

    def _double_width(self) -> bool:
        before = self.width
        self.width = min(2 * before, self.distances.num_nodes - 1)
        return self.width > before

    def _keys(self, nodes: Tensor, others: Tensor, wanted: Tensor) -> Tensor:
        """The keys that pair each node with the `wanted` ones in its row of `others`."""
        keys = lists.keys(nodes[:, None], others, self.distances.num_nodes)
        return keys.flatten() if wanted.all() else keys[wanted]

    def _add(self, new: Tensor) -> bool:
        """List the pairs with these keys, and say whether any was new."""
        n = self.distances.num_nodes
        before = len(self.keys)
        if not len(new):
            return False
        self.keys = lists.sorted_set(torch.cat([self.keys, new]))
        if len(self.keys) > self.max_pairs:
            raise ValueError(
                f"expected a sparse graph, got one of {n:,} nodes that needs over "
                f"{self.max_pairs:,.0f} pairs in memory; if many rows are equal or equally far "
                "apart, use weighted_knn_graph; or else ask for fewer edges, or raise max_pairs"
            )
        if len(self.keys) > before:
            self._measured = None
        return len(self.keys) > before
