"""Sets of node pairs, and the operator S from pairs to nodes, which is never built."""

import math

import torch
from torch import Tensor


class Pairs:
    """The undirected pairs (row[p], col[p]) that may be edges. The solver knows no more of them.

    Values are [N] or [P], or have a stream axis after that.
    """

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
        total = w.new_zeros(self.num_nodes, *w.shape[1:])
        return total.index_add_(0, self.row, w).index_add_(0, self.col, w)

    def least(self, z: Tensor) -> Tensor:
        """The minimum over each node's pairs."""
        least = z.new_full((self.num_nodes, *z.shape[1:]), math.inf)
        for end in (self.row, self.col):
            least.scatter_reduce_(0, end if z.dim() == 1 else end[:, None].expand_as(z), z, "amin")
        return least

    def directed(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The `chosen` pairs as a sorted `edge_index` in both directions, and each edge's pair.

        Here pairs and nodes are numbered on from one stream to the next.
        """
        pair, first = chosen % len(self.row), chosen // len(self.row) * self.num_nodes
        row, col = first + self.row[pair], first + self.col[pair]
        edge_index = torch.stack([torch.cat([row, col]), torch.cat([col, row])])
        order = (edge_index[0] * self.num_nodes + edge_index[1] % self.num_nodes).argsort()
        return edge_index[:, order], chosen.repeat(2)[order]

    def every_edge(self, size: int, changing: bool) -> tuple[Tensor, Tensor]:
        """`directed` for the `size` pairs of all the streams. Unless `changing`, they sort once."""
        if self._every_edge is None or changing:
            with torch.inference_mode(False):  # autograd could not save an inference tensor
                self._every_edge = self.directed(torch.arange(size, device=self.row.device))
        return self._every_edge


def make_pairs(num_nodes: int, candidates: Tensor | None, device: torch.device) -> Pairs:
    """Those of a tidy list, or else every pair, in the order of `torch.triu_indices`."""
    if candidates is None:
        candidates = torch.triu_indices(num_nodes, num_nodes, 1, device=device)
    return Pairs(candidates[0].to(device), candidates[1].to(device), num_nodes)
