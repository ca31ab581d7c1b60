"""What `OPADMM` shares with the paper's baselines: a graph that follows running distances."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgl import _backends
from torchgl._backends import compiling
from torchgl._batch import present, quality
from torchgl._batch.recording import SmoothRecorder
from torchgl._layers.streaming import StreamingLayer
from torchgl._model import candidates, inputs, options, renumbering, state
from torchgl._model.graphs import Graph
from torchgl._model.inputs import Array
from torchgl._model.layout import Layout
from torchgl._model.pairs import Pairs

FOLLOWING_STEPS, TENSOR_STEPS = 8, 5  # to follow a cost in eval mode; fewer where each is dear


class SmoothLayer(StreamingLayer):
    """A layer with the buffers of `state.State`. `_method` names the solver."""

    z: Tensor
    v: Tensor
    lam: Tensor
    alpha: Tensor
    beta: Tensor
    _active: Tensor
    _live: Tensor
    _mean: Tensor
    _options: options.SmoothOptions
    _method: str

    def quality(self, cost: Array | None = None) -> quality.Quality:
        """Return the current graph's `objective`, `residual` and duality `gap`, under `cost`."""
        pairs: Any = self._selector.select(self, None)[1]
        factor = None if cost is None else self._as_cost(cost, pairs).detach()
        return quality.measure(state.view(self._buffers), pairs.listed, factor)

    def extra_repr(self) -> str:
        o = self._options
        numbers = ("num_streams", "avg_degree", "alpha", "beta", "rho", "tau1", "tau2")
        shown = [f"{name}={getattr(o, name):g}" for name in numbers if getattr(o, name)]
        return (
            f"num_nodes={o.num_nodes}, {', '.join(shown)}, iterations={o.iterations}, "
            f"forgetting={o.forgetting:g}, debias={o.debias}, standardize={o.standardize}, "
            + super().extra_repr()
        )

    def _describe(
        self, arguments: dict[str, Any], dtype: torch.dtype
    ) -> tuple[options.SmoothOptions, Layout]:
        o, listed = options.smooth(**arguments, method=self._method), arguments.get("candidates")
        n = o.num_nodes
        if listed is None:
            pairs = (o.num_streams or 1) * (n * (n - 1) // 2)
            on_a_set = o.avg_degree and o.tunes and not o.rho
            in_tensors = (5 if on_a_set else 20) * dtype.itemsize
            options.check_size(pairs, n, o.max_pairs, 2 * dtype.itemsize + 2, in_tensors)
        else:
            listed = candidates.ring(n, o.avg_degree) if o.renews else candidates.given(listed, n)
        return o, state.describe(o, listed)

    def _as_cost(self, cost: Array, pairs: Pairs) -> Tensor:
        if self._options.renews:
            raise ValueError(
                'expected no cost with candidates="auto", whose pairs keep changing; '
                "give a list of candidates"
            )
        cost, square = inputs.as_cost(cost, self.z, self._node_axes, pairs.size)
        if square:  # the mean of the two directions, unless that would hide a bad one
            (row, col), matrix = pairs.index(), cost
            there, back = matrix[..., row, col], matrix[..., col, row]
            cost = torch.where((there > 0) & (back > 0), there / 2 + back / 2, there.minimum(back))
        return cost.expand_as(self.z).contiguous()

    def _recorder(self, pairs: Pairs, xs: Tensor, cost: Tensor | None) -> SmoothRecorder:
        return SmoothRecorder(state.view(self._buffers), self._options, pairs, xs, cost)

    def _crowding(self) -> str | None:
        o, edges = self._options, self._active
        if edges.is_meta or not (o.sparse == "padded" or self._selector.has_fixed_set(self)):
            return None
        if (most := int(edges.max())) <= o.room:
            return None
        return (
            f"the graph has {most:,} edges, and tensors of fixed size have room for {o.room:,}, so "
            "the lightest are left out; raise avg_degree, remove stuck or copied nodes, or use "
            f"sparse=True{' and do not compile the layer' * self._selector.traced}"
        )

    def _connected(self) -> Tensor:
        return self._live

    def _renumbered(self, arguments: dict[str, Any], index: Tensor) -> Self:
        others = len(index) - 1
        if arguments.get("avg_degree") is not None:
            arguments["avg_degree"] = min(arguments["avg_degree"], others)
        if arguments.get("tau1") is not None:  # its bound falls as the network grows
            arguments["tau1"] *= min((self.num_nodes - 1) / others, 1)
        layer = self._rebuilt(arguments)
        renumbering.carry_over(layer._layout, self._buffers, layer._buffers, index)
        return layer

    def _graph_under(self, cost: Tensor, pairs: Pairs, in_eval: bool) -> Graph:
        if in_eval or cost.is_meta or torch.compiler.is_compiling():
            return self._following(cost, pairs)
        cost = compiling.checked_cost(cost) if self._options.check_input else cost
        w = present.weights(state.view(self._buffers), self._options, pairs, cost)
        return pairs.graph(w, self._options.sparse, self._options.room)

    def _following(self, cost: Tensor, pairs: Pairs) -> Graph:
        """The graph after steps with no readings, on a copy of the state. It reads no value."""
        buffers = {key: t.clone() for key, t in self._state_buffers().items()}
        cheap = self._options.rho or self._selector.takes_kernels(self)
        steps = FOLLOWING_STEPS if cheap else TENSOR_STEPS
        every_row = replace(self._options, scan_period=steps)
        scratch = _backends.build(every_row, buffers, pairs, self._selector.kernels)
        nothing = self.w.new_full((steps, *self._mean.shape), torch.nan)
        samples = scratch.accept(inputs.Block(nothing, (*nothing.shape,)), cost.detach())
        scratch.update(samples[1:], cost.detach())
        graph = scratch.step(samples[:1], cost.detach())
        if not (cost.requires_grad and torch.is_grad_enabled()):
            return graph
        recorder = SmoothRecorder(state.view(buffers), self._options, pairs, nothing, cost)
        recorder.record(0, graph)
        return recorder.attach([graph])[0]
