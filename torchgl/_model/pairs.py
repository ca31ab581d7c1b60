"""Sets of node pairs, and the operator S from pairs to nodes, which is never built."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchgl._model.candidates import keys
from torchgl._model.graphs import Graph


class PairSet(ABC):
    """The pairs that may be edges: all of them, or a tidy list.

    Tables as long as the pairs are made when first needed, and kept unless the list is `changing`.
    """

    def __init__(
        self, num_nodes: int, listed: Tensor | None, device: torch.device, changing: bool = False
    ) -> None:
        self.num_nodes, self.listed, self.device = num_nodes, listed, device
        self.changing = changing
        self._tables: dict[str, Tensor] = {}

    @abstractmethod
    def prepare(self, w: Tensor, sparse: bool | str) -> None:
        """Make the tables that a step with this output needs, so that a trace finds them."""

    def _table(self, name: str, make: Callable[[], Tensor]) -> Tensor:
        if name in self._tables:
            return self._tables[name]
        if self.changing or torch.compiler.is_dynamo_compiling():
            return make()
        with torch.inference_mode(False):  # autograd could not save an inference tensor
            self._tables[name] = make()
        return self._tables[name]


class Pairs(PairSet):
    """Undirected pairs. All of them stand in the order of `torch.triu_indices`.

    Values are [N] or [P], or have a stream axis after that.
    """

    @property
    def size(self) -> int:
        n = self.num_nodes
        return n * (n - 1) // 2 if self.listed is None else self.listed.shape[1]

    def prepare(self, w: Tensor, sparse: bool | str) -> None:
        self.index()
        if not sparse:
            self.graph(w, sparse=False)

    def index(self) -> Tensor:
        """The two ends of each pair, [2, P]."""
        if self.listed is not None:
            return self.listed
        n = self.num_nodes
        return self._table("index", lambda: torch.triu_indices(n, n, 1, device=self.device))

    def ends(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The values of `y`, [N, ...], at the two ends of each pair."""
        index = self.index()
        return y.index_select(0, index[0]), y.index_select(0, index[1])

    def spread(self, y: Tensor) -> Tensor:
        """Sᵀy: yᵢ + yⱼ for each pair."""
        return torch.add(*self.ends(y))

    def degrees(self, w: Tensor) -> Tensor:
        """Sw: the sum over each node's pairs."""
        total, index = w.new_zeros(self.num_nodes, *w.shape[1:]), self.index()
        return total.index_add_(0, index[0], w).index_add_(0, index[1], w)

    def least(self, z: Tensor) -> Tensor:
        """The minimum over each node's pairs."""
        least = z.new_full((self.num_nodes, *z.shape[1:]), math.inf)
        for end in self.index():
            least.scatter_reduce_(0, end if z.dim() == 1 else end[:, None].expand_as(z), z, "amin")
        return least

    def locate(self, first: Tensor, second: Tensor) -> Tensor:
        """The position of each of these pairs, in either direction. Each must be in the set."""
        n, listed = self.num_nodes, self.listed
        if listed is None:
            row = first.minimum(second)
            return (row * (2 * n - 3 - row) >> 1) + first.maximum(second) - 1
        own = self._table("keys", lambda: keys(listed[0], listed[1], n))
        return torch.searchsorted(own, keys(first, second, n))

    def graph(self, w: Tensor, sparse: bool) -> Graph:
        """The weights, [(B,) P], as a sorted graph: the positive ones, or else all of them."""
        w = w.flatten()
        if sparse:
            edges = self._directed(w.nonzero()[:, 0])
        else:
            size = len(w)
            edges = self._table("all", lambda: self._directed(torch.arange(size, device=w.device)))
        return edges[:2].clone(), w[edges[2]]

    def _directed(self, chosen: Tensor) -> Tensor:
        """Source, target and pair of both directions. Streams number their nodes and pairs on."""
        n = self.num_nodes
        row, col = chosen // self.size * n + self.index()[:, chosen % self.size]
        edges = torch.stack([torch.cat([row, col]), torch.cat([col, row]), chosen.repeat(2)])
        return edges[:, (edges[0] * n + edges[1] % n).argsort()]
