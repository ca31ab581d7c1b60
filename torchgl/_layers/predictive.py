"""The PredictiveGraph layer."""

from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchgl import _backends
from torchgl._backends import compiling
from torchgl._batch.recording import PredictiveRecorder
from torchgl._layers.streaming import StreamingLayer, keywords
from torchgl._model import candidates as lists
from torchgl._model import inputs, nodes, options, predictive
from torchgl._model.graphs import Graph
from torchgl._model.inputs import Array
from torchgl._model.layout import Layout
from torchgl._model.sources import Sources


class PredictiveGraph(StreamingLayer):
    r"""Learn who leads whom: a directed graph of the nodes that help to predict each node.

    With :math:`u` the standardised readings and :math:`y_i` the mean of :math:`u_i` over the next
    `horizon` steps, the weights of the edges into node i are the :math:`b_j`, j ≠ i, that minimise

    .. math::
        \mathbb{E} (y_i - b^\top u)^2 + \lambda_i \sum_{j \ne i} b_j^2, \qquad b_j \ge 0,

    with at most `max_degree` of them above zero. The node's own term is free, so a source has to
    add something to it. λ follows from the data, and units never matter.

    Args:
        num_nodes: The number of nodes, N.
        horizon: The steps ahead that edges should help with. With 0 they explain the present,
            which gives direct neighbours in place of look-alikes.
        max_degree: The most sources of a node.
        signed: Allow negative weights, for opposite movement. `GCNConv` cannot take them.
        forgetting: γ. A sample of age t counts (1 - γ)^t, so 0 remembers all alike.
        robust: Clip each reading to 4 running standard deviations of its node.
        candidates: An `edge_index` of the edges that may be, from source to target. Time and
            memory are then linear in the nodes.
        num_streams: Track B independent networks, as in `OPADMM`.
        pool_ranks: Under `torch.distributed`, take the samples of all ranks, as in `OPADMM`.
        sparse: With "padded", emit `max_degree` edges for each node, and with False every pair,
            zeros included, so that shapes never change.
        track_in_eval: Let `forward` go on learning in eval mode.
        check_input: If false, an infinite or overflowing reading counts as missing instead of
            raising, which saves reading a value back from the device.
        max_pairs: Refuse more pairs than this. One takes 16 bytes in float32.
        device: The device of the state.
        dtype: The dtype of the state, which is never less than float32.

    Shapes:
        - input: one time step, [N] or [N, F], with NaN for a missing reading, and optionally a
          `cost`, [N, N], as [source, target]
        - output: `edge_index` [2, E], sorted, whose first row leads, and `edge_weight` [E]

    Example:
        >>> noise = torch.randn(500, generator=torch.Generator().manual_seed(0))
        >>> layer = PredictiveGraph(num_nodes=3, max_degree=1)
        >>> layer.update(torch.stack([noise, noise.roll(1), noise.roll(2)], 1))
        >>> edge_index, edge_weight = layer.graph()
        >>> edge_index[:, edge_weight > 0.5]
        tensor([[0, 1],
                [1, 2]])
    """

    _columns: Tensor
    _options: options.PredictiveOptions
    _directed = True

    def __init__(
        self,
        num_nodes: int,
        *,
        horizon: int = 1,
        max_degree: int = options.DEFAULT_DEGREE,
        signed: bool = False,
        forgetting: float = 2e-3,
        robust: bool = False,
        candidates: Array | None = None,
        num_streams: int | None = None,
        pool_ranks: bool = False,
        sparse: bool | Literal["padded"] = True,
        track_in_eval: bool = False,
        check_input: bool = True,
        max_pairs: float = options.MAX_PAIRS // 2,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(keywords(locals()), track_in_eval, device, dtype)

    def reset_state(self) -> None:
        """Forget every sample."""
        super().reset_state()
        sources, rows = self._sources(), torch.arange(self.num_nodes, device=self.w.device)
        later = torch.arange(1, self.w.shape[-1] + 1, device=self.w.device)
        self._columns.copy_((sources.own_columns(rows)[:, None] + later) % sources.width)

    def extra_repr(self) -> str:
        o = self._options
        return (
            f"num_nodes={o.num_nodes}, {f'num_streams={o.num_streams}, ' * bool(o.num_streams)}"
            f"horizon={o.horizon}, max_degree={o.max_degree}, signed={o.signed}, "
            f"forgetting={o.forgetting:g}, {super().extra_repr()}"
        )

    def _sources(self) -> Sources:
        return Sources.of(self._buffers)

    def _describe(
        self, arguments: dict[str, Any], dtype: torch.dtype
    ) -> tuple[options.PredictiveOptions, Layout]:
        o, listed = options.predictive(**arguments), arguments["candidates"]
        n, streams = o.num_nodes, o.num_streams or 1
        if listed is None:
            options.check_size(streams * (n * (n - 1) // 2), n, o.max_pairs, 4 * dtype.itemsize)
            return o, predictive.describe(o, None)
        layout = predictive.describe(o, lists.given(listed, n, directed=True))
        width = layout.sizes["M"]
        if (pairs := streams * n * (width * (width - 1) // 2)) > o.max_pairs:
            raise ValueError(
                f"expected at most max_pairs={o.max_pairs:,.0f} pairs, got {pairs:,}: each node "
                f"keeps the pairs among as many sources as any has, here {width - 1:,}, "
                f"which would need {pairs * 2 * dtype.itemsize / 1e9:,.1f} GB of memory; give the "
                "nodes with the most candidates fewer, or raise max_pairs"
            )
        return o, layout

    def _as_cost(self, cost: Array, pairs: Sources) -> Tensor:
        """[B, N, N] with a diagonal of 1, or [B, P] with a list."""
        n, listed = self.num_nodes, pairs.listed
        cost, square = inputs.as_cost(
            cost, self.w, self._node_axes, 0 if listed is None else listed.shape[1]
        )
        if square and listed is not None:
            cost = cost[..., listed[0], listed[1]]
        elif square:
            cost = cost.masked_fill(torch.eye(n, dtype=torch.bool, device=cost.device), 1)
        shape = (n, n) if listed is None else listed.shape[1:]
        return cost.expand(self._options.num_streams or 1, *shape)

    def _recorder(
        self, pairs: Sources, xs: Tensor, cost: Tensor | None
    ) -> PredictiveRecorder | None:
        if cost is None or not cost.requires_grad:
            return None
        return PredictiveRecorder(predictive.view(self._buffers), self._options, pairs, cost)

    def _connected(self) -> Tensor:
        return self.w.any(-1)

    def _graph_under(self, cost: Tensor, pairs: Sources, in_eval: bool) -> Graph:
        """Every row afresh, into copies of the edges."""
        cost = compiling.checked_cost(cost) if self._options.check_input else cost
        buffers = self._state_buffers() | {"w": self.w.clone(), "_columns": self._columns.clone()}
        kernels = self._selector.kernels and not torch.compiler.is_compiling()
        scratch = _backends.plain(self._options, buffers, pairs, kernels)
        scratch.solve(torch.arange(self.num_nodes, device=self.w.device), cost.detach())
        if cost.requires_grad and torch.is_grad_enabled():
            return PredictiveRecorder(scratch.state, self._options, pairs, cost).graph()
        return pairs.graph(scratch.state.edges.columns, scratch.state.edges.w, self._options.sparse)

    def _renumbered(self, arguments: dict[str, Any], index: Tensor) -> Self:
        layer = self._rebuilt(arguments)
        nodes.carry_over(layer._layout, self._buffers, layer._buffers, {"N": index})
        sources = layer._sources()
        if sources.listed is not None:
            _carry_lists(self, layer, index.to(self.w.device))
        if not self.w.is_meta:
            backend = _backends.plain(
                layer._options, layer._buffers, sources, self._selector.kernels
            )
            backend.solve(torch.arange(len(index), device=self.w.device), None)
        return layer


def _carry_lists(old: PredictiveGraph, new: PredictiveGraph, index: Tensor) -> None:
    """Move each node's own moments to the columns that its sources now have."""
    before, after = predictive.view(old._buffers).moments, predictive.view(new._buffers).moments
    rows, wanted = index.clamp(min=0)[:, None], index[new._sources().nodes()]
    found = wanted[:, :, None] == old._sources().nodes()[rows]
    known, columns = found.any(-1) & (index >= 0)[:, None], found.byte().argmax(-1)
    after.cross.copy_(before.cross[:, rows, columns] * known)
    gram = before.gram[:, rows[..., None], columns[..., None], columns[:, None]]
    after.gram.copy_(gram * (known[..., None] & known[:, None]))
