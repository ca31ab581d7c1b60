"""The directed pairs that may be edges, as a table with a row for each target."""

from typing import Self

import torch
from torch import Tensor

from torchgl._core.graphs import Graph
from torchgl._core.pairs import PairSet
from torchgl._core.state.layout import Buffers


class Sources(PairSet):
    """With all pairs, column j is node j. With a list, a row holds its own node, then its
    candidates, and then its own node again, up to the `width` of the longest."""

    def __init__(
        self, num_nodes: int, listed: Tensor | None, device: torch.device, width: int
    ) -> None:
        super().__init__(num_nodes, listed, device)
        self.width = width

    @classmethod
    def of(cls, buffers: Buffers) -> Self:
        """Those of a layer with these buffers."""
        *_, n, width = buffers["_cross"].shape
        return cls(n, buffers.get("_ends"), buffers["w"].device, width)

    def prepare(self, w: Tensor, sparse: bool | str) -> None:
        if self.listed is not None:
            self.nodes()

    def target_columns(self, rows: Tensor) -> Tensor:
        """Where the nodes of these rows stand in them."""
        return rows if self.listed is None else torch.zeros_like(rows)

    def positions(self) -> Tensor:
        """With a list of P pairs, each column's place in it, or else P: [N, M]."""

        def make() -> Tensor:
            assert self.listed is not None
            targets, order = self.listed[1].sort(stable=True)
            column = torch.arange(1, len(order) + 1, device=self.device)
            column = column - torch.searchsorted(targets, targets)
            table = order.new_full((self.num_nodes, self.width), len(order))
            return table.index_put((targets, column), order)

        return self._table("positions", make)

    def nodes(self) -> Tensor:
        """With a list, the node in each column: [N, M]."""

        def make() -> Tensor:
            assert self.listed is not None
            at = self.positions()
            size = self.listed.shape[1]
            targets = torch.arange(self.num_nodes, device=self.device)[:, None]
            return torch.where(at < size, self.listed[0][at.clamp(max=size - 1)], targets)

        return self._table("nodes", make)

    def by_target(self, cost: Tensor, streams: Tensor, rows: Tensor) -> Tensor:
        """From a cost, [B, N, N] or [B, P], its value in each column of these rows."""
        if self.listed is None:
            return cost.mT[streams, rows]
        return cost[streams[:, None], self.positions()[rows].clamp(max=cost.shape[-1] - 1)]

    def in_cost(self, cost: Tensor, streams: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The same for a few `columns` of each row."""
        if self.listed is None:
            at = columns * self.num_nodes + rows[:, None]
        else:
            at = self.positions()[rows[:, None], columns].clamp(max=cost.shape[-1] - 1)
        at = at + streams[:, None] * cost[0].numel()
        return cost.flatten().index_select(0, at.flatten()).view_as(at)

    def in_columns(self, columns: Tensor) -> Tensor:
        """The nodes in these columns of each row, [B, N, K]."""
        if self.listed is None:
            return columns
        return self.nodes().expand(len(columns), -1, -1).gather(2, columns)

    def graph(self, columns: Tensor, w: Tensor, sparse: bool | str) -> Graph:
        """The sorted graph of each row's chosen `columns` and their weights, both [B, N, K]."""
        streams, n, _ = w.shape
        listed = self.listed
        first = torch.arange(0, streams * n, n, device=w.device)[:, None, None]
        only_chosen = sparse is True or (sparse == "padded" and listed is None)
        if only_chosen:
            source = (first + self.in_columns(columns)).flatten()
            weight = w.flatten()
            if sparse is True:
                kept = weight.nonzero()[:, 0]
                source, order = source[kept].sort(stable=True)
                order = kept[order]
            else:
                source, order = source.sort(stable=True)
            return torch.stack([source, order // w.shape[-1]]), weight[order]
        table = w.new_zeros(streams, n, self.width).scatter(2, columns, w)
        if listed is None:
            source = torch.arange(n, device=w.device)[:, None]
            other = torch.arange(n - 1, device=w.device)
            listed = torch.stack([source.expand(n, n - 1), other + (other >= source)]).flatten(1)
            weight = table[:, listed[1], listed[0]]
        else:
            at = self.positions().flatten().expand(streams, -1)
            with_spare = w.new_zeros(streams, listed.shape[1] + 1).scatter(1, at, table.flatten(1))
            weight = with_spare[:, :-1]
        return (listed + first).transpose(0, 1).flatten(1), weight.flatten()
