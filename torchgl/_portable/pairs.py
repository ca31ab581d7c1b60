"""Sets of node pairs, and the operator S from pairs to nodes, which is never built."""

import math

import torch
from torch import Tensor


class Pairs:
    """The undirected pairs (row[p], col[p]) that may be edges. The solver knows no more of them."""

    def __init__(self, row: Tensor, col: Tensor, num_nodes: int) -> None:
        self.row, self.col, self.num_nodes = row, col, num_nodes
        self._every_edge: tuple[Tensor, Tensor] | None = None

    def ends(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The values of `y`, [N, ...], at the two ends of each pair."""
        return y.index_select(0, self.row), y.index_select(0, self.col)

    def spread(self, y: Tensor) -> Tensor:
        """Sᵀy: yᵢ + yⱼ for each pair."""
        return torch.add(*self.ends(y))

    def degrees(self, w: Tensor) -> Tensor:
        """Sw: the sum over each node's pairs."""
        return w.new_zeros(self.num_nodes).index_add_(0, self.row, w).index_add_(0, self.col, w)

    def least(self, z: Tensor) -> Tensor:
        """The minimum over each node's pairs."""
        least = z.new_full((self.num_nodes,), math.inf)
        return least.scatter_reduce_(0, self.row, z, "amin").scatter_reduce_(0, self.col, z, "amin")

    def directed(self, values: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The `chosen` pairs as a sorted `edge_index` in both directions, with their values."""
        row, col = self.row[chosen], self.col[chosen]
        edge_index = torch.stack([torch.cat([row, col]), torch.cat([col, row])])
        order = (edge_index[0] * self.num_nodes + edge_index[1]).argsort()
        return edge_index[:, order], values[chosen].repeat(2)[order]

    def every_edge(self) -> tuple[Tensor, Tensor]:
        """The `edge_index` of all the pairs, and the pair behind each edge. Sorted only once."""
        if self._every_edge is None:
            every = torch.arange(len(self.row), device=self.row.device)
            self._every_edge = self.directed(every, every)
        return self._every_edge


class AllPairs(Pairs):
    """Every pair, in the order of `torch.triu_indices`."""

    def __init__(self, num_nodes: int, device: torch.device) -> None:
        row, col = torch.triu_indices(num_nodes, num_nodes, 1, device=device)
        super().__init__(row, col, num_nodes)
