"""The PredictiveGraph layer."""

from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchgl._core import candidates as lists
from torchgl._core.checks import inputs
from torchgl._core.checks.inputs import Array, Block
from torchgl._core.dispatch import compiling
from torchgl._core.graphs import Graph
from torchgl._core.options import DEFAULT_DEGREE, MAX_PAIRS, check_size
from torchgl._core.state import nodes
from torchgl._core.state.layout import Buffers, Layout
from torchgl._core.streaming import StreamingLayer
from torchgl._predictive import state
from torchgl._predictive.gradient import PredictiveRecorder
from torchgl._predictive.method import METHOD, load_kernels
from torchgl._predictive.options import PredictiveOptions
from torchgl._predictive.seldom_read import SeldomRead
from torchgl._predictive.sources import Sources
from torchgl._predictive.tensor.backend import Predictive

DEFAULT_SPAN = 12


class PredictiveGraph(StreamingLayer[PredictiveOptions, Sources]):
    """Learn who leads whom: a directed graph of the nodes that help to predict each node.

    With u the detrended, standardised readings and yᵢ the mean of uᵢ over the next `horizon` steps,
    the weights of the edges into node i are the bⱼ ≥ 0, j ≠ i, that minimise

        E (yᵢ - bᵀu)² + λᵢ Σⱼ bⱼ²,

    with at most `max_degree` of them above zero. The node's own term is free, so a source has to
    add something to it. λ follows from the data, and units never matter. `edge_index[0]` leads.

    Above 128 nodes, a step chooses the sources of only some nodes, so that each has its turn within
    32 steps. `graph(cost)`, and `update` on 32 steps or more, solve every node.

    Args:
        num_nodes: The number of nodes, N.
        horizon: The steps ahead that edges should help with. With 0 they explain the present,
            which gives direct neighbours in place of look-alikes.
        max_degree: The most sources of a node.
        signed: Allow negative weights, for opposite movement. `GCNConv` cannot take them.
        forgetting: γ. A sample of age t counts (1 - γ)^t, so 0 remembers all alike.
        robust: Clip each reading to 4 running standard deviations of its node.
        detrend: Learn from each reading less its node's level, an exponential mean with this span
            of the readings before it. 0 turns that off. A loaded checkpoint sets it.
        period: Also take away each node's running mean at the same phase of a cycle of this many
            steps.
        candidates: An `edge_index` of the edges that may be, from source to target. Time and
            memory are then linear in the nodes.
        num_streams: Track B independent networks, as in `OPADMM`.
        pool_ranks: Under `torch.distributed`, take the samples of all ranks, as in `OPADMM`.
        sparse: With "padded", emit `max_degree` edges for each node, and with False every pair,
            zeros included, so that shapes never change.
        track_in_eval: Let `forward` go on learning in eval mode.
        check_input: If false, an infinite or overflowing reading counts as missing instead of
            raising, which saves reading a value back from the device.
        max_pairs: Refuse more pairs than this. One takes 16 bytes in float32, and the default
            allows 31,623 nodes.
        device: The device of the state.
        dtype: The dtype of the state, which is never less than float32.

    Attributes:
        w (Tensor): The weights of each node's sources, [N, `max_degree`], with 0 for one that it
            does not need. `graph()` says which nodes they are.

    References:
        The manual's page "The method of PredictiveGraph" gives λ, the cost and the solver.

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
    _weight: Tensor
    _method = METHOD
    _directed = True
    _derived = (*StreamingLayer._derived, "_seldom_read")

    def __init__(
        self,
        num_nodes: int,
        *,
        horizon: int = 1,
        max_degree: int = DEFAULT_DEGREE,
        signed: bool = False,
        forgetting: float = 2e-3,
        robust: bool = False,
        detrend: int = DEFAULT_SPAN,
        period: int | None = None,
        candidates: Array | None = None,
        num_streams: int | None = None,
        pool_ranks: bool = False,
        sparse: bool | Literal["padded"] = True,
        track_in_eval: bool = False,
        check_input: bool = True,
        max_pairs: float = MAX_PAIRS // 2,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = PredictiveOptions(
            num_nodes=num_nodes,
            horizon=horizon,
            max_degree=max_degree,
            signed=signed,
            forgetting=forgetting,
            robust=robust,
            detrend=detrend,
            period=period,
            num_streams=num_streams,
            pool_ranks=pool_ranks,
            sparse=sparse,
            check_input=check_input,
            max_pairs=max_pairs,
        )
        super().__init__(options, candidates, track_in_eval, device, dtype)

    def reset_state(self) -> None:
        """Forget every sample."""
        super().reset_state()
        self._seldom_read.restart()
        sources = self._sources()
        rows = torch.arange(self.num_nodes, device=self.w.device)
        later = torch.arange(1, self.w.shape[-1] + 1, device=self.w.device)
        self._columns.copy_((sources.target_columns(rows)[:, None] + later) % sources.width)

    def _repr_options(self) -> dict[str, object]:
        names = ("num_nodes", "num_streams", "horizon", "max_degree", "signed", "forgetting")
        values = {name: getattr(self._options, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def _configure(self, arguments: dict[str, Any], dtype: torch.dtype) -> None:
        super()._configure(arguments, dtype)
        self._seldom_read = SeldomRead()

    def _diagnose(self, block: Block) -> None:
        super()._diagnose(block)
        has_values = block.shape[0] > 0 and not self.w.is_meta
        if has_values and "rare" not in self._diagnosis.warned_of:
            self._seldom_read.watch(block.tensor(), self._weight[..., 0, :] > 0, self._diagnosis)

    def _unwrapped(self, buffers: Buffers, sources: Sources) -> Predictive:
        """A back end on these buffers, for this rank alone."""
        fast = self._selector.takes_kernels(self) and not torch.compiler.is_compiling()
        kernels = load_kernels() if fast else None
        backend = Predictive if kernels is None else kernels
        return backend(self._options, buffers, sources)

    def _sources(self) -> Sources:
        return Sources.of(self._buffers)

    def _describe(
        self, options: PredictiveOptions, candidates: Array | None, dtype: torch.dtype
    ) -> Layout:
        n = options.num_nodes
        streams = options.num_streams or 1
        if candidates is None:
            check_size(streams * (n * (n - 1) // 2), n, options.max_pairs, 4 * dtype.itemsize)
            return state.describe(options, None)
        layout = state.describe(options, lists.given(candidates, n, directed=True))
        width = layout.sizes["M"]
        pairs = streams * n * (width * (width - 1) // 2)
        if pairs > options.max_pairs:
            raise ValueError(
                f"expected at most max_pairs={options.max_pairs:,.0f} pairs, got {pairs:,}: each "
                f"node keeps the pairs among as many sources as any has, here {width - 1:,}, "
                f"which would need {pairs * 2 * dtype.itemsize / 1e9:,.1f} GB of memory; give the "
                "nodes with the most candidates fewer, or raise max_pairs"
            )
        return layout

    def _as_cost(self, cost: Array, pairs: Sources) -> Tensor:
        """[B, N, N] with a diagonal of 1, or [B, P] with a list."""
        n, listed = self.num_nodes, pairs.listed
        num_listed = 0 if listed is None else listed.shape[1]
        cost, square = inputs.as_cost(cost, self.w, self._node_axes, num_listed)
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
        return PredictiveRecorder(self._unwrapped(self._state_buffers(), pairs), cost)

    def _connected(self) -> Tensor:
        return self.w.any(-1)

    def _graph_under(self, cost: Tensor, pairs: Sources, in_eval: bool) -> Graph:
        """Every row afresh, into copies of the edges."""
        if self._options.check_input:
            cost = compiling.checked_cost(cost)
        buffers = self._state_buffers() | {"w": self.w.clone(), "_columns": self._columns.clone()}
        scratch = self._unwrapped(buffers, pairs)
        scratch.solve(torch.arange(self.num_nodes, device=self.w.device), cost.detach())
        graph = scratch.graph()
        if not (cost.requires_grad and torch.is_grad_enabled()):
            return graph
        recorder = PredictiveRecorder(scratch, cost)
        recorder.record(0, graph)
        return recorder.attach([graph])[0]

    def _renumbered(self, arguments: dict[str, Any], index: Tensor) -> Self:
        layer = self._rebuilt(arguments)
        nodes.carry_over(layer._layout, self._buffers, layer._buffers, {"N": index}, skipped="MK")
        sources = layer._sources()
        if sources.listed is not None:
            _carry_lists(self, layer, index.to(self.w.device))
        layer._selector.kernels = self._selector.kernels
        if not self.w.is_meta:
            everyone = torch.arange(len(index), device=self.w.device)
            layer._unwrapped(layer._state_buffers(), sources).solve(everyone, None)
        return layer


def _carry_lists(old: PredictiveGraph, new: PredictiveGraph, index: Tensor) -> None:
    """Move each node's own moments to the columns that its sources now have."""
    before = state.view(old._buffers).moments
    after = state.view(new._buffers).moments
    rows = index.clamp(min=0)[:, None]
    wanted = index[new._sources().nodes()]
    found = wanted[:, :, None] == old._sources().nodes()[rows]
    known = found.any(-1) & (index >= 0)[:, None]
    columns = found.byte().argmax(-1)
    after.cross.copy_(before.cross[:, rows, columns] * known)
    gram = before.gram[:, rows[..., None], columns[..., None], columns[:, None]]
    after.gram.copy_(gram * (known[..., None] & known[:, None]))
