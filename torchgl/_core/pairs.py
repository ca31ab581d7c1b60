"""Sets of node pairs, and the operator S from pairs to nodes, which is never built."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchgl._core.candidates import keys
from torchgl._core.checks import inputs

MAX_TABULATED = 2**14  # pairs, for which a table of their ends costs next to nothing
CHUNK = 2**22  # differences at a time


class PairSet(ABC):
    """The pairs that may be edges: all of them, or a tidy list.

    Tables as long as the pairs are made when first needed, and kept unless the list is `changing`.
    """

    def __init__(
        self, num_nodes: int, listed: Tensor | None, device: torch.device, changing: bool = False
    ) -> None:
        self.num_nodes = num_nodes
        self.listed = listed
        self.device = device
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
        self._offsets()
        if self.size <= MAX_TABULATED or not sparse:
            self.index()
        if not sparse:
            self._all_edges(w)

    def to(self, device: torch.device) -> "Pairs":
        """The same pairs on a device."""
        if device == self.device:
            return self
        listed = None if self.listed is None else self.listed.to(device)
        return Pairs(self.num_nodes, listed, device)

    def index(self) -> Tensor:
        """The two ends of each pair, [2, P]."""
        if self.listed is not None:
            return self.listed
        n = self.num_nodes
        return self._table("index", lambda: torch.triu_indices(n, n, 1, device=self.device))

    def ends(self, y: Tensor, axis: int = 0) -> Tensor:
        """The values of `y` at the two ends of each pair. The ends take the place of the nodes."""
        return y.index_select(axis, self.index().flatten()).unflatten(axis, (2, -1))  # type: ignore[no-untyped-call, no-any-return]

    def spread(self, y: Tensor, axis: int = 0) -> Tensor:
        """Sᵀy: yᵢ + yⱼ for each pair."""
        return torch.add(*self.ends(y, axis).unbind(axis))

    def degrees(self, w: Tensor, start: Tensor | None = None, axis: int = 0) -> Tensor:
        """Sw: the sum over each node's pairs, added to `start`."""
        if start is None:
            start = w.new_zeros(*w.shape[:axis], self.num_nodes, *w.shape[axis + 1 :])
        index = self.index()
        return start.index_add(axis, index[0], w).index_add_(axis, index[1], w)

    def least(self, z: Tensor) -> Tensor:
        """The minimum over each node's pairs."""
        least = z.new_full((self.num_nodes, *z.shape[1:]), math.inf)
        for end in self.index():
            index = end if z.dim() == 1 else end[:, None].expand_as(z)
            least.scatter_reduce_(0, index, z, "amin")
        return least

    def distances(self, x: Tensor) -> Tensor:
        """‖xᵢ - xⱼ‖ for each pair, from x of shape [N, (B,) F]."""
        if self.listed is None and x.dim() == 2 and x.device.type != "mps":  # which lacks pdist
            return torch.pdist(x)
        size = max(CHUNK // (self.size * x[0, ..., 0].numel()), 1)
        parts = (torch.sub(*self.ends(part)).square_().sum(-1) for part in x.split(size, -1))  # type: ignore[no-untyped-call]
        return functools.reduce(Tensor.add_, parts).sqrt_()

    def rows(self, nodes: Tensor) -> Tensor:
        """Among all pairs, the position of each of these nodes with every node, itself aside."""
        offsets = self._offsets()
        every = torch.arange(len(offsets), dtype=offsets.dtype, device=self.device)
        row = nodes[:, None]
        at = torch.minimum(offsets[row] + every, offsets + every[row])
        return at.scatter_(1, row, 0)

    def ends_at(self, at: Tensor) -> Tensor:
        """The two ends of the pairs at these positions, with no table of them all."""
        if self.listed is not None:
            return self.listed[:, at]
        offsets = self._offsets()
        n = self.num_nodes
        row = torch.searchsorted(offsets[:-1].long() + (n - 1), at)  # by each row's last position
        return torch.stack([row, at - offsets[row]])

    def locate(self, first: Tensor, second: Tensor) -> Tensor:
        """The position of each of these pairs, in either direction. Each must be in the set."""
        n, listed = self.num_nodes, self.listed
        if listed is None:
            row = first.minimum(second)
            return (row * (2 * n - 3 - row) >> 1) + first.maximum(second) - 1
        listed_keys = self._table("keys", lambda: keys(listed[0], listed[1], n))
        return torch.searchsorted(listed_keys, keys(first, second, n))

    def as_cost(self, cost: inputs.Array, like: Tensor, nodes: tuple[int, ...]) -> Tensor:
        """A user's cost as a value for each pair, in the shape and dtype of `like`."""
        cost, square = inputs.as_cost(cost, like, nodes, self.size)
        if square:  # the mean of the two directions, unless that would hide a bad one
            row, col = self.index()
            there, back = cost[..., row, col], cost[..., col, row]
            cost = torch.where((there > 0) & (back > 0), there / 2 + back / 2, there.minimum(back))
        return cost.expand_as(like).contiguous()

    def edges(self, w: Tensor, sparse: bool | str, room: int) -> tuple[Tensor, Tensor]:
        """The sorted `edge_index` of the weights, [(B,) P], and each edge's place among them.

        It has the positive ones, all of them, or with "padded" as many as there is `room` for in
        each stream.
        """
        has_streams = w.dim() > 1
        if sparse is True:
            edges = self._directed(w.flatten().nonzero()[:, 0], has_streams)
        elif sparse == "padded" and room < self.size:
            edges = self._directed(self._padded(w, room), has_streams)
        else:
            edges = self._all_edges(w)
        return edges[:2].clone(), edges[2]

    def _padded(self, w: Tensor, room: int) -> Tensor:
        """The positions in the flattened weights of `room` pairs of each stream."""
        chosen = [heaviest(stream, room) for stream in w.detach().view(-1, self.size)]
        if len(chosen) == 1:
            return chosen[0]
        return torch.cat([at + stream * self.size for stream, at in enumerate(chosen)])

    def _all_edges(self, w: Tensor) -> Tensor:
        def make() -> Tensor:
            return self._directed(torch.arange(w.numel(), device=w.device), w.dim() > 1)

        return self._table("all", make)

    def _directed(self, chosen: Tensor, has_streams: bool) -> Tensor:
        """Source, target and pair of both directions. Streams number their nodes and pairs on."""
        if has_streams:
            first_node = chosen // self.size * self.num_nodes
            ends = self.ends_at(chosen % self.size) + first_node
        else:
            ends = self.ends_at(chosen)
        edges = torch.cat([ends[0], ends[1], ends[1], ends[0], chosen, chosen]).view(3, -1)
        by_source_then_target = torch.add(edges[1], edges[0], alpha=2**31).argsort()
        return edges[:, by_source_then_target]

    def _offsets(self) -> Tensor:
        """Of all pairs, i < j is at `offsets[i] + j`. The last node is never an i."""

        def make() -> Tensor:
            n = self.num_nodes
            i = torch.arange(n, device=self.device)
            offsets = (i * (2 * n - 3 - i) >> 1) - 1 + (i == n - 1)
            return offsets.int() if n < 2**16 - 2 else offsets

        return self._table("offsets", make)


def heaviest(w: Tensor, count: int) -> Tensor:
    """The positions of `count` pairs: the edges and then others, or if need be the heaviest edges.

    It looks at the first 2 × `count` edges alone, as a sort of all the weights would be slow.
    """
    edges = torch.nonzero_static(w, size=2 * count)[:, 0]
    others = torch.arange(count, device=w.device)
    rank = torch.cat([w[edges].where(edges >= 0, -1), -w[:count].sign()])
    return torch.cat([edges, others])[rank.sort(descending=True, stable=True).indices[:count]]
